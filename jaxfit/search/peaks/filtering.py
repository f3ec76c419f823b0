"""Find bumps in residuals, by comparing the mean over a window with that over its two flanks.

Windows are counted in points, so they follow uneven spacing and pass over gaps. Running sums make
the work for all their widths together a few times that of one pass over the points.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.io.arrays import one_if_alike

SURE = 6.0
"""A bump of this many standard deviations is not noise, however many places have been tried."""

# Each window is wider than the last by the factor `_WIDER`, and is tried at `_PLACES` within its
# width.
_WIDER = 1.5
_PLACES = 4
# The window that responds most is about this many times a peak's full width.
_WINDOW = 1.2
# A bump of the opposite sign is taken for its neighbours' flank, unless it is this many times as
# high.
_DOMINANT = 1.3
# The noise is measured on the lowest share `_KEPT` of the squares. For normal deviates, their mean
# is `_TRIMMED_MEAN`.
_KEPT = 0.8
_TRIMMED_MEAN = 0.4378
# Bumps are judged against at least this share of the largest residual.
_LEAST_NOISE = 1e-3


class Bumps(NamedTuple):
    """The bumps of each row. An unused entry has NaN for its centre, and a `z` of zero."""

    centre: Float[np.ndarray, "rows count"]
    fwhm: Float[np.ndarray, "rows count"]
    z: Float[np.ndarray, "rows count"]
    """The height in standard deviations, with its sign."""


class _Scale(NamedTuple):
    """The response to windows of one width."""

    width: int
    first: Int[np.ndarray, "places"]
    z: Float[np.ndarray, "rows places"]


class Filtered:
    """Weighted residuals of spectra that are in order, at every width.

    The `noise` is their standard deviation. Where the variance grows with the level, as that of
    counts does, `growth` is its relative rise for each unit of the data.
    """

    def __init__(
        self,
        x: Float[np.ndarray, "#rows n"],
        residual: Float[np.ndarray, "rows n"],
        weight: Float[np.ndarray, "#rows n"],
        noise: Float[np.ndarray, "rows"],
        growth: Float[np.ndarray, "rows n"] | None = None,
    ) -> None:
        weight = one_if_alike(weight)
        self._x = np.broadcast_to(x, residual.shape)
        self._points = np.broadcast_to(np.count_nonzero(weight, axis=1), len(residual))
        noise = np.maximum(noise, _LEAST_NOISE * np.abs(residual).max(axis=1))[:, None]
        heaviest = weight.max(axis=1, keepdims=True)
        weight = weight / heaviest
        sums, totals = (running_sums(v) for v in (residual * weight / noise, weight**2))
        growth = None if growth is None else growth * noise / heaviest
        self._scales = [_scale(sums, totals, width, growth) for width in _widths(residual.shape[1])]

    def extremes(self) -> Bumps:
        """Return the highest bump of each series, and then the deepest."""
        z = np.hstack([scale.z for scale in self._scales])
        places = np.stack([z.argmax(axis=1), z.argmin(axis=1)], axis=1)
        return self._bumps(places, np.take_along_axis(z, places, 1))

    def prominent(self, allowed: Float[np.ndarray, "rows"], count: int) -> Bumps:
        """Return the strongest of the sure bumps of the `allowed` sign. Zero allows either.

        A wide window also responds to a cluster of peaks, so the narrower bumps come first.
        """
        is_free = allowed == 0
        high, deep = self.extremes().z.T
        sign = np.where(is_free, np.where(-deep > _DOMINANT * high, -1, 1), allowed)
        claimed = np.zeros(self._x.shape, bool)
        every = []
        for scale, wider in zip(self._scales, [*self._scales[1:], None], strict=True):
            z = sign[:, None] * scale.z
            found = (z > SURE) & (z == _highest_within(z, 2))
            if is_free.any():
                nearby = _highest_within(z, 2 * _PLACES)
                opposite = (-z > np.maximum(SURE, _DOMINANT * nearby)) & is_free[:, None]
                opposite &= -z == _highest_within(-z, 2)
                found = opposite | (found & ~_highest_within(opposite, 2 * _PLACES))
            rows, places = np.nonzero(found)
            first, own = scale.first[places], scale.z[rows, places]
            middle = first + scale.width // 2
            window = rows[:, None], first[:, None] + np.arange(scale.width)
            is_kept = ~claimed[window].any(axis=1)
            # With one flank alone, a slope would pass for a bump.
            is_kept &= (
                np.minimum(first, self._points[rows] - first - scale.width) > scale.width // 2
            )
            if wider is not None:
                nearest = np.searchsorted(wider.first + wider.width // 2, middle)
                for place in (nearest - 1, nearest):
                    other = wider.z[rows, place.clip(0, len(wider.first) - 1)]
                    is_kept &= np.abs(own) >= np.sign(own) * other
            claimed[rows[is_kept], middle[is_kept]] = True
            every.append(np.zeros_like(z))
            every[-1][rows[is_kept], places[is_kept]] = own[is_kept]
        z = np.hstack([*every, np.zeros((len(sign), count))])
        places = np.argpartition(-np.abs(z), count - 1, axis=1)[:, :count]
        return self._bumps(places, np.take_along_axis(z, places, 1))

    def _bumps(self, places: Int[np.ndarray, "rows count"], z: np.ndarray) -> Bumps:
        first = np.concatenate([x.first for x in self._scales]).take(places, mode="clip")
        width = np.concatenate([0 * x.first + x.width for x in self._scales]).take(
            places, mode="clip"
        )
        last = np.maximum(self._points[:, None] - 1, 0)

        def x_at(index: np.ndarray) -> np.ndarray:
            return np.take_along_axis(self._x, index.clip(0, last), 1)

        fwhm = (x_at(first + width) - x_at(first - 1)) * width / (width + 1) / _WINDOW
        fwhm = np.where(width == 1, 2 * fwhm, fwhm)  # A narrower peak would touch one point alone.
        return Bumps(centre=np.where(z != 0, x_at(first + width // 2), np.nan), fwhm=fwhm, z=z)


def _widths(n: int) -> list[int]:
    widths = [1]
    while (wider := 2 * int(np.ceil(widths[-1] * _WIDER / 2)) + 1) <= n / 2:
        widths.append(wider)
    return widths


def running_sums(values: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n+1"]:
    """Return the sum of the values before each place."""
    return np.pad(values, ((0, 0), (1, 0))).cumsum(axis=1)


def _scale(sums: np.ndarray, totals: np.ndarray, width: int, growth: np.ndarray | None) -> _Scale:
    """Filter at one width, given running sums of weighted residuals and of squared weights."""
    n = sums.shape[1] - 1
    first = np.arange(0, n - width + 1, max(width // _PLACES, 1))
    edges = (first + width * np.arange(-1, 3)[:, None]).clip(0, n)
    left, inside, right = np.diff(totals[:, edges], axis=1).swapaxes(0, 1)
    flanks = left + right
    deviation = np.sqrt(1 / inside + 1 / flanks)
    of_inside, of_flanks = (
        np.nan_to_num(1 / (x * deviation)) * (deviation < np.inf) for x in (inside, flanks)
    )
    before, begin, end, after = (sums.take(x, axis=1) for x in edges)
    z = (end - begin) * (of_inside + of_flanks) - (after - before) * of_flanks
    if growth is not None:  # A bump raises its own variance, as in `Noise.significance`.
        z /= np.sqrt(1 + np.maximum(z * deviation, 0) * growth[:, first + width // 2] / 3)
    return _Scale(width=width, first=first, z=np.nan_to_num(z, copy=False, posinf=0, neginf=0))


def _highest_within(values: np.ndarray, reach: int) -> np.ndarray:
    highest = values.copy()
    for shift in range(1, reach + 1):
        np.maximum(highest[:, shift:], values[:, :-shift], out=highest[:, shift:])
        np.maximum(highest[:, :-shift], values[:, shift:], out=highest[:, :-shift])
    return highest


def white_noise(
    residual: Float[np.ndarray, "rows n"], weight: Float[np.ndarray, "#rows n"]
) -> Float[np.ndarray, "rows"]:
    """Take the deviation from the smaller second differences, which the peaks hardly touch."""
    points = np.broadcast_to(np.count_nonzero(weight, axis=1), len(residual))
    squares = np.diff(residual, 2, append=np.zeros((len(residual), 2))) ** 2 / 6
    squares[np.arange(squares.shape[1]) >= points[:, None] - 2] = np.inf
    squares.sort(axis=1)
    kept = np.maximum((_KEPT * (points - 2)).astype(int), 1)
    total = np.take_along_axis(squares.cumsum(axis=1), kept[:, None] - 1, 1)[:, 0]
    return np.sqrt(total / kept / _TRIMMED_MEAN)
