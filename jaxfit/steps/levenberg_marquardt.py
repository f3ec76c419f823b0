"""The default rule."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfit.solver import small
from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, ParamMatrix, Params, Scalar, epsilon
from jaxfit.steps.base import NumericRule, predicted_decrease, remembered_stiffness, stiffness

# A step that gains less than this share of the SSE shows that the residuals are here to stay.
_SETTLING = 0.02
_ONWARD = 2


class _DampingState(NamedTuple):
    damping: Scalar
    growth: Scalar
    scale: Params
    correction: ParamMatrix
    stride: Params
    """The last step, if the correction was learnt from it."""


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(NumericRule):
    """Solve `(H + damping * diag(H)) step = -gradient`, with H the Gauss-Newton matrix.

    The damping falls while the quadratic model predicts well, and rises ever faster while
    trials fail. Near a minimum, H is corrected by what successive
    gradients show of the curvature that it lacks, which keeps noisy fits from ending slowly.
    No step changes a term by more than its own size, so that a far start stays in its basin.

    Args:
        damping: Its first value.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.LevenbergMarquardt(damping=1)
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    damping: float = 1e-3
    unit_free: ClassVar[bool] = True
    stays_near: ClassVar[bool] = True
    # It accepts any decrease, so under a loss the coefficients need not be at their best each time.
    _moves_coefficients: ClassVar[bool] = True

    def init(self, point: Point) -> _DampingState:
        one = jnp.ones_like(point.sse)
        return _DampingState(
            damping=self.damping * one,
            growth=2 * one,
            scale=stiffness(point),
            correction=jnp.zeros_like(point.curvature),
            stride=jnp.zeros_like(point.params),
        )

    def propose(
        self, state: _DampingState, point: Point, sse: Callable[[Params], Scalar]
    ) -> Proposal:
        # A parameter that presses on a bound has no gradient, and must not sway the others.
        free = point.gradient != 0
        correction = jnp.where(small.outer(lax.bitwise_and, free, free), state.correction, 0)
        damped = small.add_diagonal(point.curvature + correction, state.damping * state.scale)
        inverse = small.invert(damped)
        state = state._replace(correction=jnp.where(inverse.definite, correction, 0))
        # Where the SSE bends down there is no bowl to aim for, and the inverse drops a parameter.
        # That one goes on as it went, but further, and the others follow it along the valley.
        onward = jnp.where(free & (small.diagonal(inverse.matrix) == 0), _ONWARD * state.stride, 0)
        pull = point.gradient + small.times(damped, onward)
        return Proposal(onward - small.times(inverse.matrix, pull), state)

    def review(
        self, state: _DampingState, point: Point, trial: Point
    ) -> tuple[Flag, _DampingState]:
        step = trial.params - point.params
        curvature = point.curvature + state.correction
        predicted = predicted_decrease(point.gradient, curvature, step)
        decrease = point.decrease_to(trial)
        accept = decrease > 0
        quality = jnp.clip(decrease / jnp.abs(predicted), 0, 1)
        relief = jnp.maximum(0.1, 1 - (2 * quality - 1) ** 3)
        damping = state.damping * jnp.where(accept, relief, state.growth)
        eps = epsilon(damping)
        scale = remembered_stiffness(state.scale, trial, accept)
        settling = accept & (decrease < _SETTLING * point.sse)
        return accept, _DampingState(
            damping=jnp.clip(damping, eps, eps**-2),
            growth=jnp.where(accept, 2, 2 * state.growth),
            scale=scale,
            correction=jnp.where(settling, _corrected(state.correction, point, trial, decrease), 0),
            stride=jnp.where(settling, step, 0),
        )


def _corrected(
    correction: ParamMatrix, point: Point, trial: Point, decrease: Scalar
) -> ParamMatrix:
    """Make the symmetric rank-one change that explains how the gradient moved, if it is modest.

    The less a step gains, the larger the change may be beside the Gauss-Newton matrix. In a flat
    valley with large residuals, that matrix is only a small part of the curvature.
    """
    step = trial.params - point.params
    expected = (point.curvature + trial.curvature) / 2 + correction
    mismatch = trial.gradient - point.gradient - small.times(expected, step)
    mismatch = jnp.where((point.gradient != 0) & (trial.gradient != 0), mismatch, 0)
    along = jnp.sum(mismatch * step)
    allowance = 1 + (_SETTLING * point.sse / decrease) ** 2
    modest = jnp.sum(mismatch**2 / stiffness(trial)) < allowance * jnp.abs(along)
    return correction + jnp.where(modest, jnp.outer(mismatch, mismatch) / along, 0)
