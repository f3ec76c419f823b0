"""Finish the fits whose minimum is on a bound at which the model has only a limit.

`(1 + b x)^(1 / b)` is one such model, at b = 0. Rounding swamps it on the way there, and the fit
stalls. Holding the parameter a little inside the bound gives the same curve, and can be fitted.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxfit.search.multistart import BestFit, Restart, is_no_higher
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, is_any_of

# It is held inside by this share of the bound's distance from the start.
_NEAR = 1e-4
# The objective there may be higher by this share, as rounding has also made false minima.
_AS_LOW = 5e-4
# The model still rounds too badly there for the usual tolerance.
_TOL = 1e-5


def short_of_bounds(best: BestFit) -> Iterator[Restart]:
    """Propose the fits that have failed just short of a bound again, held a little inside it."""
    failed = is_any_of(best.estimates.status[:, 0], Status.STALLED, Status.MAX_STEPS)
    if not len(rows := np.flatnonzero(failed)):
        return
    starts = best.starts.pick(rows)
    ends = best.estimates.params[rows, 0]
    held = np.full(ends.shape, np.nan)
    for bound in (starts.lower, starts.upper):
        room = _NEAR * (starts.params - bound)
        is_near = np.isfinite(bound) & (ends != bound) & (np.abs(ends - bound) < np.abs(room))
        held = np.where(is_near, bound + room, held)
    # If it were free to leave, rounding alone could draw it away again.
    is_held = ~np.isnan(held)
    chosen = is_held.any(axis=1)
    params, lower, upper = (
        np.where(is_held, held, x)[chosen] for x in (ends, starts.lower, starts.upper)
    )
    yield Restart(rows[chosen], params[:, None], (lower, upper), is_better=_has_converged, tol=_TOL)


def _has_converged(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    return (other.status[:, 0] == Status.CONVERGED) & is_no_higher(fit, other, _AS_LOW)
