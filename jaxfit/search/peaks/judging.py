"""Keep only the peaks that neither noise nor a small misfit of their neighbours explains."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.options import Options
from jaxfit.io import trees
from jaxfit.search.peaks.filtering import Bumps, Filtered, white_noise
from jaxfit.search.peaks.growing import DOUBTFUL, LEAST_GAIN, SEEN, PeakGrowth, Placed
from jaxfit.search.peaks.noise import Noise, quantile
from jaxfit.search.peaks.spectra import LEAST_COUNT, MISFIT, Curves, Spectra
from jaxfit.solver.loss import POISSON

# The highest bump may be a strong line's misfit. So bumps are also sought with these shares of the
# signal as noise, which favour a weaker line's shoulder, and then a line that stands alone.
_DISCOUNTS = MISFIT / 2, 1
# In each round, this many of the doubtful peaks are each left out in a fit.
_TRIED_WITHOUT = 3
# Smoothed noise shows in the ratio of second differences at this lag and at a lag of 1. Only the
# lowest third of their squares is used, since peaks may cover most of a spectrum. For normal
# deviates that quantile is `_LOWER_SQUARE`.
_LAG = 3
_LOWER_SHARE, _LOWER_SQUARE = 1 / 3, 0.1855
# Smoothed noise is taken to correlate over as many points as that ratio, within these limits.
_SHORTEST, _LONGEST = 2, 8


class PeakCount(PeakGrowth):
    """Adds and removes peaks until each is significant, and no other would be."""

    def guess(self, stage: Placed) -> list[Placed]:
        curves = self._curves(stage)
        noise = self._noise(stage, curves, np.full(len(stage.rows), curves.level.shape[1]))
        threshold = self._threshold[stage.rows, None]
        is_exact = stage.objective <= stage.floor
        bumps = self._bumps(stage, curves, noise, misfit=0)
        stage.is_clean[:] = is_exact | np.all(bumps.z**2 < threshold, axis=1)
        may_grow = (stage.n_peaks < len(self.slots.columns)) & np.isfinite(stage.objective)
        is_seen = (bumps.z**2 > SEEN**2 * threshold) & (may_grow & ~is_exact)[:, None]
        guesses = self._grown(stage, bumps, is_seen, splits_any=False)
        if len(rows := np.flatnonzero(is_seen.any(axis=1))):
            some, tried = trees.pick((stage, curves, noise), rows), bumps.centre[rows]
            for misfit in _DISCOUNTS:
                others = self._bumps(*some, misfit=misfit)
                is_new = np.abs(others.centre - tried) > others.fwhm / 2
                is_new &= others.z**2 > SEEN**2 * threshold[rows]
                guesses += self._grown(some[0], others, is_new, splits_any=False)
                tried = others.centre
        return guesses + self._reduced(stage, curves, noise) + self._narrowed(stage, ~is_exact)

    def _merit(
        self, before: Placed, after: Placed, has_flipped: np.ndarray
    ) -> Float[np.ndarray, "tries"]:
        merit = self._gain(before, after) - LEAST_GAIN
        added = after.n_peaks - before.n_peaks
        threshold = self._threshold[after.rows]
        if len(rows := np.flatnonzero(added > 0)):
            merit[rows] = self._significance(*trees.pick((before, after), rows)) - threshold[rows]
        if len(rows := np.flatnonzero(added < 0)):
            lost = self._significance(*trees.pick((after, before), rows))
            merit[rows] = -added[rows] * threshold[rows] - lost
        return np.where(has_flipped | np.isinf(after.objective), -np.inf, merit)

    def _first_filter(self, spectra: Spectra, left: Float[np.ndarray, "rows n"]) -> Filtered:
        return cautious_filter(spectra, left, self.solver.options)

    def _noise(self, placed: Placed, curves: Curves, width: np.ndarray) -> Noise:
        is_known = bool(self.solver.options.absolute_sigma)
        return Noise.of(curves, placed.dof, placed.floor, width, is_known=is_known)

    def _significance(self, fewer: Placed, more: Placed) -> Float[np.ndarray, "rows"]:
        of_fewer, of_more = self._curves(fewer), self._curves(more)
        gain = fewer.objective - np.fmax(more.objective, more.floor)
        has_misfit = more.objective > more.floor
        gain *= np.where(has_misfit, of_more.share_beyond_misfit(of_fewer), 1)
        change = ((of_more.level - of_fewer.level) * of_more.weight) ** 2
        # This is the width of the change at half its height, in points.
        width = np.sum(change > change.max(axis=1, keepdims=True) / 4, axis=1)
        return self._noise(more, of_more, width).significance(gain, of_fewer, of_more)

    def _bumps(self, placed: Placed, curves: Curves, noise: Noise, misfit: float) -> Bumps:
        """Return the extremes of the residuals, where a share of the signal counts as noise."""
        variance = noise.variance(curves.level)
        growth = noise.slope / variance if noise.slope.any() else None
        if self.solver.options.loss == POISSON:
            growth = 1 / np.maximum(curves.level, LEAST_COUNT)
        deviation = np.sqrt(variance * noise.length + (misfit * curves.signal * curves.weight) ** 2)
        residual, weight = curves.residual / deviation, curves.weight / deviation
        # A missing peak swells the estimated noise. The finest noise lets any bump have its try.
        finest = np.fmin(white_noise(residual, weight), 1)
        finest[np.isfinite(curves.dispersion)] = 1
        return Filtered(self._spectra.x[placed.rows], residual, weight, finest, growth).extremes()

    def _reduced(self, placed: Placed, curves: Curves, noise: Noise) -> list[Placed]:
        """Return rows without one of their doubtful peaks, and without any whose height is zero."""
        is_there = placed.sign != 0
        strength = placed.strength * self._overstated(placed, curves, noise)
        is_doubtful = is_there & ~(strength > DOUBTFUL * self._threshold[placed.rows, None])
        is_doubtful |= self._are_blended(placed)
        is_zero = is_there & (placed.coefficients[:, self.slots.columns] == 0)
        rank = np.where(is_doubtful, np.nan_to_num(strength), np.inf).argsort().argsort()
        each: list[Bool[np.ndarray, "rows slots"]] = [
            is_doubtful & (rank == k) for k in range(_TRIED_WITHOUT)
        ]
        return [
            trees.pick(
                placed._replace(sign=placed.sign * ~(one | is_zero)),
                np.flatnonzero(one.any(axis=1)),
            )
            for one in each
        ]

    def _overstated(
        self, placed: Placed, curves: Curves, noise: Noise
    ) -> Float[np.ndarray, "rows slots"]:
        """Return the variance that the fit assumed, over that of the noise under each peak."""
        x, centres = self._spectra.x[placed.rows], placed.params[:, self.slots.centres]
        nearest = np.stack([np.sum(x[:, 1:] <= one[:, None], axis=1) for one in centres.T], axis=1)
        variance = noise.variance(np.take_along_axis(curves.level, nearest, 1)) * noise.length
        assumed = 1 if self.solver.options.absolute_sigma else placed.objective / placed.dof
        # For an estimated noise, the threshold T is that of Student's t: `dof (exp(T / dof) - 1)`.
        allowance = np.exp(self._threshold[placed.rows] / noise.dof / 2)
        return (assumed / allowance)[:, None] / variance


def cautious_filter(
    spectra: Spectra, left: Float[np.ndarray, "rows n"], options: Options
) -> Filtered:
    """Filter weighted data before any peak is fitted, allowing for counts and for smoothing."""
    weight = spectra.weight
    noise = np.ones(len(left)) if options.absolute_sigma else white_noise(left, weight)
    if len(rows := np.flatnonzero(np.isfinite(spectra.dispersion))):
        # Anscombe's transform gives counts a variance of 1, or less where they are few.
        y, is_used = spectra.y[rows], weight[rows] > 0
        baseline = np.fmax(y - left[rows] / weight[rows], 0)
        left, weight = left.copy(), weight.copy()
        left[rows] = 2 * (np.sqrt(y + 3 / 8) - np.sqrt(baseline + 3 / 8)) * is_used
        weight[rows], noise[rows] = is_used, np.sqrt(spectra.dispersion[rows])
    near, far = (_lower_variance(left, weight > 0, lag) for lag in (1, _LAG))
    length = np.where((near > 0) & (far > _SHORTEST * near), np.minimum(far / near, _LONGEST), 0)
    length *= np.isnan(spectra.dispersion)
    return Filtered(spectra.x, left, weight, np.fmax(noise, np.sqrt(far * length)))


def _lower_variance(values: np.ndarray, is_used: np.ndarray, lag: int) -> Float[np.ndarray, "rows"]:
    squares = (values[:, 2 * lag :] - 2 * values[:, lag:-lag] + values[:, : -2 * lag]) ** 2 / 6
    return quantile(squares, is_used[:, 2 * lag :], _LOWER_SHARE) / _LOWER_SQUARE
