"""The result of fitting any separable model."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.model import Model
from jaxfit.core.status import Status
from jaxfit.extras import require
from jaxfit.inputs.arrays import Data, Table
from jaxfit.inputs.batch import Batch
from jaxfit.results import storage, summary
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
_STATUSES = np.array(list(Status), object)


@functools.singledispatch
def draw(result: object, *, ax: "Axes | None" = None) -> Axes:
    """Draw a result. `jaxfit.plot` registers each kind here, so that results need not import it."""
    raise TypeError(f"there is no picture of a {type(result).__name__}")


class Drawable:
    """A result that has a usual picture."""

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw it as `jaxfit.plot` does, and return the axes. A fit must be of one series."""
        return draw(self, ax=ax)


class Field:
    """An array of the result, with the batch shape in front."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, fit: "Fit | None", owner: type) -> Any:
        if fit is None:
            return self
        if self._name not in fit._table:
            raise AttributeError(f"this model has no {self._name}")
        return fit._table[self._name][()]

    def __set__(self, fit: "Fit", value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {self._name!r}")


class StandardErrors:
    """The standard error of each estimate of a result, under the same name."""

    def __init__(self, table: Fields) -> None:
        vars(self).update({k[7:]: x[()] for k, x in table.items() if k[:7] == "stderr_"})

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __repr__(self) -> str:
        return f"StandardErrors({', '.join(vars(self))})"


class Trace(NamedTuple):
    """Every iterate, the start first. NaN follows the end of a series that stopped early."""

    params: Float[np.ndarray, "*batch iterates p"]
    sse: Float[np.ndarray, "*batch iterates"]
    gradient_norm: Float[np.ndarray, "*batch iterates"]


class Source(NamedTuple):
    """The data behind a result, which are referred to and never copied or stored."""

    batch: Batch
    model: Model
    stable_epsilon: Callable[[], np.ndarray]
    rows: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Drawable):
    """The fit of one series or a batch. Index it as you would the batch."""

    _table: Fields
    _curve: Curve
    _labels: Table = dataclasses.field(default_factory=dict)
    _source: Source | None = None

    params = Field("The nonlinear parameters.")
    coefficients = Field("The linear parameters.")
    covariance = Field("The joint covariance of `params` followed by `coefficients`.")
    sse = Field("The weighted sum of squared residuals, whatever the loss.")
    dof = Field("The points less the parameters; in a group, those of the whole group.")
    points = Field("The number of points that were used.")
    r_squared = Field("The share of the weighted variance about the mean that is explained.")
    aic = Field("`n log(sse / n) + 2 k`; with `absolute_sigma`, `sse + 2 k`.")
    bic = Field("The same as `aic`, with `k log(n)` for `2 k`.")
    steps = Field("The number of steps taken.")
    evaluations = Field("Evaluations of the SSE, with rejected trials and line searches.")
    active_bounds = Field("For each of `params`: -1 on its lower bound, 1 on its upper, else 0.")

    def __post_init__(self) -> None:
        for values in (*self._table.values(), *self._labels.values()):
            values.setflags(write=False)

    def _attach(self, labels: Table, source: Source) -> None:
        """Complete a result that was made just now."""
        vars(self).update(_labels=labels, _source=source)
        for values in labels.values():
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
        """Standard errors by name: `stderr.params`, `stderr.coefficients` and so on."""
        return StandardErrors(self._table)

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

    def predict(self, t: Data) -> Data:
        """Return the model at times that are shared, `(..., N)`, or a list with one for each."""
        return self._curve.predict(self._table, t)

    def stable_epsilon(self) -> Float[np.ndarray, "*batch"]:
        """Return the largest `FixedStep` that can converge: 2 over the top curvature.

        The curvature is that of the exact Hessian, at the minimum which the default rule
        reaches from the same start. So it is right even if this fit bounced or diverged.
        """
        source = self._require_source("stable_epsilon")
        return source.stable_epsilon().ravel()[source.rows]

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a row for each series, as a `"pandas"` or `"polars"` frame."""
        return as_frame(self._columns(), library)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxfit.load` opens without running any code."""
        storage.write(path, self._table, self._curve, self._labels)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("the fit of a single series has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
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
        source = self._source and self._source._replace(rows=pick(self._source.rows))
        return type(self)(table, self._curve, labels, source)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._table, self._curve, self._labels)

    def __repr__(self) -> str:
        return summary.describe(type(self).__name__, self._table, self._curve)

    def _columns(self) -> Table:
        return summary.columns(self._table, self._curve, self._labels)

    def _require_source(self, purpose: str) -> Source:
        if self._source is None:
            raise ValueError(f"{purpose} needs the data, which a stored result lacks; fit again")
        return self._source


Result = TypeVar("Result", bound=Fit)


def checked(result: object) -> Fit:
    """Refuse what a fitter returned, unless it is a `Fit`."""
    if not isinstance(result, Fit):
        raise TypeError(
            f"fitter returned a {type(result).__name__}; expected a Fit (for curve_fit, set "
            "return_fit=True)"
        )
    return result


def as_frame(columns: Table, library: str) -> Any:
    """Make a pandas or polars frame."""
    if library not in ("pandas", "polars"):
        raise ValueError(f"library is {library!r}; expected 'pandas' or 'polars'")
    plain = {name: x.tolist() if x.dtype.kind in "OU" else x for name, x in columns.items()}
    return require(library, library).DataFrame(plain)
