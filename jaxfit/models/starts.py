"""Find starts for decaying components: try a spread of them roughly, and keep the best."""

import math

import numpy as np
from jaxtyping import Float

from jaxfit.batch.data import Chunk
from jaxfit.engine.driver import Bounds, Driver
from jaxfit.models.decay import DecayModel
from jaxfit.models.result import host_columns
from jaxfit.sinusoids.sampling import Band, usable_points
from jaxfit.sinusoids.scanner import Scanner, Weighted

# Rates are in units of 1 / span, and frequencies in cycles over the span.
_SLOWEST_RATES = (-2, 0.3, 1.5, 6, 25)
_RATE_RATIOS = (3, 12)
_PEAKS = 4
_TAPERS = (0, 3, 12)
_SLOW_STARTS = ((0, 0.5), (4, 0.5), (15, 0.7), (40, 1.5), (-4, 0.5))
_TRIAL_POINTS = 2**21


def exponential_starts(
    driver: Driver, model: DecayModel, chunk: Chunk, band: Band, n: int
) -> Float[np.ndarray, "rows n"]:
    """Return rates, slowest first, from ladders that cover the time scales a series can show."""
    ladders = [
        [slowest, *(abs(slowest) * ratio ** np.arange(1, n))]
        for slowest in _SLOWEST_RATES
        for ratio in _RATE_RATIOS[:n]
    ]
    starts = np.array(ladders) / band.span[:, None, None]
    return np.sort(_best(driver, model, chunk, starts, (-np.inf, np.inf)), axis=1)


def damped_starts(
    driver: Driver, model: DecayModel, chunk: Chunk, band: Band, n: int
) -> Float[np.ndarray, "rows 2*n"]:
    """Add one component at a time, from the peaks of scans that favour ever earlier points."""
    grouped, span = chunk.with_members(), band.span[:, None]
    usable = usable_points(grouped)
    first = np.min(grouped.t, axis=-1, keepdims=True, where=usable, initial=np.inf)
    time = np.where(usable, grouped.t - first, 0)
    low = np.where(band.too_wide, np.nan, band.low)
    slow = np.array(_SLOW_STARTS) * (1, math.tau) / span[..., None]
    slow[..., 1] = np.clip(slow[..., 1], low[:, None], band.high[:, None])
    found = np.zeros((len(span), 0))
    for count in range(1, n + 1):
        known = [np.nan_to_num(c, posinf=0, neginf=0) for c in host_columns(model, time, found)]
        known = [c / np.maximum(np.abs(c).max(axis=-1, keepdims=True), 1e-300) for c in known]
        tries = [slow]
        for taper in _TAPERS:
            sigma = grouped.sigma * np.exp(taper / 2 * time / span[..., None])
            series = Weighted.of(grouped._replace(sigma=sigma), centre_values=model.powers > 0)
            omega, _ = Scanner(series, known).peaks(low, band.high, band.spacing, _PEAKS)
            tries.append(np.stack(np.broadcast_arrays(max(taper, 0.5) / span, omega), axis=-1))
        new = np.concatenate(tries, axis=1)
        starts = np.concatenate([found[:, None].repeat(new.shape[1], axis=1), new], axis=2)
        found = _best(driver, model, chunk, starts, damped_bounds(band, count))
    return found


def damped_bounds(band: Band, n: int) -> Bounds:
    """Keep each frequency in the band, and leave the rates free."""
    sides = (-np.inf, band.low), (np.inf, band.high)
    lower, upper = (np.tile(np.stack(np.broadcast_arrays(*side), axis=1), n) for side in sides)
    return lower, upper


def _best(
    driver: Driver,
    model: DecayModel,
    chunk: Chunk,
    starts: Float[np.ndarray, "rows tries p"],
    bounds: Bounds,
) -> Float[np.ndarray, "rows p"]:
    rough = Driver(driver.with_default_rule(tol=1e-5, max_steps=60).options, single=False)
    rows, tries, p = starts.shape
    lower, upper = (np.broadcast_to(side, (rows, p)) for side in bounds)
    ends, scores = starts.reshape(-1, p).copy(), np.full(rows * tries, np.inf)
    for part in np.array_split(
        np.arange(len(ends)), min(-(-chunk.y.size * tries // _TRIAL_POINTS), len(ends))
    ):
        owner = part // tries
        fit = rough.fit(model, chunk.pick(owner), ends[part], (lower[owner], upper[owner]))
        scores[part] = np.fmin.reduce(fit["objective"].reshape(len(part), -1), axis=1)
        reached = np.fmin.reduce(fit["params"].reshape(len(part), -1, p), axis=1)
        ends[part] = np.where(np.isnan(reached), ends[part], reached)
    winner = np.argmin(np.nan_to_num(scores, nan=np.inf).reshape(rows, tries), axis=1)
    return ends.reshape(starts.shape)[np.arange(rows), winner]
