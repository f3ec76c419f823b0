"""Correct the smooth noise models at each line, where the residuals beside it plainly disagree.

Real spectra have humps, as tides do around their lines, which no smooth model sees.
"""

import numpy as np
from jaxtyping import Float

from jaxfit.batch.contract import BatchModel
from jaxfit.noise.kernel import FIRST_SIDEBAND, WINDOWS, MeasuredNoise
from jaxfit.noise.mixture import Grid, shapes
from jaxfit.solver.estimates import Estimates

_FLAT = 1.5  # A window over which the smooth spectrum bends by more than this says nothing.
_GRID_ERROR = 0.02  # The relative variance of a level that the grid's coarseness leaves.
# A hump is a Lorentzian of one of these half-widths, in half cycles, and heights over its base.
_WIDTHS, _HEIGHTS = np.array(np.meshgrid([4, 10, 25], [1, 3, 10, 30])).reshape(2, -1, 1)
_PRIOR_OF_HUMPS = 0.06
_PRIOR_OF_ANOTHER_LEVEL = 0.04
# The inner rings, and how far a hump raises them above the mean.
_NEAR = 3
_LEAST_HUMP = 1.6
_RANGE_OF_LEVELS = 4  # In their logarithm.


def levels_at_lines(
    model: BatchModel, fit: Estimates, measured: MeasuredNoise, grid: Grid
) -> tuple[Float[np.ndarray, "rows members p+m"], Float[np.ndarray, "rows members m"]]:
    """Return a factor for each standard error, and the degrees of freedom of each level."""
    p = fit.params.shape[-1]
    powers = model.traits.powers
    columns = model.frequencies_of_columns(fit.params)
    assert columns is not None
    # The constant speaks for the whole trend, and each sine for its cosine.
    first = np.r_[: min(powers, 1), powers : columns.shape[-1] : 2]
    second = first + (first >= powers)
    line = np.searchsorted(first, np.arange(columns.shape[-1]), "right") - 1
    omega = columns[..., first]
    smooth = measured.covariance.diagonal(0, -2, -1)[..., p:]
    expected = smooth[..., first] + smooth[..., second]
    local = measured.local if measured.local.size else np.zeros((*smooth.shape, 0))
    ratios = (local[..., first, :] + local[..., second, :]) / expected[..., None]

    spectrum = _Spectrum(measured, grid, fit.points)
    sizes = np.array(WINDOWS[: ratios.shape[-1]], int)
    each = (1 + (second > first))[:, None]
    reach = (FIRST_SIDEBAND + sizes) * (np.pi / (fit.points * measured.gap))[..., None, None]
    around = omega[..., None, None] + reach[..., None] * np.array([-0.8, -0.35, 0.35, 0.8])
    bend = spectrum.mean(around.reshape(*omega.shape[:2], -1)).reshape(around.shape).mean(axis=-1)
    bend /= spectrum.mean(omega)[..., None]
    apart = np.abs(omega[..., None] - omega[..., None, :])[..., None]
    absorbed = (np.sum(apart < reach[..., None, :, :], axis=-2) - 1) / sizes  # By other lines.
    valid = (bend < _FLAT) & (bend > 1 / _FLAT) & (4 * sizes <= fit.points[..., None, None])
    valid = np.logical_and.accumulate(valid, axis=-1)
    rings = (
        np.diff(ratios / bend * sizes, prepend=0),
        np.diff(np.maximum(1 - absorbed, 0.3) * sizes, prepend=0),
    )
    level, log_variance = _level_of_hump(
        *(np.where(valid, np.maximum(x, 0), 0) * each for x in rings)
    )
    # Sidebands that reach past zero frequency miss the slowest noise, so cannot show it to be low.
    level = np.where((valid & (reach > omega[..., None])).any(axis=-1), np.maximum(level, 1), level)
    dof = 2 / (2 / fit.dof[..., None] + spectrum.log_variance(omega) + log_variance)
    level = level[..., line]
    weight = (fit.coefficients * columns) ** 2
    moves = model.dependence(p)[:-1]
    of_params = np.nan_to_num((weight * level) @ moves / (weight @ moves), nan=1)
    return np.sqrt(np.concatenate([of_params, level], axis=-1)), dof[..., line]


def _level_of_hump(
    power: Float[np.ndarray, "*lines rings"], dof: Float[np.ndarray, "*lines rings"]
) -> tuple[Float[np.ndarray, "*lines"], Float[np.ndarray, "*lines"]]:
    """Return the level at the line, as a multiple of the smooth one, and its relative variance.

    Each ring of sidebands has a sum of squares with so many degrees of freedom. The smooth level
    is weighed against any other flat one, and against humps on any base.
    """
    edges = FIRST_SIDEBAND - 0.5 + np.array([0, *WINDOWS[: power.shape[-1]]])
    humps = 1 + _HEIGHTS * _WIDTHS * np.diff(np.arctan(edges / _WIDTHS)) / np.diff(edges)
    profiles = np.vstack([humps, humps[:1] ** 0])
    peaks = np.append(1 + _HEIGHTS, 1)
    priors = np.append(np.full(len(humps), _PRIOR_OF_HUMPS / len(humps)), _PRIOR_OF_ANOTHER_LEVEL)
    total = np.maximum(dof.sum(axis=-1, keepdims=True), 1e-9)
    base = np.maximum(power @ (1 / profiles.T) / total, 1e-300)
    # The base is integrated out by Laplace's method. The odds are against the smooth level.
    gain = power.sum(axis=-1, keepdims=True) - total * (1 + np.log(base)) - dof @ np.log(profiles.T)
    room = np.minimum(np.sqrt(4 * np.pi / total) / _RANGE_OF_LEVELS, 1)
    odds = np.where(total > 1, gain / 2 + np.log(room * priors / (1 - priors.sum())), -np.inf)
    # Over many sidebands, ripples that are no hump would still rule out a flat level.
    near = np.sum(power[..., :_NEAR], axis=-1) / np.sum(dof[..., :_NEAR], axis=-1)
    rippled = dof[..., _NEAR + 1 :].any(axis=-1) & (near < _LEAST_HUMP * base[..., -1])
    odds[rippled, :-1] = -np.inf
    odds = np.concatenate([odds, np.zeros(total.shape)], axis=-1)
    chance = np.exp(odds - odds.max(axis=-1, keepdims=True))
    chance /= chance.sum(axis=-1, keepdims=True)
    logs = np.log(np.concatenate([base * peaks, np.ones(total.shape)], axis=-1))
    centre = np.vecdot(chance, logs)
    log_variance = (
        np.vecdot(chance, (logs - centre[..., None]) ** 2)
        + (1 - chance[..., -1]) * 2 / total[..., 0]
    )
    # The last factor widens 1.96 standard errors to Student's interval.
    return np.exp(centre) * (1 + 1.3 * log_variance), log_variance


class _Spectrum:
    """The rough shape of the models' spectra, which is all that is needed of them here."""

    def __init__(self, measured: MeasuredNoise, grid: Grid, points: np.ndarray) -> None:
        self._times = np.asarray(grid.times(np, measured.gap, measured.span))[..., None, :]
        self._neighbours = 2 * self._times * (points / measured.span)[..., None, None]
        self._chance = measured.chance
        self._white, self._red = (measured.variance * share for share in (1 - grid.red, grid.red))
        self._mean_white = np.sum(self._chance * self._white, axis=(-2, -1))[..., None]
        self._mean_red = np.sum(self._chance * self._red, axis=-2)[..., None, :]

    def mean(self, omega: Float[np.ndarray, "rows members lines"]) -> np.ndarray:
        # One time after another, since NumPy is slow along a short last axis.
        each = (
            np.moveaxis(x, -1, 0)[..., None]
            for x in (self._times, self._neighbours, self._mean_red)
        )
        red = sum(size * shapes(np, omega, *process) for *process, size in zip(*each, strict=True))
        return self._mean_white + np.squeeze(red, -1)

    def log_variance(self, omega: Float[np.ndarray, "rows members lines"]) -> np.ndarray:
        """Return the relative variance of the level over the models."""
        red = shapes(np, omega, self._times, self._neighbours)
        each = self._white[:, :, None] + self._red[:, :, None] * red[..., None, :]
        second = np.sum(
            self._chance[:, :, None] * (each / self.mean(omega)[..., None, None]) ** 2,
            axis=(-2, -1),
        )
        return np.maximum(second - 1, 0) + _GRID_ERROR * (1 - self._chance[..., :1, 0])
