"""Find starts for decaying components: try a spread of them roughly, and keep the best."""

import math

import numpy as np
from jaxtyping import Float

from jaxfit.engine.contract import Starts
from jaxfit.engine.driver import Driver
from jaxfit.inputs.batch import Chunk
from jaxfit.models.decay import DecayModel
from jaxfit.search.sampling import Band, usable_points
from jaxfit.search.scanner import Scanner
from jaxfit.search.trials import try_starts
from jaxfit.search.weighted import Weighted

# Rates are in units of 1 / span, and frequencies in cycles over the span.
_SLOWEST_RATES = (-2, 0.3, 1.5, 6, 25)
_RATE_RATIOS = (3, 12)
_PEAKS = 4
_TAPERS = (0, 3, 12)
_SLOW_STARTS = ((0, 0.5), (4, 0.5), (15, 0.7), (40, 1.5), (-4, 0.5))


def exponential_starts(
    driver: Driver, model: DecayModel, chunk: Chunk, band: Band, n: int
) -> Starts:
    """Return rates, slowest first, from ladders that cover the time scales a series can show."""
    ladders = [
        [slowest, *(abs(slowest) * ratio ** np.arange(1, n))]
        for slowest in _SLOWEST_RATES
        for ratio in _RATE_RATIOS[:n]
    ]
    starts = np.array(ladders) / band.span[:, None, None]
    return Starts.at(np.sort(_best(driver, model, chunk, starts), axis=1))


def damped_starts(driver: Driver, model: DecayModel, chunk: Chunk, band: Band, n: int) -> Starts:
    """Add one component at a time, from the peaks of scans that favour ever earlier points."""
    usable, span = usable_points(chunk), band.span[:, None]
    first = np.min(chunk.t, axis=-1, keepdims=True, where=usable, initial=np.inf)
    time = np.where(usable, chunk.t - first, 0)
    low = np.where(band.too_wide, np.nan, band.low)
    slow = np.array(_SLOW_STARTS) * (1, math.tau) / span[..., None]
    slow[..., 1] = np.clip(slow[..., 1], low[:, None], band.high[:, None])
    found = np.zeros((len(span), 0))
    for count in range(1, n + 1):
        known = [np.nan_to_num(c, posinf=0, neginf=0) for c in model.host_columns(time, found)]
        known = [c / np.maximum(np.abs(c).max(axis=-1, keepdims=True), 1e-300) for c in known]
        tries = [slow]
        for taper in _TAPERS:
            sigma = chunk.sigma * np.exp(taper / 2 * time / span[..., None])
            series = Weighted.of(chunk._replace(sigma=sigma), centre_values=model.powers > 0)
            omega, _ = Scanner(series, known).peaks(low, band.high, band.spacing, _PEAKS)
            tries.append(np.stack(np.broadcast_arrays(max(taper, 0.5) / span, omega), axis=-1))
        new = np.concatenate(tries, axis=1)
        starts = np.concatenate([found[:, None].repeat(new.shape[1], axis=1), new], axis=2)
        found = _best(driver, model, chunk, starts, *_bounds(band, count))
    return Starts.at(found, *_bounds(band, n))


def _bounds(band: Band, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep each frequency in the band, and leave the rates free."""
    sides = (-np.inf, band.low), (np.inf, band.high)
    lower, upper = (np.tile(np.stack(np.broadcast_arrays(*side), axis=1), n) for side in sides)
    return lower, upper


def _best(
    driver: Driver, model: DecayModel, chunk: Chunk, starts: np.ndarray, *bounds: np.ndarray
) -> Float[np.ndarray, "rows p"]:
    """Return the lowest end, or the first start if none could be fitted."""
    trials = try_starts(driver, model, chunk, starts, bounds)
    best = trials.at(np.argmin(trials.score, axis=1)).params
    return np.where(np.isnan(best), starts[:, 0], best)
