"""The engine takes a model and `Starts`, and gives `Estimates`. A row is a group of series."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.solver.evaluation import Evaluation
from jaxfit.solver.model import Frame, Outline, SeparableModel
from jaxfit.solver.types import Predictors


class BatchModel(SeparableModel):
    """A model as the fitter takes it. The defaults suit one that takes every chunk as it comes."""

    runs_in_python: ClassVar[bool] = False
    """If so, the solver pauses after every iteration, for `linearise` to evaluate the model."""
    covariance: Float[np.ndarray, "n n"] | None = None
    """Of the points, if they are not independent."""
    held: tuple[int, ...] = ()
    """The places of the parameters that stay at their starts."""
    bounded: bool = False
    """Whether the user has bounded it. The default rule then begins with shorter steps."""

    def sized(self, length: int) -> SeparableModel:
        """Return the model for tiles of this many points. Only that one has to be a pytree."""
        return self

    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, "BatchModel", Chunk]]:
        """Yield sets of rows, each with a model and the chunk as that model takes it."""
        yield np.arange(len(chunk.y)), self, chunk

    def linearise(self, chunk: Chunk, at: Starts, first: bool) -> Chunk:
        """Return the chunk with the predictors from which `terms` gives the model near `at`."""
        return chunk

    def padded(self, p: int) -> tuple["BatchModel", int]:
        """Return a model, and its number of parameters, of which the first `p` act as these do.

        The rest are masked, so that many counts can share one program.
        """
        return self, p

    def fixed_terms(self, t: Predictors) -> tuple[Float[np.ndarray, "m n"], np.ndarray | None]:
        """Evaluate a model that has no nonlinear parameters, once, as NumPy arrays."""
        length = len(jax.tree.leaves(t)[0])
        columns, offset = self.terms(jax.tree.map(jnp.asarray, t), [])
        return np.reshape(columns, (len(columns), length)), jax.tree.map(np.asarray, offset)

    def frequencies_of_columns(self, params: np.ndarray) -> Float[np.ndarray, "*batch m"] | None:
        """Return the angular frequency of each column, if they are a trend and pairs of waves."""
        return None


class Path(NamedTuple):
    """Every iterate. NaN follows the end of a row that stopped early."""

    params: Float[np.ndarray, "rows #members iterates p"]
    sse: Float[np.ndarray, "rows 1 iterates"]
    gradient_norm: Float[np.ndarray, "rows 1 iterates"]
    evaluations: Float[np.ndarray, "rows #members iterates"]
    """Those made so far, in earlier fits of the row too."""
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
    active_coefficients: Int[np.ndarray, "rows members m"] | None = None
    """Like `active_bounds`, if the coefficients have bounds."""
    path: Path | None = None
    variance: Float[np.ndarray, "#rows members"] | None = None
    """If given, `covariance` and `variance_of_mean` have yet to be multiplied by this."""
    evaluation: Evaluation | None = None
    """Of a lone series at its end, if that was asked for."""

    @property
    def joined(self) -> Float[np.ndarray, "rows members p+m"]:
        """Each member's parameters, followed by its coefficients."""
        shape = *self.coefficients.shape[:2], self.params.shape[-1]
        return np.concatenate([np.broadcast_to(self.params, shape), self.coefficients], axis=-1)

    def after(self, earlier: Int[np.ndarray, "rows members"]) -> "Estimates":
        """Count the evaluations of earlier fits of the same rows as well."""
        path = self.path
        if path is not None:
            path = path._replace(evaluations=path.evaluations + earlier[:, :1, None])
        return self._replace(evaluations=self.evaluations + earlier, path=path)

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


def shared_estimates(model: SeparableModel, starts: Starts) -> Bool[np.ndarray, "p+m"]:
    """Mark the parameters, and then the coefficients, that a group's members have in common."""
    return np.concatenate([starts.shared, Outline.of(model, len(starts.shared)).shared])


def infinite_where(
    covariance: Float[np.ndarray, "*batch k k"], unidentifiable: Bool[np.ndarray, "*batch k"]
) -> Float[np.ndarray, "*batch k k"]:
    """Mark the rows and columns of the estimates that are unidentifiable."""
    return np.where(unidentifiable[..., None] | unidentifiable[..., None, :], np.inf, covariance)
