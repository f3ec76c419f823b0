"""Choose among the minima that a search has refined."""

import math

import numpy as np

from jaxfit.io.arrays import Indices
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.significance import EXACT, false_alarm
from jaxfit.search.trials import Trials

# The number of runners-up that a result reports.
ALTERNATIVES = 4

# Two minima are the same within `_SAME_SSE` of the SSE, or within `_SAME_CYCLES` over the span.
_SAME_SSE = 1e-7
_SAME_CYCLES = 0.1
# A multiple of a period wins only if noise would give its extra terms less often than this.
_SPARE_TERMS_CHANCE = 1e-3


def strongest_first(trials: Trials, model: Periodic) -> Trials:
    """Put the strongest component of each trial first."""
    p = trials.params.shape[-1]
    if p < 2:
        return trials
    harmonics = model.harmonics
    waves = trials.coefficients[..., model.powers : model.powers + 2 * harmonics * p]
    sizes = np.abs(np.nan_to_num(waves)).reshape(*waves.shape[:-1], p, 2 * harmonics)
    order = np.argsort(-np.hypot.reduce(sizes, axis=-1).sum(axis=2), axis=-1, kind="stable")
    return trials._replace(params=np.take_along_axis(trials.params, order, -1))


def choose(
    trials: Trials, span: np.ndarray, harmonics: int, dof: np.ndarray, members: np.ndarray
) -> Indices:
    """Return the index of each row's winner. `dof` is that of the fitted model."""
    best = trials.at(np.argmin(trials.score, axis=1))
    # Exact aliases tie, and the slowest stands for them all.
    floor = np.where(best.score == best.objective, 100 * best.rounding, 0)
    tied = trials.score <= (best.score * (1 + _SAME_SSE) + floor)[:, None]
    winner = np.argmin(np.where(tied, trials.params.sum(axis=2), np.inf), axis=1)
    best = trials.at(winner)
    for multiple in range(2, harmonics + 1):
        # With harmonics, a fraction of the true frequency fits as well. It wins only if its extra
        # terms are significant.
        spare = 2 * (harmonics - harmonics // multiple) * members[:, None]
        share = 1 - best.objective[:, None] / trials.objective
        chance = false_alarm(np.nan_to_num(share), dof[:, None] + spare, spare, np.zeros(1))
        enough = (chance > _SPARE_TERMS_CHANCE) | (trials.objective < EXACT * trials.rounding)
        enough &= trials.score < np.inf
        for j in range(trials.params.shape[2]):
            faster = best.params.copy()
            faster[:, j] *= multiple
            match = _same(trials.params, faster[:, None], span / multiple) & enough
            lowest = np.argmin(np.where(match, trials.score, np.inf), axis=1)
            winner = np.where(match.any(axis=1), lowest, winner)
    return winner


def runners_up(trials: Trials, winner: Indices, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and SSE of the best minima that differ from the winner."""
    left = np.where(trials.score < np.inf, trials.sse, np.inf)
    taken = trials.at(winner)
    omegas = []
    sses = []
    for _ in range(ALTERNATIVES):
        left = np.where(_same(trials.params, taken.params[:, None], span), np.inf, left)
        best = np.argmin(left, axis=1)
        taken = trials.at(best)
        present = left[np.arange(len(left)), best] < np.inf
        omegas.append(np.where(present[:, None], taken.params, np.nan))
        sses.append(np.where(present, taken.sse, np.nan))
    return np.stack(omegas, axis=1), np.stack(sses, axis=1)


def _same(some: np.ndarray, others: np.ndarray, span: np.ndarray) -> np.ndarray:
    if some.shape[2] > 1:  # The order of the components makes no difference.
        some = np.sort(some, axis=2)
        others = np.sort(others, axis=2)
    apart = np.abs(some - others).max(axis=2, initial=0)
    return apart * span[:, None] < _SAME_CYCLES * math.tau
