"""Prepare series for the scan, and choose where it runs."""

import numpy as np
from jaxtyping import Float

from jaxfit.batch.workers import on_cpu
from jaxfit.io.arrays import distinct_rows
from jaxfit.search.periods import numpy_scan
from jaxfit.search.periods.sampling import Band
from jaxfit.search.periods.tiled import MAX_PRODUCT_POINTS, Tiled
from jaxfit.search.periods.weighted import Weighted

_AS_OVERTONES = 0.15  # For each harmonic, this share of the peaks are also tried as its overtones.
# Beyond the range, the grid is this much coarser, since only a dominant peak matters there.
_COARSER = 2.5
# A table of waves pays from this many rows.
_ROWS_FOR_A_TABLE = 32
# A table with this many entries is made sooner than the compiled scan is loaded.
_SMALL_TABLE = 2**20


class Scanner:
    """Scans what the known columns leave of the series. `sse` is the sum of its squares.

    Scanners of one row that differ only in its values may share a `memo`, which starts empty.
    """

    def __init__(self, series: Weighted, known: list[np.ndarray], memo: dict | None = None) -> None:
        self._memo = memo
        residual, basis = series.without(known)
        weight = distinct_rows(series.weight)
        length = np.sqrt(np.vecdot(residual, residual).sum(axis=1))
        self.sse = (length * series.unit) ** 2
        residual *= weight
        residual /= np.where(length > 0, length, 1)[:, None, None]
        self._t = series.t
        self._vectors = (weight**2, basis * weight[:, :, None], residual)

    def candidates(
        self, band: Band, harmonics: int, count: int
    ) -> tuple[Float[np.ndarray, "rows tries"], Float[np.ndarray, "rows tries"]]:
        """Return `peaks` in the band, and then the frequencies whose overtones they could be."""
        low = np.where(band.too_wide, np.nan, band.low)
        omega, share = self.peaks(low, band.high, band.spacing, count)
        if harmonics == 1:
            return omega, share
        # The strongest sinusoid may be an overtone, as in an eclipsing binary, and out of range.
        top = np.minimum(harmonics * band.high, band.nyquist)
        beyond = self.peaks(band.high + 0 * low, top, _COARSER * band.spacing, count)
        starts = [omega]
        shares = [share]
        for k in range(2, harmonics + 1):
            slower = np.concatenate([omega, beyond[0]], axis=1) / k
            inside = (slower >= low[:, None]) & (slower <= band.high[:, None])
            heights = np.where(inside, np.concatenate([share, beyond[1]], axis=1), np.nan)
            order = np.argsort(-heights, axis=1)[:, : round(_AS_OVERTONES * count)]
            shares.append(np.take_along_axis(heights, order, 1))
            starts.append(np.take_along_axis(slower, order, 1) + 0 * shares[-1])
        return np.concatenate(starts, axis=1), np.concatenate(shares, axis=1)

    def peaks(
        self, low: np.ndarray, high: np.ndarray, spacing: np.ndarray, count: int
    ) -> tuple[Float[np.ndarray, "rows count"], Float[np.ndarray, "rows count"]]:
        """Return the highest peaks' frequencies, and the share of the SSE that each explains.

        NaN fills the places left over, and rows whose range is empty.
        """
        sizes = np.where(high > low, np.ceil((high - low) / spacing) + 1, 0).astype(int)
        spacing = (high - low) / np.maximum(sizes - 1, 1)
        alike = all((x == x[0]).all() for x in (low, spacing, sizes))
        if (parts := self._on_the_host(sizes.max(), alike=alike)) is None:
            omega, height = self._tiled().peaks(low, spacing, sizes, count)
        else:
            omega, height = np.full((2, len(low), count), np.nan)
            for rows in parts:
                grid = numpy_scan.ScanGrid(
                    first=low[rows][0], spacing=spacing[rows][0], size=sizes[rows][0]
                )
                if grid.size:
                    omega[rows], height[rows] = numpy_scan.peaks(self._prepared(rows), grid, count)
        inside = np.clip(omega, low[:, None], high[:, None])
        return np.where(np.isnan(height), np.nan, inside), height

    def power(self, low: float, spacing: float, size: int) -> Float[np.ndarray, "rows size"]:
        """Return the share of the SSE that is explained at each frequency, at full precision."""
        if (parts := self._on_the_host(size, alike=True)) is None:
            return np.clip(self._tiled().power(low, spacing, size), 0, 1)
        grid = numpy_scan.ScanGrid(first=low, spacing=spacing, size=size)
        return np.clip(
            np.vstack([numpy_scan.power(self._prepared(rows), grid) for rows in parts]), 0, 1
        )

    def _on_the_host(self, size: int, *, alike: bool) -> list[slice] | None:
        """Return the sets of rows to scan together, unless the compiled scan suits them better."""
        if not _host_is_the_device():
            return None
        # A table of waves costs as much as the compiled scan of dozens of rows.
        tabled = self._t.shape[-1] <= numpy_scan.MAX_TABLE_POINTS
        is_reused = len(self._vectors[2]) >= _ROWS_FOR_A_TABLE or self._memo is not None
        pays = not tabled or is_reused or self._t[0].size * size <= _SMALL_TABLE
        if pays and alike and len(distinct_rows(self._t)) == 1:
            return [slice(None)]
        long = self._t.shape[-1] > MAX_PRODUCT_POINTS
        return [slice(row, row + 1) for row in range(len(self._t))] if long else None

    def _prepared(self, rows: slice) -> numpy_scan.Prepared:
        weight, known, residual = (x[rows] if len(x) > 1 else x for x in self._vectors)
        return numpy_scan.Prepared(
            t=self._t[rows][0], weight=weight, known=known, residual=residual, memo=self._memo
        )

    def _tiled(self) -> Tiled:
        weight, known, residual = self._vectors
        leading = np.stack(np.broadcast_arrays(weight, residual), axis=2)
        known = np.broadcast_to(known, (len(leading), *known.shape[1:]))
        return Tiled(self._t, np.concatenate([leading, known], axis=2))


def _host_is_the_device() -> bool:
    return on_cpu()
