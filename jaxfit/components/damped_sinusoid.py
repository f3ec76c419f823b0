"""A sinusoid that dies away."""

import dataclasses
import math
from types import ModuleType

import numpy as np

from jaxfit.components.exponential import Exponential
from jaxfit.components.sinusoid import Sinusoid
from jaxfit.model.component import Component, Guess, Numbers, Residual
from jaxfit.model.parameters import Parameter

_PEAKS = 4
# Rates are in units of 1 / span. A scan whose weights fall at each of these finds such decays.
_TAPERS = (0, 3, 12)
_LEAST_RATE = 0.5
# A rate, and cycles over the span, for swings that are too few to show in a scan.
_SLOW_STARTS = ((0, 0.5), (4, 0.5), (15, 0.7), (40, 1.5), (-4, 0.5))


@dataclasses.dataclass(frozen=True)
class DampedSinusoid(Component):
    """`amplitude exp(-rate t) sin(omega t + phase)`, fitted as the `C` and `D` of a `Sinusoid`."""

    parameters = Parameter("rate"), *Sinusoid().parameters

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        rate, omega = nonlinear
        (envelope,) = Exponential().columns(xp, t, rate)
        return [envelope * wave for wave in Sinusoid().columns(xp, t, omega)]

    def guess(self, residual: Residual, wanted: int) -> Guess:
        """Take the peaks of scans that favour ever earlier points."""
        span = residual.span[:, None]
        low, high = residual.band
        slow = np.array(_SLOW_STARTS) * (1, math.tau) / span[..., None]
        slow[..., 1] = np.clip(slow[..., 1], low[:, None], high[:, None])
        tries = [slow]
        for taper in _TAPERS:
            tries.append(_pairs(max(taper, _LEAST_RATE) / span, residual.peaks(_PEAKS, taper)))
        return Guess(
            starts=np.concatenate(tries, axis=1),
            lower=_pairs(-np.inf, low),
            upper=_pairs(np.inf, high),
        )

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return Sinusoid().derived(values)


def _pairs(rate: np.ndarray | float, omega: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(rate, omega), axis=-1)
