"""Report a fit, which was made on centred times, in the caller's own times."""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.starts import Starts, of_group
from jaxfit.io.arrays import distinct_rows
from jaxfit.io.chunk import Chunk
from jaxfit.io.containers import is_traced
from jaxfit.results import propagation
from jaxfit.results.fields import Fields, Measured, fields_of
from jaxfit.results.sinusoids.resolution import resolve
from jaxfit.results.sinusoids.waves import Waves, harmonic_numbers, period_of
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.search import FoundPeriods
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.model import Frame
from jaxfit.solver.phase import phase_of
from jaxfit.solver.status import Status, was_fitted

_TOO_WIDE = np.int32(Status.RANGE_TOO_WIDE)


def sinusoid_report(
    model: Periodic, slots: int, estimates: Estimates, starts: Starts, chunk: Chunk
) -> Fields:
    """A `Report` with room for so many free components, of which these rows may have fewer."""
    if isinstance(starts, FoundPeriods):
        return _widened(_of_found(estimates, model, starts, chunk), model, slots)
    doubtful = None
    if starts.params.shape[1] + len(model.fixed) > 1 and estimates.variance is None:
        # Only rounding can part equal starts, so where they end is a matter of chance.
        every = model.frequencies(starts.params)
        equal = (every[:, :, None] == every[:, None]).sum(axis=2) > 1
        fitted = was_fitted(estimates.status)
        estimates.status[equal.any(axis=1, keepdims=True) & fitted] = Status.DEGENERATE
        doubtful = equal[:, None] & fitted[..., None]
    fields = _at_epochs(estimates, model, chunk, doubtful)
    return _widened(fields | {"false_alarm": np.full((1, 1), np.nan)}, model, slots)


def _of_found(estimates: Estimates, model: Periodic, found: FoundPeriods, chunk: Chunk) -> Fields:
    """Add what the search has learnt."""
    refused = found.too_wide[:, None] & (estimates.status == Status.BAD_START)
    estimates = estimates._replace(status=np.where(refused, _TOO_WIDE, estimates.status))
    unfitted = np.all(~was_fitted(estimates.status), axis=1)
    chance = found.false_alarm
    if found.test is not None:
        chance = found.test.false_alarm(of_group(estimates.objective), of_group(estimates.rounding))
    if model.shares_shape:  # Too few points for the fit may yet single out a period.
        short = np.isin(estimates.status, (Status.TOO_SHORT, Status.EMPTY))[..., None]
        ranked = np.where(short & np.isnan(estimates.params), found.params[:, None], np.nan)
        estimates = estimates._replace(params=np.fmax(estimates.params, ranked))
    doubtful = None
    if found.kept_apart is not None:
        pressed = found.kept_apart[:, None] & (estimates.active_bounds != 0)
        doubtful = np.pad(pressed, [(0, 0), (0, 0), (0, len(model.fixed))])
    return _at_epochs(estimates, model, chunk, doubtful) | {
        "false_alarm": chance[:, None],
        "alternative_period": math.tau
        / np.where(unfitted[:, None, None], np.nan, found.other_omega)[:, None],
        "alternative_sse": np.where(unfitted[:, None], np.nan, found.other_sse)[:, None],
    }


def _at_epochs(
    local: Estimates,
    model: Periodic,
    chunk: Chunk,
    doubtful: Bool[np.ndarray, "rows members all"] | None,
) -> Fields:
    """Return the fit at the chunk's epochs, with each sinusoid's own description."""
    # Errors of amplitudes and phases come from the centred fit, where nothing cancels.
    local = _with_positive_frequencies(local, model)
    waves = Waves.of(local, model.powers)
    local, unresolved = resolve(local, model, waves, chunk, doubtful)
    frame = local.frame._replace(origin=local.frame.origin + distinct_rows(chunk.shift))
    coefficients, jacobian = uncentre(local.params, local.coefficients, frame, model)
    at_epoch = local._replace(
        coefficients=coefficients, covariance=propagation.covariance(jacobian, local.covariance)
    )
    every = model.frequencies(local.params)
    p = local.params.shape[-1]
    if (unfitted := ~was_fitted(local.status)).any():  # A short member keeps its group's periods.
        every = np.where((unfitted & np.isnan(local.params).all(axis=-1))[..., None], np.nan, every)
    errors = 0 * every
    errors[..., :p] = np.sqrt(local.covariance.diagonal(0, -2, -1)[: len(errors), ..., :p])
    omega = Measured(every, errors)
    pairs = coefficients[..., model.powers :]
    return fields_of(
        at_epoch,
        omega=omega,
        period=period_of(omega),
        frequency=Measured(every / math.tau, omega.stderr / math.tau),
        amplitude=Measured(waves.amplitude, waves.amplitude_error(local)),
        phase=Measured(
            phase_of(np, pairs[..., ::2], pairs[..., 1::2]),
            waves.phase_error(local, model, frame.origin),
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
            if k < powers:
                named[prefix + name] = values[..., k]
            elif is_traced(values):  # Inside JAX, a series has all its errors or none.
                named[prefix + name] = 0 * values[..., :1].sum(axis=-1)
            else:
                any_known = np.fmax.reduce(
                    values, axis=-1, initial=np.nan if values.shape[-1] else 0
                )
                named[prefix + name] = np.asarray(0 * any_known)
        named[prefix + "C"] = values[..., powers::2]
        named[prefix + "D"] = values[..., powers + 1 :: 2]
    return named


def uncentre(
    omega: Float[np.ndarray, "*batch p"],
    local: Float[np.ndarray, "*batch m"],
    frame: Frame[Float[np.ndarray, "*#batch"]],
    model: Periodic,
) -> tuple[Float[np.ndarray, "*batch m"], Float[np.ndarray, "*batch p+m p+m"]]:
    """Return the coefficients outside the frame, and the Jacobian of all the parameters.

    With `a = k omega centre`, a wave `c sin(k omega (t - centre)) + d cos(k omega (t - centre))`
    has `C = c cos a + d sin a` and `D = d cos a - c sin a`.
    """
    p = omega.shape[-1]
    m = local.shape[-1]
    powers = model.powers
    centre, reach, level = frame
    jacobian = np.zeros((*(omega.shape[:-1] if p else centre.shape), p + m, p + m))
    change = jacobian[..., p:, p:]
    entries = jacobian.reshape(*jacobian.shape[:-2], -1)

    def diagonal(row: int, column: int, count: int, down: int = 2, across: int = 2) -> np.ndarray:
        first = row * (p + m) + column
        step = down * (p + m) + across
        return entries[..., first : first + count * step : step]

    diagonal(0, 0, p + min(powers, 1), 1, 1)[...] = 1
    for k in range(1, powers):  # Each power of (t - centre) / reach, from the one before.
        change[..., 1 : k + 1, k] = change[..., :k, k - 1] / reach[..., None]
        change[..., :k, k] -= change[..., 1 : k + 1, k] * centre[..., None]
    component, order = harmonic_numbers(p + len(model.fixed), model.harmonics)
    lever = order * centre[..., None]
    first = p + powers
    turn = model.frequencies(omega)[..., component] * lever
    cos = np.cos(turn)
    sin = np.sin(turn)
    for i, j, values in ((0, 0, cos), (1, 1, cos), (0, 1, sin), (1, 0, -sin)):
        diagonal(first + i, first + j, len(order))[...] = values
    if m and change.size == m * m:  # One product serves all the rows, and leaves them along memory.
        flat = local.reshape(local.size // m, m)
        coefficients = (change.reshape(m, m) @ flat.T).T.reshape(local.shape)
    else:
        coefficients = np.einsum("...ij,...j->...i", change, local)
    if powers:
        coefficients[..., 0] += level
    free = p * model.harmonics
    rows = first + 2 * np.arange(free)
    pairs = coefficients[..., powers : powers + 2 * free]
    if free:
        jacobian[..., rows, component[:free]] = pairs[..., 1::2] * lever[..., :free]
        jacobian[..., rows + 1, component[:free]] = pairs[..., ::2] * -lever[..., :free]
    return coefficients, jacobian


def _widened(table: Fields, model: Periodic, slots: int) -> Fields:
    """Add slots after the free components, so that the fixed ones line up across a batch."""
    p = table["params"].shape[-1]
    harmonics = model.harmonics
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


def _with_positive_frequencies(fit: Estimates, model: Periodic) -> Estimates:
    if not (fit.params < 0).any():
        return fit
    p = fit.params.shape[-1]
    signs = np.ones(fit.covariance.shape[:-1])
    signs[..., :p] = np.where(fit.params < 0, -1, 1)
    sines = slice(p + model.powers, p + model.powers + 2 * p * model.harmonics, 2)
    signs[..., sines] = signs[..., :p].repeat(model.harmonics, -1)
    return fit._replace(
        params=fit.params * signs[..., :p],
        coefficients=fit.coefficients * signs[..., p:],
        covariance=fit.covariance * signs[..., None] * signs[..., None, :],
    )
