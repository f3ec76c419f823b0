"""What the host asks of a model, beyond what the solver does. A row is a group of series."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch import choice
from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.solver.model import Outline, SeparableModel
from jaxfit.solver.types import Predictors


class BatchModel(SeparableModel):
    """A model as the host takes it.

    The defaults suit a model that takes every chunk as it comes.
    """

    runs_in_python: ClassVar[bool] = False
    """Whether the solver must pause after each iteration, for `linearise` to evaluate the model."""
    covariance: Float[np.ndarray, "n n"] | None = None
    """The covariance of the points, if they are not independent."""
    held: tuple[int, ...] = ()
    """Indices of the parameters that stay at their starts."""
    bounded: bool = False
    """Whether the user has given bounds. The default rule then begins with shorter steps."""

    def obstacle(self, length: int) -> str | None:
        """Return any reason, known before the solver is traced, to leave such series to XLA."""
        return choice.obstacle_of_traits(self.traits, length)

    def sized(self, length: int) -> SeparableModel:
        """Return the model for tiles of this many points. Only the result has to be a pytree."""
        return self

    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, "BatchModel", Chunk]]:
        """Yield sets of rows, each with a model and the chunk as that model takes it."""
        yield np.arange(len(chunk.y)), self, chunk

    def linearise(self, chunk: Chunk, at: Starts, first: bool) -> Chunk:
        """Return the chunk with the predictors from which `terms` gives the model near `at`."""
        return chunk

    def padded(self, p: int) -> tuple["BatchModel", int]:
        """Return a model with room for at least `p` parameters, and its number of parameters.

        The extra parameters are masked, so that models with different counts share one program.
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


def shared_estimates(model: SeparableModel, starts: Starts) -> Bool[np.ndarray, "p+m"]:
    """Mark the parameters, and then the coefficients, that a group's members have in common."""
    return np.concatenate([starts.shared, Outline.of(model, len(starts.shared)).shared])


def infinite_where(
    covariance: Float[np.ndarray, "*batch k k"], unidentifiable: Bool[np.ndarray, "*batch k"]
) -> Float[np.ndarray, "*batch k k"]:
    """Mark the rows and columns of the estimates that are unidentifiable."""
    return np.where(unidentifiable[..., None] | unidentifiable[..., None, :], np.inf, covariance)
