"""Propose starts for sums of decays, from the time scales that a series can show."""

import dataclasses
import math
from collections.abc import Iterator
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxfit.batch.starts import Starts
from jaxfit.components.copies import Copies
from jaxfit.io.chunk import Chunk
from jaxfit.search.multistart import Multistart
from jaxfit.search.periods.sampling import FrequencyRange, find_band, usable_points
from jaxfit.search.periods.scanner import Scanner
from jaxfit.search.periods.weighted import Weighted, unit_sized
from jaxfit.search.trials import try_starts

# The rough fits only have to tell the guesses apart.
_ROUGH_TOL = 1e-5
_ROUGH_STEPS = 60
# Rates are in units of 1 / span. These go from growth, to a decay that ends within a few points.
_SLOWEST_RATES = (-2, 0.3, 1.5, 6, 25)
# How much faster each decay is than the one before.
_RATE_RATIOS = (3, 12)
# A scan whose weights fall at one of these rates finds a sinusoid that decays at about that rate.
_TAPERS = (0, 3, 12)
# Such a sinusoid starts at the scan's rate, or at least this.
_LEAST_RATE = 0.5
# The peaks that are taken from each scan.
_PEAKS = 4
# A rate, and cycles over the span, for swings that are too few to show in a scan.
_SLOW_STARTS = ((0, 0.5), (4, 0.5), (15, 0.7), (40, 1.5), (-4, 0.5))


def rate_ladders(loop: Multistart, chunk: Chunk, given: Starts) -> Iterator[Starts]:
    """Start all the exponentials at once, with the slowest first.

    Decays overlap so much that the best single one is a poor start for any of several.
    """
    count = given.params.shape[1]
    ladders = [
        [slowest, *(abs(slowest) * ratio ** np.arange(1, count))]
        for slowest in _SLOWEST_RATES
        for ratio in _RATE_RATIOS[:count]
    ]
    span = find_band(chunk, FrequencyRange()).span
    rates = _lowest(loop, chunk, np.array(ladders) / span[:, None, None], given)
    # Decays whose bounds differ have been told apart by the caller, and stay where they are.
    order = np.argsort(rates, axis=1)
    alike = np.ones(len(rates), bool)
    for bound in (given.lower, given.upper):
        alike &= np.all(np.take_along_axis(bound, order, axis=1) == bound, axis=1)
    if given.box is not None:
        alike &= np.all(given.box[..., -count:] == given.box[..., -1:], axis=(1, 2, 3))
    yield dataclasses.replace(given, params=np.where(alike[:, None], np.sort(rates, axis=1), rates))


def tapered_peaks(
    frequencies: FrequencyRange, loop: Multistart, chunk: Chunk, given: Starts
) -> Iterator[Starts]:
    """Add damped sinusoids one by one, at the peaks of scans that favour ever earlier points."""
    model = cast("Copies", loop.model)
    band = find_band(chunk, frequencies)
    span = band.span[:, None]
    low = np.where(band.too_wide, np.nan, band.low)
    usable = usable_points(chunk)
    first = np.min(chunk.t, axis=-1, keepdims=True, where=usable, initial=np.inf)
    elapsed = np.where(usable, chunk.t - first, 0)
    slow = np.array(_SLOW_STARTS) * (1, math.tau) / span[..., None]
    known = np.zeros((len(chunk.y), 0))
    for count in range(1, given.params.shape[1] // 2 + 1):
        columns = list(map(unit_sized, model.numpy_columns(elapsed, known, 1.0)))
        pairs = [slow]
        for taper in _TAPERS:
            sigma = chunk.sigma * np.exp(taper / 2 * elapsed / span[..., None])
            series = Weighted.of(chunk._replace(sigma=sigma), centre_values=model.powers > 0)
            peaks, _ = Scanner(series, columns).peaks(low, band.high, band.spacing, _PEAKS)
            pairs.append(_pairs(max(taper, _LEAST_RATE) / span, peaks))
        added = np.concatenate(pairs, axis=1)
        guesses = np.concatenate([known[:, None].repeat(added.shape[1], axis=1), added], axis=2)
        bounds = [np.tile(_pairs(*side), count) for side in ((-np.inf, low), (np.inf, band.high))]
        known = _lowest(loop, chunk, guesses, Starts.at(guesses[:, 0], *bounds))
    yield Starts.at(known, *bounds)


def _lowest(
    loop: Multistart, chunk: Chunk, guesses: Float[np.ndarray, "rows tries p"], within: Starts
) -> Float[np.ndarray, "rows p"]:
    """Return where the best of the guesses leads, inside the bounds."""
    guesses = np.clip(guesses, within.lower[:, None], within.upper[:, None])
    rough = loop.solver.auxiliary(tol=_ROUGH_TOL, max_steps=_ROUGH_STEPS)
    bounds = within.lower, within.upper
    trials = try_starts(rough, loop.model, chunk, guesses, bounds, box=within.box)
    best = trials.at(np.argmin(trials.score, axis=1)).params
    # If no guess could be fitted, return the first. The final fit from it gives the status.
    return np.where(np.isnan(best), guesses[:, 0], best)


def _pairs(rate: np.ndarray | float, omega: np.ndarray) -> Float[np.ndarray, "*shape 2"]:
    return np.stack(np.broadcast_arrays(rate, omega), axis=-1)
