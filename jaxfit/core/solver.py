"""The solver loop that serves every model and every step rule.

Each pass evaluates one trial, lets the rule review it, tests for the end, and asks for the next
trial. The start and a rejected trial are ordinary passes, so the objective is compiled once and
no series in a batch waits on another's inner search.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfit.core import kinks, small, stopping
from jaxfit.core.active_set import Box
from jaxfit.core.evaluation import LOSABLE_DIGITS, Evaluation, Request, Surface
from jaxfit.core.rule import Point, StepRule
from jaxfit.core.rule_view import RuleView, decouple
from jaxfit.core.runaway import Watch, left_to_go
from jaxfit.core.series import first_status
from jaxfit.core.state import Log, State
from jaxfit.core.status import ILL_CONDITIONED, RUNNING, Status
from jaxfit.core.survey import Survey
from jaxfit.core.tiles import with_entry
from jaxfit.core.types import Count, Flag, Params, Scalar, Tree, cast_like, epsilon

# A sum of squares is good to about this many rounding errors of what was added up.
_VALUE_ERRORS = 16
# How far inside a bound to look, as eps to this power of the parameter's size.
_PROBE_EXPONENT = 0.5
_NOT_PROBED, _PROBING, _PROBED = range(3)
# Most fits are over by then, and so do not pay for the watch for runaways.
_UNWATCHED_EVALUATIONS = 5
# What the coefficients under a loss may leave to gain: a share of the loss at the start, and then a
# share of what each step's slope promises.
_FIRST_SLACK = 1e-3
_SLACK = 0.1


class _Distance(NamedTuple):
    """How far the current point is from a minimum, by the Gauss-Newton model."""

    gap: Scalar
    """The decrease that the model predicts."""
    inverse: small.Inverse
    """Of the curvature."""
    kink: kinks.Kink | None


@dataclasses.dataclass(frozen=True)
class Solver:
    """An objective, a rule, and where to start and stop. Parameters are in `Units`."""

    objective: Surface
    rule: StepRule
    limits: stopping.Limits
    start: Params
    lower: Params
    upper: Params
    dof: Count

    @classmethod
    def of(
        cls, objective: Surface, survey: Survey, rule: StepRule, limits: stopping.Limits
    ) -> "Solver":
        """Begin where the survey says."""
        return cls(
            objective=objective,
            rule=rule,
            limits=limits,
            start=survey.start.params,
            lower=survey.start.lower,
            upper=survey.start.upper,
            dof=survey.dof,
        )

    @property
    def _view(self) -> RuleView:
        return RuleView(
            rule=self.rule, objective=self.objective, lower=self.lower, upper=self.upper
        )

    def run(
        self, state: State, status: Count, go_on: Callable[[Count, Flag], Flag], log_length: int = 0
    ) -> tuple[State, Log | None]:
        """Take passes while `go_on(passes taken, still running)`.

        A fresh state first takes on the given `status`.
        """
        state = state._replace(status=jnp.where(state.evaluations == 0, status, state.status))
        entry = Log.entry(state, jnp.array(False)) if log_length else None
        log = jax.tree.map(lambda leaf: jnp.zeros((log_length, *leaf.shape), leaf.dtype), entry)

        def unfinished(carry: tuple[Count, State, Log | None]) -> Flag:
            return go_on(carry[0], carry[1].status == RUNNING)

        def one_pass(carry: tuple[Count, State, Log | None]) -> tuple[Count, State, Log | None]:
            done, state, log = carry
            state, moved = self.advance(state)
            if log is not None:
                log = jax.tree.map(
                    lambda rows, new: with_entry(rows, done, new), log, Log.entry(state, moved)
                )
            return done + 1, state, log

        return lax.while_loop(unfinished, one_pass, (jnp.int32(0), state, log))[1:]

    def advance(self, state: State) -> tuple[State, Flag]:
        """Take one pass. Return the new state, and whether it has moved to the trial."""
        request = self.request(state)
        return self.receive(state, request.params, self.objective.evaluate(request))

    def request(self, state: State) -> Request:
        """Ask for the objective at the trial, or on the first pass at the start."""
        first = state.evaluations == 0
        params = jnp.clip(jnp.where(first, self.start, state.trial), self.lower, self.upper)
        linear = state.evaluation.linear
        if not (len(params) and getattr(self.rule, "_moves_coefficients", False)):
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

    def receive(self, state: State, params: Params, evaluation: Evaluation) -> tuple[State, Flag]:
        """Finish a pass, given the objective where it was requested."""
        trial = self._point(params, evaluation)
        total = trial.sse + jnp.sum(params + trial.gradient) + jnp.sum(trial.curvature)
        trial = trial._replace(sse=jnp.where(jnp.isfinite(total), trial.sse, jnp.inf))
        reviewed, moved, failure = self._review(state, trial, evaluation)
        distance = self._distance(state, reviewed, trial, moved)
        judged = self._judge(reviewed, distance, failure)
        judged = self._watch(judged, distance)
        return self._with_next_trial(judged, distance), moved

    def _review(
        self, state: State, trial: Point, evaluation: Evaluation
    ) -> tuple[State, Flag, Count]:
        """Move to the trial if the rule accepts it. Say if it did, and how that failed."""
        first = state.evaluations == 0
        finite = trial.sse < jnp.inf
        accept, reviewed = self._view.review(state.rule, state.point, trial)
        afresh = first
        if state.probe is not None:  # A probe is no step of the rule's, so it is not asked.
            probing = state.probe == _PROBING
            accept = jnp.where(
                probing, trial.sse < state.point.sse - state.point.resolution, accept
            )
            afresh |= probing & accept
            probe = jnp.where(probing, _PROBED, state.probe)
            state = state._replace(probe=jnp.where(accept, _NOT_PROBED, probe))
        moved = first | (accept & finite)
        history = stopping.record(state.history, state.point, trial, moved, self.limits)
        failure = first_status(
            (first & ~finite & self.objective.stable, Status.BAD_START),
            (first & ~finite, ILL_CONDITIONED),
            (accept & ~finite, Status.DIVERGED),
            otherwise=RUNNING,
        )
        state = state._replace(
            point=_select(moved, trial, state.point, like=trial),
            evaluation=_select(moved, evaluation, state.evaluation, like=evaluation),
            rule=_select(afresh, self._view.init(trial), reviewed, like=state.rule),
            evaluations=state.evaluations + state.search_evaluations + 1,
            history=_select(first, stopping.begin_history(trial), history, like=history),
        )
        return state, moved, failure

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
        # A gradient that was mixed holds only where it was, so the point left has its own.
        unmixed = jnp.where(before.point.gradient == 0, 0, before.evaluation.gradient)
        left = before.point._replace(gradient=unmixed)
        other = _select(moved & (before.evaluations > 0), left, trial, like=trial)
        kink = kinks.between(point, other, inverse.matrix, evaluation.sensitivity)
        # Across a kink the SSE changes to first order, so the tolerance is not squared there.
        gap = small.quadratic(inverse.matrix, kink.gradient) / 2
        gap = jnp.where(kink.found, (gap + kink.depth) ** 2 / point.sse, gap)
        return _Distance(gap=gap, inverse=inverse, kink=kink)

    def _judge(self, state: State, distance: _Distance, failure: Count) -> State:
        """Decide whether the fit has ended."""
        point = state.point
        evaluation = state.evaluation
        units = self.objective.units
        if distance.kink is not None:
            point = point._replace(gradient=distance.kink.gradient)
        status, history = stopping.judge(
            state.history,
            point,
            distance.gap + evaluation.unsettled,
            evaluation.rounding,
            point.gradient * (units.sse / units.params),
            state.evaluations,
            self.limits,
            inexact=self.objective.traits.inexact,
        )
        # The Gram route loses as many digits as these two factors have; stop while some remain.
        variances = small.diagonal(distance.inverse.matrix)
        inflation = jnp.max(variances * evaluation.sensitivity, initial=1)
        sound = inflation * evaluation.inflation < epsilon(point.sse) ** -LOSABLE_DIGITS
        # A parameter that has no effect at all, as with an amplitude of zero, loses nothing.
        kept = jnp.all((variances > 0) | (evaluation.sensitivity == 0))
        status = jnp.where((sound & kept) | self.objective.stable, status, ILL_CONDITIONED)
        status = first_status((failure != RUNNING, failure), otherwise=status)
        return state._replace(point=point, history=history, status=status)

    def _watch(self, state: State, distance: _Distance) -> State:
        """End a fit that runs away. A blank watch has an SSE of zero, so it begins at once."""
        if state.watch is None:
            return state
        watch, status = lax.cond(
            state.evaluations > _UNWATCHED_EVALUATIONS,
            lambda: self._watched(state, distance),
            lambda: (state.watch, state.status),
        )
        return state._replace(watch=watch, status=status)

    def _watched(self, state: State, distance: _Distance) -> tuple[Watch, Count]:
        assert state.watch is not None
        evaluation = state.evaluation
        now = Watch.at(state.point.params, evaluation, distance.inverse.matrix, state.history.steps)
        watch = state.watch.updated(now, self.dof, state.point.resolution)
        free = jnp.full_like(evaluation.linear.coefficients, jnp.inf)
        box = self.objective.box or Box(lower=-free, upper=free)
        lower = jnp.concatenate([self.lower, box.lower.ravel()])
        upper = jnp.concatenate([self.upper, box.upper.ravel()])
        # A fit that has converged has a minimum, however flat, unless rounding has hidden a way on.
        hidden = jnp.any(watch.running & (now.variances == 0))
        undecided = (state.status == RUNNING) | (state.status == Status.STALLED.value)
        undecided |= hidden & (state.status == Status.CONVERGED.value)
        to_go = left_to_go(state.point.gradient, distance.inverse.matrix, evaluation.linear)
        ran = undecided & watch.escapes(now, lower, upper, to_go)
        return watch, jnp.where(ran, Status.RUNAWAY.value, state.status)

    def _with_next_trial(self, state: State, distance: _Distance) -> State:
        """Ask the rule where to go next."""
        proposal = self._view.propose(state.rule, state.point, state.evaluation.linear)
        step = proposal.step
        if distance.kink is not None:  # A rule's own step would leave the seam, and not descend.
            along_seam = distance.kink.step(distance.inverse.matrix, state.history.rejections)
            step = jnp.where(distance.kink.found, along_seam, step)
        shortened = functools.partial(self._shortened, step, state.evaluation)
        step = self._view.if_set("stays_near", shortened, otherwise=step)
        if state.probe is not None:
            state, step = self._probed(state, step)
        return state._replace(
            rule=cast_like(proposal.state, like=state.rule),
            trial=state.point.params + step,
            search_evaluations=jnp.asarray(proposal.evaluations, jnp.int32),
        )

    def _probed(self, state: State, step: Params) -> tuple[State, Params]:
        """Look just inside a bound before ending on it, as an infinite slope counts as zero."""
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
        hessian = functools.partial(self.objective.hessian, params, evaluation.linear)
        curvature = self._view.if_set("needs_hessian", hessian, otherwise=evaluation.curvature)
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


def _select(condition: Flag, yes: Tree, no: Tree, like: Tree) -> Tree:
    return jax.tree.map(
        lambda a, b: jnp.where(condition, a, b), cast_like(yes, like), cast_like(no, like)
    )
