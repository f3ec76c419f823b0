"""The noise against which a peak is judged: its size at each point, and its correlation.

All variances here are of weighted residuals, so they are in the units of the fit's objective.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.search.lack_of_fit import MEDIAN_OF_A_SQUARED_NORMAL
from jaxfit.search.peaks.filtering import running_sums
from jaxfit.search.peaks.spectra import LEAST_COUNT, MISFIT, Curves

# The relation of the variance to the level settles in this many rounds of reweighting.
_ROUNDS = 3
# The variance at the lowest level is at least this share of the mean variance.
_LEAST_VARIANCE = 1e-3
# At least this share of the points, those with the least signal, are used to measure the noise.
_LEAST_CLEAR = 0.25
# A run of residuals of one sign that reaches so many standard deviations is a peak not yet fitted.
_OUTLYING = 4.5
# Noise counts as smoothed if two tests each pass this many standard deviations. White noise does so
# about once in 1,000 spectra.
_CHANCE = 2.0
# The log of the ratio of white noise's second differences at lags 2 and 1 has this deviation, over
# the root of the number of points.
_DEVIATION_OF_RATIO = 2.2
# The correlation is measured over this many points.
_LAGS = 16
# The residuals' mean over this many widths to either side is the baseline's misfit, and no noise.
_WIDTHS = 2
# The least degrees of freedom. With fewer, Student's t would put a line of any height down to
# chance.
_LEAST_DOF = 20


class Noise(NamedTuple):
    """The noise of some fitted spectra."""

    least: Float[np.ndarray, "rows 1"]
    """The variance at the `lowest` level."""
    slope: Float[np.ndarray, "rows 1"]
    """How the variance grows with the level."""
    lowest: Float[np.ndarray, "rows 1"]
    correlations: Float[np.ndarray, "rows lags"]
    """The correlations at lags of 1, 2 and so on, which are zero for white noise."""
    dof: Float[np.ndarray, "rows"]
    """The degrees of freedom of the estimate, which are infinite if the noise is known."""

    @classmethod
    def of(
        cls,
        curves: Curves,
        dof: np.ndarray,
        floor: np.ndarray,
        width: np.ndarray,
        *,
        is_known: bool,
    ) -> "Noise":
        """Measure the residuals of fits that have `dof`. An exact fit's objective is its `floor`.

        What varies far more slowly than a peak of `width` points is left out of any correlation.
        If the noise `is_known`, its variance is 1 unless it proves to be smoothed.
        """
        least, slope, lowest = _growth_with_level(curves, is_known=is_known)
        shape = least + slope * np.maximum(curves.level - lowest, 0)
        z = curves.residual / np.sqrt(shape)
        is_clear = _clear_of_misfit(curves, z, shape)
        # This is the share of the noise's variance that a fit leaves in its residuals.
        left = np.clip(dof / curves.is_used.sum(axis=1), 1e-3, 1)
        scale = _mean(z**2, is_clear) / left
        are_counts = np.isfinite(curves.dispersion)
        scale = np.where(is_known, 1, np.where(are_counts, curves.dispersion, scale))
        dof = np.where(is_known | are_counts, np.inf, is_clear.sum(axis=1) * left)
        correlations = np.zeros((len(z), _LAGS))
        rows = np.flatnonzero(_correlate(z, is_clear) & ~are_counts)
        # Peaks that are not yet fitted stand out of the residuals, and raise the baseline.
        z = z[rows] - quantile(z[rows], is_clear[rows], 0.5)[:, None]
        quiet = is_clear[rows] & ~_in_outlying_runs(z, is_clear[rows])
        z -= _running_mean(z, quiet, np.maximum(_WIDTHS * width[rows], 2 * _LAGS).astype(int))
        if (is_smoothed := _correlate(z, quiet) & _lack_high_frequencies(z, quiet)).any():
            rows, z, quiet = rows[is_smoothed], z[is_smoothed], quiet[is_smoothed]
            correlations[rows] = found = _correlations(z, quiet)
            # Each parameter takes up as much noise as there is in one length of correlation.
            left_smooth = np.maximum(1 - (1 - left[rows]) * (1 + 2 * found.sum(axis=1)), 0.5)
            scale[rows] = np.maximum(_mean(z**2, quiet) / left_smooth, is_known)
            pieces = quiet.sum(axis=1) * left_smooth / (1 + 2 * np.count_nonzero(found, axis=1))
            dof[rows] = np.maximum(pieces, _LEAST_DOF)
        least = np.fmax(least * scale[:, None], (floor / curves.is_used.sum(axis=1))[:, None])
        return cls(least, slope * scale[:, None], lowest, correlations, np.maximum(dof, 0.5))

    def variance(self, level: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        """Return the variance of points at which the model has this level."""
        return self.least + self.slope * np.maximum(level - self.lowest, 0)

    @property
    def length(self) -> Float[np.ndarray, "rows 1"]:
        """How many points carry as much information as one that is independent."""
        return 1 + 2 * self.correlations.sum(axis=1, keepdims=True)

    def significance(
        self, gain: Float[np.ndarray, "rows"], fewer: Curves, more: Curves
    ) -> Float[np.ndarray, "rows"]:
        """Return how far `more` peaks fit better than `fewer`, as a squared normal deviate.

        The `gain` in the objective is set against the noise along the change of the curve.
        """
        change = (more.level - fewer.level) * more.weight
        # At a third of the way between the two levels, Pearson's chi-square is near the deviance.
        along = change * np.sqrt(self.variance((2 * fewer.level + more.level) / 3))
        variance = np.vecdot(along, along)
        for lag in np.flatnonzero(self.correlations.any(axis=0)) + 1:
            shared = np.maximum(np.vecdot(along[:, lag:], along[:, :-lag]), 0)
            variance += 2 * self.correlations[:, lag - 1] * shared
        ratio = np.nan_to_num(np.maximum(gain, 0) * np.vecdot(change, change) / variance)
        # This turns Student's t, for a noise that is estimated, into a normal deviate.
        return np.where(np.isinf(self.dof), ratio, self.dof * np.log1p(ratio / self.dof))


def _growth_with_level(curves: Curves, *, is_known: bool) -> tuple[np.ndarray, ...]:
    """Fit the variance as a line in the level, from second differences, which no misfit reaches."""
    ones = np.ones((len(curves.level), 1))
    if is_known:
        return ones, 0 * ones, 0 * ones
    lowest = np.min(curves.level, axis=1, keepdims=True, where=curves.is_used, initial=np.inf)
    is_used, height = curves.is_used[:, 2:], (curves.level - lowest)[:, 1:-1]
    squares = np.diff(curves.residual, 2) ** 2
    squares = np.nan_to_num(squares / _mean(squares, is_used)[:, None])
    least, slope = ones, 0 * ones
    for _ in range(_ROUNDS):
        weight = is_used / (least + slope * height) ** 2
        centre, mean = (_mean(x, weight)[:, None] for x in (height, squares))
        spread = _mean((height - centre) ** 2, weight)[:, None]
        slope = np.fmax(_mean((height - centre) * squares, weight)[:, None] / spread, 0)
        slope = np.where(spread > 0, slope, 0)
        least = np.fmax(mean - slope * centre, np.fmax(least / 10, _LEAST_VARIANCE))
    counted = np.isfinite(curves.dispersion)[:, None]
    of_counts = np.maximum(lowest, LEAST_COUNT)
    weight = curves.weight.max(axis=1, keepdims=True) ** 2
    return (
        np.where(counted, weight * of_counts, least),
        np.where(counted, weight, slope),
        np.where(counted, of_counts, lowest),
    )


def _clear_of_misfit(
    curves: Curves, z: np.ndarray, shape: np.ndarray
) -> Bool[np.ndarray, "rows n"]:
    """Mark the points at which a peak's misfit cannot exceed the noise."""
    misfit = np.where(curves.is_used, (MISFIT * curves.signal * curves.weight) ** 2 / shape, np.inf)
    noise = _mean(np.diff(z) ** 2, curves.is_used[:, 1:]) / 2
    limit = np.maximum(noise, quantile(misfit, curves.is_used, _LEAST_CLEAR))
    return curves.is_used & (misfit <= limit[:, None])


def _correlate(z: np.ndarray, among: np.ndarray) -> Bool[np.ndarray, "rows"]:
    neighbours = _mean(z[:, 1:] * z[:, :-1], among[:, 1:] & among[:, :-1])
    return neighbours / _mean(z**2, among) * np.sqrt(among.sum(axis=1)) > _CHANCE


def _lack_high_frequencies(z: np.ndarray, among: np.ndarray) -> Bool[np.ndarray, "rows"]:
    """Test for smoothing. Weak peaks also make neighbours correlate, but do not pass this test."""
    inner = among[:, 4:] & among[:, 2:-2] & among[:, :-4]
    near = _mean(np.diff(z, 2)[:, 1:-1] ** 2, inner)
    far = _mean((z[:, 4:] - 2 * z[:, 2:-2] + z[:, :-4]) ** 2, inner)
    return np.log(far / near) * np.sqrt(among.sum(axis=1)) > _CHANCE * _DEVIATION_OF_RATIO


def _in_outlying_runs(z: np.ndarray, is_clear: np.ndarray) -> Bool[np.ndarray, "rows n"]:
    variance = quantile(z**2, is_clear, 0.5)[:, None] / MEDIAN_OF_A_SQUARED_NORMAL
    run = np.cumsum(np.diff(z > 0, prepend=z[:, :1] <= 0)).reshape(z.shape)
    return np.isin(run, run[z**2 > _OUTLYING**2 * variance])


def _running_mean(
    z: np.ndarray, among: np.ndarray, reach: np.ndarray
) -> Float[np.ndarray, "rows n"]:
    n = z.shape[1]
    ends = [(np.arange(n) + side).clip(0, n) for side in (-reach[:, None], reach[:, None] + 1)]
    sums = running_sums(z * among), running_sums(among)
    total, count = (
        np.take_along_axis(x, ends[1], 1) - np.take_along_axis(x, ends[0], 1) for x in sums
    )
    return total / np.maximum(count, 1)


def _correlations(z: np.ndarray, is_quiet: np.ndarray) -> Float[np.ndarray, "rows lags"]:
    """Return the correlations up to the first that chance could explain, and then zeros."""
    z = np.where(is_quiet, z, 0)
    products = [
        _mean(z[:, lag:] * z[:, :-lag], is_quiet[:, lag:] & is_quiet[:, :-lag])
        for lag in range(1, _LAGS + 1)
    ]
    found = np.minimum(np.stack(products, axis=1) / _mean(z**2, is_quiet)[:, None], 1)
    is_real = found * np.sqrt(is_quiet.sum(axis=1, keepdims=True)) > 1
    return np.where(np.logical_and.accumulate(is_real, axis=1), found, 0)


def quantile(
    values: Float[np.ndarray, "rows n"], among: Bool[np.ndarray, "rows n"], share: float
) -> Float[np.ndarray, "rows"]:
    """Return the value that this share of each row's chosen values lie below."""
    ordered = np.sort(np.where(among, values, np.inf), axis=1)
    place = (share * among.sum(axis=1, keepdims=True)).astype(int)
    return np.take_along_axis(np.pad(ordered, ((0, 0), (0, 1))), place, axis=1)[:, 0]


def _mean(values: np.ndarray, weight: np.ndarray) -> Float[np.ndarray, "rows"]:
    return np.vecdot(values, weight) / weight.sum(axis=1)
