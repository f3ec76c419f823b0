"""Finish the fits whose minimum is on a bound at which the model has only a limit.

`(1 + b x)^(1 / b)` is one such model, at b = 0. Rounding swamps it on the way there, and the fit
stalls. Holding the parameter a little inside the bound gives the same curve, and can be fitted.
"""

import dataclasses

import numpy as np

from jaxfit.search.second_try import BestSoFar, Restart, RowMask, SecondTry, Way, is_no_higher
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, is_any_of

# The parameter is held inside by this share of the bound's distance from the start.
_NEAR = 1e-4
# The held fit's objective may be higher by this share, since rounding has made false minima nearer
# the bound.
_AS_LOW = 5e-4


@dataclasses.dataclass(frozen=True)
class ShortOfBounds(SecondTry):
    """Where a fit has failed just short of a bound, hold that parameter a little inside it."""

    least_tol = 1e-5  # The model still rounds too badly there for the usual tolerance.

    def may_need(self, best: BestSoFar) -> RowMask:
        return is_any_of(best.estimates.status[:, 0], Status.STALLED, Status.MAX_STEPS)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, starts, ends = best.xp, best.starts, best.params
        held = xp.full_like(ends, np.nan)
        for bound in (starts.lower, starts.upper):
            room = _NEAR * (starts.params - bound)
            is_near = xp.isfinite(bound) & (ends != bound) & (abs(ends - bound) < abs(room))
            held = xp.where(is_near, bound + room, held)
        # If the parameter were free to leave, rounding alone could draw it away again.
        is_held = ~xp.isnan(held)
        params, lower, upper = (
            xp.where(is_held, held, x) for x in (ends, starts.lower, starts.upper)
        )
        narrowed = dataclasses.replace(starts, params=params, lower=lower, upper=upper)
        return Restart(is_held.any(axis=1), narrowed)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        has_converged = other.status[:, 0] == Status.CONVERGED.value
        return has_converged & is_no_higher(best.estimates, other, _AS_LOW, best.xp)
