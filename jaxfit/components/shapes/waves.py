"""Sinusoids. Their sine and cosine each have a coefficient, so that no phase needs a start."""

import dataclasses
import math
from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxfit.components.model import POSITIVE, Component, Limits
from jaxfit.components.parameters import Parameter
from jaxfit.components.shapes.decays import Exponential
from jaxfit.solver.phase import to_amplitude_phase
from jaxfit.solver.trig import sincos_by
from jaxfit.solver.types import Numbers


@dataclasses.dataclass(frozen=True, repr=False)
class Sinusoid(Component):
    """`C sin(2 pi x / period) + D cos(2 pi x / period)`. Several come out in order of `period`.

    That is `amplitude sin(2 pi x / period + phase)`, and those two are derived.

    >>> Sinusoid()(np.array([0.0, 1.0]), period=4, C=2, D=3).round(6)
    array([3., 2.])
    """

    _by_rate: bool = dataclasses.field(default=False, kw_only=True)
    """`fit_sinusoids` steps in `omega = 2 pi / period`, as the textbook does."""
    _harmonics: int = dataclasses.field(default=1, kw_only=True)
    """Harmonic k adds `C_hk sin(k omega x) + D_hk cos(k omega x)`."""

    limits: ClassVar[Limits] = {"period": POSITIVE}
    ordered_by = "period"
    periods = ("period",)
    sizes = ("amplitude",)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        pairs = (Parameter(name + x, linear=True) for x in self._suffixes for name in "CD")
        return Parameter("omega" if self._by_rate else "period"), *pairs

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        (scale,) = nonlinear
        sin, cos = sincos_by(xp, (scale if self._by_rate else math.tau / scale) * t)
        waves = [sin, cos]
        for _ in range(1, self._harmonics):  # By the addition formulas, which need no more sines.
            last_sin, last_cos = waves[-2:]
            waves += [last_sin * cos + last_cos * sin, last_cos * cos - last_sin * sin]
        return waves

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        derived = {"period": math.tau / values["omega"]} if self._by_rate else {}
        for suffix in self._suffixes:
            amplitude, phase = to_amplitude_phase(values[f"C{suffix}"], values[f"D{suffix}"])
            derived |= {f"amplitude{suffix}": amplitude, f"phase{suffix}": phase}
        return derived

    def shifted(self, values: dict[str, np.ndarray], shift: np.ndarray) -> dict[str, np.ndarray]:
        angle = math.tau * shift / values["period"]
        sin, cos = np.sin(angle), np.cos(angle)
        C, D = values["C"], values["D"]
        return {"C": C * cos + D * sin, "D": D * cos - C * sin}

    @property
    def reach(self) -> float:
        return 100.0  # Beyond, a change of the period is all but a change of the phase.

    @property
    def _suffixes(self) -> list[str]:
        return ["", *(f"_h{k}" for k in range(2, self._harmonics + 1))]


class DampedSinusoid(Sinusoid):
    """A `Sinusoid` times `exp(-x / lifetime)`. Its `amplitude` and `phase` are those at x = 0.

    >>> DampedSinusoid()(np.array([0.0, 4.0]), period=4, C=0, D=8, lifetime=4 / np.log(2)).round(6)
    array([8., 4.])
    """

    limits: ClassVar[Limits] = {"period": POSITIVE, "lifetime": POSITIVE}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        if self._by_rate:  # Results of `fit_damped_sinusoids` hold the rate first.
            return Parameter("rate"), *super().parameters
        return *super().parameters, Parameter("lifetime")

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        of_wave, of_decay = nonlinear[::-1] if self._by_rate else nonlinear
        (envelope,) = Exponential(_by_rate=self._by_rate).columns(xp, t, of_decay)
        return [envelope * wave for wave in super().columns(xp, t, of_wave)]

    def shifted(self, values: dict[str, np.ndarray], shift: np.ndarray) -> dict[str, np.ndarray]:
        growth = np.exp(shift / values["lifetime"])
        return {name: growth * x for name, x in super().shifted(values, shift).items()}

    @property
    def reach(self) -> float:
        return Exponential().reach
