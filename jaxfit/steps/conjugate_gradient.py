"""Nonlinear conjugate gradients."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, descends, stiffness

# A step that fails is tried again at this share of its length.
_SHRINK = 0.4


class _SearchDirection(NamedTuple):
    direction: Params
    share: Scalar
    """Of the step to the lowest point of the Gauss-Newton model along the direction."""


@dataclasses.dataclass(frozen=True)
class ConjugateGradient(NumericRule):
    """Polak and Ribière's directions: `d = -z + beta d_old`, with `z = gradient / diag(H)`.

    Here `beta = z' (gradient - gradient_old) / (z_old' gradient_old)`, or zero if that is negative
    or d would not descend. A step goes to the lowest point of the Gauss-Newton model along d, and
    is shortened until it meets Armijo's condition.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.ConjugateGradient()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    unit_free: ClassVar[bool] = True

    def init(self, point: Point) -> _SearchDirection:
        return _SearchDirection(
            direction=-point.gradient / stiffness(point), share=jnp.ones_like(point.sse)
        )

    def propose(
        self, state: _SearchDirection, point: Point, sse: Callable[[Params], Scalar]
    ) -> Proposal:
        direction = state.direction
        bowl = jnp.abs(small.quadratic(point.curvature, direction))
        length = jnp.nan_to_num(-jnp.sum(point.gradient * direction) / bowl, posinf=1)
        return Proposal(state.share * length * direction, state)

    def review(
        self, state: _SearchDirection, point: Point, trial: Point
    ) -> tuple[Flag, _SearchDirection]:
        accept = descends(point, trial)
        scaled = trial.gradient / stiffness(trial)
        before = jnp.sum(point.gradient**2 / stiffness(point))
        beta = jnp.maximum(jnp.sum(scaled * (trial.gradient - point.gradient)) / before, 0)
        # A parameter that presses on a bound has no gradient, and drops out of the direction.
        turned = jnp.where(trial.gradient != 0, beta * state.direction - scaled, 0)
        turned = jnp.where(jnp.sum(turned * trial.gradient) < 0, turned, -scaled)
        return accept, _SearchDirection(
            direction=jnp.where(accept, turned, state.direction),
            share=jnp.where(accept, 1, _SHRINK * state.share),
        )
