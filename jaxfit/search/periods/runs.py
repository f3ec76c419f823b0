"""Periods of series that were recorded in runs, with long gaps between them.

A gap splits each peak into fringes, one for each number of cycles that it may hold. They are so
alike in height that a scan cannot rank them. And if each run is evenly sampled but off the grid of
the others, every alias of the runs' own sampling has fringes that fit about as well.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.io import trees
from jaxfit.io.arrays import one_if_alike
from jaxfit.io.chunk import Chunk
from jaxfit.search.periods.sampling import usable_points
from jaxfit.search.trials import Trials

# A gap is long if it takes up this share of the span.
_LONG = 0.4
# Sampling is even if the share `_MOSTLY` of the gaps are whole steps, to within `_JITTER` of a
# step.
_MOSTLY = 0.9
_JITTER = 1e-3
# Each round tries hops by these numbers of fringes. The hopping ends when no hop is lower.
_HOPS = np.array([0, 1, -1, 2, -2, 5, -5, 15, -15])
_MOST_ROUNDS = 12
# A frequency above the runs' own Nyquist limit has to gain this many variances of the noise, which
# is four standard deviations.
_CLEARLY = 16


class Stretches(NamedTuple):
    """How each row is sampled. A field is NaN if the row has no long gap, or no even step."""

    fringe: Float[np.ndarray, "rows"]
    """The change of angular frequency that puts one more cycle into the longest gap."""
    nyquist: Float[np.ndarray, "rows"]
    """The Nyquist frequency of each run by itself."""

    @classmethod
    def of(cls, chunk: Chunk) -> "Stretches":
        """Pool the times of a group's members."""
        usable = usable_points(chunk)
        times = chunk.distinct_t if usable.all() else np.where(usable, chunk.t, np.nan)
        times = np.sort(one_if_alike(times.reshape(len(times), -1)))
        gaps = np.diff(times, append=np.nan)
        longest = np.nan_to_num(gaps).argmax(axis=1, keepdims=True)
        is_later = np.arange(times.shape[1]) > longest
        means = [
            np.nansum(times * x, 1) / np.sum(x & ~np.isnan(times), 1) for x in (~is_later, is_later)
        ]
        is_long = np.take_along_axis(gaps, longest, 1)[:, 0] > _LONG * np.nansum(gaps, axis=1)
        gaps = np.sort(np.where(gaps > 0, gaps, np.nan))
        count = np.count_nonzero(gaps > 0, axis=1)
        step = np.take_along_axis(gaps, count[:, None] // 2, 1)
        is_even = (
            np.sum(np.abs(gaps / step - np.round(gaps / step).clip(1)) < _JITTER, 1)
            >= _MOSTLY * count
        )
        fringe = np.where(is_long, math.tau / (means[1] - means[0]), np.nan)
        nyquist = np.where(is_even, math.pi / step[:, 0], np.nan)
        return cls._make(np.broadcast_to(x, len(chunk.y)) for x in (fringe, nyquist))

    def folded(self, omega: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "rows p"]:
        """Return the aliases that lie below the runs' own limit."""
        limit = self.nyquist[:, None]
        return np.where(omega > limit, np.abs((omega + limit) % (2 * limit) - limit), omega)

    def slow_first(self, trials: Trials, dof: np.ndarray) -> Trials:
        """Add a handicap to each trial for every frequency that is above the runs' own limit."""
        fast = np.count_nonzero(trials.params > self.nyquist[:, None, None], axis=2)
        variance = trials.objective / np.maximum(dof, 1)[:, None] + 100 * trials.rounding
        # A score that is not the objective is an evidence.
        unit = np.where(trials.score == trials.objective, variance, 1)
        return trials._replace(
            score=np.where(fast > 0, trials.score + _CLEARLY * fast * unit, trials.score)
        )


def best_fringes(
    fit: Callable[[Float[np.ndarray, "rows tries p"]], Trials],
    start: Float[np.ndarray, "rows p"],
    fringe: Float[np.ndarray, "rows"],
) -> Trials:
    """Hop from fringe to fringe, in each frequency in turn, and return the trials near the end.

    `fit` leaves out the starts that are NaN.
    """
    p = start.shape[1]
    best = fit(start[:, None])
    nearby = [best]
    for j in range(p):
        is_moving = np.isfinite(best.score[:, 0] + fringe)
        last = None
        for _ in range(_MOST_ROUNDS):
            hops = (fringe[:, None] * _HOPS)[..., None] * np.eye(p)[j]
            trials = fit(np.where(is_moving[:, None, None], best.params + hops, np.nan))
            last = last or trials
            trees.assign(last, is_moving, trials)
            lowest = trials.score.argmin(axis=1)
            trees.assign(best, is_moving, trials.at(lowest[:, None]))
            is_moving &= trials.score.min(axis=1) < trials.score[:, 0] - 1e-6 * np.abs(
                trials.score[:, 0]
            )
            if not is_moving.any():
                break
        nearby += [last] if last else []
    return trees.join(nearby, axis=1)
