"""Rank peaks against the noise around them, which need not be white."""

import math

import numpy as np
from jaxtyping import Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts
from jaxfit.io.chunk import Chunk
from jaxfit.noise.colour import colour
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.sampling import Band
from jaxfit.search.periods.scanner import Scanner
from jaxfit.search.periods.significance import Test, false_alarm
from jaxfit.search.trials import Trials
from jaxfit.solver.estimates import Estimates

# The band is cut into parts with this ratio of frequencies, over which red noise changes by half at
# most.
_RATIO = math.sqrt(2)
# The lowest part takes in all the frequencies with fewer cycles than this over the span.
_FEWEST_CYCLES = 4
# The peaks that are taken from each part.
_PEAKS_EACH = 2
_POINTS_AT_ONCE = 2**20


def peaks_of_each_part(scanner: Scanner, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Return a few peaks from every part of the band, since the highest may all be slow noise."""
    low = np.where(band.too_wide, np.nan, band.low)
    peaks = []
    counts = _parts(band)
    for part in range(counts.max()):
        top = band.high / _RATIO**part
        bottom = np.where(part + 1 < counts, top / _RATIO, np.where(part < counts, low, np.nan))
        peaks.append(scanner.peaks(bottom + 0 * low, top, band.spacing, _PEAKS_EACH))
    omega, share = (np.concatenate(x, axis=1) for x in zip(*peaks, strict=True))
    return omega, share


def against_the_noise(
    solver: ChunkSolver, model: Periodic, chunk: Chunk, band: Band, trials: Trials, test: Test
) -> tuple[Float[np.ndarray, "rows tries"], Float[np.ndarray, "rows tries"]]:
    """Return how far each lone component stands above its noise, and the chance of that.

    The first is Wald's statistic. Both are NaN where no colour can be told.
    """
    height, dof = np.full((2, *trials.score.shape), np.nan)
    owners, places = np.nonzero(trials.score < np.inf)
    each = max(_POINTS_AT_ONCE // chunk.y[0].size, 1)
    for first in range(0, len(owners), each):
        owner, _ = at = owners[first : first + each], places[first : first + each]
        part = chunk.pick(owner)
        starts = Starts.at(trials.params[at], band.low[owner, None], band.high[owner, None])
        fit = solver.fit(model, part, starts, may_use_stable=False)
        height[at], dof[at] = height_of_last(solver, model, part, starts, fit)
    return height, chance_of(height, dof, trials.params[..., 0], band, test)


def height_of_last(
    solver: ChunkSolver, model: Periodic, chunk: Chunk, starts: Starts, fit: Estimates
) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"]]:
    """Return Wald's statistic of the last free component, and its degrees of freedom."""
    p = starts.params.shape[1]
    each = 2 * model.harmonics
    waves = slice(model.powers + each * (p - 1), model.powers + each * p)
    noise = colour(solver, model, chunk, starts, fit)
    b = fit.coefficients[..., waves]
    covariance = noise.covariance[..., p:, p:][..., waves, waves]
    sound = np.isfinite(covariance).all(axis=(2, 3)) & (covariance.diagonal(0, 2, 3) > 0).all(
        axis=2
    )
    inverse = np.linalg.pinv(np.where(sound[..., None, None], covariance, 0), hermitian=True)
    each_member = np.where(sound, np.vecdot(b, (inverse @ b[..., None])[..., 0]), 0)
    total = each_member.max(axis=1) if model.shares_shape else each_member.sum(axis=1)
    height = np.where(noise.known.any(axis=1), total, np.nan)
    dof = np.sum(noise.dof[..., waves].min(axis=2), axis=1, where=noise.known)
    return height, dof


def chance_of(
    height: Float[np.ndarray, "rows tries"],
    dof: Float[np.ndarray, "rows tries"],
    omega: Float[np.ndarray, "rows tries"],
    band: Band,
    test: Test,
) -> Float[np.ndarray, "rows tries"]:
    """Return the chance that the noise would give so high a peak, anywhere in the band."""
    # The noise is poorly known at slow frequencies, which are few. Half the chance of an alarm is
    # therefore spread evenly over the parts of the band, and only half evenly over its frequencies.
    terms = test.terms[:, None]
    slowest = (band.high / _RATIO ** (_parts(band) - 1))[:, None]
    of_part = np.where(omega < slowest, slowest - band.low[:, None], omega * math.log(_RATIO))
    width = (
        2 * test.width[:, None] / (1 + ((band.high - band.low) / _parts(band))[:, None] / of_part)
    )
    share = np.nan_to_num(height / (height + dof))
    dof = np.nan_to_num(dof) + terms
    return false_alarm(share, dof, terms, np.nan_to_num(width)) + 0 * height


def _parts(band: Band) -> np.ndarray:
    slowest = np.maximum(band.low, _FEWEST_CYCLES * math.tau / band.span)
    count = np.nan_to_num(np.log(band.high / slowest) / math.log(_RATIO), posinf=1)
    return np.where(band.too_wide, 1, np.maximum(np.ceil(count), 1)).astype(int)
