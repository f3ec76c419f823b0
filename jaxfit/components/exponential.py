"""An exponential decay, or growth."""

import dataclasses
from types import ModuleType

import numpy as np

from jaxfit.model.component import Component, Guess, Numbers, Residual
from jaxfit.model.parameters import Parameter

# In units of 1 / span: from growth, to a decay that is over within a few points.
_SLOWEST_RATES = (-2, 0.3, 1.5, 6, 25)
# How much faster each decay is than the one before.
_RATE_RATIOS = (3, 12)


@dataclasses.dataclass(frozen=True)
class Exponential(Component):
    """`amplitude exp(-rate t)`."""

    parameters = Parameter("rate"), Parameter("amplitude", linear=True)
    ordered_by = "rate"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        (rate,) = nonlinear
        return [xp.exp(-rate * t)]

    def guess(self, residual: Residual, wanted: int) -> Guess:
        """Start all the copies at once, on ladders of the time scales that a series can show.

        Decays overlap so much that the best single one is a poor start for any of several.
        """
        ladders = [
            [slowest, *(abs(slowest) * ratio ** np.arange(1, wanted))]
            for slowest in _SLOWEST_RATES
            for ratio in _RATE_RATIOS[:wanted]
        ]
        return Guess(np.array(ladders) / residual.span[:, None, None])
