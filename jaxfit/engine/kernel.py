"""What is compiled: from one row of raw data to its results, a limited number of passes on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.columns import sums
from jaxfit.core.covariance import final_status, joint_covariance, parameter_covariance
from jaxfit.core.objective import LinearPart
from jaxfit.core.problem import Screening, scaled_objective, screen
from jaxfit.core.rule import StepRule
from jaxfit.core.series import Series, clean
from jaxfit.core.solver import Log, Solver, State
from jaxfit.core.status import Status
from jaxfit.core.stopping import Limits
from jaxfit.core.types import Count, Flag, ParamMatrix, Params, Predictors, Samples, Scalar
from jaxfit.engine.contract import Estimates, Frame, Model, Starts
from jaxfit.engine.programs import BLOCK_AXIS
from jaxfit.inputs.batch import Chunk


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Variant:
    """The choices that change the compiled code."""

    dtype: str
    loss: str
    stable: bool
    log_length: int = 0


class Shared(NamedTuple):
    """What all rows have in common."""

    variant: Variant
    model: Model
    rule: StepRule
    limits: Limits
    f_scale: np.ndarray
    absolute_sigma: np.bool_
    least_passes: np.int32 = np.int32(1)
    passes: np.int32 = np.int32(1)


class Row(NamedTuple):
    """One group, with its start and bounds in the caller's units."""

    t: Predictors
    y: Float[Array, "members n"]
    sigma: Float[Array, "members #n"]
    start: Params
    lower: Params
    upper: Params

    @classmethod
    def of(cls, chunk: Chunk, starts: Starts) -> "Row":
        """Put a chunk's rows together with their starts."""
        return cls._make([*chunk[:3], starts.params, starts.lower, starts.upper])


def advance(shared: Shared, resumed: tuple[Row, State]) -> tuple[State, Estimates, Log | None]:
    """Run the solver on, and report the fit as it then stands."""
    row, state = resumed
    solver, screening, frame = build_solver(shared, row)

    def go_on(passes: Count, running: Flag) -> Flag:
        # A block pays for all its rows on each pass, so it leaves its last few to a later round.
        crowded = 8 * lax.psum(running.astype(jnp.int32), BLOCK_AXIS) > lax.axis_size(BLOCK_AXIS)
        return running & (passes < shared.passes) & (crowded | (passes < shared.least_passes))

    state, log = solver.run(state, screening.status, go_on, shared.variant.log_length)
    if log is not None:
        units = jax.tree.map(_double, solver.objective.units)
        log = Log(
            log.moved,
            _double(log.params) * units.params[None],
            _double(log.coefficients) * units.y,
            _double(log.value) * units.sse,
            _double(log.gradient) * (units.sse / units.params)[None],
        )
    return state, _report(shared, solver, screening, state, frame), log


def exact_hessian(shared: Shared, row: Row) -> ParamMatrix:
    """Return the Hessian of the objective at the row's start, in the caller's units."""
    solver = build_solver(shared, row)[0]
    objective, units = solver.objective, jax.tree.map(_double, solver.objective.units)
    hessian = objective.hessian(solver.start, objective.evaluate(solver.start).linear)
    return _double(hessian) * units.sse / jnp.outer(units.params, units.params)


def build_solver(shared: Shared, row: Row) -> tuple[Solver, Screening, Frame[Scalar]]:
    """Clean, centre and scale a row in float64, then narrow it to the working precision."""
    model, variant, p = shared.model, shared.variant, len(row.start)

    def prepare(t: Predictors, y: Samples, sigma: Samples) -> tuple[Series, Frame[Scalar]]:
        return model.prepare(clean(t, y, sigma), p)

    def narrow(x: Array) -> Array:
        return x.astype(variant.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    data = row.t, row.y, row.sigma
    if len(row.y) == 1:  # A lone series needs no sums over members.
        series, frame = prepare(*jax.tree.map(lambda x: x[0], data))
    else:
        series, frame = jax.vmap(prepare)(*data)
    series, start, lower, upper = jax.tree.map(narrow, (series, row.start, row.lower, row.upper))
    series, screening = screen(series, model.width(p), start, model.min_dof)
    objective = scaled_objective(
        model.terms,
        series,
        start,
        loss=variant.loss,
        f_scale=jnp.asarray(shared.f_scale),
        stable=variant.stable,
        comparable_columns=model.comparable_columns,
    )
    scaled = (x / objective.units.params for x in (start, lower, upper))
    return Solver(objective, shared.rule, shared.limits, *scaled), screening, frame


def _report(
    shared: Shared, solver: Solver, screening: Screening, state: State, frame: Frame
) -> Estimates:
    """Return each member's results in the caller's units."""
    objective, evaluation, params = solver.objective, state.evaluation, state.point.params
    of_params, determined = parameter_covariance(params, evaluation, objective.stable)
    units = jax.tree.map(_double, objective.units)
    spread = _double(evaluation.value) / screening.dof.astype(float)
    variance = jnp.where(shared.absolute_sigma, 1 / units.sse, spread)
    m = evaluation.linear.coefficients.shape[-1]
    scale = jnp.concatenate([units.params, jnp.full(m, units.y)])
    at_lower, at_upper = params <= solver.lower, params >= solver.upper

    def member(
        series: Series, linear: LinearPart, own_status: Count, determined: Flag, frame: Frame
    ) -> Estimates:
        status = final_status(state.status, own_status, determined, series)
        covariance = _double(joint_covariance(of_params, linear)) * variance
        total_weight, total = _total_squares(series, objective.units.y)
        sse, points = _double(linear.sse) * units.sse, series.points
        fitted = (
            _double(params) * units.params,
            _double(linear.coefficients) * units.y,
            jnp.where(determined, covariance * scale[:, None] * scale[None], jnp.nan),
            sse,
            _double(evaluation.value) * units.sse,
            _double(evaluation.rounding) * units.sse,
            jnp.where(shared.absolute_sigma, sse, points * jnp.log(sse / points)),
            _double(1 - linear.sse / total),
            variance * units.y**2 / _double(total_weight),
        )
        counts = points, jnp.maximum(screening.dof, 0), state.history.steps, state.evaluations
        active = at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8)
        known = (jnp.where(status >= Status.EMPTY, jnp.nan, x) for x in fitted)
        return Estimates._make([*known, status, *counts, active, frame, None])

    own = objective.series, evaluation.linear, screening.members, determined, frame
    if objective.grouped:
        return jax.vmap(member)(*own)
    return jax.tree.map(lambda x: x[None], member(*own))


def _total_squares(series: Series, unit: Scalar) -> tuple[Scalar, Scalar]:
    """Return the total weight, and the weighted sum of squares about the mean."""
    squared_weight = series.weight**2
    centred = (series.y - (series.low + series.high) / 2) * (1 / unit)
    weight, first, second = sums([squared_weight * centred**k for k in range(3)])
    return weight, second - first**2 / weight


def _double(x: Array) -> Array:
    return x.astype(jnp.float64)
