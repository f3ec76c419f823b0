"""The default rule."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxfit.core import small
from jaxfit.core.rule import Point, Proposal
from jaxfit.core.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, stiffness


class _State(NamedTuple):
    damping: Scalar
    growth: Scalar
    scale: Params


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(NumericRule):
    """Solve `(H + damping * diag(H)) step = -gradient`, with H the Gauss-Newton matrix.

    The damping falls while the quadratic model predicts well, and rises ever faster while
    trials fail. `damping` is its first value.
    """

    damping: float = 1e-3
    unit_free: ClassVar[bool] = True

    def init(self, point: Point) -> _State:
        one = jnp.ones_like(point.sse)
        return _State(self.damping * one, 2 * one, stiffness(point))

    def propose(self, state: _State, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        damped = small.add_diagonal(point.curvature, state.damping * state.scale)
        return Proposal(-small.times(small.invert(damped).matrix, point.gradient), state)

    def review(self, state: _State, point: Point, trial: Point) -> tuple[Flag, _State]:
        step = trial.params - point.params
        predicted = -jnp.sum(point.gradient * step) - small.quadratic(point.curvature, step) / 2
        decrease = point.decrease_to(trial)
        accept = decrease > 0
        quality = jnp.clip(decrease / jnp.abs(predicted), 0, 1)
        relief = jnp.maximum(0.1, 1 - (2 * quality - 1) ** 3)
        damping = state.damping * jnp.where(accept, relief, state.growth)
        limits = jnp.finfo(damping.dtype)
        # Remembering the stiffness keeps a parameter from running off when its effect fades.
        scale = jnp.where(accept, jnp.maximum(state.scale / 2, stiffness(trial)), state.scale)
        return accept, _State(
            jnp.clip(damping, limits.eps, limits.eps**-2),
            jnp.where(accept, 2, 2 * state.growth),
            scale,
        )
