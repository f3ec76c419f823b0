"""Cover each row's frequencies with tiles, and run the compiled scan on them."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from jaxfit.batch.blocks import Blocks, map_rows_by_xla
from jaxfit.batch.workers import on_cpu
from jaxfit.io.arrays import Indices, bucket
from jaxfit.search.periods import scan

# Up to this many points, matrix products are quicker than the FFT.
MAX_PRODUCT_POINTS = 512
# Tiles are squares, as `by_products` needs. Two sizes keep the number of programs small.
_SMALL_TILE = 16**2
_LARGE_TILE = 128**2
# These two bound the memory of one FFT, and of one call.
_MAX_FFT_TILE = 2**21
_CALL_FREQUENCIES = 2**18


class Tiled:
    """Scans rows that each have their own times and range."""

    def __init__(
        self, t: Float[np.ndarray, "rows members n"], vectors: Float[np.ndarray, "rows members v n"]
    ) -> None:
        n = t.shape[-1]
        extra = int(bucket(max(n, 32), 2 if n < 4096 else 8)) - n
        self._t, self._vectors = (
            np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, extra)]) for x in (t, vectors)
        )
        self._long = n > MAX_PRODUCT_POINTS

    def peaks(
        self, low: np.ndarray, spacing: np.ndarray, sizes: Indices, count: int
    ) -> tuple[Float[np.ndarray, "rows count"], Float[np.ndarray, "rows count"]]:
        """Return the frequency and height of the highest peaks. NaN fills the places left over."""
        omega, height = np.full((2, len(low), count), np.nan)
        classes = np.array([self._tile_size(size) for size in sizes])
        for size in np.unique(classes[sizes > 0]):
            method, dtype = self._method(int(size), count)
            chosen = np.where(classes == size, sizes, 0)
            for rows, _, tiles in self._tiles(method, dtype, low, spacing, chosen):
                frequencies, tops = map_rows_by_xla(self._blocks(scan.peaks, method), method, tiles)
                _keep_highest(
                    omega, height, rows, np.asarray(frequencies), np.where(tops >= 0, tops, np.nan)
                )
        return omega, height

    def power(self, low: float, spacing: float, size: int) -> Float[np.ndarray, "rows size"]:
        """Return the share of the SSE that is explained at each frequency, at full precision."""
        method = scan.Method(
            size=self._tile_size(size), fft_width=14 if self._long else 0, ridge=1e-13
        )
        inner = method.size - 2
        each = np.ones(len(self._t), int)
        result = np.empty((len(each), -(-size // inner), inner))
        grid = low * each, spacing * each, size * each
        for rows, place, tiles in self._tiles(method, float, *grid):
            (powers,) = map_rows_by_xla(self._blocks(scan.power, method), method, tiles)
            result[rows, place] = powers[:, 1:-1]
        return result.reshape(len(each), -1)[:, :size]

    def _tile_size(self, frequencies: int) -> int:
        if self._long:  # Spreading the points again for each tile then costs about one FFT.
            return min(2 ** (4 * self._t.shape[-1] - 1).bit_length(), _MAX_FFT_TILE)
        return _SMALL_TILE if frequencies <= _LARGE_TILE // 2 else _LARGE_TILE

    def _method(self, size: int, peaks: int) -> tuple[scan.Method, DTypeLike]:
        if self._long:
            return scan.Method(size=size, fft_width=8, ridge=1e-6, peaks=peaks), float
        if size == _SMALL_TILE:
            return scan.Method(size=size, fft_width=0, ridge=1e-12, peaks=peaks), float
        return scan.Method(size=size, fft_width=0, ridge=1e-5, peaks=peaks), np.float32

    def _blocks(self, kernel: Callable, method: scan.Method) -> Blocks:
        members, length = self._t.shape[1:]
        per_call = _CALL_FREQUENCIES // (members * max(method.size, 8 * length))
        # On a CPU, each tile fills the cache alone.
        return Blocks(
            function=kernel, size=1 if on_cpu() else max(per_call, 1), capacity=max(per_call, 1)
        )

    def _tiles(
        self,
        method: scan.Method,
        dtype: DTypeLike,
        low: np.ndarray,
        spacing: np.ndarray,
        sizes: Indices,
    ) -> Iterator[tuple[Indices, Indices, scan.Tile]]:
        """Yield one call's tiles at a time: each tile's row, its index in the row, and its data."""
        inner = method.size - 2
        capacity = self._blocks(scan.power, method).capacity
        counts = -(-sizes // inner)
        ends = np.cumsum(counts)
        for begin in range(0, ends[-1], capacity):
            number = np.arange(begin, min(begin + capacity, ends[-1]))
            rows = np.searchsorted(ends, number, side="right")
            place = number - (ends - counts)[rows]
            yield (
                rows,
                place,
                cast("Any", scan.Tile)(
                    t=self._t[rows],
                    vectors=self._vectors[rows].astype(dtype, copy=False),
                    first=low[rows] + (place * inner - 1) * spacing[rows],
                    spacing=spacing[rows],
                    used=(np.minimum(sizes[rows] - place * inner, inner) + 2).astype(np.int32),
                    at_ends=np.stack([place == 0, place == counts[rows] - 1], axis=1).astype(float),
                ),
            )


def _keep_highest(
    omega: np.ndarray, height: np.ndarray, rows: Indices, frequencies: np.ndarray, tops: np.ndarray
) -> None:
    """Merge the peaks of some tiles into their rows' highest so far."""
    present = np.unique(rows)
    count = omega.shape[1]
    owners = np.concatenate([present, rows]).repeat(count)
    heights = np.concatenate([height[present], tops]).ravel()
    order = np.lexsort((-heights, owners))
    best = order[np.searchsorted(owners[order], present)[:, None] + np.arange(count)]
    omega[present] = np.concatenate([omega[present], frequencies]).ravel()[best]
    height[present] = heights[best]
