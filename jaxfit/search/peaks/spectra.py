"""Spectra with their points in order of x, and the curves that have been fitted to them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.options import Options
from jaxfit.io.arrays import one_if_alike
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.screening import weights_of
from jaxfit.solver.loss import POISSON, ROBUST_LOSSES

MISFIT = 0.065
"""A real line may differ from the model's shape by this share of its local signal.

A Gaussian whose sides are a tenth narrower and wider differs by 0.05, and a shoulder by twice that.
"""

# A robust loss fits one flank of a line and gives up the other, whose misfit grows by this share.
_ONE_SIDED = 0.5
# A level below this many counts is taken as this, so that no weight is infinite.
LEAST_COUNT = 0.05
# Whole numbers are counts if their variance is within this factor of their mean.
_DISPERSION = 2
# A squared deviate is capped at this, since a larger one is a narrow peak and not noise.
_LARGEST_SQUARE = 9


class Curves(NamedTuple):
    """The curves that were fitted to some spectra. Every array is zero at a missing point."""

    level: Float[np.ndarray, "rows n"]
    """The model's values."""
    weight: Float[np.ndarray, "rows n"]
    residual: Float[np.ndarray, "rows n"]
    """The weighted residuals."""
    signal: Float[np.ndarray, "rows n"]
    """The size of the peaks. Shapes differ most in their wings, so there it is the
    geometric mean of a peak's value and its height."""
    dispersion: Float[np.ndarray, "rows"]
    """See `Spectra`."""

    @property
    def is_used(self) -> Bool[np.ndarray, "rows n"]:
        """Marks the points that are not missing."""
        return self.weight > 0

    def share_beyond_misfit(self, fewer: "Curves") -> Float[np.ndarray, "rows"]:
        """Return the share of the gain over `fewer` peaks that a misfit of shape cannot explain."""
        squares = (self.level - fewer.level) ** 2
        # This weights the points at which the change is large.
        emphasis = (squares / squares.max(axis=1, keepdims=True)) ** 2
        misfit = np.vecdot(emphasis, (MISFIT * self.signal) ** 2)
        return np.fmax(1 - misfit / np.vecdot(emphasis, squares), 0)


class Spectra(NamedTuple):
    """Lone series in order of x. Any missing points come last, and have no weight."""

    x: Float[np.ndarray, "rows n"]
    y: Float[np.ndarray, "rows n"]
    weight: Float[np.ndarray, "rows n"]
    """The weights under which least squares is roughly the loss."""
    dispersion: Float[np.ndarray, "rows"]
    """For raw counts, their variance over their mean, and at least 1. It is NaN for other data."""

    @classmethod
    def of(cls, chunk: Chunk, options: Options) -> "Spectra":
        """Put the points in order."""
        weight = weights_of(chunk, options)
        x, y = chunk.t[:, 0], np.where(weight > 0, chunk.y[:, 0], 0)
        if not (weight > 0).all() or np.any(one_if_alike(x)[:, 1:] < one_if_alike(x)[:, :-1]):
            x = np.where(weight > 0, x, np.nan)
            order = np.argsort(x, axis=1, kind="stable")
            x, y, weight = (np.take_along_axis(v, order, 1) for v in (x, y, weight))
        sigma = chunk.sigma[:, 0]
        is_unweighted = np.all((sigma == sigma[:, :1]) | ~np.isfinite(sigma), axis=1)
        return cls(x, y, weight, np.where(is_unweighted, _dispersion(y, weight > 0), np.nan))

    def curves(self, level: np.ndarray, signal: np.ndarray, options: Options) -> Curves:
        """Weigh the values of a model, and the size of its peaks."""
        is_used = self.weight > 0
        level, signal = (np.where(is_used, x, 0) for x in (level, signal))
        weight = self.weight
        if options.loss == POISSON:
            weight = is_used / np.sqrt(np.maximum(level, LEAST_COUNT))
        elif options.loss in ROBUST_LOSSES:
            in_scales = MISFIT * signal * weight / options.f_scale
            signal = signal * (1 + _ONE_SIDED * (1 - 1 / np.hypot(1, in_scales)))
        return Curves(level, weight, (self.y - level) * weight, signal, self.dispersion)


def _dispersion(y: np.ndarray, is_used: np.ndarray) -> Float[np.ndarray, "rows"]:
    """Return the variance over the mean of raw counts, and NaN for other data.

    The second difference of three counts has the variance `y0 + 4 y1 + y2`.
    """
    are_whole = np.all((y >= 0) & (y == np.round(y)), axis=1)
    if not are_whole.any():
        return np.full(len(y), np.nan)
    expected = y[:, :-2] + 4 * y[:, 1:-1] + y[:, 2:]
    is_telling = is_used[:, 2:] & (expected > 0)
    squares = np.minimum(np.diff(y, 2) ** 2 / expected, _LARGEST_SQUARE)
    dispersion = np.sum(squares, axis=1, where=is_telling) / is_telling.sum(axis=1)
    are_counts = are_whole & (dispersion > 1 / _DISPERSION) & (dispersion < _DISPERSION)
    return np.where(are_counts, np.maximum(dispersion, 1), np.nan)
