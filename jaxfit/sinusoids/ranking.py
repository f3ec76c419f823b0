"""Choose among the minima that a search has refined."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.batch.arrays import Indices, Table
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.significance import false_alarm

ALTERNATIVES = 4
EXACT = 1e4
"""An SSE below this multiple of its rounding counts as zero."""

_SAME_SSE = 1e-7
_SAME_CYCLES = 0.1
_SPARE_TERMS_CHANCE = 1e-3


class Candidates(NamedTuple):
    """Each row's refined minima. An unused place has an infinite score."""

    omega: Float[np.ndarray, "rows candidates p"]
    score: Float[np.ndarray, "rows candidates"]
    """What they are ranked by: the objective or, with harmonics, the evidence against them."""
    objective: Float[np.ndarray, "rows candidates"]
    sse: Float[np.ndarray, "rows candidates"]
    rounding: Float[np.ndarray, "rows candidates"]

    def pick(self, rows: Indices) -> "Candidates":
        """Return some of the rows."""
        return Candidates._make(field[rows] for field in self)

    def at(self, places: Indices) -> "Candidates":
        """Return one candidate of each row, or several for `places` with a second axis."""
        rows = np.arange(len(places)).reshape(-1, *[1] * (places.ndim - 1))
        return Candidates._make(field[rows, places] for field in self)

    def join(self, other: "Candidates") -> "Candidates":
        """Pool two sets."""
        return Candidates._make(
            np.concatenate(pair, axis=1) for pair in zip(self, other, strict=True)
        )


def summarise(fit: Table, model: SinusoidModel) -> Candidates:
    """Describe fits of shape `(fits, members, ...)`, with their strongest component first."""
    fits, members, p = fit["params"].shape
    waves = slice(model.powers, model.powers + 2 * model.harmonics * p)
    used = np.isfinite(fit["sse"])
    sizes = np.nan_to_num(fit["coefficients"][..., waves]).reshape(fits, members, p, -1)
    order = np.argsort(
        -np.hypot.reduce(np.abs(sizes), axis=(3,)).sum(axis=1), axis=1, kind="stable"
    )
    omega, objective, rounding = (
        np.fmax.reduce(fit[k], axis=1) for k in ("params", "objective", "rounding")
    )
    score = np.where(np.isfinite(objective), objective, np.inf)
    sse = np.where(used.any(axis=1), np.sum(fit["sse"], axis=1, where=used), np.nan)
    return Candidates(np.take_along_axis(omega, order, 1), score, objective, sse, rounding)


def choose(
    found: Candidates, span: np.ndarray, harmonics: int, dof: np.ndarray, members: np.ndarray
) -> Indices:
    """Return the place of each row's winner. `dof` is that of the fitted model."""
    best = found.at(np.argmin(found.score, axis=1))
    # Exact aliases tie, and the slowest stands for them all.
    floor = 100 * best.rounding if harmonics == 1 else 0
    tied = found.score <= (best.score * (1 + _SAME_SSE) + floor)[:, None]
    winner = np.argmin(np.where(tied, found.omega.sum(axis=2), np.inf), axis=1)
    best = found.at(winner)
    for multiple in range(2, harmonics + 1):
        # A k-th of the frequency fits all that the frequency does. It must earn its other terms.
        spare = 2 * (harmonics - harmonics // multiple) * members[:, None]
        share = 1 - best.objective[:, None] / found.objective
        chance = false_alarm(np.nan_to_num(share), dof[:, None] + spare, spare, np.zeros(1))
        enough = (chance > _SPARE_TERMS_CHANCE) | (found.objective < EXACT * found.rounding)
        for j in range(found.omega.shape[2]):
            faster = best.omega.copy()
            faster[:, j] *= multiple
            match = (
                _same(found.omega, faster[:, None], span / multiple)
                & enough
                & (found.score < np.inf)
            )
            lowest = np.argmin(np.where(match, found.score, np.inf), axis=1)
            winner = np.where(match.any(axis=1), lowest, winner)
    return winner


def runners_up(
    found: Candidates, winner: Indices, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and SSE of the best minima that differ from the winner."""
    left = np.where(found.score < np.inf, found.sse, np.inf)
    taken, omegas, sses = found.at(winner), [], []
    for _ in range(ALTERNATIVES):
        left = np.where(_same(found.omega, taken.omega[:, None], span), np.inf, left)
        taken, present = found.at(np.argmin(left, axis=1)), left.min(axis=1) < np.inf
        omegas.append(np.where(present[:, None], taken.omega, np.nan))
        sses.append(np.where(present, taken.sse, np.nan))
    return np.stack(omegas, axis=1), np.stack(sses, axis=1)


def _same(some: np.ndarray, others: np.ndarray, span: np.ndarray) -> np.ndarray:
    apart = np.abs(np.sort(some, axis=2) - np.sort(others, axis=2)).max(axis=2, initial=0)
    return apart * span[:, None] < _SAME_CYCLES * math.tau
