"""What the solver asks of a model."""

import abc
import dataclasses
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxfit.solver.terms import Terms
from jaxfit.solver.types import STATIC, LooseParams, Predictors

Value = TypeVar("Value")

Origin: TypeAlias = Literal["mean", "first", "zero"]
"""Where a model counts time from: the weighted mean of a series' times, the first of them, or 0."""


class Frame(NamedTuple, Generic[Value]):
    """A model sees `t - origin` and `y - level`, and its trend is in units of `reach`."""

    origin: Value
    reach: Value
    level: Value

    def into(self: "Frame[Any]", coefficients: Any, powers: int) -> Any:
        """Convert coefficients to this frame.

        The first `powers` are of plain powers of `t - origin`.
        """
        place = np.arange(coefficients.shape[-1]).reshape((1,) * self.level.ndim + (-1,))
        level = self.level[..., None] * (place == 0)
        return (coefficients - level) * self.reach[..., None] ** np.where(place < powers, place, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What the solver may take for granted about a model, or must allow for."""

    origin: Origin | None = None
    """If set, the model works in a `Frame`, and its `terms` are given `(t, 1 / reach)`."""
    powers: int = 0
    """How many of the first columns are powers of time in that frame."""
    comparable_columns: bool = False
    """Whether the columns are finite and of one size, so that a tiny one is rounding noise."""
    diagnosed_later: bool = False
    """Whether the model's own report finds merged and runaway terms, so the solver need not."""
    min_dof: int = 1
    """With fewer degrees of freedom than this, a series is too short."""
    pointwise: bool = True
    """Whether each value depends on its own point alone, so that series can be cut and padded."""
    whole: bool = False
    """Whether a pointwise model still wants each series in one piece, as an integration does."""
    iterates: bool = False
    """Whether the model has a loop that ends at some tolerance, as an integrator does."""
    calls_back: bool = False
    """Whether the model's program may call Python."""
    has_kinks: bool = False
    """Whether the derivatives may jump, as those of `abs` do."""
    steep: bool = False
    """Whether a derivative may be infinite, as that of `sqrt` is at zero."""
    linearised: bool = False
    """Whether the model is a linearisation of the real one, which Python has evaluated at the
    trial.
    """
    inexact: bool = False
    """Whether the values or derivatives may be far less accurate than their dtype."""
    optional_terms: bool = False
    """Whether a row may lack some terms. A parameter with crossed bounds marks such a term."""
    shares_shape: bool = False
    """Whether a group's members also share every coefficient but those of their trends."""


class SeparableModel(abc.ABC):
    """A separable model. It is a pytree: arrays are data, and all else selects a program."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits:
        """What the solver must know of the model."""

    @abc.abstractmethod
    def width(self, p: int) -> int:
        """Return the number of coefficients that go with `p` nonlinear parameters."""

    @abc.abstractmethod
    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        """Evaluate the columns and the offset."""

    def dependence(self, p: int) -> Bool[np.ndarray, "m+1 p"]:
        """Say which parameters may change each column, and last the offset."""
        return np.ones((self.width(p) + 1, p), bool)

    def masked(self, p: int) -> Bool[jax.Array | np.ndarray, "m+p"] | None:
        """Mark any coefficients, and then parameters, that have no effect and are not counted."""
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Outline:
    """The traits and sizes of a model, without its formula."""

    traits: Traits = dataclasses.field(metadata=STATIC)
    m: int = dataclasses.field(metadata=STATIC)
    masked: Bool[jax.Array | np.ndarray, "m+p"] | None = None

    @classmethod
    def of(cls, model: SeparableModel, p: int) -> "Outline":
        """Describe a model with `p` nonlinear parameters."""
        return cls(traits=model.traits, m=model.width(p), masked=model.masked(p))

    def lacking(self, absent: Bool[jax.Array, "p"], dependence: np.ndarray) -> "Outline":
        """Also mask the `absent` parameters, with the columns that they move."""
        masked = jnp.concatenate([jnp.any(dependence[:-1] & absent[None], axis=1), absent])
        return dataclasses.replace(
            self, masked=masked if self.masked is None else masked | self.masked
        )

    @property
    def shared(self) -> Bool[np.ndarray, "m"]:
        """Marks the coefficients that a group's members have in common, which come last."""
        return self.traits.shares_shape & (np.arange(self.m) >= self.traits.powers)
