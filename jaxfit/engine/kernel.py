"""What is compiled: from one row of raw data to its results, a limited number of passes on."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.active_set import Box
from jaxfit.core.covariance import Errors, final_status, is_meaningful
from jaxfit.core.evaluation import Evaluation, LinearPart
from jaxfit.core.loss import Poisson
from jaxfit.core.member import Series
from jaxfit.core.model import Frame, Model
from jaxfit.core.problem import Problem, set_up
from jaxfit.core.rule import StepRule
from jaxfit.core.runaway import with_followers
from jaxfit.core.solver import Log, Solver, State
from jaxfit.core.status import Status, was_fitted
from jaxfit.core.stopping import Limits
from jaxfit.core.tiles import Tiles
from jaxfit.core.types import Count, Flag, Scalar, choose
from jaxfit.engine.blocks import BLOCK_AXIS
from jaxfit.engine.contract import Estimates
from jaxfit.engine.packing import Packing, pack

_LOG_LENGTH = 64
# A vmapped block pauses once no more than one row in this many is still running.
_STRAGGLERS = 8


class Shared(NamedTuple):
    """The data that all rows have in common."""

    least_passes: Count
    passes: Count
    model: Model
    rule: StepRule
    limits: Limits
    f_scale: Scalar
    absolute_sigma: Flag


class Outcome(NamedTuple):
    """A row as it stands after some passes."""

    loop_status: Count
    estimates: Estimates
    log: Log | None
    trial: Float[Array, "p"]
    """Where the next pass will evaluate the model, in the caller's units."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Advance:
    """Runs the solver on, and reports the fit as it then stands.

    A row's vector holds its start, its lower and upper bounds, those of each member's coefficients
    if it is `boxed`, and `State`. The result holds an `Outcome` and the new state.
    """

    shared: Packing[Shared]
    m: int
    p: int
    members: int
    dtype: str
    loss: str
    stable: bool
    traced: bool
    boxed: bool
    for_sharing: bool
    """Whether each row is a member of a global fit, which needs its `Evaluation` and judges it."""

    @property
    def most_passes(self) -> int:
        """The passes that one call can take."""
        return _LOG_LENGTH if self.traced else 2**20

    @property
    def header(self) -> int:
        """The length of the start and the bounds, with which a row's vector begins."""
        return 3 * self.p + self.boxed * 2 * self.members * self.m

    @functools.cached_property
    def width(self) -> int:
        """The length of the result."""
        return sum(packing.size for packing in self.packings)

    @functools.cached_property
    def packings(self) -> tuple[Packing[Outcome], Packing[State]]:
        """How the two parts of the result are laid out."""
        m = self.m
        p = self.p
        members = () if self.members == 1 else (self.members,)

        def blank_state(shared: Array) -> State:
            unpacked = self.shared.unpack(shared)
            evaluation = Evaluation.blank(m, p, members, self.dtype, boxed=self.boxed)
            return State.blank(unpacked.rule, evaluation, unpacked.model.traits)

        def each(*shape: int, dtype: type = float) -> np.ndarray:
            return np.broadcast_to(np.zeros((), dtype), (self.members, *shape))

        count = each(dtype=np.int32)
        evaluation = None
        if self.for_sharing:
            with jax.enable_x64(True):
                evaluation = jax.eval_shape(
                    lambda: Evaluation.blank(m, p, (), float, boxed=self.boxed)
                )
        estimates = Estimates(
            params=each(p),
            coefficients=each(m),
            covariance=each(p + m, p + m),
            sse=each(),
            objective=each(),
            rounding=each(),
            deviance=each(),
            r_squared=each(),
            variance_of_mean=each(),
            status=count,
            points=count,
            dof=count,
            steps=count,
            evaluations=count,
            active_bounds=each(p, dtype=np.int8),
            active_coefficients=each(m, dtype=np.int8) if self.boxed else None,
            frame=Frame(origin=each(), reach=each(), level=each()),
            evaluation=evaluation,
        )
        like: Any = np.empty  # Only the shapes matter.
        log = Log(
            moved=like(_LOG_LENGTH, bool),
            params=like((_LOG_LENGTH, p)),
            coefficients=like((_LOG_LENGTH, self.members, m)),
            value=like(_LOG_LENGTH),
            gradient=like((_LOG_LENGTH, p)),
        )
        outcome = Outcome(
            loop_status=like((), np.int32),
            estimates=estimates,
            log=log if self.traced else None,
            trial=like(p),
        )
        with jax.enable_x64(True), jax.disable_jit(False):
            state = jax.eval_shape(blank_state, jax.ShapeDtypeStruct((self.shared.size,), float))
        return Packing.of(outcome), Packing.of(state)

    def __call__(self, common: Array, row: Array, tiles: Tiles) -> Float[Array, "width"]:
        shared, problem, solver = self.set_up(common, row, tiles)

        def go_on(passes: Count, running: Flag) -> Flag:
            more = running & (passes < shared.passes)
            if tiles.count is not None:
                return more
            # A block pays for all its rows on each pass, so it leaves its last few for later.
            busy = lax.psum(running.astype(jnp.int32), BLOCK_AXIS)
            return more & (
                (_STRAGGLERS * busy > lax.axis_size(BLOCK_AXIS)) | (passes < shared.least_passes)
            )

        state = self.packings[1].unpack(row[self.header :])
        state, log = solver.run(state, problem.status, go_on, _LOG_LENGTH * self.traced)
        if log is not None:
            units = jax.tree.map(double, problem.objective.units)
            log = Log(
                moved=log.moved,
                params=double(log.params) * units.params[None],
                coefficients=double(log.coefficients) * units.y,
                value=double(log.value) * units.sse,
                gradient=double(log.gradient) * (units.sse / units.params)[None],
            )
        trial = jnp.clip(state.trial, solver.lower, solver.upper) * problem.objective.units.params
        estimates = _report(shared, problem, solver, state, judge=not self.for_sharing)
        if self.for_sharing:
            estimates = estimates._replace(evaluation=_last_evaluation(problem, state))
        outcome = Outcome(
            loop_status=state.status, estimates=estimates, log=log, trial=double(trial)
        )
        return pack((outcome, state))

    def set_up(self, common: Array, row: Array, tiles: Tiles) -> tuple[Shared, Problem, Solver]:
        """Unpack the arguments, and build the row's solver."""
        shared = self.shared.unpack(common)
        p = self.p
        start, lower, upper = (row[k * p : (k + 1) * p].astype(self.dtype) for k in range(3))
        box = None
        if self.boxed:
            members = () if self.members == 1 else (self.members,)
            bounds = row[3 * p : self.header].reshape(*members, 2, self.m)
            box = Box(lower=bounds[..., 0, :], upper=bounds[..., 1, :])
        problem = set_up(
            shared.model,
            tiles,
            start,
            stable=self.stable,
            loss=self.loss,
            f_scale=shared.f_scale,
            box=box,
        )
        unit = problem.objective.units.params
        solver = Solver(
            objective=problem.objective,
            rule=shared.rule,
            limits=shared.limits,
            start=start / unit,
            lower=lower / unit,
            upper=upper / unit,
            dof=problem.dof,
        )
        return shared, problem, solver


def _last_evaluation(problem: Problem, state: State) -> Evaluation:
    """Return the evaluation at the current point, in the caller's units."""
    evaluation = state.evaluation.times(jax.tree.map(double, problem.objective.units))
    undetermined = evaluation.linear.undetermined | ~is_meaningful(state.evaluation)
    linear = evaluation.linear._replace(undetermined=undetermined)
    return evaluation._replace(linear=linear)


def _report(
    shared: Shared, problem: Problem, solver: Solver, state: State, *, judge: bool
) -> Estimates:
    """Return each member's results in the caller's units. `judge` says whether it is degenerate."""
    objective = problem.objective
    evaluation = state.evaluation
    params = state.point.params
    errors = Errors.of(params, evaluation, objective.is_sharp)
    determined = errors.determines(evaluation.linear)
    if not judge:
        determined = jnp.ones_like(determined)
    if objective.stiffness is not None:  # An idle parameter is where it was put, without doubt.
        free = objective.stiffness == 0
        errors = errors._replace(covariance=jnp.where(jnp.outer(free, free), errors.covariance, 0))
    units = jax.tree.map(double, objective.units)
    of_sse = units.sse
    spread = double(evaluation.value) / double(problem.dof)
    variance = choose(shared.absolute_sigma, 1 / of_sse, spread)
    scale = jnp.concatenate([units.params, jnp.full(objective.route.m, units.y)])
    at_lower = params <= solver.lower
    at_upper = params >= solver.upper
    any_determined = objective.tiles.largest(determined)

    def member(place: Count, series: Series, linear: LinearPart, determined: Flag) -> Estimates:
        extent, moments, frame = series
        status = final_status(state.status, extent, determined)
        unit = errors.joint(linear)
        covariance = double(unit) * variance * small.outer(lax.mul, scale, scale)
        if not objective.traits.diagnosed_later:
            variances = small.diagonal(unit)[len(params) :]
            is_open = errors.left_open(evaluation, linear, variances) & ~determined
            is_open |= with_followers(_running(state, place), unit)
            covariance = jnp.where(is_open[:, None] | is_open[None], jnp.inf, covariance)
        sse = double(linear.sse) * of_sse
        points = double(extent.points)
        weight = (extent.max_weight / units.weight) ** 2
        deviance = choose(shared.absolute_sigma, sse, points * lax.log(sse / points))
        if isinstance(objective.loss, Poisson):
            deviance = double(evaluation.value) * of_sse
        fitted = was_fitted(status)
        has_params = fitted
        known = fitted
        if objective.traits.diagnosed_later:
            known &= determined | (status == Status.DEGENERATE.value)
        if objective.tiles.members > 1:
            # A member with too few points for coefficients of its own has the group's parameters.
            short = status == Status.TOO_SHORT.value
            short |= (status == Status.EMPTY.value) & objective.traits.shares_shape
            short &= was_fitted(state.status)
            common = jnp.arange(len(scale)) < len(params)
            has_params |= short
            known |= short & any_determined & jnp.outer(common, common)

        def if_fitted(values: Array) -> Array:
            return choose(fitted, values, jnp.nan)

        about_mean = moments.spread * weight * (moments.scale / units.y) ** 2
        return cast("Any", Estimates)(
            coefficients=if_fitted(double(linear.coefficients) * units.y),
            sse=if_fitted(sse),
            objective=if_fitted(double(evaluation.value) * of_sse),
            rounding=if_fitted(double(evaluation.rounding) * of_sse),
            deviance=if_fitted(deviance),
            r_squared=if_fitted(1 - double(linear.sse) / about_mean),
            variance_of_mean=if_fitted(variance * units.y**2 / (moments.total_weight * weight)),
            status=status,
            points=extent.points,
            dof=jnp.maximum(problem.dof, 0),
            steps=state.history.steps,
            evaluations=state.evaluations,
            active_bounds=at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8),
            params=choose(has_params, double(params) * units.params, jnp.nan),
            covariance=choose(known, covariance, jnp.nan),
            active_coefficients=None if linear.sides is None else linear.sides.astype(jnp.int8),
            frame=frame,
        )

    return objective.tiles.each(member, objective.series, evaluation.linear, determined)


def _running(state: State, member: Count) -> Bool[Array, "p+m"]:
    """Mark the estimates of a member that have run away."""
    assert state.watch is not None
    running = state.watch.running & (state.status == Status.RUNAWAY.value)
    p = len(state.point.params)
    m = state.evaluation.linear.coefficients.shape[-1]
    return jnp.concatenate([running[:p], lax.dynamic_slice_in_dim(running, p + member * m, m)])


def double(x: Array) -> Array:
    """Widen to float64, in which the caller's units cannot overflow."""
    return lax.convert_element_type(x, jnp.float64)
