"""A sinusoid, with its harmonics."""

import dataclasses
import math
from types import ModuleType

import numpy as np

from jaxfit.core.phase import to_amplitude_phase
from jaxfit.core.trig import sincos_by
from jaxfit.model.component import Component, Guess, Numbers, Residual
from jaxfit.model.parameters import Parameter

_PEAKS = 6


@dataclasses.dataclass(frozen=True)
class Sinusoid(Component):
    """`C sin(omega t) + D cos(omega t)`, which is `amplitude sin(omega t + phase)`.

    Harmonic k adds `C_hk sin(k omega t) + D_hk cos(k omega t)`.
    """

    harmonics: int = 1

    unit_columns = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        pairs = (name + suffix for suffix in self._suffixes for name in "CD")
        return Parameter("omega"), *(Parameter(name, linear=True) for name in pairs)

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        (omega,) = nonlinear
        sin, cos = sincos_by(xp, omega * t)
        waves = [sin, cos]
        for _ in range(1, self.harmonics):  # By the addition formulas, which need no more sines.
            last_sin, last_cos = waves[-2:]
            waves += [last_sin * cos + last_cos * sin, last_cos * cos - last_sin * sin]
        return waves

    def guess(self, residual: Residual, wanted: int) -> Guess:
        low, high = residual.band
        return Guess(
            starts=residual.peaks(_PEAKS)[..., None], lower=low[:, None], upper=high[:, None]
        )

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        derived = {"period": math.tau / values["omega"]}
        for suffix in self._suffixes:
            amplitude, phase = to_amplitude_phase(values[f"C{suffix}"], values[f"D{suffix}"])
            derived |= {f"amplitude{suffix}": amplitude, f"phase{suffix}": phase}
        return derived

    @property
    def _suffixes(self) -> list[str]:
        return ["", *(f"_h{k}" for k in range(2, self.harmonics + 1))]
