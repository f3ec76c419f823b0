"""Tell whether residuals correlate more than white noise would."""

import numpy as np
from jaxtyping import Float

# In standard deviations of a white series' coefficient. A fit leaves that a little below zero.
_ABOVE = 3.3
_BELOW = -4.3


def neighbour_correlation(
    weighted: Float[np.ndarray, "rows n"], t: Float[np.ndarray, "#rows n"] | None
) -> Float[np.ndarray, "rows"]:
    """Return the correlation of residuals that are neighbours in `t`, or else as they lie.

    NaN is a missing point.
    """
    squares = np.vecdot(weighted, weighted)
    is_plain = np.all((squares > 0) & (squares < np.inf))
    if not is_plain or (t is not None and np.any(t[:, 1:] < t[:, :-1])):
        clock = np.where(np.isnan(weighted), np.inf, 0 if t is None else t)
        order = np.argsort(clock, axis=1, kind="stable")
        weighted = np.take_along_axis(np.nan_to_num(weighted), order, axis=1)
        weighted /= np.abs(weighted).max(axis=1, keepdims=True)
        squares = np.vecdot(weighted, weighted)
    return np.vecdot(weighted[:, 1:], weighted[:, :-1]) / squares


def is_beyond_chance(correlation: np.ndarray, points: np.ndarray) -> np.ndarray:
    """White noise gets so far in about one series of 2,000."""
    deviations = correlation * np.sqrt(points)
    return (deviations > _ABOVE) | (deviations < _BELOW)
