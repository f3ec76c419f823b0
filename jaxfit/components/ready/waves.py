"""Sinusoids. Their sine and cosine each have a coefficient, so that no phase needs a start."""

import math
from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxfit.core.phase import to_amplitude_phase
from jaxfit.core.trig import sincos_by
from jaxfit.model.component import Numbers
from jaxfit.model.parameters import Parameter
from jaxfit.model.ready import POSITIVE, Limits, Shape


class Sinusoid(Shape):
    """`C sin(2 pi x / period) + D cos(2 pi x / period)`. Several come out in order of `period`.

    That is `amplitude sin(2 pi x / period + phase)`, and those two are derived.

    >>> Sinusoid()(np.array([0.0, 1.0]), period=4, C=2, D=3).round(6)
    array([3., 2.])
    """

    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("period"),
        Parameter("C", linear=True),
        Parameter("D", linear=True),
    )
    limits: ClassVar[Limits] = {"period": POSITIVE}
    ordered_by = "period"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return list(sincos_by(xp, math.tau / nonlinear[0] * t))

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        amplitude, phase = to_amplitude_phase(values["C"], values["D"])
        return {"amplitude": amplitude, "phase": phase}


class DampedSinusoid(Sinusoid):
    """A `Sinusoid` times `exp(-x / lifetime)`. Its `amplitude` and `phase` are those at x = 0.

    >>> DampedSinusoid()(np.array([0.0, 4.0]), period=4, C=0, D=8, lifetime=4 / np.log(2)).round(6)
    array([8., 4.])
    """

    parameters = *Sinusoid.parameters, Parameter("lifetime")
    limits: ClassVar[Limits] = {"period": POSITIVE, "lifetime": POSITIVE}

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        period, lifetime = nonlinear
        return [xp.exp(-t / lifetime) * wave for wave in super().columns(xp, t, period)]
