"""The scan on the host, for series that share their times or are long. Nothing is compiled.

Short series are multiplied by a table of waves, which is made once for all that share it. Long
ones go to FINUFFT, which on a CPU is several times as fast as our own transform.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxfit.batch.workers import check_cancelled
from jaxfit.search.periods.scan import orthonormalising, vertex

# Up to this many points, a table of waves is quicker than a transform.
MAX_TABLE_POINTS = 384
# These four sizes bound the memory of a table, a transform, a slab of powers and the memo.
_TABLE_ENTRIES = 2**17
_MAX_TRANSFORM = 2**21
_SLAB_ENTRIES = 2**17
_MAX_REMEMBERED = 2**23
# Extra peaks are kept, since between grid points a lower sample may hide a higher peak.
_SPARE_PEAKS = 2

Sums: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes vectors `(..., n)`, and gives their sums with each cosine and each sine."""


class Prepared(NamedTuple):
    """Rows with the same times. Each vector includes the weights."""

    t: Float[np.ndarray, "members n"]
    weight: Float[np.ndarray, "#rows members n"]
    known: Float[np.ndarray, "#rows members m n"]
    residual: Float[np.ndarray, "rows members n"]
    memo: dict | None
    """Keeps the work that does not depend on the residuals, for a later scan of others."""


class ScanGrid(NamedTuple):
    """Evenly spaced angular frequencies."""

    first: float
    spacing: float
    size: int


def power(series: Prepared, grid: ScanGrid) -> Float[np.ndarray, "rows size"]:
    """Return the share of the SSE that is explained at each frequency, at full precision."""
    result = np.empty((len(series.residual), grid.size))
    for rows, first, values in _tiles(series, grid, accuracy=1e-14):
        result[rows, first : first + values.shape[1] - 2] = values[:, 1:-1]
    return result


def peaks(series: Prepared, grid: ScanGrid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequency and height of the highest peaks. NaN fills the places left over."""
    omega, height = np.full((2, len(series.residual), count), np.nan)
    for rows, first, values in _tiles(series, grid, accuracy=1e-7):
        ends = first == 0, first + values.shape[1] - 2 == grid.size
        places, tops = _highest(values, *ends, count + _SPARE_PEAKS)
        frequencies = np.hstack([omega[rows], grid.first + grid.spacing * (first + places)])
        tops = np.hstack([height[rows], tops])
        order = np.arange(len(tops))[:, None], np.argsort(-tops, axis=1)[:, :count]
        omega[rows] = frequencies[order]
        height[rows] = tops[order]
    return omega, height


def _highest(
    values: Float[np.ndarray, "rows size+2"], begins: bool, ends: bool, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the peaks between the margins.

    An end of the range counts if the power rises toward it.
    """
    rising = values[:, 1:] > values[:, :-1]
    rising[:, 0] |= begins
    rising[:, -1] &= not ends
    left = values[:, 1:-1] * (rising[:, :-1] > rising[:, 1:])
    rows = np.arange(len(values))
    places = np.empty((count, len(values)), int)
    present = np.empty(places.shape, bool)
    for place, is_peak in zip(places, present, strict=True):
        np.argmax(left, axis=1, out=place)
        is_peak[:] = left[rows, place] > 0
        left[rows, place] = 0
    at_end = (begins & (places == 0)) | (ends & (places == left.shape[1] - 1))
    offset, height = vertex(np, [values[rows, places + k].astype(float) for k in range(3)], at_end)
    present[0] = True  # A series with nothing left to explain still needs a start.
    return (places + offset).T, np.where(present, height, np.nan).T


def _tiles(
    series: Prepared, grid: ScanGrid, accuracy: float
) -> Iterator[tuple[slice, int, np.ndarray]]:
    """Yield some rows, where their run of frequencies begins, and its power with two margins."""
    n = series.t.shape[-1]
    total = len(series.residual)
    by_table = n <= MAX_TABLE_POINTS
    most = _TABLE_ENTRIES // n if by_table else min(max(16 * n, 2**16), _MAX_TRANSFORM)
    step = -(-grid.size // -(-grid.size // most))
    remember = series.memo is not None and grid.size * len(series.t) <= _MAX_REMEMBERED
    memo = {} if series.memo is None else series.memo
    for first in range(0, grid.size, step):
        check_cancelled()
        size = min(step, grid.size - first) + 2
        runs = [
            ScanGrid(
                first=k * (grid.first + (first - 1) * grid.spacing),
                spacing=k * grid.spacing,
                size=size,
            )
            for k in (1, 2)
        ]
        if runs[0] not in memo:
            memo[runs[0]] = [
                _member(series, j, runs, by_table, accuracy) for j in range(len(series.t))
            ]
        members = memo[runs[0]] if remember else memo.pop(runs[0])
        each = max(_SLAB_ENTRIES // size, 1)
        for rows in (slice(top, top + each) for top in range(0, total, each)):
            powers = (
                power_of(series.residual[rows, j], rows) for j, power_of in enumerate(members)
            )
            yield rows, first, sum(powers, next(powers))


def _member(
    series: Prepared, j: int, runs: list[ScanGrid], by_table: bool, accuracy: float
) -> Callable[[Float[np.ndarray, "rows n"], slice], Float[np.ndarray, "rows size"]]:
    """Return one member's power as a function of some rows' residuals."""
    t = series.t[j]
    ridge = 1e-13 if by_table else 10 * accuracy
    if by_table:
        tables = [_waves(t, run) for run in runs]
        at_omega, at_twice_omega = map(_by_table, tables)
    else:
        at_omega, at_twice_omega = (_by_transform(t, run, accuracy) for run in runs)

    def mixing(rows: slice) -> Callable:
        weight, known = (x[rows if len(x) > 1 else 0, j] for x in (series.weight, series.known))
        return orthonormalising(np, at_twice_omega(weight), at_omega(known), ridge)

    shared = mixing(slice(None)) if len(series.weight) == len(series.known) == 1 else None
    if shared and by_table:
        # Mixed in the table, the waves lose nothing more to cancelling, so float32 finds peaks.
        dtype = np.float32 if accuracy >= 1e-7 else float
        at_omega = _by_table([x.astype(dtype) for x in shared(*tables[0])])
        shared = _already_mixed

    def power(residual: np.ndarray, rows: slice) -> np.ndarray:
        a, b = (shared or mixing(rows))(*at_omega(residual))
        return np.add(np.square(a, out=a), np.square(b, out=b), out=a)

    return power


def _already_mixed(cos: np.ndarray, sin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cos, sin


def _waves(t: Float[np.ndarray, "n"], grid: ScanGrid) -> list[Float[np.ndarray, "n size"]]:
    """Make each wave as the product of a coarse and a fine one, which saves most sines."""
    side = math.isqrt(grid.size) + 1
    steps = grid.spacing * np.arange(side)
    coarse, fine = (np.exp(1j * np.outer(t, omega)) for omega in (grid.first + side * steps, steps))
    waves = (coarse[:, :, None] * fine[:, None]).reshape(len(t), -1)[:, : grid.size]
    return [np.ascontiguousarray(part) for part in (waves.real, waves.imag)]


def _by_table(tables: list[Float[np.ndarray, "n size"]]) -> Sums:
    def sums(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = vectors.reshape(-1, vectors.shape[-1]).astype(tables[0].dtype, copy=False)
        cos, sin = ((flat @ x).reshape(*vectors.shape[:-1], x.shape[1]) for x in tables)
        return cos, sin

    return sums


def _by_transform(t: Float[np.ndarray, "n"], grid: ScanGrid, accuracy: float) -> Sums:
    import finufft

    turns = grid.spacing / math.tau * t
    places = math.tau * (turns - np.round(turns))
    tolerance = max(accuracy, 1e-15 * grid.size)  # The places' own rounding allows no better.
    middle = np.exp(1j * (grid.first + grid.spacing * (grid.size // 2)) * t)

    plan = finufft.Plan(1, (grid.size,), eps=tolerance, isign=1, nthreads=1)
    plan.setpts(places)

    def sums(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transformed = np.empty((*vectors.shape[:-1], grid.size), complex)
        for place in np.ndindex(vectors.shape[:-1]):
            plan.execute(vectors[place] * middle, out=transformed[place])
        return transformed.real, transformed.imag

    return sums
