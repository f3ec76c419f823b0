"""The engine takes a model and `Starts`, and gives `Estimates`. A row is a group of series."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxfit.core.model import Frame, Model
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices, as_slice, spread
from jaxfit.inputs.batch import Chunk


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
        bounds = (spread(np.asarray(x, float), params.shape) for x in (lower, upper))
        return Starts(np.arange(len(params)), params, *bounds)

    def pick(self, rows: Indices) -> Self:
        """Return some of the rows."""
        return type(self)(*trees.pick(list(vars(self).values()), as_slice(rows)))

    def of_params(self, places: list[int] | slice) -> "Starts":
        """Return some of the parameters."""
        return Starts(self.rows, *(x[:, places] for x in (self.params, self.lower, self.upper)))

    def padded(self, p: int) -> "Starts":
        """Add parameters that start at zero and are free, up to `p` in all."""
        extra = (0, 0), (0, p - self.params.shape[1])
        sides = (self.params, 0), (self.lower, -np.inf), (self.upper, np.inf)
        return Starts(self.rows, *(np.pad(x, extra, constant_values=c) for x, c in sides))

    def of_groups(self, series: Int[np.ndarray, "rows members"]) -> "Starts":
        """Give each group the start of its first member that has one."""
        first = series[:, 0]
        if series.shape[1] > 1:
            usable = np.isfinite(self.params[series]).all(axis=-1) & (series >= 0)
            first = series[np.arange(len(series)), np.argmax(usable, axis=1)]
        some = as_slice(first)
        return Starts(np.arange(len(series)), self.params[some], self.lower[some], self.upper[some])


class Arranging(Model):
    """A model that cannot take every chunk as it comes."""

    @abc.abstractmethod
    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, Model, Chunk]]:
        """Yield sets of rows, each with a model and the chunk as that model takes it."""


class Hosted(Model):
    """A model that only Python can evaluate. The solver then pauses after every pass."""

    @abc.abstractmethod
    def linearise(self, chunk: Chunk, at: Starts, first: bool) -> Chunk:
        """Return the chunk with the predictors from which `terms` gives the model near `at`."""


class Path(NamedTuple):
    """Every iterate. NaN follows the end of a row that stopped early."""

    params: Float[np.ndarray, "rows 1 iterates p"]
    sse: Float[np.ndarray, "rows 1 iterates"]
    gradient_norm: Float[np.ndarray, "rows 1 iterates"]
    coefficients: Float[np.ndarray, "rows members iterates m"] | None


class Estimates(NamedTuple):
    """Each member's fit, in the caller's units and the model's frame. NaN if it was not fitted.

    An array that all the rows share may have just one.
    """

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
    variance: Float[np.ndarray, "#rows members"] | None = None
    """If given, `covariance` and `variance_of_mean` have yet to be multiplied by this."""

    def only(
        self, coefficients: Bool[np.ndarray, "m"], params: Bool[np.ndarray, "p"]
    ) -> "Estimates":
        """Keep some of the coefficients and parameters."""
        both = np.flatnonzero(np.concatenate([params, coefficients]))
        return self._replace(
            params=self.params[..., params],
            coefficients=self.coefficients[..., coefficients],
            covariance=self.covariance[..., both[:, None], both],
            active_bounds=self.active_bounds[..., params],
            path=self.path and self.path._replace(params=self.path.params[..., params]),
        )


def of_group(values: Float[np.ndarray, "rows members *own"]) -> Float[np.ndarray, "rows *own"]:
    """Return what a group's members share, from any that was fitted."""
    return np.fmax.reduce(values, axis=1)
