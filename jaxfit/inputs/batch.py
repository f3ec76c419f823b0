"""The series of one call: checked once, then handed out in padded chunks."""

import contextlib
import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxfit.inputs import arrays, trees
from jaxfit.inputs.arrays import Data, Indices, Ragged, Rectangular, Rows, Table
from jaxfit.inputs.times import as_instant, count_from_origin, in_units, unit_name

MAX_POINTS = 50_000_000


HostPredictors: TypeAlias = np.ndarray | dict[Hashable, np.ndarray]


class Chunk(NamedTuple):
    """Rows of one length, with NaN for padding. A row is a group, often of one member."""

    predictors: HostPredictors
    y: Float[np.ndarray, "rows members n"]
    sigma: Float[np.ndarray, "rows members #n"]
    series: Int[np.ndarray, "rows members"]
    """The place of each member in the batch, or -1 if it only pads its group."""
    shift: Float[np.ndarray, "rows members"]
    """How long after its epoch each member's times are counted from."""

    @property
    def t(self) -> Float[np.ndarray, "rows members n"]:
        """The times."""
        if isinstance(self.predictors, dict):
            raise ValueError("the fit has several predictors; expected one, the time")
        return self.predictors

    @property
    def length(self) -> int:
        """The number of points in each member, with padding."""
        return self.y.shape[-1]

    def pick(self, rows: Indices) -> "Chunk":
        """Return some of the rows."""
        some = arrays.as_slice(rows)
        every = isinstance(some, slice) and len(rows) == len(self.y)
        return self if every else trees.pick(self, some)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Predictors, values and sigmas whose shapes agree."""

    t: Rows | dict[Hashable, Rows]
    y: Rows
    sigma: Rows
    origin: Shaped[np.ndarray, "*batch"]
    """What each series' times are counted from."""
    labels: Table
    """What the series are called, if they came with names."""
    time_unit: str
    epoch: Shaped[np.ndarray, "*batch"]
    """The time at which each series' estimates are stated."""
    shift: Float[np.ndarray, "series"]
    """How long after the epoch the origin is."""

    @classmethod
    def of(
        cls, t: Data, y: Data, sigma: Data, time_unit: str = "days", *, only_time: bool = False
    ) -> "Batch":
        """Check the caller's arguments. If `t` is `only_time`, huge integers get an origin too."""
        unit_name(time_unit)
        if only_time and isinstance(t, dict):
            raise TypeError("t is a dict; expected times. Use jaxfit.fit for several predictors.")
        labels: Table = {}
        if is_frame(y):
            labels = {"series": np.fromiter(y.columns, object)}
        t, y, sigma = (np.asarray(x).T if is_frame(x) else x for x in (t, y, sigma))
        if isinstance(t, str):
            raise TypeError(
                f"t is {t!r}; expected the times. To name a column or a dimension, use "
                "jaxfit.fit_frame or jaxfit.fit_xarray."
            )
        values = _numeric("y", arrays.as_rows("y", y))
        if isinstance(values, Rectangular) and values.values.ndim == 0:
            raise ValueError(f"y is the scalar {y!r}; expected shape (N,) or (..., N), or a list")
        if values.values.size > MAX_POINTS and values.lengths.max() > MAX_POINTS:
            raise ValueError(
                f"y has a series of {values.lengths.max():,} points; expected at most "
                f"{MAX_POINTS:,}. Average neighbouring points, or fit it in parts."
            )
        if not len(values.lengths):
            raise ValueError(f"y has batch shape {values.shape}; expected at least one series")
        origin: np.ndarray = np.zeros(())
        predictors: dict[Hashable, Rows] = {}
        for key, given in t.items() if isinstance(t, Mapping) else [(None, t)]:
            name = "t" if key is None else f"t[{key!r}]"
            rows = arrays.as_rows(name, given)
            if rows.values.dtype.kind in ("iumM" if only_time else "mM"):
                _match(name, rows, values)
                shared = origin if origin.dtype.kind == rows.values.dtype.kind == "M" else None
                rows, origin = count_from_origin(rows, time_unit, shared)
            predictors[key] = _match(name, rows, values)
        times = predictors if isinstance(t, Mapping) else predictors[None]
        origin = arrays.spread(origin, values.shape)
        shift = arrays.spread(np.zeros(()), values.lengths.shape)
        return cls(times, values, _sigmas(sigma, values), origin, labels, time_unit, origin, shift)

    def on_one_clock(self, groups: Indices) -> "Batch":
        """Count the times of a group's members from one origin, the earliest of their own."""
        own, t = self.origin.ravel(), self.t
        if isinstance(t, dict) or (own == own[0]).all():
            return self
        order = np.lexsort((own, self.y.lengths == 0, groups))
        common = own[order[np.searchsorted(groups[order], groups)]]
        lead = in_units(own - common, self.time_unit) if own.dtype.kind == "M" else own - common
        if isinstance(t, Ragged):
            t = dataclasses.replace(t, values=t.values + lead.repeat(t.lengths))
        else:
            t = Rectangular(t.values + lead.reshape(*self.shape, 1))
        origin = common.reshape(self.shape)
        return dataclasses.replace(self, t=t, origin=origin, epoch=origin)

    def stated_at(self, epoch: Data) -> "Batch":
        """Choose the epoch. None stands for 0, or for each series' earliest datetime."""
        if epoch is None and self.origin.dtype.kind != "M" and not self.origin.any():
            return self
        origin = self.origin if any(self.origin.strides) else np.asarray(self.origin.flat[0])
        if origin.dtype.kind == "M":
            given = origin if epoch is None else as_instant("epoch", epoch)
            shift = in_units(np.asarray(origin - given), self.time_unit)
        else:
            given = arrays.as_array("epoch", 0.0 if epoch is None else epoch)
            numeric = given.dtype.kind not in "mM" and np.isfinite(given).all()
            if not numeric or given.shape not in ((), self.shape):
                raise ValueError(
                    f"epoch is {epoch!r}; expected a finite number, or one for each series"
                )
            exact = np.int64 if given.dtype.kind in "iu" else float  # As for nanosecond counts.
            shift, given = (origin.astype(exact) - given).astype(float), given.astype(float)
        epochs = arrays.spread(given, self.shape)
        return dataclasses.replace(
            self, epoch=epochs, shift=arrays.spread(np.asarray(shift), self.shape).reshape(-1)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.y.shape

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.y.lengths)

    @property
    def shares_times(self) -> bool:
        """Whether the predictors were given once for all series."""
        return all(isinstance(x, Rectangular) and x.is_shared for x in jax.tree.leaves(self.t))

    @property
    def predictor_names(self) -> tuple[Hashable, ...] | None:
        """The keys of `t`, if it is a dict."""
        return tuple(self.t) if isinstance(self.t, dict) else None

    def take(self, index: Int[np.ndarray, "rows members"], length: int) -> Chunk:
        """Return the series at `index`, where -1 stands for an empty one."""
        gaps = index.shape[1] > 1 and index.min() < 0
        rows = (np.where(index < 0, index[:, :1], index) if gaps else index).ravel()

        def padded(source: Rows, length: int = length) -> np.ndarray:
            return source.take(rows, length).reshape(*index.shape, length)

        y = padded(self.y)
        if gaps:
            y = np.where(index[..., None] < 0, np.nan, y)
        one_each = isinstance(self.sigma, Rectangular) and self.sigma.values.shape[-1] == 1
        sigma = padded(self.sigma, 1 if one_each else length)
        t = jax.tree.map(lambda rows: _noticing_repeats(padded(rows)), self.t)
        shift = (
            self.shift[index]
            if self.shift.strides[0]
            else arrays.spread(self.shift[0, ...], index.shape)
        )
        return Chunk(t, y, _noticing_repeats(sigma), index, shift)

    def series(self, place: int) -> Chunk:
        """Return one series, without padding."""
        return self.take(np.full((1, 1), place), max(int(self.y.lengths[place]), 1))

    def per_series(self, name: str, given: Data) -> Float[np.ndarray, "series p"]:
        """Read starts or bounds, given as `(p,)` for all series or `(..., p)` for each."""
        values = np.atleast_1d(arrays.as_array(name, given))
        if values.dtype.kind in "mM":
            raise TypeError(f"{name} has dtype {values.dtype}; expected real numbers")
        p = values.shape[-1]
        try:
            return arrays.spread(arrays.as_floats(values), (*self.shape, p)).reshape(self.size, p)
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}; expected (p,), or {self.shape} + (p,) to give "
                "each series of y its own"
            ) from None

    def one_each(self, name: str, given: Data) -> Float[np.ndarray, "series"]:
        """Read a number for all series, or one for each."""
        values = arrays.as_array(name, given)
        if values.dtype.kind in "mM" or values.shape not in ((), self.shape):
            raise ValueError(
                f"{name} is {values.dtype} of shape {values.shape}; expected a number, or one for "
                f"each series: {self.shape}"
            )
        return arrays.spread(arrays.as_floats(values), self.shape).reshape(self.size)


def is_frame(given: Data) -> bool:
    """Whether this is a dataframe, whose series run down its columns."""
    return hasattr(given, "columns") and hasattr(given, "__array__")


def _noticing_repeats(rows: np.ndarray) -> np.ndarray:
    """Share one row if all are equal, as the series of a long table often are."""
    same = len(rows) > 1 and rows.strides[0] and np.array_equal(rows[0], rows[-1], equal_nan=True)
    if same and np.all((rows == rows[0]) | (np.isnan(rows) & np.isnan(rows[0]))):
        return np.broadcast_to(rows[0], rows.shape)
    return rows


def _numeric(name: str, rows: Rows) -> Rows:
    if rows.values.dtype.kind in "mM":
        raise TypeError(f"{name} has dtype {rows.values.dtype}; expected real numbers")
    return rows


def _sigmas(sigma: Data, y: Rows) -> Rows:
    if sigma is None:
        return Rectangular(arrays.spread(np.array(1.0), (*y.shape, 1)))
    rows = _numeric("sigma", arrays.as_rows("sigma", sigma))
    if rows.values.ndim == 0 and not 0 < rows.values < np.inf:
        raise ValueError(f"sigma is {sigma!r}; expected a positive, finite number")
    if isinstance(rows, Rectangular) and rows.values.shape in ((), (*y.shape, 1)):
        return Rectangular(arrays.spread(arrays.as_floats(rows.values), (*y.shape, 1)))
    return _match("sigma", rows, y)


def _match(name: str, rows: Rows, y: Rows) -> Rows:
    """Check that an argument is shared by all series or shaped like y, and broadcast it."""
    if isinstance(rows, Rectangular) and rows.values.ndim:
        length = rows.values.shape[-1]
        if np.all(y.lengths == length) if isinstance(y, Ragged) else y.values.shape[-1] == length:
            with contextlib.suppress(ValueError):
                return arrays.broadcast(rows, y.shape)
    elif isinstance(rows, Ragged) and rows.shape == y.shape:
        for i in np.flatnonzero(rows.lengths != y.lengths)[:1]:
            raise ValueError(
                f"{name}[{i}] has {rows.lengths[i]} points; expected {y.lengths[i]}, like y[{i}]"
            )
        return rows
    raise ValueError(
        f"{name} {_describe(rows)} but y {_describe(y)}; expected {name} to be one row that all "
        "series share, or shaped like y (series run along the last axis)"
    )


def _describe(rows: Rows) -> str:
    if isinstance(rows, Rectangular):
        return f"has shape {rows.values.shape}"
    return f"is {len(rows.lengths)} series of {rows.lengths.min()} to {rows.lengths.max()} points"
