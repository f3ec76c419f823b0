"""The frequencies that a series' sampling can tell apart, and the grid to scan them on."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.io.arrays import Indices
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.io.trees import pick

# The grid has this many frequencies across the width of a peak, as is usual for periodograms.
SAMPLES_PER_PEAK = 5
# A scan of more frequencies than this would take minutes for each series.
MAX_FREQUENCIES = 100_000_000

# A series is nearly complete with these shares of the common times, and of their span.
_MOST_POINTS = 0.75
_MOST_SPAN = 0.8
# By default, the slowest frequency has this many cycles over the span.
_FEWEST_CYCLES = 0.05
# The top of the range stays this many cycles over the span below Nyquist, where a column vanishes.
_NYQUIST_MARGIN = 1e-3
# Irregular times are searched up to this many cycles in a typical gap.
_CYCLES_PER_GAP = 2.5
# Times count as a grid with gaps if it has at most this many slots for each point, and at most
# `_MAX_SLOTS_IN_LEAST_GAP` in the shortest gap.
_MAX_SLOTS_PER_POINT = 200
_MAX_SLOTS_IN_LEAST_GAP = 16


class FrequencyRange(NamedTuple):
    """The angular frequencies that the caller allows. NaN leaves an end to the sampling."""

    low: float = math.nan
    high: float = math.nan

    @property
    def bounds(self) -> tuple[float, float]:
        """The bounds of a fit from given starts."""
        open_low = -math.inf if math.isnan(self.high) else 0.0
        low = open_low if math.isnan(self.low) else self.low
        return low, math.inf if math.isnan(self.high) else self.high


class Band(NamedTuple):
    """The angular frequencies to search, for each row."""

    low: Float[np.ndarray, "rows"]
    high: Float[np.ndarray, "rows"]
    nyquist: Float[np.ndarray, "rows"]
    """The Nyquist frequency, which is infinite unless the times are exactly on a grid."""
    span: Float[np.ndarray, "rows"]

    @property
    def spacing(self) -> Float[np.ndarray, "rows"]:
        """The widest grid step that misses no peak."""
        return math.tau / (SAMPLES_PER_PEAK * self.span)

    @property
    def too_wide(self) -> Bool[np.ndarray, "rows"]:
        """Whether the grid would be too large to scan."""
        return ~((self.high - self.low) / self.spacing <= MAX_FREQUENCIES)


def usable_points(chunk: Chunk) -> Bool[np.ndarray, "rows members n"]:
    """Find the points that a fit would use."""
    t = chunk.distinct_t
    sigma = chunk.distinct_sigma
    return np.isfinite(chunk.y) & (np.isfinite(t) & (sigma > 0) & (sigma < np.inf))


def nearly_complete(
    chunk: Chunk, usable: Bool[np.ndarray, "rows members n"]
) -> Bool[np.ndarray, "rows"]:
    """Find the lone series that have most of the times which they share, and most of their span."""
    t = chunk.distinct_t
    usable = usable[:, 0]
    if t.shape[:2] != (1, 1) or not (known := np.isfinite(t[0, 0])).any():
        return np.zeros(len(usable), bool)
    if usable.all():
        return np.ones(len(usable), bool)
    order = np.argsort(np.where(known, t[0, 0], np.inf))[: known.sum()]
    times = t[0, 0, order]
    result = np.count_nonzero(usable, axis=1) >= _MOST_POINTS * len(order)
    margin = (1 - _MOST_SPAN) / 2 * (times[-1] - times[0])
    for near_an_end in (times <= times[0] + margin, times >= times[-1] - margin):
        result &= usable[:, order[near_an_end]].any(axis=1)
    return result


def by_sampling(chunk: Chunk, limits: FrequencyRange) -> Iterator[tuple[Indices, Band]]:
    """Part the rows into complete ones, nearly complete ones and the rest, each with its band.

    The first two share the band of their times, which is then worked out only once.
    """
    usable = usable_points(chunk)
    shared = nearly_complete(chunk, usable)
    if shared.any():
        first = chunk.pick(np.flatnonzero(shared)[:1])
        band = find_band(first._replace(y=np.zeros_like(first.y), sigma=np.ones((1, 1, 1))), limits)
        complete = (usable == np.isfinite(first.t)).all(axis=(1, 2))
        for rows in filter(len, map(np.flatnonzero, (shared & complete, shared & ~complete))):
            yield rows, Band._make(np.broadcast_to(x, rows.shape) for x in band)
    if len(rows := np.flatnonzero(~shared)):
        yield rows, find_band(chunk.pick(rows), limits)


def find_band(chunk: Chunk, limits: FrequencyRange) -> Band:
    """Fill in the open ends of the range. A group may search as far as any of its members."""
    times = np.sort(np.where(usable_points(chunk), chunk.t, np.nan), axis=-1)
    with np.errstate(all="ignore"):
        each = _describe(times.reshape(-1, times.shape[-1]))
        span, limit, nyquist = (np.fmax.reduce(x.reshape(len(times), -1), axis=1) for x in each)
    spread = (span > 0) & (span < np.inf)
    span = np.where(spread, span, 1)
    limit = np.where(spread, limit, math.tau)
    nyquist = np.where(spread, nyquist, np.inf)
    low = np.full_like(span, limits.low)
    high = limit if math.isnan(limits.high) else np.full_like(span, limits.high)
    if math.isnan(limits.low):
        low = np.minimum(_FEWEST_CYCLES * math.tau / span, high / 2)
    # Past Nyquist a grid holds only copies. A range that lies wholly there is taken as meant.
    nyquist = np.where(low < nyquist, nyquist, np.inf)
    return Band(
        low=low,
        high=np.minimum(np.where(high > low, high, 2 * low), nyquist),
        nyquist=nyquist,
        span=span,
    )


def check_grid(batch: Batch, limits: FrequencyRange, harmonics: int) -> int:
    """Refuse a range too wide for a typical series. Return a search's cost, counted in fits."""
    rows = np.unique(np.linspace(0, batch.size - 1, 9).astype(int))
    some = batch.take(rows[:, None], max(int(batch.y.lengths[rows].max()), 1))
    bands = [
        pick(band, slice(i, i + 1))
        for alike, band in by_sampling(some, limits)
        for i in range(len(alike))
    ]
    bands.sort(key=lambda band: ((band.high - band.low) / band.spacing).item())
    band = bands[(len(bands) - 1) // 2]
    low = band.low.item()
    high = band.high.item()
    spacing = band.spacing.item()
    if band.too_wide.item():
        shortest = 1.1 * math.tau / (low + MAX_FREQUENCIES * spacing)
        raise ValueError(
            f"period_range ({math.tau / high:.3g}, {math.tau / low:.3g}) needs a scan of "
            f"{(high - low) / spacing:.2g} frequencies; expected at most {MAX_FREQUENCIES:.0e}. "
            f"Try period_range=({shortest:.3g}, {math.tau / low:.3g}), or a narrower one."
        )
    return int(harmonics * (2 + (high - low) / spacing / 500))


def _describe(times: Float[np.ndarray, "rows n"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the span, default limit and exact Nyquist frequency of sorted times, NaN last."""
    times = times - times[:, :1]
    span = np.fmax.reduce(times, axis=1)
    gaps = np.diff(times, axis=1, append=np.nan)
    gaps = np.sort(np.where(gaps > 1e-10 * span[:, None], gaps, np.nan), axis=1)
    count = np.isfinite(gaps).sum(axis=1)
    median = gaps[np.arange(len(gaps)), np.maximum(count - 1, 0) // 2]
    step, coherence = _grid(times, gaps, span, count, median)
    nyquist = math.pi / step - _NYQUIST_MARGIN * math.tau / span
    typical = np.clip(median, span / (_MAX_SLOTS_PER_POINT * count), span / count)
    limit = np.where(coherence > 0, nyquist, _CYCLES_PER_GAP * math.tau / typical)
    return span, limit, np.where(coherence > 0.9999, nyquist, np.where(span > 0, np.inf, np.nan))


def _grid(
    times: np.ndarray, gaps: np.ndarray, span: np.ndarray, count: np.ndarray, median: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step of the grid that the times lie on, and how closely: 1, down to 0 for none.

    A well-filled grid may have some jitter, as calendar months do. A sparse one must be exact,
    or nightly observations would pass for one.
    """
    step = np.full_like(span, np.nan)
    coherence = np.zeros_like(span)
    quantiles = (np.maximum(count - 1, 0)[:, None] * np.linspace(0.1, 0.9, 9)).astype(int)
    some_gaps = np.take_along_axis(gaps, quantiles, axis=1)
    trials = [(median, 0.98, 4)]
    for divisor in range(1, _MAX_SLOTS_IN_LEAST_GAP + 1):
        trials.append((gaps[:, 0] / divisor, 0.9999, _MAX_SLOTS_PER_POINT))
    for guess, needed, slots_per_point in trials:
        if coherence.all():
            break
        likely = np.cos(math.tau * some_gaps / guess[:, None]).mean(axis=1) > 0.7
        rows = np.flatnonzero(likely & (coherence == 0) & (span < guess * count * slots_per_point))
        if not len(rows):
            continue
        refined = guess[rows]
        for longest in (1.5, 30, np.inf):  # Long gaps are counted once short ones fix the step.
            slots = np.round(gaps[rows] / refined[:, None])
            trusted = (slots >= 1) & (gaps[rows] < longest * median[rows, None])
            refined = np.sum(gaps[rows], 1, where=trusted) / np.sum(slots, 1, where=trusted)
        turn = math.tau * (times[rows] / refined[:, None] % 1)
        length = np.hypot(np.nansum(np.cos(turn), axis=1), np.nansum(np.sin(turn), axis=1))
        closeness = length / np.isfinite(turn).sum(axis=1)
        step[rows] = refined
        coherence[rows] = np.where(closeness > needed, closeness, 0)
    return step, coherence
