"""A polynomial, which is also the trend of every sum."""

import dataclasses
from types import ModuleType

from jaxfit.model.component import Component, Numbers
from jaxfit.model.parameters import Parameter


@dataclasses.dataclass(frozen=True)
class Polynomial(Component):
    """`A + B t + trend_2 t^2 + ...`, with so many `powers` in all."""

    powers: int

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        names = ("AB"[k] if k < 2 else f"trend_{k}" for k in range(self.powers))
        return tuple(Parameter(name, linear=True) for name in names)

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return [t**k for k in range(self.powers)]
