"""What the solver loop carries from pass to pass, and what it notes of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfit.core import stopping
from jaxfit.core.evaluation import Evaluation
from jaxfit.core.model import Traits
from jaxfit.core.rule import Point, StepRule
from jaxfit.core.runaway import Watch
from jaxfit.core.types import Count, Flag, Params


class State(NamedTuple):
    """Everything needed to resume the loop. All zeros is the state before the first pass."""

    point: Point
    evaluation: Evaluation
    rule: Any
    trial: Params
    search_evaluations: Count
    evaluations: Count
    history: stopping.History
    status: Count
    watch: Watch | None
    probe: Count | None
    """For a steep model, how far it has got with looking inside its bounds."""

    @classmethod
    def blank(cls, rule: StepRule, evaluation: Evaluation, traits: Traits) -> "State":
        """Return the state before the first pass, shaped after `evaluation`."""
        params = evaluation.gradient
        value = evaluation.value
        none = jnp.int32(0)
        point = Point(
            params=params,
            sse=value,
            gradient=params,
            curvature=evaluation.curvature,
            resolution=value,
        )
        rule_state = jax.eval_shape(rule.init, point)
        state = cls(
            point=point,
            evaluation=evaluation,
            rule=rule_state,
            trial=params,
            search_evaluations=none,
            evaluations=none,
            history=stopping.begin_history(point),
            status=none,
            watch=None
            if traits.diagnosed_later
            else Watch.at(params, evaluation, point.curvature, none),
            probe=none if traits.steep else None,
        )
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), state)


class Log(NamedTuple):
    """The current point after each pass, in `Units`, and whether that pass moved there."""

    moved: Bool[Array, "passes"]
    params: Float[Array, "passes p"]
    coefficients: Float[Array, "passes *members m"]
    value: Float[Array, "passes"]
    gradient: Float[Array, "passes p"]

    @classmethod
    def entry(cls, state: State, moved: Flag) -> "Log":
        """Return the record of one pass."""
        point = state.point
        return cls(
            moved=moved,
            params=point.params,
            coefficients=state.evaluation.linear.coefficients,
            value=point.sse,
            gradient=point.gradient,
        )
