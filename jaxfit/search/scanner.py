"""Prepare series for the scan, and cover their frequency ranges with tiles."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from jaxfit.engine import programs
from jaxfit.engine.workers import current_device
from jaxfit.inputs.arrays import Indices
from jaxfit.search import scan
from jaxfit.search.weighted import Weighted

_MAX_PRODUCT_POINTS = 512
_SMALL_TILE, _LARGE_TILE, _MAX_FFT_TILE = 16**2, 128**2, 2**21
_CALL_FREQUENCIES = 2**18


class Scanner:
    """Scans what the known columns leave of the series."""

    def __init__(self, series: Weighted, known: list[np.ndarray]) -> None:
        (residual, basis), weight = series.without(known), series.weight
        length = np.linalg.norm(residual.reshape(len(residual), -1), axis=1)[:, None, None]
        own = np.stack([weight, residual / np.where(length > 0, length, 1)], axis=2)
        self._t, self._long = series.t, series.t.shape[-1] > _MAX_PRODUCT_POINTS
        self._vectors = np.concatenate([own, basis], axis=2) * weight[:, :, None]

    def peaks(
        self, low: np.ndarray, high: np.ndarray, spacing: np.ndarray, count: int
    ) -> tuple[Float[np.ndarray, "rows count"], Float[np.ndarray, "rows count"]]:
        """Return the highest peaks' frequencies, and the share of the SSE that each explains.

        NaN fills the places left over, and rows whose range is empty.
        """
        sizes = np.where(high > low, np.ceil((high - low) / spacing) + 1, 0).astype(int)
        spacing = (high - low) / np.maximum(sizes - 1, 1)
        omega, height = np.full((2, len(low), count), np.nan)
        classes = np.array([self._tile_size(size) for size in sizes])
        for size in np.unique(classes[sizes > 0]):
            method, dtype = self._method(int(size), count)
            chosen = np.where(classes == size, sizes, 0)
            for rows, _, tiles in self._tiles(method, dtype, low, spacing, chosen):
                found, tops = programs.map_rows(scan.peaks, self._layout(method), method, tiles)
                _keep_highest(
                    omega, height, rows, np.asarray(found), np.where(tops >= 0, tops, np.nan)
                )
        inside = np.clip(omega, low[:, None], high[:, None])
        return np.where(np.isnan(height), np.nan, inside), height

    def power(self, low: float, spacing: float, size: int) -> Float[np.ndarray, "rows size"]:
        """Return the share of the SSE that is explained at each frequency, at full precision."""
        method = scan.Method(self._tile_size(size), 14 if self._long else 0, ridge=1e-13)
        inner, each = method.size - 2, np.ones(len(self._t), int)
        result = np.empty((len(each), -(-size // inner), inner))
        grid = low * each, spacing * each, size * each
        for rows, place, tiles in self._tiles(method, float, *grid):
            powers = programs.map_rows(scan.power, self._layout(method), method, tiles)
            result[rows, place] = powers[:, 1:-1]
        return np.clip(result.reshape(len(each), -1)[:, :size], 0, 1)

    def _tile_size(self, frequencies: int) -> int:
        if self._long:  # Spreading the points again for each tile then costs about one FFT.
            return min(2 ** (4 * self._t.shape[-1] - 1).bit_length(), _MAX_FFT_TILE)
        return _SMALL_TILE if frequencies <= _LARGE_TILE // 2 else _LARGE_TILE

    def _method(self, size: int, peaks: int) -> tuple[scan.Method, DTypeLike]:
        if self._long:
            return scan.Method(size, 8, 1e-6, peaks), float
        if size == _SMALL_TILE:
            return scan.Method(size, 0, 1e-12, peaks), float
        return scan.Method(size, 0, 1e-5, peaks), np.float32

    def _layout(self, method: scan.Method) -> programs.Layout:
        members, length = self._t.shape[1:]
        per_call = _CALL_FREQUENCIES // (members * max(method.size, 8 * length))
        on_cpu = current_device().platform == "cpu"  # There, each tile fills the cache alone.
        return programs.Layout(1 if on_cpu else max(per_call, 1), max(per_call, 1))

    def _tiles(
        self,
        method: scan.Method,
        dtype: DTypeLike,
        low: np.ndarray,
        spacing: np.ndarray,
        sizes: Indices,
    ) -> Iterator[tuple[Indices, Indices, scan.Tile]]:
        """Yield one call's worth at a time: each tile's row, its place in the row, and its data."""
        inner, capacity = method.size - 2, self._layout(method).capacity
        counts = -(-sizes // inner)
        ends = np.cumsum(counts)
        for begin in range(0, ends[-1], capacity):
            number = np.arange(begin, min(begin + capacity, ends[-1]))
            rows = np.searchsorted(ends, number, side="right")
            place = number - (ends - counts)[rows]
            tile = (
                self._t[rows],
                self._vectors[rows].astype(dtype, copy=False),
                low[rows] + (place * inner - 1) * spacing[rows],
                spacing[rows],
                (np.minimum(sizes[rows] - place * inner, inner) + 2).astype(np.int32),
                np.stack([place == 0, place == counts[rows] - 1], axis=1).astype(float),
            )
            yield rows, place, scan.Tile._make(tile)


def _keep_highest(
    omega: np.ndarray, height: np.ndarray, rows: Indices, found: np.ndarray, tops: np.ndarray
) -> None:
    """Merge the peaks of some tiles into their rows' highest so far."""
    present, count = np.unique(rows), omega.shape[1]
    owners = np.concatenate([present, rows]).repeat(count)
    heights = np.concatenate([height[present], tops]).ravel()
    order = np.lexsort((-heights, owners))
    best = order[np.searchsorted(owners[order], present)[:, None] + np.arange(count)]
    omega[present] = np.concatenate([omega[present], found]).ravel()[best]
    height[present] = heights[best]
