"""Propose starts around the user's own, for fits that miss the shape of their data.

The other fit is kept only if it does not. So a model that is meant for one feature among several
stays with the one that it was started on.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxfit.search.lack_of_fit import imitates_a_baseline, lacks_fit
from jaxfit.search.multistart import BestFit, Restart, is_no_higher
from jaxfit.search.trials import try_starts
from jaxfit.solver.estimates import Estimates

# The first starts scale all the parameters alike, and the others each by a factor of its own.
_ALIKE = 12
_OTHERS = 8
_MOST_FACTOR = 2.0


def scattered_starts(best: BestFit) -> Iterator[Restart]:
    """Evaluate each of a few starts, and propose the lowest if it is below the best fit already."""
    if not len(rows := np.flatnonzero(best.lacks_fit)):
        return
    starts = best.starts.pick(rows)
    p = starts.params.shape[1]
    alike = np.linspace(-1, 1, _ALIKE)[:, None].repeat(p, axis=1)
    others = np.random.default_rng(0).uniform(-1, 1, (_OTHERS * (p > 1), p))
    exponents = np.vstack([alike, others]) * ~np.isin(np.arange(p), best.model.held)
    tries = starts.params[:, None] * _MOST_FACTOR**exponents
    tries = np.clip(tries, starts.lower[:, None], starts.upper[:, None])
    no_steps = best.fitter.auxiliary(max_steps=0, tol=None)
    bounds = starts.lower, starts.upper
    never = np.zeros(tries.shape[:2], bool)
    trials = try_starts(
        no_steps, best.model, best.chunk.pick(rows), tries, bounds, never, starts.box
    )
    best.estimates.evaluations[rows] += len(exponents)
    lowest = trials.at(trials.score.argmin(axis=1))
    is_lower = lowest.score < best.estimates.objective[rows, 0]
    chunk = best.chunk.pick(rows[is_lower])

    def fits_well(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
        is_poor = lacks_fit(chunk, other) | imitates_a_baseline(other, fit)
        return is_no_higher(fit, other) & ~is_poor

    yield Restart(rows[is_lower], lowest.params[is_lower, None], is_better=fits_well)
