"""The objective as a step rule sees it: in the rule's units, and cut off at the bounds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Key

from jaxfit.solver.evaluation import Evaluation, Request, Surface
from jaxfit.solver.rule import Point, Proposal, StepRule, calls_of
from jaxfit.solver.sse_calls import SSE, serve
from jaxfit.solver.types import (
    STATIC,
    Count,
    Flag,
    ParamMatrix,
    Params,
    Scalar,
    cast_like,
    epsilon,
    select,
)

# Two points count as the same within this many rounding errors, which a change of units can make.
_ROUNDINGS = 4
# The points that a rule is shown in one iteration. Each gets a random key of its own.
_INIT, _PROPOSE, _REVIEW, _TRIAL = range(4)


class Evaluated(NamedTuple):
    """A point, and the objective there."""

    params: Params
    evaluation: Evaluation


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RuleView:
    """Calls the `rule`, and converts points and steps between the solver's units and the rule's."""

    rule: StepRule
    objective: Surface
    lower: Params
    upper: Params
    key: Key[Array, ""] | None
    """The key of this series and iteration, if the rule draws random numbers."""

    def init(self, point: Point) -> Any:
        """Return the rule's state at the start."""
        return self.rule.init(self._shown(point, _INIT))

    def propose(
        self, state: Any, point: Point, evaluation: Evaluation, is_wanted: Flag
    ) -> tuple[Proposal, "Ledger"]:
        """Ask for a step. A rule that calls `sse` is only asked if the step `is_wanted`."""
        length, _ = self.scales()
        here = Evaluated(point.params, evaluation)
        ledger = Ledger(view=self, spent=jnp.int32(0), current=here, last=here, lowest=here)

        def proposed() -> Proposal:
            step, after = self.rule.propose(state, self._shown(point, _PROPOSE), SSE)
            step = jnp.asarray(step / length, point.params.dtype)
            return Proposal(step, cast_like(after, state))

        if not calls_of(self.rule):
            return proposed(), ledger
        stay = Proposal(jnp.zeros_like(point.params), state)
        return lax.cond(is_wanted, lambda: serve(proposed, ledger), lambda: (stay, ledger))

    def review(self, state: Any, point: Point, trial: Point) -> tuple[Flag | bool, Any]:
        """Ask whether to move to the trial."""
        return self.rule.review(state, self._shown(point, _REVIEW), self._shown(trial, _TRIAL))

    def has(self, attribute: str) -> bool:
        """Whether the rule sets an optional attribute, such as `needs_hessian`."""
        return bool(getattr(self.rule, attribute, False))

    def pinned(self, params: Params, gradient: Params) -> Bool[Array, "p"]:
        """Find the parameters that are on a bound and would go further."""
        at_lower = params <= self.lower
        at_upper = params >= self.upper
        return (at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0))

    def cost(self, evaluations: Flag | int) -> Count:
        """Return the evaluations to charge for a rule's request. A linearised model makes none."""
        return jnp.asarray(evaluations, jnp.int32) * (not self.objective.traits.linearised)

    def scales(self) -> tuple[Params | float, Scalar | float]:
        """Return what the parameters and the SSE are multiplied by for the rule."""
        if self.has("unit_free"):
            return 1.0, 1.0
        return self.objective.scales.params, self.objective.scales.sse

    def _shown(self, point: Point, use: int) -> Point:
        """Convert a point to the rule's units, and give it the key for this `use`."""
        length, height = self.scales()
        area = jnp.outer(jnp.asarray(length), jnp.asarray(length))
        return Point(
            params=point.params * length,
            sse=point.sse * height,
            gradient=point.gradient * (height / length),
            curvature=point.curvature * (height / area),
            resolution=point.resolution * height,
            key=None if self.key is None else jax.random.fold_in(self.key, use),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Ledger:
    """Serves a rule's calls of `sse` during one proposal, and counts what they cost.

    The SSE with its first derivatives is one evaluation, and so is each direction of a second
    derivative. The three points that a rule is likely to come back to are never evaluated again.
    """

    view: RuleView = dataclasses.field(metadata=STATIC)
    spent: Count
    current: Evaluated
    last: Evaluated
    lowest: Evaluated

    def recall(self, params: Params, slack: Params | float = 0.0) -> tuple[Flag, Evaluated]:
        """Return whether a point within `slack` of these parameters is known, and that point."""
        slack += _ROUNDINGS * epsilon(params) * jnp.abs(params)
        is_known, known = jnp.array(False), self.current
        for one in (self.current, self.lowest, self.last):
            is_same = jnp.all(jnp.abs(one.params - params) <= slack)
            is_known, known = is_known | is_same, select(is_same, one, known)
        return is_known, known

    def evaluate(self, params: Params) -> tuple["Ledger", Scalar, Params]:
        length, height = self.view.scales()
        after = self._at(params / length)
        params, evaluation = after.last
        gradient = jnp.where(self.view.pinned(params, evaluation.gradient), 0, evaluation.gradient)
        return after, evaluation.value * height, gradient * (height / length)

    def hessian(self, params: Params) -> tuple["Ledger", ParamMatrix]:
        view = self.view
        length, height = view.scales()
        after = self._at(params / length)
        params, evaluation = after.last
        hessian = view.objective.hessian(params, evaluation.linear)
        hessian = decouple(hessian, view.pinned(params, evaluation.gradient))
        area = jnp.outer(jnp.asarray(length), jnp.asarray(length))
        return after._charged(len(params)), hessian * (height / area)

    def bend(self, direction: Params) -> tuple["Ledger", Params]:
        length, height = self.view.scales()
        params, evaluation = self.current
        bend = self.view.objective.bend(params, evaluation.linear, direction / length)
        return self._charged(1), bend * (height / length)

    def _at(self, params: Params) -> "Ledger":
        """Make the nearest point within the bounds the `last`, and evaluate it if it is new."""
        view = self.view
        params = jnp.clip(params.astype(view.lower.dtype), view.lower, view.upper)
        is_known, known = self.recall(params)

        def evaluated() -> Evaluated:
            request = Request(params=params, guess=self.current.evaluation.linear.coefficients)
            return cast_like(Evaluated(params, view.objective.evaluate(request)), known)

        last = lax.cond(is_known, lambda: known, evaluated)
        # A line search may end on the lowest of its points, even if that is above the current one.
        is_first = jnp.all(self.lowest.params == self.current.params)
        is_lower = is_first | (last.evaluation.value < self.lowest.evaluation.value)
        lowest = select(is_lower & ~jnp.isnan(last.evaluation.value), last, self.lowest)
        return dataclasses.replace(self._charged(~is_known), last=last, lowest=lowest)

    def _charged(self, evaluations: Flag | int) -> "Ledger":
        return dataclasses.replace(self, spent=self.spent + self.view.cost(evaluations))


def decouple(curvature: Float[Array, "p p"], pinned: Bool[Array, "p"]) -> Float[Array, "p p"]:
    """Zero the curvature between pinned parameters and the rest, so that they stay pinned."""
    cut = (pinned[:, None] | pinned[None, :]) & ~jnp.eye(len(pinned), dtype=bool)
    return jnp.where(cut, 0, curvature)
