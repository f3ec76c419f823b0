"""Restate a fit, made on centred times, in the caller's own times."""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.model import Frame
from jaxfit.core.phase import phase_of
from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates
from jaxfit.fitting.waves import Spread, period_of
from jaxfit.inputs.arrays import once
from jaxfit.inputs.batch import Chunk
from jaxfit.results.fields import Fields, Measured, fields_of
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.resolution import resolve

_UNFITTED = Status.EMPTY.value


def restate(
    local: Estimates,
    model: SinusoidModel,
    chunk: Chunk,
    doubtful: Bool[np.ndarray, "rows members all"] | None,
) -> Fields:
    """Return the fit at the chunk's epochs, with each sinusoid's own description."""
    # Errors of amplitudes and phases come from the centred fit, where nothing cancels.
    local = _with_positive_frequencies(local, model)
    local, variance, unresolved = resolve(local, model, chunk, doubtful)
    frame = local.frame._replace(origin=local.frame.origin + once(chunk.shift))
    coefficients, jacobian = uncentre(local.params, local.coefficients, frame, model)
    stated = local._replace(
        coefficients=coefficients, covariance=_propagated(jacobian, local.covariance)
    )
    every, p = model.frequencies(local.params), local.params.shape[-1]
    if (unfitted := local.status >= _UNFITTED).any():  # A short member keeps its group's periods.
        every = np.where((unfitted & np.isnan(local.params).all(axis=-1))[..., None], np.nan, every)
    errors = 0 * every
    errors[..., :p] = np.sqrt(local.covariance.diagonal(0, -2, -1)[: len(errors), ..., :p])
    omega, pairs = Measured(every, errors), coefficients[..., model.powers :]
    return fields_of(
        stated,
        omega=omega,
        period=period_of(omega),
        frequency=Measured(every / math.tau, omega.stderr / math.tau),
        amplitude=Measured(variance.amplitude, np.sqrt(variance.radial)),
        phase=Measured(
            phase_of(np, pairs[..., ::2], pairs[..., 1::2]),
            np.sqrt(_phase_variance(local, model, variance, frame.origin)),
        ),
        unresolved=unresolved,
        n_components=np.isfinite(every).sum(axis=-1),
        centred_coefficients=local.coefficients,
        centred_covariance=local.covariance,
        centre=local.frame.origin,
        reach=frame.reach,
        level=frame.level,
    )


def linear_terms(fields: Fields, powers: int) -> Fields:
    """Name the parts of the coefficients and of their errors, without copying them."""
    named = {}
    for prefix in ("", "stderr_"):
        values = fields[f"{prefix}coefficients"]
        for k, name in enumerate("AB"):
            # A term that is left out is zero, unless the series has no fit or no errors.
            named[prefix + name] = (
                values[..., k]
                if k < powers
                else np.asarray(
                    0 * np.fmax.reduce(values, axis=-1, initial=np.nan if values.shape[-1] else 0)
                )
            )
        named[prefix + "C"], named[prefix + "D"] = (
            values[..., powers::2],
            values[..., powers + 1 :: 2],
        )
    return named


def uncentre(
    omega: Float[np.ndarray, "*batch p"],
    local: Float[np.ndarray, "*batch m"],
    frame: Frame[Float[np.ndarray, "*#batch"]],
    model: SinusoidModel,
) -> tuple[Float[np.ndarray, "*batch m"], Float[np.ndarray, "*batch p+m p+m"]]:
    """Return the coefficients outside the frame, and the Jacobian of all the parameters."""
    p, m, powers, (centre, reach, level) = omega.shape[-1], local.shape[-1], model.powers, frame
    jacobian = np.zeros((*(omega.shape[:-1] if p else centre.shape), p + m, p + m))
    change, entries = jacobian[..., p:, p:], jacobian.reshape(*jacobian.shape[:-2], -1)

    def diagonal(row: int, column: int, count: int, down: int = 2, across: int = 2) -> np.ndarray:
        first, step = row * (p + m) + column, down * (p + m) + across
        return entries[..., first : first + count * step : step]

    diagonal(0, 0, p + min(powers, 1), 1, 1)[...] = 1
    for k in range(1, powers):  # Each power of (t - centre) / reach, from the one before.
        change[..., 1 : k + 1, k] = change[..., :k, k - 1] / reach[..., None]
        change[..., :k, k] -= change[..., 1 : k + 1, k] * centre[..., None]
    component, order = _sinusoids(p + len(model.fixed), model.harmonics)
    lever, first = order * centre[..., None], p + powers
    turn = model.frequencies(omega)[..., component] * lever
    cos, sin = np.cos(turn), np.sin(turn)
    for i, j, values in ((0, 0, cos), (1, 1, cos), (0, 1, sin), (1, 0, -sin)):
        diagonal(first + i, first + j, len(order))[...] = values
    if change.size == m * m:  # One product serves all the rows, and leaves them along memory.
        coefficients = (
            (change.reshape(m, m) @ local.reshape(local.size // max(m, 1), m).T).T.reshape(
                local.shape
            )
            if m
            else local
        )
    else:
        coefficients = np.einsum("...ij,...j->...i", change, local)
    if powers:
        coefficients[..., 0] += level
    free = p * model.harmonics
    rows, pairs = first + 2 * np.arange(free), coefficients[..., powers : powers + 2 * free]
    if free:
        jacobian[..., rows, component[:free]] = pairs[..., 1::2] * lever[..., :free]
        jacobian[..., rows + 1, component[:free]] = pairs[..., ::2] * -lever[..., :free]
    return coefficients, jacobian


def widen(table: Fields, model: SinusoidModel, slots: int) -> Fields:
    """Add slots after the free components, so that the fixed ones line up across a batch."""
    p, harmonics = table["params"].shape[-1], model.harmonics
    if p == slots:
        return table
    # For each field: where its last axis gets the gap, and how many entries a component has.
    linear = model.powers + 2 * harmonics * p, 2 * harmonics
    gaps = dict.fromkeys(("coefficients", "centred_coefficients"), linear)
    gaps |= dict.fromkeys(("amplitude", "phase"), (harmonics * p, harmonics))
    by_component = "params omega period frequency unresolved active_bounds"
    by_component += " alternative_period trace_params"
    gaps |= dict.fromkeys(by_component.split(), (p, 1))

    def with_gap(values: np.ndarray, place: int, each: int, axis: int = -1) -> np.ndarray:
        filler = np.nan if values.dtype.kind == "f" else 0
        return np.insert(values, [place] * (each * (slots - p)), filler, axis)

    widened = dict(table)
    for name, values in table.items():
        if (gap := gaps.get(name.removeprefix("stderr_"))) is not None:
            widened[name] = with_gap(values, *gap)
    for name, axis in itertools.product(("covariance", "centred_covariance"), (-1, -2)):
        widened[name] = with_gap(
            with_gap(widened[name], p + linear[0], linear[1], axis), p, 1, axis
        )
    return widened


@functools.cache
def _sinusoids(components: int, harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the component and the harmonic number of each sinusoid."""
    component, below = np.divmod(np.arange(components * harmonics), harmonics)
    return component, below + 1


def _propagated(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return `J C J'`, in which an error that is NaN spoils only those that depend on it."""
    lost = np.isnan(covariance.diagonal(0, -2, -1))
    if not lost.any():
        return jacobian @ covariance @ jacobian.mT
    spoilt = ((jacobian != 0) & lost[..., None, :]).any(axis=-1)
    jacobian = np.nan_to_num(jacobian)
    result = jacobian @ np.nan_to_num(covariance) @ jacobian.mT
    return np.where(spoilt[..., None] | spoilt[..., None, :], np.nan, result)


def _with_positive_frequencies(fit: Estimates, model: SinusoidModel) -> Estimates:
    if not (fit.params < 0).any():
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
    p, covariance, angular = local.params.shape[-1], local.covariance, variance.angular
    if not p:
        return angular
    free = p * model.harmonics
    component, order = _sinusoids(p, model.harmonics)
    at, lever = p + model.powers + 2 * np.arange(free), order * centre[..., None]
    cos, sin, amplitude = (x[..., :free] for x in variance[:3])
    of_omega, with_C, with_D = (covariance[..., component, k] for k in (component, at, at + 1))
    angular[..., :free] += lever * (
        lever * of_omega - 2 * (cos * with_D - sin * with_C) / amplitude
    )
    return angular
