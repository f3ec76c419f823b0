"""What is compiled: from one row of raw data to its results, a limited number of passes on."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.batch.programs import BLOCK_AXIS
from jaxfit.core.columns import sums
from jaxfit.core.covariance import final_status, joint_covariance, parameter_covariance
from jaxfit.core.problem import Screening, scaled_objective, screen
from jaxfit.core.series import Series, clean
from jaxfit.core.solver import Log, Solver, State
from jaxfit.core.status import Status
from jaxfit.core.stopping import Limits
from jaxfit.core.terms import Terms
from jaxfit.core.types import (
    Count,
    Flag,
    LooseParams,
    ParamMatrix,
    Params,
    Predictors,
    Samples,
    Scalar,
)


class Model(Protocol):
    """A separable model as a pytree."""

    comparable_columns: ClassVar[bool]

    @property
    def min_dof(self) -> int:
        """The fewest degrees of freedom that a fit may have."""

    def width(self, p: int) -> int:
        """Return the number of coefficients."""

    def prepare(self, series: Series, p: int) -> tuple[Series, dict[str, Scalar]]:
        """Return the series as `terms` wants it, and what is needed to undo that."""

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        """Evaluate the model."""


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
    rule: Any
    limits: Limits
    f_scale: Scalar
    absolute_sigma: Flag
    least_passes: Count
    passes: Count


class Row(NamedTuple):
    """One series or group, with its start and bounds in the caller's units."""

    t: Predictors
    y: Samples
    sigma: Samples
    start: Params
    lower: Params
    upper: Params


def advance(
    shared: Shared, resumed: tuple[Row, State]
) -> tuple[State, dict[str, Array], Log | None]:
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
    return state, frame | _report(shared, solver, screening, state), log


def exact_hessian(shared: Shared, row: Row) -> ParamMatrix:
    """Return the Hessian of the objective at the row's start, in the caller's units."""
    solver = build_solver(shared, row)[0]
    objective, units = solver.objective, jax.tree.map(_double, solver.objective.units)
    hessian = objective.hessian(solver.start, objective.evaluate(solver.start).linear)
    return _double(hessian) * units.sse / jnp.outer(units.params, units.params)


def build_solver(shared: Shared, row: Row) -> tuple[Solver, Screening, dict[str, Scalar]]:
    """Clean, centre and scale a row in float64, then narrow it to the working precision."""
    model, variant, p = shared.model, shared.variant, len(row.start)

    def prepare(t: Predictors, y: Samples, sigma: Samples) -> tuple[Series, dict[str, Scalar]]:
        return model.prepare(clean(t, y, sigma), p)

    def narrow(x: Array) -> Array:
        return x.astype(variant.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    series, frame = (jax.vmap(prepare) if row.y.ndim == 2 else prepare)(row.t, row.y, row.sigma)
    series, start, lower, upper = jax.tree.map(narrow, (series, row.start, row.lower, row.upper))
    series, screening = screen(series, model.width(p), start, model.min_dof)
    objective = scaled_objective(
        model.terms,
        series,
        start,
        loss=variant.loss,
        f_scale=shared.f_scale,
        stable=variant.stable,
        comparable_columns=model.comparable_columns,
    )
    scaled = (x / objective.units.params for x in (start, lower, upper))
    return Solver(objective, shared.rule, shared.limits, *scaled), screening, frame


def _report(shared: Shared, solver: Solver, screening: Screening, state: State) -> dict[str, Array]:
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
        series: Series, linear: Any, own_status: Count, determined: Flag
    ) -> dict[str, Array]:
        status = final_status(state.status, own_status, determined, series)
        covariance = _double(joint_covariance(of_params, linear)) * variance
        total_weight, total = _total_squares(series, objective.units.y)
        fitted = {
            "params": _double(params) * units.params,
            "coefficients": _double(linear.coefficients) * units.y,
            "covariance": jnp.where(determined, covariance * scale[:, None] * scale[None], jnp.nan),
            "sse": _double(linear.sse) * units.sse,
            "objective": _double(evaluation.value) * units.sse,
            "rounding": _double(evaluation.rounding) * units.sse,
            "r_squared": _double(1 - linear.sse / total),
            "variance_of_mean": variance * units.y**2 / _double(total_weight),
        }
        unfitted = status >= Status.EMPTY
        return {name: jnp.where(unfitted, jnp.nan, x) for name, x in fitted.items()} | {
            "status": status,
            "loop_status": state.status,
            "points": series.points,
            "dof": jnp.maximum(screening.dof, 0),
            "steps": state.history.steps,
            "evaluations": state.evaluations,
            "active_bounds": at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8),
        }

    each = jax.vmap(member) if objective.grouped else member
    return each(objective.series, evaluation.linear, screening.members, determined)


def _total_squares(series: Series, unit: Scalar) -> tuple[Scalar, Scalar]:
    """Return the total weight, and the weighted sum of squares about the mean."""
    squared_weight = series.weight**2
    centred = (series.y - (series.low + series.high) / 2) * (1 / unit)
    weight, first, second = sums([squared_weight * centred**k for k in range(3)])
    return weight, second - first**2 / weight


def _double(x: Array) -> Array:
    return x.astype(jnp.float64)
