"""The objective as a step rule sees it: in the rule's units, and cut off at the bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.solver import small
from jaxfit.solver.evaluation import Evaluation, LinearPart, Request, Surface
from jaxfit.solver.rule import Point, Proposal, Sse, StepRule
from jaxfit.solver.types import Flag, Params, Scalar


@dataclasses.dataclass(frozen=True, kw_only=True)
class RuleView:
    """Has the methods of the `rule`, for points and steps that are scaled by `Scales`."""

    rule: StepRule
    objective: Surface
    lower: Params
    upper: Params

    def init(self, point: Point) -> Any:
        """Return the rule's state at the start."""
        return self.rule.init(self._shown(point))

    def propose(self, state: Any, point: Point, linear: LinearPart) -> Proposal:
        """Ask for a step from a point with this `linear` part."""
        length, _ = self._scales()
        proposal = Proposal(*self.rule.propose(state, self._shown(point), self._sse(point, linear)))
        return proposal._replace(step=jnp.asarray(proposal.step / length, point.params.dtype))

    def review(self, state: Any, point: Point, trial: Point) -> tuple[Flag | bool, Any]:
        """Ask whether to move to the trial."""
        return self.rule.review(state, self._shown(point), self._shown(trial))

    def if_set(self, attribute: str, then: Callable[[], Array], otherwise: Array) -> Array:
        """Go by an attribute of the rule, which is data for a rule that is one of several."""
        flag = getattr(self.rule, attribute, False)
        if isinstance(flag, jax.core.Tracer):
            return lax.cond(flag, then, lambda: otherwise)
        return then() if flag else otherwise

    def pinned(self, params: Params, gradient: Params) -> Bool[Array, "p"]:
        """Find the parameters that are on a bound and would go further."""
        at_lower = params <= self.lower
        at_upper = params >= self.upper
        return (at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0))

    def _scales(self) -> tuple[Params | float, Scalar | float]:
        """Return what the parameters and the SSE are multiplied by for the rule."""
        if getattr(self.rule, "unit_free", False):
            return 1.0, 1.0
        return self.objective.scales.params, self.objective.scales.sse

    def _shown(self, point: Point) -> Point:
        length, height = self._scales()
        area = jnp.outer(jnp.asarray(length), jnp.asarray(length))
        return Point(
            params=point.params * length,
            sse=point.sse * height,
            gradient=point.gradient * (height / length),
            curvature=point.curvature * (height / area),
            resolution=point.resolution * height,
        )

    def _sse(self, point: Point, linear: LinearPart) -> Sse:
        """Give the SSE the solver's own derivatives, so a line search costs plain evaluations."""
        length, height = self._scales()
        slope = height / length

        def at(params: Params) -> tuple[Params, Evaluation, Bool[Array, "p"]]:
            inside = jnp.clip(params / length, self.lower, self.upper)
            evaluation = self.objective.evaluate(Request(params=inside, guess=linear.coefficients))
            return inside, evaluation, self.pinned(inside, evaluation.gradient)

        @jax.custom_jvp
        def with_gradient(params: Params) -> tuple[Scalar, Params]:
            _, evaluation, pinned = at(params)
            return evaluation.value * height, jnp.where(pinned, 0, evaluation.gradient) * slope

        @with_gradient.defjvp
        def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[tuple, tuple]:
            inside, evaluation, pinned = at(*primals)
            value, gradient = with_gradient(*primals)
            hessian = decouple(self.objective.hessian(inside, evaluation.linear), pinned)
            turn = small.times(hessian, tangents[0] / length) * slope
            return (value, gradient), (jnp.sum(gradient * tangents[0]), turn)

        @jax.custom_jvp
        def value_at(params: Params) -> Scalar:
            return with_gradient(params)[0]

        @value_at.defjvp
        def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[Scalar, Scalar]:
            value, gradient = with_gradient(*primals)
            return value, jnp.sum(gradient * tangents[0])

        def bend(direction: Params) -> Params:
            return self.objective.bend(point.params, linear, direction / length) * slope

        return Sse(value_at=value_at, bend=bend)


def decouple(curvature: Float[Array, "p p"], pinned: Bool[Array, "p"]) -> Float[Array, "p p"]:
    """Cut pinned parameters loose from the others, so that a Newton-like step leaves them be."""
    cut = (pinned[:, None] | pinned[None, :]) & ~jnp.eye(len(pinned), dtype=bool)
    return jnp.where(cut, 0, curvature)
