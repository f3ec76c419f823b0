"""The contract of a component: its parameters, its columns, a guess, and what follows from it."""

import abc
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxfit.model.parameters import Parameter

Numbers: TypeAlias = Any
"""A NumPy or JAX array. Times and parameters broadcast against one another."""


class Residual(Protocol):
    """What the components so far leave of some rows. A row is a group, often of one member."""

    @property
    def t(self) -> Float[np.ndarray, "rows members n"]:
        """The times as the model sees them, with 0 at missing points."""

    @property
    def y(self) -> Float[np.ndarray, "rows members n"]:
        """The weighted residuals, in no particular unit, with 0 at missing points."""

    @property
    def span(self) -> Float[np.ndarray, "rows"]:
        """How long each row lasts."""

    @property
    def band(self) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"]]:
        """The lowest and the highest angular frequency that may be fitted."""

    def peaks(self, count: int, taper: float = 0) -> Float[np.ndarray, "rows count"]:
        """Return the strongest angular frequencies, with weights that fall by `exp(-taper)`."""


class Guess(NamedTuple):
    """Starts to try for the nonlinear parameters of one or more copies, and their bounds."""

    starts: Float[np.ndarray, "rows tries k"]
    lower: Float[np.ndarray, "#rows k"] | float = -np.inf
    upper: Float[np.ndarray, "#rows k"] | float = np.inf


class Component(abc.ABC):
    """One term of a model. A subclass is a frozen dataclass, as its fields select a program."""

    ordered_by: ClassVar[str | None] = None
    """The nonlinear parameter by which the starts of several copies are sorted."""
    unit_columns: ClassVar[bool] = False
    """Whether its columns are finite and about 1 in size, whatever its parameters."""

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Each has a name, and is linear or not."""

    @abc.abstractmethod
    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        """Return what each linear parameter multiplies. `xp` is `numpy` or `jax.numpy`."""

    def guess(self, residual: Residual, wanted: int) -> Guess:
        """Return starts for the next copy in a `Sum`, or for up to `wanted` at once.

        By default they are ones. In `curve_fit`, the search draws starts from the units.
        """
        return Guess(np.ones((len(residual.span), 1, len(self.nonlinear_names))))

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return what else users read of it, from its parameters by name. Errors follow."""
        return {}

    @property
    def linear_names(self) -> tuple[str, ...]:
        """In the order of the columns."""
        return tuple(one.name for one in self.parameters if one.linear)

    @property
    def nonlinear_names(self) -> tuple[str, ...]:
        """In the order in which `columns` takes them."""
        return tuple(one.name for one in self.parameters if not one.linear)
