"""Try starts around the user's own, for fits that miss the shape of their data.

The new fit is kept only if it follows the shape. So a model that is meant for one feature among
several stays with the feature that it was started on.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxfit.search.lack_of_fit import imitates_a_baseline
from jaxfit.search.second_try import (
    LOOK,
    BestSoFar,
    Restart,
    RowMask,
    SecondTry,
    Way,
    is_no_higher,
    restart_at,
)
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.types import Places

# Each start costs one evaluation, so these cost about as much as two fits.
_STARTS = 20
# The last `_UNALIKE` starts scale each parameter by its own factor, and the rest scale all alike.
# The factors go up to `_MOST_FACTOR` either way.
_UNALIKE = 8
_MOST_FACTOR = 2.0


@dataclasses.dataclass(frozen=True)
class ScatteredStarts(SecondTry):
    """Evaluate a few starts, and fit from the lowest if it is below the best fit already."""

    scouting = LOOK
    takes_lowest = True

    def ways(self, best: BestSoFar) -> int:
        return _STARTS

    def may_need(self, best: BestSoFar) -> RowMask:
        return best.lacks_fit

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, starts = best.xp, best.starts
        factors = xp.asarray(_factors(len(best.is_free), best.held), starts.params.dtype)[way]
        params = xp.clip(starts.params * factors, starts.lower, starts.upper)
        return restart_at(best, best.lacks_fit, params)

    def is_promising(self, best: BestSoFar, scouted: Estimates) -> RowMask:
        return scouted.objective[:, 0] < best.estimates.objective[:, 0]

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        is_poor = best.misses_shape(other) | imitates_a_baseline(other, best.estimates)
        return is_no_higher(best.estimates, other, xp=best.xp) & ~is_poor


@functools.cache
def _factors(p: int, held: Places) -> Float[np.ndarray, "ways p"]:
    others = np.random.default_rng(0).uniform(-1, 1, (_UNALIKE * (p - len(held) > 1), p))
    alike = np.linspace(-1, 1, _STARTS - len(others))[:, None].repeat(p, axis=1)
    return _MOST_FACTOR ** (np.vstack([alike, others]) * ~np.isin(np.arange(p), held))
