"""Find the fits that miss the shape of their data, by far more than the noise would."""

from types import ModuleType
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxfit.io.arrays import distinct_rows
from jaxfit.io.chunk import Chunk
from jaxfit.solver.estimates import Estimates

NEGLIGIBLE_R_SQUARED = 0.2
"""A fit that explains less than this is little more than a constant."""
GOOD_R_SQUARED = 0.99
"""A fit that explains this share of the variance never lacks fit. Most fits so skip the test."""
# The residuals' variance has to be `_EXCESS + _DEVIATIONS / sqrt(n)` times the noise's. The second
# term allows for the scatter of a median of n squares.
_EXCESS = 2
_DEVIATIONS = 12
# The points in each stretch that has a median of its own.
_STRETCH = 16
MEDIAN_OF_A_SQUARED_NORMAL = 0.4549


def most_variance(chunk: Chunk, fit: Estimates, xp: ModuleType = np) -> Float[Any, "rows"]:
    """Return the variance of weighted residuals above which each lone series lacks fit.

    It follows from the noise that second differences show, which need no model. If the curve is
    rough, or its points are in no order, they overstate the noise, and nothing is found.
    """
    unlimited = xp.full_like(fit.sse[:, 0], np.inf)
    if isinstance(chunk.predictors, dict) or chunk.length < 3:
        return unlimited
    is_good = fit.r_squared[:, 0] >= GOOD_R_SQUARED
    if xp is not np:
        return lax.cond(
            is_good.all(),
            lambda: unlimited,
            lambda: xp.where(is_good, unlimited, _of_series(chunk, xp).astype(unlimited.dtype)),
        )
    if len(rows := np.flatnonzero(~is_good)):
        unlimited[rows] = _of_series(chunk.pick(rows), np)
    return unlimited


def imitates_a_baseline(fit: Estimates, other: Estimates) -> Bool[Any, "rows"]:
    """Find the fits that explain next to nothing, and beat the `other` mostly by their level."""
    return ((fit.r_squared < NEGLIGIBLE_R_SQUARED) & (other.r_squared < -abs(fit.r_squared)))[:, 0]


def _of_series(chunk: Chunk, xp: ModuleType) -> Float[Any, "rows"]:
    y, sigma = chunk.y[:, 0], distinct_rows(chunk.sigma)[:, 0]
    y, sigma = _in_order(chunk.distinct_t[:, 0], y, sigma, xp)
    if sigma.shape[1] == 1:
        squares = (xp.diff(y, 2) / sigma) ** 2 / 6
    else:  # In units of the middle sigma, no square leaves the range of float32.
        middle = sigma[:, 1:-1]
        variance = (sigma[:, 2:] / middle) ** 2 + 4 + (sigma[:, :-2] / middle) ** 2
        squares = (xp.diff(y, 2) / middle) ** 2 / variance
    # Medians pass over sharp features, and those of short stretches follow a noise that varies.
    stretches = max(squares.shape[1] // _STRETCH, 1)
    squares = xp.pad(squares, ((0, 0), (0, -squares.shape[1] % stretches)), constant_values=np.nan)
    squares = squares.reshape(len(y), stretches, -1)
    counts = (squares >= 0).sum(axis=2)
    count = counts.sum(axis=1)
    weighted = xp.where(counts > 0, _ranked(squares, counts // 2, xp) * counts, 0)
    noise = weighted.sum(axis=1) / count / MEDIAN_OF_A_SQUARED_NORMAL
    return (_EXCESS + _DEVIATIONS / xp.sqrt(xp.maximum(count, 1))) * noise


def _in_order(
    t: Float[Any, "#rows n"], y: Float[Any, "rows n"], sigma: Float[Any, "#rows #n"], xp: ModuleType
) -> tuple[Any, Any]:
    """Sort the values and their sigmas by time, unless they are in order already."""

    def by_time() -> tuple[Any, Any]:
        order = xp.argsort(t, axis=1, stable=True)
        of_sigma = sigma if sigma.shape[1] == 1 else xp.take_along_axis(sigma, order, axis=1)
        return xp.take_along_axis(y, order, axis=1), of_sigma

    if sigma.shape[1] > 1:
        sigma = xp.broadcast_to(sigma, (max(len(sigma), len(t)), t.shape[1]))
    is_unordered = (t[:, 1:] < t[:, :-1]).any()
    if xp is np:
        return by_time() if is_unordered else (y, sigma)
    return lax.cond(is_unordered, by_time, lambda: (y, sigma))


def _ranked(values: Float[Any, "*each n"], rank: Int[Any, "*each"], xp: ModuleType) -> Any:
    """Return the value that has `rank` values below it. NaN counts as the largest."""
    if xp is np:
        return np.take_along_axis(np.sort(values), rank[..., None], axis=-1)[..., 0]
    # On a CPU, XLA compares every pair of a few values sooner than it sorts them.
    below = (values[..., None] < values[..., None, :]).sum(axis=-2, dtype=np.int32)
    return xp.where((below <= rank[..., None]) & (values >= 0), values, 0).max(axis=-1)
