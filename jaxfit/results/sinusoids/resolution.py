"""Say which components the data cannot tell apart, and keep the errors of the others."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.io.chunk import Chunk
from jaxfit.results.sinusoids.waves import Waves
from jaxfit.search.periods.coupling import coupling
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.sampling import usable_points
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status

# A component is unresolved if its neighbours raise its variance this much, and hide it thereby.
_CROWDED_VARIANCE = 30
_SIGNIFICANT_ERRORS = 5
# Waves that correlate by more than this are the same wave.
_COINCIDENT = 0.98
_MOST_CYCLES = 1e10  # Beyond this a frequency has run away, and fits only by its rounding.


def resolve(
    fit: Estimates,
    model: Periodic,
    waves: Waves,
    chunk: Chunk,
    doubtful: Bool[np.ndarray, "rows members all"] | None,
) -> tuple[Estimates, Bool[np.ndarray, "#rows members all"]]:
    """Return the fit with its final status, and the components that are unresolved.

    Those that are `doubtful` are known to be.
    """
    p = fit.params.shape[-1]
    unresolved = np.zeros((*fit.status.shape, p + len(model.fixed)), bool)
    if (
        p
        and (
            hidden := is_hidden(waves.amplitude, waves.total_variance(fit), fit.variance_of_mean)
        ).any()
    ):
        unresolved[..., :p] = _by_component(hidden, model)[..., :p, :].all(axis=-1)
    if doubtful is not None:
        unresolved |= doubtful
    if unresolved.any():
        settled = (fit.status == Status.CONVERGED) | (fit.status == Status.STALLED)
        flagged = unresolved.any(axis=-1) & settled
        fit = fit._replace(status=np.where(flagged, np.int32(Status.UNRESOLVED), fit.status))
    degenerate = fit.status == Status.DEGENERATE.value
    for row, member in np.argwhere(degenerate) if degenerate.any() else ():
        group = chunk.pick(np.array([row]))
        t = np.where(usable_points(group), group.t, np.nan)
        t = t if model.shares_shape else t[:, member, None]
        at = row, member
        _strike_out(fit.covariance[at], unresolved[at], fit.params[at], t, model)
    return fit, unresolved


def is_hidden(amplitude: Any, total_variance: Any, variance_of_mean: Any) -> Any:
    """Find the waves that their neighbours hide, given the variance of each one's C plus D."""
    # Alone, each of C and D would have twice the variance of the mean.
    is_crowded = 4 * _CROWDED_VARIANCE * variance_of_mean[..., None] < total_variance
    return is_crowded & (amplitude**2 < _SIGNIFICANT_ERRORS**2 * total_variance / 2)


def _strike_out(
    covariance: Float[np.ndarray, "p+m p+m"],
    lost: Bool[np.ndarray, "all"],
    params: Float[np.ndarray, "p"],
    t: Float[np.ndarray, "1 members n"],
    model: Periodic,
) -> None:
    """Mark the components that make a fit degenerate, and put NaN for their errors.

    The covariance is a generalised inverse, which is right for whatever the data determine.
    """
    p = len(params)
    every = model.frequencies(params)
    omega = np.outer(every, np.arange(1, model.harmonics + 1)).reshape(1, -1)
    t = t - np.nanmin(t)
    alike = coupling(t, omega, omega)[0] - np.eye(omega.size) > _COINCIDENT
    # Half a wave is missing at zero and at Nyquist, where twice the frequency looks constant.
    flat = coupling(t, 2 * omega, np.zeros((1, 1)))[0, :, 0] > _COINCIDENT
    lost |= _by_component(alike.any(axis=1) | flat, model).any(axis=-1)
    cycle = math.tau / np.nanmax(t)
    errors = np.sqrt(covariance.diagonal()[:p])
    lost[:p] |= ~((errors > 0) & (errors < cycle))
    with_trend = np.full(model.powers, (lost & (every < cycle)).any())
    struck = np.concatenate([lost[:p], with_trend, lost.repeat(2 * model.harmonics)])
    # After a runaway, or if the cause is not found, nothing is to be trusted.
    if lost.all() or not lost.any() or (params > _MOST_CYCLES * cycle).any():
        struck[:] = True
    covariance[struck] = covariance[:, struck] = np.nan


def _by_component(values: np.ndarray, model: Periodic) -> np.ndarray:
    return values.reshape(*values.shape[:-1], values.shape[-1] // model.harmonics, model.harmonics)
