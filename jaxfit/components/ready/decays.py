"""Decays that begin at x = 0."""

from types import ModuleType
from typing import ClassVar

from jaxfit.model.component import Numbers
from jaxfit.model.parameters import Parameter
from jaxfit.model.ready import POSITIVE, Limits, Shape


class Exponential(Shape):
    """`amplitude exp(-x / lifetime)`. Several come out in order of `lifetime`.

    For growth, pass `bounds={"lifetime": (-np.inf, 0)}`.

    >>> Exponential()([0.0, 2.0], amplitude=8, lifetime=2).round(3)
    array([8.   , 2.943])
    """

    parameters = Parameter("amplitude", linear=True), Parameter("lifetime")
    limits: ClassVar[Limits] = {"lifetime": POSITIVE}
    ordered_by = "lifetime"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        (lifetime,) = nonlinear
        return [xp.exp(-t / lifetime)]


class StretchedExponential(Shape):
    """`amplitude exp(-(x / lifetime)^stretch)`. Several come out in order of `lifetime`.

    >>> StretchedExponential()([0, 2, 8], amplitude=1, lifetime=2, stretch=0.5).round(3)
    array([1.   , 0.368, 0.135])
    """

    parameters = *Exponential.parameters, Parameter("stretch")
    limits: ClassVar[Limits] = {"lifetime": POSITIVE, "stretch": POSITIVE}
    ordered_by = "lifetime"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        lifetime, stretch = nonlinear
        return [xp.exp(-((t / lifetime) ** stretch))]
