"""Decays that begin at x = 0."""

import dataclasses
from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxfit.components.model import POSITIVE, Component, Limits
from jaxfit.components.parameters import Parameter
from jaxfit.solver.types import Numbers


@dataclasses.dataclass(frozen=True, repr=False)
class Exponential(Component):
    """`amplitude exp(-x / lifetime)`. Several come out in order of `lifetime`.

    For growth, pass `bounds={"lifetime": (-np.inf, 0)}`.

    >>> Exponential()([0.0, 2.0], amplitude=8, lifetime=2).round(3)
    array([8.   , 2.943])
    """

    _by_rate: bool = dataclasses.field(default=False, kw_only=True)
    """`fit_exponentials` steps in `rate = 1 / lifetime`, which can pass from decay to growth."""

    limits: ClassVar[Limits] = {"lifetime": POSITIVE}
    ordered_by = "lifetime"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        scale = Parameter("rate" if self._by_rate else "lifetime")
        return Parameter("amplitude", linear=True), scale

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        (scale,) = nonlinear
        return [xp.exp(-scale * t if self._by_rate else -t / scale)]

    def shifted(self, values: dict[str, np.ndarray], shift: np.ndarray) -> dict[str, np.ndarray]:
        return {"amplitude": values["amplitude"] * np.exp(shift / values["lifetime"])}

    @property
    def reach(self) -> float:
        return 1.0


class StretchedExponential(Component):
    """`amplitude exp(-(x / lifetime)^stretch)`. Several come out in order of `lifetime`.

    >>> StretchedExponential()([0, 2, 8], amplitude=1, lifetime=2, stretch=0.5).round(3)
    array([1.   , 0.368, 0.135])
    """

    parameters = *Exponential().parameters, Parameter("stretch")
    limits: ClassVar[Limits] = {"lifetime": POSITIVE, "stretch": POSITIVE}
    ordered_by = "lifetime"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        lifetime, stretch = nonlinear
        return [xp.exp(-((t / lifetime) ** stretch))]
