"""Newton's method on the exact Hessian."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, descends, stiffness


@dataclasses.dataclass(frozen=True)
class Newton(NumericRule):
    """Solve `H step = -gradient`, with H the exact Hessian, inside a trust region.

    Where H is not positive definite its diagonal is raised until it is. The region shrinks
    when a step fails to descend, so an inflection cannot throw the fit into another basin.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.Newton()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    needs_hessian: ClassVar[bool] = True
    unit_free: ClassVar[bool] = True

    def init(self, point: Point) -> Scalar:
        return jnp.full_like(point.sse, 0.5)

    def propose(self, state: Scalar, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        root = jnp.sqrt(stiffness(point))
        hessian = point.curvature / jnp.outer(root, root)
        gradient = point.gradient / root
        plain = small.invert(hessian)
        # By Gershgorin's theorem this diagonal makes every eigenvalue at least 1.
        lift = 1 + jnp.sum(jnp.abs(hessian), axis=1) - 2 * jnp.maximum(small.diagonal(hessian), 0)
        lifted = small.invert(small.add_diagonal(hessian, jnp.maximum(lift, 0)))
        step = -small.times(jnp.where(plain.definite, plain.matrix, lifted.matrix), gradient)
        # The state is the largest share of the SSE that the slope may promise to remove.
        promise = -jnp.sum(gradient * step)
        share = jnp.minimum(state, promise / point.sse)
        return Proposal(step / root * (share * point.sse / promise), share)

    def review(self, state: Scalar, point: Point, trial: Point) -> tuple[Flag, Scalar]:
        accept = descends(point, trial)
        return accept, jnp.where(accept, jnp.maximum(4 * state, 0.5), state / 3)
