"""Prepare series for the scan, and cover their frequency ranges with tiles."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfit.batch import programs
from jaxfit.batch.arrays import Indices
from jaxfit.batch.data import Chunk
from jaxfit.sinusoids import scan
from jaxfit.sinusoids.frame import frequencies
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.sampling import usable_points

_MAX_PRODUCT_POINTS = 512
_SMALL_TILE, _LARGE_TILE, _MAX_FFT_TILE = 16**2, 128**2, 2**21
_CALL_FREQUENCIES = 2**18


@dataclasses.dataclass(frozen=True)
class Weighted:
    """Groups of series on centred times. Each member's weights have unit length."""

    t: Float[np.ndarray, "rows members n"]
    weight: Float[np.ndarray, "rows members n"]
    y: Float[np.ndarray, "rows members n"]
    """The weighted values, at most 1 in size within each group."""
    unit: Float[np.ndarray, "rows"]
    """The weighted value that is 1 here."""

    @classmethod
    def of(cls, chunk: Chunk, *, centre_values: bool) -> "Weighted":
        """Give unusable points zero weight."""
        t, y, sigma = chunk = chunk.with_members()
        usable = usable_points(chunk)
        with np.errstate(all="ignore"):
            weight = np.where(usable, 1 / sigma, 0)
            relative = _to_unit_maximum(weight)
            unit = np.nan_to_num(relative / np.linalg.norm(relative, axis=-1, keepdims=True))

            def centred(values: np.ndarray) -> np.ndarray:
                # Going by way of the lowest value leaves exact zeros of a constant series.
                values = values - np.min(values, -1, keepdims=True, where=usable, initial=np.inf)
                mean = np.sum(unit**2 * values, axis=-1, keepdims=True, where=usable)
                return np.nan_to_num(np.where(usable, values - mean, 0), posinf=0, neginf=0)

            values = weight * (centred(y) if centre_values else np.where(usable, y, 0))
            return cls(centred(t), unit, _to_unit_maximum(values), np.abs(values).max(axis=(1, 2)))

    def pick(self, rows: Indices) -> "Weighted":
        """Return some of the rows."""
        return Weighted(self.t[rows], self.weight[rows], self.y[rows], self.unit[rows])

    @property
    def points(self) -> Int[np.ndarray, "rows members"]:
        """The number of usable points."""
        return np.count_nonzero(self.weight, axis=-1)

    def columns(self, model: SinusoidModel, omega: Float[np.ndarray, "rows p"]) -> list[np.ndarray]:
        """Return the model's columns at these free frequencies."""
        scaled = _to_unit_maximum(self.t)
        columns = [scaled**k for k in range(model.powers)]
        for each in np.nan_to_num(frequencies(omega, model)).T:
            waves = [np.exp(1j * each[:, None, None] * self.t)]
            for _ in range(1, model.harmonics):
                waves.append(waves[-1] * waves[0])
            columns += [part for wave in waves for part in (wave.imag, wave.real)]
        return columns

    def without(self, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return what the columns leave of the weighted values, and their orthonormal basis."""
        if not columns:
            return self.y, np.zeros((*self.y.shape[:2], 0, self.y.shape[2]))
        weighted = np.stack(columns, -1) * self.weight[..., None]
        left, values, _ = np.linalg.svd(weighted, full_matrices=False)
        basis = np.swapaxes(left * (values > 1e-11 * values[..., :1])[..., None, :], -1, -2)
        along = np.swapaxes(basis @ self.y[..., None], -1, -2)
        return self.y - (along @ basis)[..., 0, :], basis


class Scanner:
    """Scans what the known columns leave of the series."""

    def __init__(self, series: Weighted, known: list[np.ndarray]) -> None:
        (residual, basis), weight = series.without(known), series.weight
        length = np.linalg.norm(residual.reshape(len(residual), -1), axis=1)[:, None, None]
        own = np.stack([weight, residual / np.where(length > 0, length, 1)], axis=2)
        self.sse = (length.ravel() * series.unit) ** 2
        self._t = series.t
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
                _keep_highest(omega, height, rows, found, np.where(tops >= 0, tops, np.nan))
        return np.where(
            np.isnan(height), np.nan, np.clip(omega, low[:, None], high[:, None])
        ), height

    def power(self, low: float, spacing: float, size: int) -> Float[np.ndarray, "rows size"]:
        """Return the share of the SSE that is explained at each frequency, at full precision."""
        method = scan.Method(self._tile_size(size), 14 if self._long else 0, ridge=1e-13)
        inner, each = method.size - 2, np.ones(len(self._t), int)
        result = np.empty((len(each), -(-size // inner), inner))
        for rows, place, tiles in self._tiles(
            method, float, low * each, spacing * each, size * each
        ):
            result[rows, place] = programs.map_rows(
                scan.power, self._layout(method), method, tiles
            )[:, 1:-1]
        return np.clip(result.reshape(len(each), -1)[:, :size], 0, 1)

    @property
    def _long(self) -> bool:
        return self._t.shape[-1] > _MAX_PRODUCT_POINTS

    def _tile_size(self, frequencies: int) -> int:
        if self._long:  # Spreading the points again for each tile then costs about one FFT.
            return min(2 ** (4 * self._t.shape[-1] - 1).bit_length(), _MAX_FFT_TILE)
        return _SMALL_TILE if frequencies <= _LARGE_TILE // 2 else _LARGE_TILE

    def _method(self, size: int, peaks: int) -> tuple[scan.Method, Any]:
        if self._long:
            return scan.Method(size, 8, 1e-6, peaks), float
        if size == _SMALL_TILE:
            return scan.Method(size, 0, 1e-12, peaks), float
        return scan.Method(size, 0, 1e-5, peaks), np.float32

    def _layout(self, method: scan.Method) -> programs.Layout:
        members, length = self._t.shape[1:]
        per_call = _CALL_FREQUENCIES // (members * max(method.size, 8 * length))
        return programs.Layout(1, 1) if per_call < 2 else programs.Layout.of_scan(per_call)

    def _tiles(
        self, method: scan.Method, dtype: Any, low: np.ndarray, spacing: np.ndarray, sizes: Indices
    ) -> Iterator[tuple[Indices, Indices, Any]]:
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
    omega[present], height[present] = (
        np.concatenate([omega[present], found]).ravel()[best],
        heights[best],
    )


def _to_unit_maximum(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values).max(axis=(1, 2), keepdims=True)
    return np.nan_to_num(values / np.where(largest > 0, largest, 1))
