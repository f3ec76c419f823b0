"""Restate a fit, made on centred times, in the caller's own times.

Every array here has one leading axis of series.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxfit.batch.arrays import Table
from jaxfit.core.status import Status
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.phase import to_amplitude_phase

# A component is unresolved if its neighbours raise its variance this much, and hide it thereby.
_CROWDED_VARIANCE = 30
_SIGNIFICANT_ERRORS = 5


def restate(fit: Table, model: SinusoidModel, shift: Float[np.ndarray, "rows"]) -> Table:
    """Return the fit on the times `t + shift`, with each sinusoid's own description."""
    with np.errstate(all="ignore"):
        local = _with_positive_frequencies(fit, model)
        centre = local["centre"] + shift
        coefficients, jacobian = uncentre(local, model, centre)
        p = local["params"].shape[1]
        whole = np.concatenate([np.zeros((len(centre), p, jacobian.shape[2])), jacobian], axis=1)
        whole[:, range(p), range(p)] = 1
        covariance = whole @ local["covariance"] @ whole.transpose(0, 2, 1)
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return (
            local
            | {"coefficients": coefficients, "covariance": covariance}
            | {"centred_coefficients": local["coefficients"]}
            | _components(local, model, errors[:, :p])
            | _linear_terms(coefficients, model, "")
            | _linear_terms(errors[:, p:], model, "stderr_")
            | _polar(local, model, centre, coefficients)
        )


def uncentre(
    fit: Table, model: SinusoidModel, centre: Float[np.ndarray, "rows"]
) -> tuple[Float[np.ndarray, "rows m"], Float[np.ndarray, "rows m p+m"]]:
    """Return the coefficients for times that are `centre` later, and their Jacobian."""
    (rows, p), local, powers = fit["params"].shape, fit["coefficients"], model.powers
    m = local.shape[1]
    change = np.zeros((rows, m, m))
    for k in range(powers):
        for j in range(k + 1):
            change[:, j, k] = (
                math.comb(k, j) * (-centre / fit["reach"]) ** (k - j) / fit["reach"] ** j
            )
    component, order = _sinusoids(model, p)
    turn = frequencies(fit["params"], model)[:, component] * order * centre[:, None]
    sines, cosines = np.arange(powers, m, 2), np.arange(powers + 1, m, 2)
    change[:, sines, sines] = change[:, cosines, cosines] = np.cos(turn)
    change[:, sines, cosines] = np.sin(turn)
    change[:, cosines, sines] = -change[:, sines, cosines]
    coefficients = np.einsum("rij,rj->ri", change, local)
    if powers:
        coefficients[:, 0] += fit["level"]
    by_frequency, free = np.zeros((rows, m, p)), component < p
    lever = order[free] * centre[:, None]
    by_frequency[:, sines[free], component[free]] = coefficients[:, cosines[free]] * lever
    by_frequency[:, cosines[free], component[free]] = -coefficients[:, sines[free]] * lever
    return coefficients, np.concatenate([by_frequency, change], axis=2)


def frequencies(free: np.ndarray, model: SinusoidModel) -> Float[np.ndarray, "*rows components"]:
    """Return the free angular frequencies followed by the fixed ones."""
    fixed = np.broadcast_to(model.fixed, (*free.shape[:-1], np.size(model.fixed)))
    return np.concatenate([free, fixed], axis=-1)


def _sinusoids(model: SinusoidModel, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the component and the harmonic number of each sinusoid."""
    component, below = np.divmod(
        np.arange((p + np.size(model.fixed)) * model.harmonics), model.harmonics
    )
    return component, below + 1


def _with_positive_frequencies(fit: Table, model: SinusoidModel) -> Table:
    if not np.any(fit["params"] < 0):
        return fit
    p = fit["params"].shape[1]
    signs = np.ones(fit["covariance"].shape[:2])
    signs[:, :p] = np.where(fit["params"] < 0, -1, 1)
    first = p + model.powers
    signs[:, first : first + 2 * p * model.harmonics : 2] = signs[:, :p].repeat(model.harmonics, 1)
    return fit | {
        "params": fit["params"] * signs[:, :p],
        "coefficients": fit["coefficients"] * signs[:, p:],
        "covariance": fit["covariance"] * signs[:, :, None] * signs[:, None],
    }


def _components(fit: Table, model: SinusoidModel, free_errors: np.ndarray) -> Table:
    omega = frequencies(fit["params"], model)
    omega[fit["status"] >= Status.EMPTY] = np.nan
    error = 0 * omega
    error[:, : free_errors.shape[1]] = free_errors
    return {
        "n_components": np.isfinite(omega).sum(axis=1),
        "omega": omega,
        "period": math.tau / omega,
        "frequency": omega / math.tau,
        "stderr_omega": error,
        "stderr_period": math.tau / omega * (error / omega),
        "stderr_frequency": error / math.tau,
    }


def _linear_terms(values: np.ndarray, model: SinusoidModel, prefix: str) -> Table:
    absent = 0 * values.sum(axis=1)
    terms = {name: values[:, k] if k < model.powers else absent for k, name in enumerate("AB")}
    terms |= {"C": values[:, model.powers :: 2], "D": values[:, model.powers + 1 :: 2]}
    return {prefix + name: term for name, term in terms.items()}


def _polar(
    local: Table, model: SinusoidModel, centre: np.ndarray, coefficients: np.ndarray
) -> Table:
    """Find amplitudes and phases. Their errors come from the centred fit, where nothing cancels."""
    p, powers, covariance = local["params"].shape[1], model.powers, local["covariance"]
    amplitude, phase = to_amplitude_phase(
        coefficients[:, powers::2], coefficients[:, powers + 1 :: 2]
    )
    cos, sin = (local["coefficients"][:, powers + k :: 2] / amplitude for k in (0, 1))
    C = np.arange(p + powers, covariance.shape[1], 2)
    CC, CD, DD = covariance[:, C, C], covariance[:, C, C + 1], covariance[:, C + 1, C + 1]
    radial = cos**2 * CC + 2 * cos * sin * CD + sin**2 * DD
    angular = (CC + DD - radial) / amplitude**2
    status = local["status"]
    if p:
        free = slice(p * model.harmonics)
        component, order = (x[free] for x in _sinusoids(model, p))
        lever = order * centre[:, None]
        mixed = cos[:, free] * covariance[:, component, C[free] + 1]
        mixed -= sin[:, free] * covariance[:, component, C[free]]
        angular[:, free] += lever * (
            lever * covariance[:, component, component] - 2 * mixed / amplitude[:, free]
        )
        crowded = 4 * _CROWDED_VARIANCE * local["variance_of_mean"][:, None] < CC + DD
        hidden = crowded & (amplitude**2 < _SIGNIFICANT_ERRORS**2 * (CC + DD) / 2)
        unresolved = hidden[:, free].reshape(len(status), p, -1).all(axis=2).any(axis=1)
        settled = np.isin(status, (Status.CONVERGED, Status.STALLED))
        status = np.where(unresolved & settled, np.int32(Status.UNRESOLVED), status)
    errors = {"stderr_amplitude": np.sqrt(radial), "stderr_phase": np.sqrt(angular)}
    return {"amplitude": amplitude, "phase": phase, "status": status} | errors
