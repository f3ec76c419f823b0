"""What the solver asks of a model."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.terms import Terms
from jaxfit.core.types import LooseParams, Predictors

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
    salvages_errors: ClassVar[bool] = False
    """Whether a degenerate fit keeps its covariance, for the family to strike out what is lost."""
    min_dof: int = 1
    pointwise: bool = True
    """Whether each value depends on its own point alone, so that series can be cut and padded."""
    has_kinks: bool = False
    """Whether its slopes may jump, as those of `abs` do."""
    inexact: bool = False
    """Whether its values or slopes may be far less accurate than their precision."""
    shares_shape: bool = False
    """Whether a group's members also share every coefficient but those of their trends."""

    @abc.abstractmethod
    def width(self, p: int) -> int:
        """Return the number of coefficients."""

    @abc.abstractmethod
    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        """Evaluate the model."""

    def sized(self, length: int) -> "Model":
        """Return the model for tiles of this many points. Only that one has to be a pytree."""
        return self

    def host_terms(self, t: Predictors) -> tuple[Float[np.ndarray, "m n"], np.ndarray | None]:
        """Evaluate a model that has no nonlinear parameters, once, as NumPy arrays."""
        like = jax.tree.leaves(t)[0]
        columns, offset = self.terms(jax.tree.map(jnp.asarray, t), [])
        return np.reshape(columns, (len(columns), len(like))), jax.tree.map(np.asarray, offset)

    def dependence(self, p: int) -> Bool[np.ndarray, "m+1 p"]:
        """Say which parameters may change each column, and last the offset."""
        return np.ones((self.width(p) + 1, p), bool)

    def frequencies_of_columns(self, params: np.ndarray) -> Float[np.ndarray, "*batch m"] | None:
        """Return the angular frequency of each column, if they are a trend and pairs of waves."""
        return None

    def shared(self, p: int) -> Bool[np.ndarray, "p+m"]:
        """Mark the parameters, and then the coefficients, that a group's members have in common."""
        place = np.arange(p + self.width(p))
        return (place < p) | (self.shares_shape & (place >= p + getattr(self, "powers", 0)))

    def idle(self, p: int) -> Bool[jax.Array | np.ndarray, "m+p"] | None:
        """Mark any coefficients, and then parameters, that have no effect and are not counted."""
        return None

    def padded(self, p: int) -> "tuple[Model, int]":
        """Return a model, and its number of parameters, of which the first `p` act as these do.

        The rest are idle, so that many counts can share one program.
        """
        return self, p


class Trended(Model):
    """A polynomial of `powers` terms in time, and more. `terms` is given `(t, 1 / reach)`.

    Such a model fits as well from any origin, so it is given the one that conditions it best.
    """

    powers: int
    centred: ClassVar[bool]
    """Whether that origin is the weighted mean of the times, and not the first of them."""
