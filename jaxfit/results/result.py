"""The result of fitting any separable model."""

import dataclasses
import functools
import importlib
import math
import os
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.io.arrays import Table
from jaxfit.io.containers import Data
from jaxfit.public import public
from jaxfit.results import (
    named,
    new_points,
    residuals,
    storage,
    summary,
    uncertainty,
    unidentifiable,
)
from jaxfit.results.basis import BasisCurve
from jaxfit.results.curve import Curve
from jaxfit.results.descriptors import Derived, Field
from jaxfit.results.fields import Fields, NoiseKind
from jaxfit.results.frames import as_frame
from jaxfit.results.indexing import Indexer, place_of, place_of_key
from jaxfit.results.new_points import MOST_STORED
from jaxfit.results.propagation import by_parts
from jaxfit.results.residuals import NoDataError
from jaxfit.results.source import Source
from jaxfit.solver.status import Status

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
# The series whose residuals are looked at to describe a large batch.
_SAMPLE = 500
_STATUSES = np.array(list(Status), object)


@functools.singledispatch
def draw(result: object, *, ax: "Axes | None" = None) -> Axes:
    """Draw a result. `jaxfit.plot` registers each kind here, as it knows them all."""
    raise TypeError(f"there is no picture of a {type(result).__name__}")


class Drawable:
    """A result that has a usual picture."""

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw it as `jaxfit.plot` does, and return the axes. A fit must be of one series."""
        importlib.import_module("jaxfit.plot")  # It registers the pictures.
        return draw(self, ax=ax)


@public
class StandardErrors:
    """The standard error of each estimate of a result, under the same name."""

    def __init__(self, errors: Mapping[str, Any]) -> None:
        vars(self).update(errors)

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __repr__(self) -> str:
        return f"StandardErrors({', '.join(vars(self))})"


@public
class Trace(NamedTuple):
    """Every iterate, the start first. NaN follows the end of a series that stopped early."""

    params: Float[np.ndarray, "*batch iterates p"]
    sse: Float[np.ndarray, "*batch iterates"]
    gradient_norm: Float[np.ndarray, "*batch iterates"]


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Drawable):
    """The fit of one series or a batch. Index it as you would the batch, or by a label.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01])
    >>> bool(result.converged), round(float(result.values["period_1"]), 3)
    (True, 6.283)
    """

    _table: Fields
    _curve: Curve
    _labels: Table = dataclasses.field(default_factory=dict)
    _source: Source | None = None
    _curve_type: ClassVar[type[Curve]] = BasisCurve

    params = Field("The nonlinear parameters.")
    coefficients = Field("The linear parameters.")
    covariance = Field("The joint covariance of `params` followed by `coefficients`.")
    sse = Field("The weighted sum of squared residuals, whatever the loss.")
    dof = Field("The points less the parameters; in a group, those of the whole group.")
    points = Field("The number of points that were used.")
    r_squared = Field("The share of the weighted variance about the mean that is explained.")
    aic = Field(
        "`n log(sse / n) + 2 k`, or `sse + 2 k` with `absolute_sigma`. For counts the first term "
        "is Poisson's deviance, and under a robust loss that of Student's t. The members of a "
        "group divide the `k` of what they share, so their criteria add up to the group's."
    )
    bic = Field("The same as `aic`, with `k log(n)` for `2 k`.")
    steps = Field("The number of steps taken.")
    evaluations = Field("Evaluations of the SSE, with rejected trials and line searches.")
    active_bounds = Field("For each of `params`: -1 on its lower bound, 1 on its upper, else 0.")
    ambiguous = Field("After a search: whether a different minimum fits about as well.")
    alternative = Field("After a search: the `popt` or `params` at that minimum, or else NaN.")

    @Derived
    def residual_correlation(self) -> np.ndarray:
        """The correlation of neighbouring weighted residuals, in order of time."""
        source = self._require_data("residual_correlation")
        find = functools.partial(residuals.correlation, halves=source.options.halves)
        return residuals.over_slabs(source, self._table, find)

    def __post_init__(self) -> None:
        for values in (*self._table.values(), *self._labels.values()):
            values.setflags(write=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self._table["status"].shape

    @property
    def status(self) -> Any:
        """A `Status`, or an array of them."""
        statuses = _STATUSES[self._table["status"]]
        if self.shape:
            statuses.flags.writeable = False
        return statuses

    @property
    def converged(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the status is `CONVERGED`."""
        return self._table["status"] == Status.CONVERGED

    @property
    def stderr(self) -> Any:
        """Standard errors by name: `stderr.params`, `stderr.coefficients`, or any of `values`."""
        of_fields = {
            name.removeprefix("stderr_"): errors[()]
            for name, errors in self._table.items()
            if name.startswith("stderr_")
        }
        return StandardErrors({**self.errors, **of_fields})

    @property
    def values(self) -> Mapping[str, Any]:
        """Each estimate by name, with the batch's shape.

        The names are a function's own. Other models number theirs as `to_frame` does: `period_1`.
        """
        return named.Named(self._table, self._curve.places(self._table))

    @property
    def errors(self) -> Mapping[str, Any]:
        """The standard error of each of `values`."""
        return named.Named(self._table, self._curve.places(self._table), prefix="stderr_")

    def derive(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """Return the value and the standard error of a function of the estimates.

        The function's arguments name entries of `values`, and it is written for one series. The
        error is to first order, and allows for the covariance of the estimates.

        >>> from jaxfit import curve_fit
        >>> x = np.arange(4.0)
        >>> y = [1.1, 2.9, 5.1, 6.9]
        >>> line = curve_fit(lambda x, a, b: a + b * x, x, y, return_fit=True)
        >>> np.round(line.derive(lambda a, b: -a / b), 3)  # Where the line crosses zero.
        array([-0.541,  0.067])
        """
        with np.errstate(all="ignore"):
            return named.derive(function, self._table, self._curve)

    @property
    def trace(self) -> Trace | None:
        """The path of the fit, if `trace=True` was given."""
        if "trace_sse" not in self._table:
            return None
        return Trace(*(self._table[f"trace_{name}"] for name in Trace._fields))

    @property
    def labels(self) -> Table:
        """The names of the series, by column, if they came from a table."""
        return dict(self._labels)

    @property
    def on_bound(self) -> Any:
        """The names of the estimates that ended on a bound: a tuple, or one for each series."""
        return summary.on_bound(self._table, self._curve)[()]

    @property
    def coloured(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the errors allow for a colour that was estimated from the residuals."""
        return self._table.get("noise", np.zeros(self.shape)) == NoiseKind.COLOURED

    @property
    def residuals(self) -> Data:
        """Data less model, shaped like `y`, with NaN where a point is missing."""
        left = residuals.residuals(self._require_source("residuals"), self._table)
        return self._curve.shaped(left)

    def predict(self, t: Data) -> Data:
        """Return the model at times that are shared, `(..., N)`, or a list with one for each."""
        self._check_model("predict")
        return self._curve.predict(self._table, t)

    def band(self, t: Data, level: float = 0.95, prediction: bool = False) -> tuple[Data, Data]:
        """Return the lower and upper limits of the curve at each time, shaped like `predict(t)`.

        With `prediction` they are those of a new point, whose sigma is that of its neighbours.
        """
        table = self._table
        curve = self._curve
        with np.errstate(all="ignore"):
            reach = uncertainty.quantile(table, level)
            centre = self.predict(t)
            variance = curve.variance(table, t)
            if self._source is not None and unidentifiable.lack_a_covariance(table).any():
                source = self._require_source("band")
                variance = unidentifiable.with_their_variance(variance, source, table, t)
            if prediction:
                variance = jax.tree.map(np.add, variance, self._noise_at(t, centre))
            return uncertainty.band(centre, variance, reach)

    def _noise_at(self, t: Data, centre: Data) -> Data:
        """Return the variance of a new point, where the curve has these values."""
        if self._curve.is_of_counts:
            return jax.tree.map(lambda expected: np.maximum(expected, 0), centre)
        table = self._table | (new_points.profiles(self._source) if self._source else {})
        if "profile_x" in table:
            relative = new_points.relative_variance(self._curve, table, t, centre)
        else:
            relative = jax.tree.map(lambda x: by_parts(np.ones_like, x), centre)
        return uncertainty.by_series(uncertainty.noise_variance(table), relative)

    def interval(
        self,
        name: str,
        level: float = 0.95,
        method: Literal["linear", "profile", "bootstrap"] = "linear",
        seed: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limits of an estimate, shaped like it and within its bounds.

        Args:
            name: Any that `stderr` or `values` has.
            method: `"linear"` takes a multiple of the standard error. `"profile"` goes to where
                the best fit becomes worse by the F test; it is infinite if that never happens.
                `"bootstrap"` fits simulated series whose noise has the residuals' colour. The
                last two need the data.
            seed: For the bootstrap.
        """
        table = self._table
        field, entry = self._curve.places(table).get(name) or (name, None)
        if f"stderr_{field}" not in table:
            known = vars(self.stderr)
            raise ValueError(f"name is {name!r}; expected one of {', '.join(known)}")
        if method not in ("linear", "profile", "bootstrap"):
            raise ValueError(f"method is {method!r}; expected 'linear', 'profile' or 'bootstrap'")
        index = ... if entry is None else (..., entry)
        value = table[field][index]
        reach = uncertainty.quantile(table, level)
        if method == "linear":
            half = (reach.T * table[f"stderr_{field}"][index].T).T
            ends = [value - half, value + half]
        else:
            source = self._require_source(f"a {method} interval")
            entries = np.arange(math.prod(value.shape[len(self.shape) :])) + (entry or 0)
            if method == "profile":
                found = source.profile(field, entries, reach)
            else:
                found = source.bootstrap(field, entries, level, seed)
            ends = [found[..., side, :].reshape(value.shape) for side in (0, 1)]
        limits = (np.broadcast_to(x, table[field].shape) for x in self._curve.limits(table, field))
        lower, upper = (x[index] for x in limits)
        # An estimate that its bounds do not hold, as a fixed one, stays inside its interval.
        lower, upper = np.fmin(lower, value), np.fmax(upper, value)
        return np.clip(ends[0], lower, upper)[()], np.clip(ends[1], lower, upper)[()]

    def stable_epsilon(self) -> Float[np.ndarray, "*batch"]:
        """Return the largest `FixedStep` that can converge: 2 over the top curvature.

        The curvature is that of the exact Hessian, at the minimum which the default rule
        reaches from the same start. So it is right even if this fit bounced or diverged.
        """
        return self._require_source("stable_epsilon").stable_epsilon()

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a row for each series, as a `"pandas"` or `"polars"` frame."""
        return as_frame(self._columns(), library)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxfit.load` opens without running any code."""
        storage.write(path, self._to_store(), self._curve, self._labels)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("the fit of a single series has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self._at(i) for i in range(len(self)))

    @property
    def loc(self) -> Indexer[Self]:
        """Picks series by label: `loc["A1"]`, `loc[3, "g"]` for two id columns, or a list."""
        return Indexer(lambda label: self._at(place_of(self._labels, self.shape, label)))

    @property
    def iloc(self) -> Indexer[Self]:
        """Picks series by position, as NumPy would from the batch."""
        return Indexer(self._at)

    def __getitem__(self, key: Any) -> Self:
        return self._at(place_of_key(self._labels, self.shape, key) if self.shape else key)

    def _at(self, index: Any) -> Self:
        if not self.shape:
            raise IndexError("the fit of a single series cannot be indexed")
        index = index if isinstance(index, tuple) else (index,)

        def pick(values: np.ndarray) -> np.ndarray:
            whole = (slice(None),) * (values.ndim - len(self.shape))
            return np.asarray(values[(*index, *whole)], values.dtype)

        self._table["status"][index]  # Refuses an index that would reach into a field's own axes.
        table = {name: pick(values) for name, values in self._table.items()}
        if "trace_sse" in table:
            iterates = slice(int(table["steps"].max(initial=0)) + 1)
            along = (slice(None),) * table["status"].ndim + (iterates,)
            table |= {name: x[along] for name, x in table.items() if name.startswith("trace_")}
        labels = {name: pick(values) for name, values in self._labels.items()}
        source = self._source and dataclasses.replace(self._source, rows=pick(self._source.rows))
        return type(self)(table, self._curve, labels, source)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # Unlike pickle, it can hold a lambda.

        code = {name: x for name, x in self._curve.code.items() if x is not None}
        return {
            "settings": self._curve.settings,
            "fields": self._to_store(),
            "labels": self._labels,
            "code": cloudpickle.dumps(code),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(True):  # Outside it, a model's float64 JAX arrays would be narrowed.
            code = pickle.loads(state["code"])
        curve = self._curve_type(**state["settings"], **code)
        vars(self).update(
            vars(type(self)(new_points.expanded(state["fields"]), curve, state["labels"]))
        )

    def __repr__(self) -> str:
        text = summary.describe(type(self).__name__, self._table, self._curve)
        return "\n".join(
            filter(None, [text, summary.ambiguity(self._table), self._note('noise="coloured"')])
        )

    def _note(self, option: str) -> str:
        """Say if the residuals are correlated. Of a large batch, a sample shows it."""
        some = self
        size = math.prod(self.shape)
        if size > _SAMPLE and "residual_correlation" not in self._table:
            some = self._at(
                np.unravel_index(np.linspace(0, size - 1, _SAMPLE).astype(int), self.shape)
            )
        correlations = {"residual_correlation": np.asarray(some.residual_correlation)}
        return residuals.correlation_note(some._table | correlations, option)

    def _complete(self) -> Fields:
        """Return all the fields, with those that are derived."""
        for name in dir(type(self)):
            if isinstance(getattr(type(self), name), Derived):
                getattr(self, name)
        return self._table

    def _to_store(self) -> Fields:
        source = self._source
        profiles = new_points.profiles(source, MOST_STORED) if source else {}
        return new_points.compacted(self._complete() | profiles)

    def _columns(self) -> Table:
        return summary.columns(self._complete(), self._curve, self._labels)

    def _require_data(self, purpose: str) -> Source:
        if self._source is None:
            raise NoDataError(f"{purpose} needs the data, which a stored result lacks; fit again")
        return self._source

    def _without_trace(self) -> Self:
        """Return the same fit, with nothing that keeps its path in memory."""

        def kept(fields: Fields) -> Fields:
            return {name: x for name, x in fields.items() if not name.startswith("trace_")}

        source = self._source and dataclasses.replace(
            self._source, fields=kept(self._source.fields)
        )
        return dataclasses.replace(self, _table=kept(self._table), _source=source)

    def _require_source(self, purpose: str) -> Source:
        """Return the data with their model, which must both still be as they were fitted."""
        source = self._require_data(purpose)
        self._check_model(purpose)
        residuals.check_unchanged(source, self._table, purpose)
        return source

    def _check_model(self, purpose: str) -> None:
        if self._source is not None and self._source.check_model is not None:
            self._source.check_model(purpose)


Result = TypeVar("Result", bound=Fit)


def checked(result: object) -> Fit:
    """Refuse what a fitter returned, unless it is a `Fit`."""
    if not isinstance(result, Fit):
        raise TypeError(
            f"fitter returned a {type(result).__name__}; expected a Fit (for curve_fit, set "
            "return_fit=True)"
        )
    return result
