"""Find the fits that miss the shape of their data, by far more than the noise would."""

import numpy as np
from jaxtyping import Bool

from jaxfit.io import trees
from jaxfit.io.chunk import Chunk
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status

SLIGHT_R_SQUARED = 0.2
"""A fit that explains less than this is little more than a constant."""
# A fit that explains this share of the variance is not looked at, which spares most the time.
_GOOD_R_SQUARED = 0.99
# The residuals' variance has to be this many times the noise's, and more in a short series.
_EXCESS = 2
_DEVIATIONS = 12
_STRETCH = 16
_MEDIAN_OF_A_SQUARED_NORMAL = 0.4549


def lacks_fit(chunk: Chunk, fit: Estimates) -> Bool[np.ndarray, "rows"]:
    """Compare each lone series' residuals with the noise that its second differences show.

    Those need no model. If the curve is rough, or its points are in no order, they overstate the
    noise, and nothing is found.
    """
    poor = np.zeros(len(chunk.y), bool)
    rows = np.flatnonzero(fit.r_squared[:, 0] < _GOOD_R_SQUARED)
    if not len(rows) or isinstance(chunk.predictors, dict) or chunk.length < 3:
        return poor
    part = chunk.pick(rows)
    y = part.y[:, 0]
    variance = np.broadcast_to(
        part.distinct_sigma[:, 0] ** 2, (len(part.distinct_sigma), y.shape[1])
    )
    if np.any(np.diff(t := part.distinct_t[:, 0]) < 0):
        order = np.argsort(t, axis=1, kind="stable")
        y, variance = (np.take_along_axis(x, order, axis=1) for x in (y, variance))
    squares = np.diff(y, 2) ** 2 / (variance[:, 2:] + 4 * variance[:, 1:-1] + variance[:, :-2])
    # Medians pass over sharp features, and those of short stretches follow a noise that varies.
    stretches = max(squares.shape[1] // _STRETCH, 1)
    squares = np.pad(squares, ((0, 0), (0, -squares.shape[1] % stretches)), constant_values=np.nan)
    squares = np.sort(squares.reshape(len(rows), stretches, -1))  # NaN goes last.
    counts = np.count_nonzero(squares >= 0, axis=2, keepdims=True)
    medians = np.take_along_axis(squares, counts // 2, axis=2)
    count = counts.sum(axis=(1, 2))
    noise = np.nansum(medians * counts, axis=(1, 2)) / count / _MEDIAN_OF_A_SQUARED_NORMAL
    allowed = _EXCESS + _DEVIATIONS / np.sqrt(np.maximum(count, 1))
    poor[rows] = fit.sse[rows, 0] > allowed * noise * fit.dof[rows, 0]
    return poor


def imitates_a_baseline(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    """Find the fits that explain next to nothing, and gain on the other mostly by their level."""
    return ((fit.r_squared < SLIGHT_R_SQUARED) & (other.r_squared < -np.abs(fit.r_squared)))[:, 0]


def with_poor_runaways_stalled(chunk: Chunk, fit: Estimates) -> Estimates:
    """`runaway` tells users that they can trust the curve, which they cannot if it lacks fit."""
    ran = fit.status == Status.RUNAWAY
    if ran.shape[1] > 1 or not ran.any():
        return fit
    rows = np.flatnonzero(ran)
    status = fit.status.copy()
    status[rows[lacks_fit(chunk.pick(rows), trees.pick(fit, rows))]] = Status.STALLED
    return fit._replace(status=status)
