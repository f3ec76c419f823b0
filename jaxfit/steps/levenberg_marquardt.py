"""The default rule."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxfit.core import small
from jaxfit.core.rule import Point, Proposal
from jaxfit.core.types import Flag, ParamMatrix, Params, Scalar, epsilon
from jaxfit.steps.base import NumericRule, stiffness

# A step that gains less than this share of the SSE shows that the residuals are here to stay.
_SETTLING = 0.02


class _State(NamedTuple):
    damping: Scalar
    growth: Scalar
    scale: Params
    correction: ParamMatrix


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(NumericRule):
    """Solve `(H + damping * diag(H)) step = -gradient`, with H the Gauss-Newton matrix.

    The damping falls while the quadratic model predicts well, and rises ever faster while
    trials fail. `damping` is its first value. Near a minimum, H is corrected by what successive
    gradients show of the curvature that it lacks, which keeps noisy fits from ending slowly.
    No step changes a term by more than its own size, so that a far start stays in its basin.
    """

    damping: float = 1e-3
    unit_free: ClassVar[bool] = True
    stays_near: ClassVar[bool] = True

    def init(self, point: Point) -> _State:
        one = jnp.ones_like(point.sse)
        return _State(
            damping=self.damping * one,
            growth=2 * one,
            scale=stiffness(point),
            correction=jnp.zeros_like(point.curvature),
        )

    def propose(self, state: _State, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        damped = small.add_diagonal(point.curvature + state.correction, state.damping * state.scale)
        inverse = small.invert(damped)
        state = state._replace(correction=jnp.where(inverse.definite, state.correction, 0))
        return Proposal(-small.times(inverse.matrix, point.gradient), state)

    def review(self, state: _State, point: Point, trial: Point) -> tuple[Flag, _State]:
        step = trial.params - point.params
        curvature = point.curvature + state.correction
        predicted = -jnp.sum(point.gradient * step) - small.quadratic(curvature, step) / 2
        decrease = point.decrease_to(trial)
        accept = decrease > 0
        quality = jnp.clip(decrease / jnp.abs(predicted), 0, 1)
        relief = jnp.maximum(0.1, 1 - (2 * quality - 1) ** 3)
        damping = state.damping * jnp.where(accept, relief, state.growth)
        eps = epsilon(damping)
        # Remembering the stiffness keeps a parameter from running off when its effect fades.
        scale = jnp.where(accept, jnp.maximum(state.scale / 2, stiffness(trial)), state.scale)
        settling = accept & (decrease < _SETTLING * point.sse)
        return accept, _State(
            damping=jnp.clip(damping, eps, eps**-2),
            growth=jnp.where(accept, 2, 2 * state.growth),
            scale=scale,
            correction=jnp.where(settling, _corrected(state.correction, point, trial), 0),
        )


def _corrected(correction: ParamMatrix, point: Point, trial: Point) -> ParamMatrix:
    """Make the symmetric rank-one change that explains how the gradient moved, if it is modest."""
    step = trial.params - point.params
    expected = (point.curvature + trial.curvature) / 2 + correction
    surprise = trial.gradient - point.gradient - small.times(expected, step)
    along = jnp.sum(surprise * step)
    modest = jnp.sum(surprise**2 / stiffness(trial)) < jnp.abs(along)
    return correction + jnp.where(modest, jnp.outer(surprise, surprise) / along, 0)
