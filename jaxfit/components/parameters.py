"""Parameters by name, and the one map from their properties to their places."""

import dataclasses
import fnmatch
import functools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxfit.batch.starts import Roles
from jaxfit.solver.types import Places


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A name, with properties that are independent of one another."""

    name: str
    _: dataclasses.KW_ONLY
    linear: bool = False
    """Whether the model is linear in it, jointly with the others that are marked so."""
    bounded: bool = False
    fixed: bool = False
    tied: bool = False
    """Whether it follows from other parameters."""
    shared: bool = False
    """Whether the members of a group have one value for it."""

    @property
    def free(self) -> bool:
        """Whether it is fitted, and so costs a degree of freedom."""
        return not (self.fixed or self.tied)

    @property
    def can_be_eliminated(self) -> bool:
        """Whether a linear solve in one series could find it, if it were linear."""
        return self.free and not self.shared


@dataclasses.dataclass(frozen=True)
class ParameterMap:
    """A model's parameters in the order that users know, and where the solver keeps each.

    The solver's `params` are those that are `stepped`, and its `coefficients` the `eliminated`.
    One that is not free is among the first, but is held there.
    """

    parameters: tuple[Parameter, ...]
    eliminates: bool = True
    """If not, the linear parameters are stepped like the rest."""

    @classmethod
    def of(cls, names: Iterable[str]) -> "ParameterMap":
        """Return parameters that have no properties yet."""
        return cls(tuple(map(Parameter, names)))

    def marked(self, **properties: Collection[int]) -> "ParameterMap":
        """Give each property to the parameters at these places, and take it from the rest."""
        parameters = list(self.parameters)
        for name, places in properties.items():
            for j, one in enumerate(parameters):
                if getattr(one, name) != (j in places):
                    change: dict[str, Any] = {name: j in places}
                    parameters[j] = dataclasses.replace(one, **change)
        return dataclasses.replace(self, parameters=tuple(parameters))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names, in order."""
        return tuple(one.name for one in self.parameters)

    def place(self, name: str, argument: str) -> int:
        """Find a name that was given in this argument."""
        if name not in self.names:
            raise ValueError(f"{argument} names {name!r}; expected one of {self.names}")
        return self.names.index(name)

    def matching(self, pattern: str, argument: str) -> list[str]:
        """Return a name, or all those that suit a pattern such as `*_height`."""
        return matching(self.names, pattern) or [self.names[self.place(pattern, argument)]]

    def where(self, test: Callable[[Parameter], bool]) -> Places:
        """Return the places of the parameters that pass a test."""
        return tuple(j for j, one in enumerate(self.parameters) if test(one))

    def named(self, places: Iterable[int]) -> tuple[str, ...]:
        """Return the names at these places."""
        return tuple(self.names[j] for j in places)

    @functools.cached_property
    def eliminated(self) -> Places:
        """The places of those that a linear solve finds, at any values of the others."""
        return self.where(lambda one: self.eliminates and one.linear and one.can_be_eliminated)

    @functools.cached_property
    def stepped(self) -> Places:
        """The places of the others."""
        return tuple(j for j in range(len(self.parameters)) if j not in self.eliminated)

    @property
    def bounded(self) -> bool:
        """Whether any parameter is."""
        return any(one.bounded for one in self.parameters)

    @property
    def is_free(self) -> Bool[np.ndarray, "all"]:
        """Which parameters are fitted."""
        return np.array([one.free for one in self.parameters])

    @property
    def held(self) -> Places:
        """The places, among those that are stepped, of the ones that stay at their starts."""
        return tuple(k for k, j in enumerate(self.stepped) if not self.parameters[j].free)

    @functools.cached_property
    def order(self) -> Int[np.ndarray, "all"]:
        """Where each parameter is among the solver's `params` and then its `coefficients`."""
        return np.argsort(self.stepped + self.eliminated)

    @property
    def roles(self) -> Roles:
        """What each parameter is to a group."""
        return Roles(
            shared=np.array([one.free and one.shared for one in self.parameters]),
            held=np.array([not one.free for one in self.parameters]),
            linear=np.array([one.linear for one in self.parameters]),
        )


def matching(names: Iterable[str], pattern: str) -> list[str]:
    """Return the names that are this one, or that suit it as a pattern of the shell's."""
    return [name for name in names if name == pattern or fnmatch.fnmatchcase(name, str(pattern))]
