"""Place a given number of peaks."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.io import trees
from jaxfit.search.peaks.filtering import Filtered, white_noise
from jaxfit.search.peaks.growing import DOUBTFUL, LEAST_GAIN, PeakGrowth, Placed
from jaxfit.search.peaks.spectra import Spectra


class PeakFilling(PeakGrowth):
    """Fills every slot, and then moves a doubtful peak while the residuals show a better place."""

    def guess(self, stage: Placed) -> list[Placed]:
        spectra = trees.pick(self._spectra, stage.rows)
        left = (spectra.y - self._curves(stage).level) * spectra.weight
        bumps = self._first_filter(spectra, left).extremes()
        threshold = self._threshold[stage.rows]
        is_exact = stage.objective <= stage.floor
        stage.is_clean[:] = is_exact | (np.abs(bumps.z).max(axis=1) ** 2 < threshold)
        has_room = stage.n_peaks < len(self.slots.columns)
        doubtful = self._doubtful(stage)
        is_weak = np.any(doubtful & (stage.strength < DOUBTFUL * threshold[:, None]), axis=1)
        exchanges = ~has_room & ~is_exact & (is_weak | (~stage.is_clean & doubtful.any(axis=1)))
        base = stage._replace(sign=np.where(doubtful & ~has_room[:, None], 0, stage.sign))
        wanted = (has_room | exchanges) & np.isfinite(stage.objective)
        grown = self._grown(base, bumps, np.stack([wanted, wanted], axis=1), splits_any=True)
        return grown + self._narrowed(stage, ~has_room & ~is_exact)

    def _merit(
        self, before: Placed, after: Placed, has_flipped: np.ndarray
    ) -> Float[np.ndarray, "tries"]:
        gain, is_added = self._gain(before, after), after.n_peaks > before.n_peaks
        after.is_supported[:] &= (gain > self._threshold[after.rows]) | ~is_added
        merit = np.where(has_flipped, -np.inf, gain - LEAST_GAIN * ~is_added)
        # A slot has to be filled, however little that gains.
        return np.where(is_added & (gain > -np.inf), np.maximum(merit, 0) + 1, merit)

    def _first_filter(self, spectra: Spectra, left: Float[np.ndarray, "rows n"]) -> Filtered:
        is_known = self.solver.options.absolute_sigma
        noise = np.ones(len(left)) if is_known else white_noise(left, spectra.weight)
        return Filtered(spectra.x, left, spectra.weight, noise)

    def _doubtful(self, placed: Placed) -> Bool[np.ndarray, "rows slots"]:
        """Mark the weakest peak, if it may be spare."""
        strength = np.where(placed.sign != 0, placed.strength, np.inf)
        is_weak = strength < DOUBTFUL * self._threshold[placed.rows, None]
        is_weak |= self._are_blended(placed)
        weakest = np.where(is_weak, strength, np.inf).argmin(axis=1)
        return is_weak & (np.arange(is_weak.shape[1]) == weakest[:, None])
