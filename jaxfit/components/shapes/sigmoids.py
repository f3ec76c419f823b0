"""Curves that go from one level to another."""

from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxfit.components.model import POSITIVE, Component, Limits
from jaxfit.components.parameters import Parameter
from jaxfit.solver.types import Numbers


class Logistic(Component):
    """`bottom + (top - bottom) / (1 + exp(-slope (x - midpoint)))`.

    `top` comes out above `bottom`, so a curve that falls has a negative `slope`. Several come out
    in order of `midpoint`; fix the `bottom` of all but one.

    >>> Logistic()(np.array([3.0, 4.0]), bottom=1, top=5, midpoint=3, slope=np.log(3))
    array([3., 4.])
    """

    parameters = (
        Parameter("bottom", linear=True),
        Parameter("top", linear=True),
        Parameter("midpoint"),
        Parameter("slope"),
    )
    ordered_by = "midpoint"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        midpoint, slope = nonlinear
        risen = 1 / (1 + xp.exp(-slope * (t - midpoint)))
        return [1 - risen, risen]

    def upright(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        bottom = values["bottom"]
        top = values["top"]
        return {
            "bottom": np.minimum(bottom, top),
            "top": np.maximum(bottom, top),
            "slope": np.where(top < bottom, -1, 1) * values["slope"],
        }


class Hill(Logistic):
    """`bottom + (top - bottom) / (1 + (midpoint / x)^slope)`, for doses x from zero up.

    `top` comes out above `bottom`, so an inhibitor has a negative `slope`.

    >>> Hill()(np.array([0.0, 3.0, 9.0]), bottom=1, top=5, midpoint=3, slope=1)
    array([1., 3., 4.])
    """

    limits: ClassVar[Limits] = {"midpoint": POSITIVE}

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        midpoint, slope = nonlinear
        # The logarithm of a dose of zero is a huge finite number here, so that its derivatives are
        # too.
        dose = xp.log(t + xp.finfo(t.dtype).tiny * (t == 0))
        return super().columns(xp, dose, xp.log(midpoint), slope)
