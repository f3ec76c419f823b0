"""Choose among the minima that a search has refined."""

import math

import numpy as np

from jaxfit.inputs.arrays import Indices
from jaxfit.starts.periods.model import Periodic
from jaxfit.starts.periods.significance import EXACT, false_alarm
from jaxfit.starts.trials import Trials

ALTERNATIVES = 4

_SAME_SSE = 1e-7
_SAME_CYCLES = 0.1
_SPARE_TERMS_CHANCE = 1e-3


def strongest_first(trials: Trials, model: Periodic) -> Trials:
    """Put the strongest component of each trial first."""
    p, harmonics = trials.params.shape[-1], model.harmonics
    waves = trials.coefficients[..., model.powers : model.powers + 2 * harmonics * p]
    sizes = np.abs(np.nan_to_num(waves)).reshape(*waves.shape[:-1], p, 2 * harmonics)
    order = np.argsort(-np.hypot.reduce(sizes, axis=-1).sum(axis=2), axis=-1, kind="stable")
    return trials._replace(params=np.take_along_axis(trials.params, order, -1))


def choose(
    found: Trials, span: np.ndarray, harmonics: int, dof: np.ndarray, members: np.ndarray
) -> Indices:
    """Return the place of each row's winner. `dof` is that of the fitted model."""
    best = found.at(np.argmin(found.score, axis=1))
    # Exact aliases tie, and the slowest stands for them all.
    floor = np.where(best.score == best.objective, 100 * best.rounding, 0)
    tied = found.score <= (best.score * (1 + _SAME_SSE) + floor)[:, None]
    winner = np.argmin(np.where(tied, found.params.sum(axis=2), np.inf), axis=1)
    best = found.at(winner)
    for multiple in range(2, harmonics + 1):
        # A k-th of the frequency fits all that the frequency does. It must earn its other terms.
        spare = 2 * (harmonics - harmonics // multiple) * members[:, None]
        share = 1 - best.objective[:, None] / found.objective
        chance = false_alarm(np.nan_to_num(share), dof[:, None] + spare, spare, np.zeros(1))
        enough = (chance > _SPARE_TERMS_CHANCE) | (found.objective < EXACT * found.rounding)
        enough &= found.score < np.inf
        for j in range(found.params.shape[2]):
            faster = best.params.copy()
            faster[:, j] *= multiple
            match = _same(found.params, faster[:, None], span / multiple) & enough
            lowest = np.argmin(np.where(match, found.score, np.inf), axis=1)
            winner = np.where(match.any(axis=1), lowest, winner)
    return winner


def runners_up(found: Trials, winner: Indices, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and SSE of the best minima that differ from the winner."""
    left = np.where(found.score < np.inf, found.sse, np.inf)
    taken, omegas, sses = found.at(winner), [], []
    for _ in range(ALTERNATIVES):
        left = np.where(_same(found.params, taken.params[:, None], span), np.inf, left)
        taken, present = found.at(np.argmin(left, axis=1)), left.min(axis=1) < np.inf
        omegas.append(np.where(present[:, None], taken.params, np.nan))
        sses.append(np.where(present, taken.sse, np.nan))
    return np.stack(omegas, axis=1), np.stack(sses, axis=1)


def _same(some: np.ndarray, others: np.ndarray, span: np.ndarray) -> np.ndarray:
    apart = np.abs(np.sort(some, axis=2) - np.sort(others, axis=2)).max(axis=2, initial=0)
    return apart * span[:, None] < _SAME_CYCLES * math.tau
