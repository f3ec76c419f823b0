"""The engine takes a `Model` and `Starts`, and gives `Estimates`. A row is a group of series."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfit.core.series import Series
from jaxfit.core.terms import Terms
from jaxfit.core.types import LooseParams, Predictors, Scalar
from jaxfit.inputs.arrays import Indices

Value = TypeVar("Value")


class Frame(NamedTuple, Generic[Value]):
    """A model sees `t - origin` and `y - level`, and its trend is in units of `reach`."""

    origin: Value
    reach: Value
    level: Value


class Model(abc.ABC):
    """A separable model. It is a pytree: arrays are data, and all else selects a program."""

    comparable_columns: ClassVar[bool] = False
    """Whether the columns are finite and of one size, so that a tiny one is rounding noise."""
    min_dof: int = 1

    @abc.abstractmethod
    def width(self, p: int) -> int:
        """Return the number of coefficients."""

    @abc.abstractmethod
    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        """Evaluate the model."""

    def prepare(self, series: Series, p: int) -> tuple[Series, Frame[Scalar]]:
        """Return the series as `terms` wants it, and what is needed to undo that."""
        zero = jnp.zeros_like(series.low)
        return series, Frame(zero, zero + 1, zero)


@dataclasses.dataclass(frozen=True)
class Starts:
    """Where some rows of a chunk begin, and the bounds that they keep to."""

    rows: Indices
    params: Float[np.ndarray, "rows p"]
    lower: Float[np.ndarray, "rows p"]
    upper: Float[np.ndarray, "rows p"]

    @staticmethod
    def at(params: np.ndarray, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> "Starts":
        """Return starts for all the rows."""
        bounds = (np.broadcast_to(np.asarray(x, float), params.shape) for x in (lower, upper))
        return Starts(np.arange(len(params)), params, *bounds)

    def pick(self, rows: Indices, places: list[int] | slice = slice(None)) -> "Starts":
        """Return some of the rows, and of the parameters."""
        arrays = (x[rows][:, places] for x in (self.params, self.lower, self.upper))
        return Starts(self.rows[rows], *arrays)

    def of_groups(self, series: Int[np.ndarray, "rows members"]) -> "Starts":
        """Give each group the start of its first member that has one."""
        usable = np.isfinite(self.params[series]).all(axis=-1) & (series >= 0)
        first = self.pick(series[np.arange(len(series)), np.argmax(usable, axis=1)])
        return Starts.at(first.params, first.lower, first.upper)


class Path(NamedTuple):
    """Every iterate. NaN follows the end of a row that stopped early."""

    params: Float[np.ndarray, "rows 1 iterates p"]
    sse: Float[np.ndarray, "rows 1 iterates"]
    gradient_norm: Float[np.ndarray, "rows 1 iterates"]
    coefficients: Float[np.ndarray, "rows members iterates m"] | None


class Estimates(NamedTuple):
    """Each member's fit, in the caller's units and the model's frame. NaN if it was not fitted."""

    params: Float[np.ndarray, "rows members p"]
    coefficients: Float[np.ndarray, "rows members m"]
    covariance: Float[np.ndarray, "rows members p+m p+m"]
    sse: Float[np.ndarray, "rows members"]
    objective: Float[np.ndarray, "rows members"]
    """The SSE or robust loss of the whole group."""
    rounding: Float[np.ndarray, "rows members"]
    """The objective that rounding errors alone would give."""
    deviance: Float[np.ndarray, "rows members"]
    """Minus twice the log likelihood, up to a constant."""
    r_squared: Float[np.ndarray, "rows members"]
    variance_of_mean: Float[np.ndarray, "rows members"]
    status: Int[np.ndarray, "rows members"]
    points: Int[np.ndarray, "rows members"]
    dof: Int[np.ndarray, "rows members"]
    steps: Int[np.ndarray, "rows members"]
    evaluations: Int[np.ndarray, "rows members"]
    active_bounds: Int[np.ndarray, "rows members p"]
    frame: Frame[Float[np.ndarray, "rows members"]]
    path: Path | None = None


def of_group(values: Float[np.ndarray, "rows members *own"]) -> Float[np.ndarray, "rows *own"]:
    """Return what a group's members share, from any that was fitted."""
    return np.fmax.reduce(values, axis=1)
