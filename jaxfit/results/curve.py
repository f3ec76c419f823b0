"""What a result knows of its model: its names, and its values at new times."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfit.io import arrays
from jaxfit.io.arrays import Ragged, Rectangular, Rows, Table
from jaxfit.io.batch import Batch
from jaxfit.io.clock import Clock
from jaxfit.io.containers import Data, as_array
from jaxfit.io.times import count_from_origin
from jaxfit.results import propagation
from jaxfit.results.fields import Fields, Measured
from jaxfit.solver.status import Status
from jaxfit.solver.types import Predictors

_SLAB_POINTS = 2**20
Limits: TypeAlias = tuple[np.ndarray | float, np.ndarray | float]
UNLIMITED = -np.inf, np.inf


class Place(NamedTuple):
    """Where a result keeps a named estimate: in a field, at an index along its last axis."""

    field: str
    index: int  # type: ignore[assignment]


class Stepped(NamedTuple):
    """The indices of a nonlinear parameter in a result's `params`, and in its `as_starts`."""

    in_params: int
    in_starts: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Curve(abc.ABC):
    """A fitted model's form. The fields that are compared are plain data; any others are code."""

    time_unit: str
    measured_by: tuple = ()
    """The rest of the `clock`."""

    @property
    def clock(self) -> Clock:
        """What the fit's times were measured by."""
        return Clock(self.time_unit, *self.measured_by)

    @property
    def settings(self) -> dict[str, Any]:
        """The plain data, which files hold."""
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.compare}

    @property
    def code(self) -> dict[str, Any]:
        """The user's functions, which only pickles hold."""
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if not x.compare}

    @abc.abstractmethod
    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        """Return each row's values at its times, which are counted from its origin."""

    @abc.abstractmethod
    def places(self, table: Fields) -> dict[str, Place]:
        """Name each estimate that is one number for a series."""

    def at_data(self, terms: Any, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        """Evaluate at predictors as the fit held them. `terms` is any user's code, likewise."""
        return self.evaluate(table, t)

    def estimates(self, table: Fields) -> Table:
        """Return the columns that users read: each `name`, followed by `name_stderr`."""
        return as_columns(table, self.places(table))

    def bounded_names(self, table: Fields) -> list[str]:
        """Name each of the `params`, and then of the `coefficients`, for `on_bound`."""
        return list(self.places(table))

    def stepped(self, table: Fields) -> dict[str, Stepped]:
        """Name each of the `params` that the step rule moves."""
        names = self.bounded_names(table)[: table["params"].shape[-1]]
        # A wave's bounds are on its period, but its parameter is its angular frequency.
        return {name.replace("period_", "omega_"): Stepped(j, j) for j, name in enumerate(names)}

    def limits(self, table: Fields, field: str) -> Limits:
        """Return the bounds of a field of estimates, which broadcast against it."""
        if field == "params" and "bounds" in table:
            return table["bounds"][..., 0, :], table["bounds"][..., 1, :]
        if field == "coefficients" and "box" in table:
            return table["box"][..., 0, :], table["box"][..., 1, :]
        return UNLIMITED

    def hints(self, status: Status) -> list[str]:
        """Return what to add to the message of a status, for this kind of model."""
        return []

    def remarks(self, table: Fields) -> Table:
        """Return any columns that go at the very end."""
        return {}

    def listing(self, table: Fields) -> tuple[list[list[str]], Table]:
        """Return rows of text for one series, and the estimates that they leave to be printed."""
        return [], self.estimates(table)

    def predict(self, table: Fields, t: Data) -> Data:
        """Return what `Fit.predict` does."""
        return at_times(self, self.evaluate, table, t)

    def variance(self, table: Fields, t: Data) -> Data:
        """Return the variance of `predict`."""

        def moved(change: np.ndarray) -> Data:
            return self.predict(self.moved(table, change), t)

        return propagation.variance_of(moved, self.root(table))

    def root(self, table: Fields) -> Float[np.ndarray, "*batch p+m p+m"]:
        """Return a square root of the covariance of the estimates that `moved` changes."""
        return propagation.square_root(table["covariance"])

    def coordinates(self, table: Fields) -> Measured:
        """Return the estimates that `moved` changes."""
        estimates = np.concatenate([table["params"], table["coefficients"]], axis=-1)
        return Measured(estimates, np.sqrt(table["covariance"].diagonal(0, -2, -1)))

    def moved(self, table: Fields, change: Float[np.ndarray, "*batch p+m"]) -> Fields:
        """Return the fields that `evaluate` and `places` read, after a change of the estimates."""
        of_params, of_coefficients = np.split(change, [table["params"].shape[-1]], axis=-1)
        return table | {
            "params": table["params"] + of_params,
            "coefficients": table["coefficients"] + of_coefficients,
        }

    def as_starts(self, table: Fields) -> Float[np.ndarray, "*batch p"]:
        """Return a finished fit as the starts that a caller would give."""
        return table["params"]

    def parameters_in_use(self, table: Fields) -> Int[np.ndarray, "*batch"]:
        """Return how many of its `as_starts` each series has. Any others come last."""
        return np.full(table["status"].shape, self.as_starts(table).shape[-1])

    def completed(self, table: Fields, batch: Batch) -> Fields:
        """Add the fields that come from the batch, and not from its fit."""
        return table

    def without_elimination(self, table: Fields) -> Fields:
        """Return the fields as a fit that calls the user's code, untraced, would hold them."""
        return table

    def with_views(self, table: Fields) -> Fields:
        """Add the fields that are only views of others, and so are not worth gathering."""
        return table

    @property
    def is_of_counts(self) -> bool:
        """Whether each point's variance is its expected value."""
        return False

    def shaped(self, values: Data) -> Data:
        """Return a value for each point in the shape that the data had."""
        return values

    def as_points(self, t: Data, values: Data, of_data: Float[np.ndarray, "*batch n d"]) -> Data:
        """Return the argument of `predict`, which gave these `values`, with an entry for each."""
        return t

    def predictors(self, t: Data) -> Data:
        """Return the argument of `predict` as an array or a dict of arrays."""
        return t


def numbered(table: Fields, place: Place, name: str) -> Table:
    """Return one entry of a field, and its standard error, as two columns."""
    return {
        name: table[place.field][..., place.index],
        f"{name}_stderr": table[f"stderr_{place.field}"][..., place.index],
    }


def as_columns(table: Fields, places: Mapping[str, Place]) -> Table:
    """Return the `numbered` columns of several entries."""
    columns: Table = {}
    for name, place in places.items():
        columns |= numbered(table, place, name)
    return columns


def trend_places(powers: int) -> dict[str, Place]:
    """Name the first coefficients, which are a polynomial's."""
    names = ["AB"[k] if k < 2 else f"trend_{k}" for k in range(powers)]
    return {name: Place(field="coefficients", index=k) for k, name in enumerate(names)}


def at_times(
    curve: Curve, evaluate: Callable[[Fields, Predictors], np.ndarray], table: Fields, t: Data
) -> Data:
    """Evaluate every series at shared times, its own times, or a list of ragged ones."""
    shape = table["status"].shape
    size = table["status"].size
    t = curve.clock.later_times("t", curve.predictors(t))
    given = dict(t) if isinstance(t, Mapping) else {None: t}
    rows = {key: _as_times(x, table["origin"], curve.time_unit) for key, x in given.items()}
    dated = [as_array("t", _first(x)).dtype.kind == "M" for x in given.values()]
    if table["origin"].dtype.kind == "M" and not any(dated):
        raise TypeError("t holds numbers; expected datetimes, as the fit was made with them")
    lengths = next(iter(rows.values())).lengths
    length = int(lengths.max(initial=0))
    flat = {name: x.reshape(size, *x.shape[len(shape) :]) for name, x in table.items()}
    parts = []
    for index in np.array_split(np.arange(size), max(min(size * length // _SLAB_POINTS, size), 1)):
        times = {key: x.take(index, length) for key, x in rows.items()}
        with jax.enable_x64(True), np.errstate(all="ignore"):
            of_slab = {name: x[index] for name, x in flat.items()}
            parts.append(evaluate(of_slab, times.get(None, times)))
    values = np.concatenate(parts)
    if np.any(lengths != length):
        return [row[:count] for row, count in zip(values, lengths, strict=True)]
    example = next(iter(given.values()))
    if not shape or np.ndim(_first(example)) == 0:
        return values.reshape(shape + np.shape(example))[()]
    return values.reshape(*shape, length)


def _first(t: Data) -> Data:
    return t[0] if isinstance(t, list | tuple) and len(t) and np.ndim(t[0]) else t


def _as_times(t: Data, origin: np.ndarray, time_unit: str) -> Rows:
    shape = origin.shape
    rows = arrays.as_rows("t", t) if shape else Rectangular(as_array("t", t).ravel())
    if isinstance(rows, Ragged):
        if rows.shape != shape:
            raise ValueError(f"t is a list of {rows.shape[0]} series; expected shape {shape}")
    else:
        try:
            rows = arrays.broadcast(rows, shape)
        except ValueError as error:
            raise ValueError(
                f"t has shape {np.shape(t)}; expected (N,) or {shape} + (N,)"
            ) from error
    if rows.values.dtype.kind == "M" and origin.dtype.kind != "M":
        raise TypeError("t holds datetimes; expected numbers, as the fit was made with them")
    alike = (rows.values.dtype.kind == "M") == (origin.dtype.kind == "M")
    return count_from_origin(rows, time_unit, origin if alike else np.zeros(()))[0]
