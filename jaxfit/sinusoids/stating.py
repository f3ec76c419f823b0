"""Restate a fit, made on centred times, in the caller's own times."""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxfit.core.phase import to_amplitude_phase
from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates, Frame
from jaxfit.fitting.waves import Spread, period_of, spread
from jaxfit.results.fields import Fields, Measured, fields_of, measured
from jaxfit.sinusoids.model import SinusoidModel

# A component is unresolved if its neighbours raise its variance this much, and hide it thereby.
_CROWDED_VARIANCE = 30
_SIGNIFICANT_ERRORS = 5


def restate(local: Estimates, model: SinusoidModel, shift: Float[np.ndarray, "*batch"]) -> Fields:
    """Return the fit on the times `t + shift`, with each sinusoid's own description."""
    local = _with_positive_frequencies(local, model)
    frame, p = local.frame._replace(origin=local.frame.origin + shift), local.params.shape[-1]
    coefficients, jacobian = uncentre(local.params, local.coefficients, frame, model)
    # Errors of amplitudes and phases come from the centred fit, where nothing cancels.
    variance = spread(local, model.powers)
    stated = local._replace(
        coefficients=coefficients,
        covariance=jacobian @ local.covariance @ np.swapaxes(jacobian, -1, -2),
        status=_with_unresolved(local, model, variance),
    )
    free, linear = measured(stated)
    every = model.frequencies(free.value)
    every[local.status >= Status.EMPTY] = np.nan
    omega = Measured(every, np.concatenate([free.stderr, 0 * every[..., p:]], axis=-1))
    C, D = (linear.at(slice(model.powers + k, None, 2)) for k in (0, 1))
    absent = Measured(*(0 * x.sum(axis=-1) for x in linear))
    amplitude, phase = to_amplitude_phase(C.value, D.value)
    return fields_of(
        stated,
        omega=omega,
        period=period_of(omega),
        frequency=Measured(every / math.tau, omega.stderr / math.tau),
        amplitude=Measured(amplitude, np.sqrt(variance.radial)),
        phase=Measured(phase, np.sqrt(_phase_variance(local, model, variance, frame.origin))),
        A=linear.at(0) if model.powers > 0 else absent,
        B=linear.at(1) if model.powers > 1 else absent,
        C=C,
        D=D,
        n_components=np.isfinite(every).sum(axis=-1),
        centred_coefficients=local.coefficients,
        centre=local.frame.origin,
        reach=frame.reach,
        level=frame.level,
    )


def uncentre(
    omega: Float[np.ndarray, "*batch p"],
    local: Float[np.ndarray, "*batch m"],
    frame: Frame[Float[np.ndarray, "*#batch"]],
    model: SinusoidModel,
) -> tuple[Float[np.ndarray, "*batch m"], Float[np.ndarray, "*batch p+m p+m"]]:
    """Return the coefficients outside the frame, and the Jacobian of all the parameters."""
    p, m, powers, (centre, reach, level) = omega.shape[-1], local.shape[-1], model.powers, frame
    jacobian = np.zeros((*local.shape[:-1], p + m, p + m))
    jacobian[..., range(p), range(p)] = 1
    by_frequency, change = jacobian[..., p:, :p], jacobian[..., p:, p:]
    for k in range(powers):
        for j in range(k + 1):
            change[..., j, k] = math.comb(k, j) * (-centre / reach) ** (k - j) / reach**j
    component, order = _sinusoids(model, p)
    lever = order * centre[..., None]
    turn = model.frequencies(omega)[..., component] * lever
    sines, cosines = np.arange(powers, m, 2), np.arange(powers + 1, m, 2)
    change[..., sines, sines] = change[..., cosines, cosines] = np.cos(turn)
    change[..., sines, cosines] = np.sin(turn)
    change[..., cosines, sines] = -change[..., sines, cosines]
    coefficients = np.einsum("...ij,...j->...i", change, local)
    if powers:
        coefficients[..., 0] += level
    free = component < p
    sines, cosines, component, lever = sines[free], cosines[free], component[free], lever[..., free]
    by_frequency[..., sines, component] = coefficients[..., cosines] * lever
    by_frequency[..., cosines, component] = -coefficients[..., sines] * lever
    return coefficients, jacobian


def widen(table: Fields, model: SinusoidModel, slots: int) -> Fields:
    """Add slots after the free components, so that the fixed ones line up across a batch."""
    p, harmonics = table["params"].shape[-1], model.harmonics
    if p == slots:
        return table
    # For each field: where its last axis gets the gap, and how many entries a component has.
    linear = model.powers + 2 * harmonics * p, 2 * harmonics
    gaps = dict.fromkeys(("coefficients", "centred_coefficients"), linear)
    gaps |= dict.fromkeys(("amplitude", "phase", "C", "D"), (harmonics * p, harmonics))
    by_component = "params omega period frequency active_bounds alternative_period trace_params"
    gaps |= dict.fromkeys(by_component.split(), (p, 1))

    def with_gap(values: np.ndarray, place: int, each: int, axis: int = -1) -> np.ndarray:
        filler = np.nan if values.dtype.kind == "f" else 0
        return np.insert(values, [place] * (each * (slots - p)), filler, axis)

    widened = dict(table)
    for name, values in table.items():
        if (gap := gaps.get(name.removeprefix("stderr_"))) is not None:
            widened[name] = with_gap(values, *gap)
    for axis in (-1, -2):
        inner = with_gap(widened["covariance"], p + linear[0], linear[1], axis)
        widened["covariance"] = with_gap(inner, p, 1, axis)
    return widened


def _sinusoids(model: SinusoidModel, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the component and the harmonic number of each sinusoid."""
    count = (p + np.size(model.fixed)) * model.harmonics
    return np.arange(count) // model.harmonics, np.arange(count) % model.harmonics + 1


def _with_positive_frequencies(fit: Estimates, model: SinusoidModel) -> Estimates:
    if not np.any(fit.params < 0):
        return fit
    p, signs = fit.params.shape[-1], np.ones(fit.covariance.shape[:-1])
    signs[..., :p] = np.where(fit.params < 0, -1, 1)
    sines = slice(p + model.powers, p + model.powers + 2 * p * model.harmonics, 2)
    signs[..., sines] = signs[..., :p].repeat(model.harmonics, -1)
    return fit._replace(
        params=fit.params * signs[..., :p],
        coefficients=fit.coefficients * signs[..., p:],
        covariance=fit.covariance * signs[..., None] * signs[..., None, :],
    )


def _phase_variance(
    local: Estimates, model: SinusoidModel, variance: Spread, centre: Float[np.ndarray, "*batch"]
) -> Float[np.ndarray, "*batch sinusoids"]:
    """Add what the error of a free frequency does to the phase, `centre` away."""
    p, covariance, angular = local.params.shape[-1], local.covariance, variance.angular.copy()
    free = p * model.harmonics
    component, order = (x[:free] for x in _sinusoids(model, p))
    at, lever = model.powers + 2 * np.arange(free), order * centre[..., None]
    C, D = local.coefficients[..., at], local.coefficients[..., at + 1]
    amplitude, of_omega = np.hypot(C, D), covariance[..., component, component]
    with_C, with_D = (covariance[..., component, p + at + k] for k in (0, 1))
    mixed = C / amplitude * with_D - D / amplitude * with_C
    angular[..., :free] += lever * (lever * of_omega - 2 * mixed / amplitude)
    return angular


def _with_unresolved(
    local: Estimates, model: SinusoidModel, variance: Spread
) -> Int[np.ndarray, "*batch"]:
    p, status, pairs = local.params.shape[-1], local.status, local.coefficients[..., model.powers :]
    squared_amplitude = pairs[..., ::2] ** 2 + pairs[..., 1::2] ** 2
    crowded = 4 * _CROWDED_VARIANCE * local.variance_of_mean[..., None] < variance.total
    hidden = crowded & (squared_amplitude < _SIGNIFICANT_ERRORS**2 * variance.total / 2)
    by_component = hidden[..., : p * model.harmonics].reshape(*status.shape, p, model.harmonics)
    settled = (status == Status.CONVERGED) | (status == Status.STALLED)
    return np.where(by_component.all(-1).any(-1) & settled, np.int32(Status.UNRESOLVED), status)
