"""Correct the smooth noise models at each line, where the residuals beside it plainly disagree.

Real spectra have humps, as tides do around their lines, which no smooth model sees.
"""

import numpy as np
from jaxtyping import Float

from jaxfit.core.model import Model, Trended
from jaxfit.engine.contract import Estimates
from jaxfit.noise.kernel import FIRST_SIDEBAND, WINDOWS, Measured
from jaxfit.noise.mixture import Grid, shapes

# In standard deviations: the disagreement that raises a level, and that lowers one.
_ABOVE, _BELOW = 2.6, 3.0
_SHARPER = 2  # A narrower window replaces a wider one only if it is this much higher.
_FLAT = 1.5  # A window over which the smooth spectrum bends by more than this says nothing.
_GRID_ERROR = 0.02  # The relative variance of a level that the grid's coarseness leaves.


def levels_at_lines(
    model: Model, fit: Estimates, measured: Measured, grid: Grid
) -> tuple[Float[np.ndarray, "rows members p+m"], Float[np.ndarray, "rows members m"]]:
    """Return a factor for each standard error, and the degrees of freedom of each level."""
    assert isinstance(model, Trended)
    p, powers, columns = (
        fit.params.shape[-1],
        model.powers,
        model.frequencies_of_columns(fit.params),
    )
    assert columns is not None
    # The constant speaks for the whole trend, and each sine for its cosine.
    first = np.r_[: min(powers, 1), powers : columns.shape[-1] : 2]
    second = first + (first >= powers)
    line = np.searchsorted(first, np.arange(columns.shape[-1]), "right") - 1
    omega, smooth = columns[..., first], measured.covariance.diagonal(0, -2, -1)[..., p:]
    expected = smooth[..., first] + smooth[..., second]
    local = measured.local if measured.local.size else np.zeros((*smooth.shape, 0))
    ratios = (local[..., first, :] + local[..., second, :]) / expected[..., None]

    spectrum = _Spectrum(measured, grid, fit.points)
    level, dof = np.ones(omega.shape), 2 / (2 / fit.dof[..., None] + spectrum.doubt(omega))
    centre, widest = spectrum.mean(omega), np.full(omega.shape, True)
    half_cycle = (np.pi / (fit.points * measured.gap))[..., None]
    apart = np.abs(omega[..., None] - omega[..., None, :])
    for i in reversed(range(ratios.shape[-1])):
        size, reach = WINDOWS[i], (FIRST_SIDEBAND + WINDOWS[i]) * half_cycle
        bend = (
            np.mean([spectrum.mean(omega + x * reach) for x in (-0.8, -0.35, 0.35, 0.8)], axis=0)
            / centre
        )
        absorbed = (np.sum(apart < reach[..., None], axis=-1) - 1) / size  # By other lines.
        ratio, own = (
            ratios[..., i] / bend / np.maximum(1 - absorbed, 0.3),
            size * (1 + (second > first)),
        )
        valid = (bend < _FLAT) & (bend > 1 / _FLAT) & (4 * size <= fit.points[..., None])
        # Wilson and Hilferty's cube root makes a mean of squares nearly normal.
        surprise = (np.cbrt(ratio / level) - 1 + 2 / (9 * own)) / np.sqrt(2 / (9 * own))
        higher = (surprise > _ABOVE) & ((level == 1) | (ratio > _SHARPER * level))
        taken = valid & (higher | (widest & (surprise < -_BELOW) & (omega > reach)))
        # The last factor widens 1.96 standard errors to Student's interval.
        level, dof = np.where(taken, ratio * (1 + 2.6 / own), level), np.where(taken, own, dof)
        widest &= ~valid
    level, weight = level[..., line], (fit.coefficients * columns) ** 2
    moves = model.dependence(p)[:-1]
    of_params = np.nan_to_num((weight * level) @ moves / (weight @ moves), nan=1)
    return np.sqrt(np.concatenate([of_params, level], axis=-1)), dof[..., line]


class _Spectrum:
    """The rough shape of the models' spectra, which is all that is needed of them here."""

    def __init__(self, measured: Measured, grid: Grid, points: np.ndarray) -> None:
        self._times = np.asarray(grid.times(np, measured.gap, measured.span))[..., None, :]
        self._neighbours = 2 * self._times * (points / measured.span)[..., None, None]
        self._chance = measured.chance
        self._white, self._red = (measured.variance * share for share in (1 - grid.red, grid.red))
        self._mean_white = np.sum(self._chance * self._white, axis=(-2, -1))[..., None]
        self._mean_red = np.sum(self._chance * self._red, axis=-2)[..., None, :]

    def mean(self, omega: Float[np.ndarray, "rows members lines"]) -> np.ndarray:
        return self._mean_white + np.vecdot(self._mean_red, self._shapes(omega))

    def doubt(self, omega: Float[np.ndarray, "rows members lines"]) -> np.ndarray:
        """Return the relative variance of the level over the models."""
        each = self._white[:, :, None] + self._red[:, :, None] * self._shapes(omega)[..., None, :]
        second = np.sum(
            self._chance[:, :, None] * (each / self.mean(omega)[..., None, None]) ** 2,
            axis=(-2, -1),
        )
        return np.maximum(second - 1, 0) + _GRID_ERROR * (1 - self._chance[..., :1, 0])

    def _shapes(self, omega: np.ndarray) -> Float[np.ndarray, "rows members lines times"]:
        return shapes(np, omega, self._times, self._neighbours)
