"""The solver loop that serves every model and every step rule.

Each iteration evaluates one trial, lets the rule review it, tests for the end, and asks for the
next trial. The start and a rejected trial are ordinary iterations, so the objective is compiled
once and no series in a batch waits on another's inner search.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Key

from jaxfit.solver import kinks, small, stopping
from jaxfit.solver.active_set import Box
from jaxfit.solver.evaluation import LOSABLE_DIGITS, Evaluation, Request, Surface
from jaxfit.solver.rule import Point, StepRule, as_key, calls_of, seed_of
from jaxfit.solver.rule_view import RuleView, decouple
from jaxfit.solver.runaway import Watch, left_to_go
from jaxfit.solver.series import first_status
from jaxfit.solver.state import Searched, State
from jaxfit.solver.status import ILL_CONDITIONED, RUNNING, Status
from jaxfit.solver.types import Count, Flag, Params, Scalar, cast_like, choose, epsilon, select

# A sum of squares is good to about this many rounding errors of what was added up.
_VALUE_ERRORS = 16
# A probe looks inside a bound by eps to this power of the parameter's size, which is the usual step
# of a forward difference.
_PROBE_EXPONENT = 0.5
_NOT_PROBED, _PROBING, _PROBED = range(3)
# The watch for runaways skips the first evaluations, in which the variances of any fit change much.
_UNWATCHED_EVALUATIONS = 5
# Under a loss, the coefficients need not settle fully at each trial. They may leave `_FIRST_SLACK`
# of the loss to gain at the start, and later `_SLACK` of the decrease that the step promises.
_FIRST_SLACK = 1e-3
_SLACK = 0.1
# No rule is given up before it has rejected so many trials in a row, which halve a step to 1e-18.
_LEAST_REJECTIONS = 60


class _Distance(NamedTuple):
    """How far the current point is from a minimum, by the Gauss-Newton model."""

    gap: Scalar
    """The decrease of the objective that the Gauss-Newton model predicts."""
    inverse: small.Inverse
    """The inverse of the curvature."""
    kink: kinks.Kink | None


def key_for(rule: StepRule, series: Count | None, state: State) -> Key[Array, ""] | None:
    """Return the random key of a series' present iteration, if the rule draws random numbers."""
    if (seed := seed_of(rule)) is None or series is None or state.iterations is None:
        return None
    return jax.random.fold_in(jax.random.fold_in(as_key(seed), series), state.iterations)


@dataclasses.dataclass(frozen=True)
class Solver:
    """An objective, a rule, and where to stop. Parameters are scaled by `Scales`."""

    objective: Surface
    rule: StepRule
    limits: stopping.Limits
    lower: Params
    upper: Params
    dof: Count
    key: Key[Array, ""] | None = None
    """From `key_for`, if the rule draws random numbers."""

    @property
    def _view(self) -> RuleView:
        return RuleView(
            rule=self.rule,
            objective=self.objective,
            lower=self.lower,
            upper=self.upper,
            key=self.key,
        )

    def request(self, state: State) -> Request:
        """Ask for the objective at the trial."""
        first = state.evaluations == 0
        params = state.trial
        linear = state.evaluation.linear
        if not (len(params) and self._view.has("_moves_coefficients")):
            return Request(params=params, guess=linear.coefficients)
        step = params - state.point.params
        promise = jnp.abs(jnp.sum(state.point.gradient * step)) / state.point.sse
        slack = jnp.where(first, _FIRST_SLACK, jnp.fmin(_SLACK * promise, _FIRST_SLACK))
        is_last = state.history.steps + ~first >= self.limits.max_steps
        steps = jnp.broadcast_to(step, linear.compensation.shape)
        return Request(
            params=params,
            guess=linear.coefficients,
            drift=-jnp.sum(linear.compensation * steps, axis=-1),
            afresh=first,
            slack=jnp.where(is_last, 0, slack),
        )

    def receive(self, state: State, evaluation: Evaluation, is_kept: Flag | bool = True) -> State:
        """Take one iteration, given the objective at the trial.

        If the new state will be discarded, as `is_kept` says, the rule's line search is skipped.
        """
        params = state.trial
        trial = self._point(params, evaluation)
        total = trial.sse + jnp.sum(params + trial.gradient) + jnp.sum(trial.curvature)
        trial = trial._replace(sse=jnp.where(jnp.isfinite(total), trial.sse, jnp.inf))
        reviewed, moved, failure = self._review(state, trial, evaluation)
        distance = self._distance(state, reviewed, trial, moved)
        judged = self._judge(reviewed, distance, failure)
        judged = self._watch(judged, distance)
        return self._with_next_trial(judged, distance, is_kept)

    def _review(
        self, state: State, trial: Point, evaluation: Evaluation
    ) -> tuple[State, Flag, Count]:
        """Move to the trial if the rule accepts it.

        Return the state, whether it moved, and any failure.
        """
        first = state.evaluations == 0
        finite = trial.sse < jnp.inf
        accept, reviewed = self._view.review(state.rule, state.point, trial)
        evaluations = state.evaluations + self._cost_of_trial(state)
        if calls_of(self.rule) or self._view.has("needs_hessian"):
            # Such a trial costs several evaluations. If they pass the limit, it is not taken.
            is_paid_for = first | (evaluations <= self.limits.max_evaluations)
            accept &= is_paid_for
            evaluations = jnp.where(is_paid_for, evaluations, self.limits.max_evaluations)
        afresh = first
        # A probe is not the rule's step, so the rule's verdict is overridden.
        if state.probe is not None:
            probing = state.probe == _PROBING
            accept = jnp.where(
                probing, trial.sse < state.point.sse - state.point.resolution, accept
            )
            afresh |= probing & accept
            probe = jnp.where(probing, _PROBED, state.probe)
            state = state._replace(probe=jnp.where(accept, _NOT_PROBED, probe))
        moved = first | (accept & finite)
        inexact = self.objective.traits.inexact
        history = stopping.record(
            state.history, state.point, trial, moved, self.limits, inexact=inexact
        )
        failure = first_status(
            (first & ~finite & self.objective.stable, Status.BAD_START),
            (first & ~finite, ILL_CONDITIONED),
            (accept & ~finite, Status.DIVERGED),
            otherwise=RUNNING,
        )
        state = state._replace(
            point=select(moved, trial, state.point),
            evaluation=select(moved, evaluation, state.evaluation),
            rule=select(afresh, self._view.init(trial), cast_like(reviewed, state.rule)),
            evaluations=evaluations,
            iterations=None if state.iterations is None else state.iterations + 1,
            history=select(first, stopping.begin_history(trial, evaluation), history),
        )
        return state, moved, failure

    def _cost_of_trial(self, state: State) -> Count:
        """Count the evaluations that were made to choose the trial, and those at the trial."""
        is_new = True if state.searched is None else ~state.searched.is_known
        for_hessian = len(state.trial) * self._view.has("needs_hessian")
        return state.spent + is_new + self._view.cost(for_hessian)

    def _distance(self, before: State, state: State, trial: Point, moved: Flag) -> _Distance:
        """Predict what is left to gain: `g' inv(H) g / 2`, unless a kink is in the way."""
        point = state.point
        evaluation = state.evaluation
        curvature = decouple(
            evaluation.curvature, self._view.pinned(point.params, evaluation.gradient)
        )
        inverse = stopping.curvature_inverse(evaluation, curvature, self.objective.is_sharp)
        if not self.objective.traits.has_kinks:
            gap = small.quadratic(inverse.matrix, point.gradient) / 2
            return _Distance(gap=gap, inverse=inverse, kink=None)
        # On a kink, `point.gradient` is a mixture for that point only. Compare with the true
        # gradient of the point that was left.
        unmixed = jnp.where(before.point.gradient == 0, 0, before.evaluation.gradient)
        left = before.point._replace(gradient=unmixed)
        other = select(moved & (before.evaluations > 0), left, trial)
        kink = kinks.between(point, other, inverse.matrix, evaluation.sensitivity)
        # Across a kink the SSE changes to first order, so the tolerance is not squared there.
        gap = small.quadratic(inverse.matrix, kink.gradient) / 2
        gap = jnp.where(kink.found, (gap + kink.depth) ** 2 / point.sse, gap)
        return _Distance(gap=gap, inverse=inverse, kink=kink)

    def _judge(self, state: State, distance: _Distance, failure: Count) -> State:
        """Decide whether the fit has ended."""
        point = state.point
        evaluation = state.evaluation
        scales = self.objective.scales
        if distance.kink is not None:
            point = point._replace(gradient=distance.kink.gradient)
        status, history = stopping.judge(
            state.history,
            point,
            distance.gap + evaluation.unsettled,
            evaluation,
            point.gradient * (scales.sse / scales.params),
            state.evaluations,
            self.limits,
            is_stuck=self._is_stuck(state),
            inexact=self.objective.traits.inexact,
        )
        # The Gram solver loses as many digits as these two inflations have. Hand the series to the
        # stable solver while some digits remain.
        variances = small.diagonal(distance.inverse.matrix)
        inflation = jnp.max(variances * evaluation.sensitivity, initial=1)
        has_digits_left = inflation * evaluation.inflation < epsilon(point.sse) ** -LOSABLE_DIGITS
        # A parameter that has no effect at all, as with an amplitude of zero, loses nothing.
        keeps_every_direction = jnp.all((variances > 0) | (evaluation.sensitivity == 0))
        is_reliable = self.objective.stable | (has_digits_left & keeps_every_direction)
        status = jnp.where(is_reliable, status, ILL_CONDITIONED)
        status = first_status((failure != RUNNING, failure), otherwise=status)
        return state._replace(point=point, history=history, status=status)

    def _is_stuck(self, state: State) -> Flag:
        """Whether to give up on a rule that rejects one trial after another.

        jaxfit's own rules shorten their step after each rejection, and so are stuck once the step
        is lost in rounding. Any other rule may reject `max_steps` trials in a row.
        """
        rejections = state.history.rejections
        has_run_out = rejections >= self.limits.max_steps
        if self._view.has("_shortens_rejected_steps"):
            params = state.point.params
            rounding = epsilon(params) * jnp.maximum(jnp.abs(params), 1)
            has_run_out |= ~jnp.any(jnp.abs(state.trial - params) > rounding)
        return has_run_out & (rejections >= _LEAST_REJECTIONS)

    def _watch(self, state: State, distance: _Distance) -> State:
        """End a fit that runs away. A blank watch has an SSE of zero, so it begins at once."""
        if state.watch is None:
            return state
        evaluation = state.evaluation
        now = Watch.at(state.point.params, evaluation, distance.inverse.matrix, state.history.steps)
        watch = state.watch.updated(now, self.dof, state.point.resolution)
        free = jnp.full_like(evaluation.linear.coefficients, jnp.inf)
        box = self.objective.box or Box(lower=-free, upper=free)
        lower = jnp.concatenate([self.lower, box.lower.ravel()])
        upper = jnp.concatenate([self.upper, box.upper.ravel()])
        # A converged fit is no runaway, however flat its minimum, unless rounding has hidden the
        # slope.
        hidden = jnp.any(watch.running & (now.variances == 0))
        undecided = (state.status == RUNNING) | (state.status == Status.STALLED.value)
        undecided |= hidden & (state.status == Status.CONVERGED.value)
        to_go = left_to_go(state.point.gradient, distance.inverse.matrix, evaluation.linear)
        ran = undecided & watch.escapes(now, lower, upper, to_go)
        watched = state.evaluations > _UNWATCHED_EVALUATIONS
        return state._replace(
            watch=select(watched, watch, state.watch),
            status=choose(watched & ran, np.int32(Status.RUNAWAY), state.status),
        )

    def _with_next_trial(self, state: State, distance: _Distance, is_kept: Flag | bool) -> State:
        """Ask the rule where to go next."""
        is_wanted = (state.status == RUNNING) & is_kept
        proposal, ledger = self._view.propose(state.rule, state.point, state.evaluation, is_wanted)
        step = proposal.step
        # A rule's own step would leave the kink's seam, and go uphill.
        if distance.kink is not None:
            along_seam = distance.kink.step(distance.inverse.matrix, state.history.rejections)
            step = jnp.where(distance.kink.found, along_seam, step)
        if self._view.has("stays_near"):
            step = self._shortened(step, state.evaluation)
        if state.probe is not None:
            state, step = self._probed(state, step)
        trial = jnp.clip(state.point.params + step, self.lower, self.upper)
        # Converting from the rule's units rounds the points of its line search.
        if state.searched is not None:
            is_known, known = ledger.recall(trial, slack=jnp.sqrt(epsilon(step)) * jnp.abs(step))
            trial = jnp.where(is_known, known.params, trial)
            state = state._replace(searched=Searched(is_known, known.evaluation))
        return state._replace(rule=proposal.state, trial=trial, spent=ledger.spent)

    def _probed(self, state: State, step: Params) -> tuple[State, Params]:
        """Try a point just inside a bound before ending on that bound.

        An infinite derivative there is taken as zero, and so can hide a slope.
        """
        assert state.probe is not None
        params = state.point.params
        inward = (params <= self.lower) * 1 - (params >= self.upper)
        on_a_bound = (state.status == Status.CONVERGED.value) & jnp.any(inward != 0)
        probing = on_a_bound & (state.probe == _NOT_PROBED)
        size = epsilon(params) ** _PROBE_EXPONENT * jnp.maximum(jnp.abs(params), 1)
        state = state._replace(
            probe=jnp.where(probing, _PROBING, state.probe),
            status=jnp.where(probing, RUNNING, state.status),
        )
        return state, jnp.where(probing, inward * size, step)

    def _shortened(self, step: Params, evaluation: Evaluation) -> Params:
        """Keep a step from changing any term by more than its own size.

        Far from a minimum a term's coefficient is small, and so is the Gauss-Newton curvature.
        The step is then far longer than the stretch over which the columns stay alike.
        """
        linked = jnp.asarray(self.objective.linked, step.dtype)
        change = small.times(linked, step * small.times(evaluation.curvature * linked, step))
        allowed = 2 * evaluation.term_sizes
        excess = jnp.where((change > allowed) & (allowed > 0), change / allowed, 1)
        return step * lax.rsqrt(excess)

    def _point(self, params: Params, evaluation: Evaluation) -> Point:
        curvature = evaluation.curvature
        if self._view.has("needs_hessian"):
            curvature = self.objective.hessian(params, evaluation.linear)
        pinned = self._view.pinned(params, evaluation.gradient)
        value = evaluation.value
        rounding = evaluation.rounding
        # With an error e in the residuals r, the sum of squares is off by up to 2 |r| |e| + |e|^2.
        resolution = _VALUE_ERRORS * epsilon(value) * (value + evaluation.cancelled)
        resolution += 2 * jnp.sqrt(value * rounding)
        gradient = jnp.where(pinned, 0, evaluation.gradient)
        return Point(
            params=params,
            sse=value,
            gradient=gradient,
            curvature=decouple(curvature, pinned),
            resolution=resolution + rounding,
        )
