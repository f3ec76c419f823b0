"""Steepest descent with Armijo's condition."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, descends, stiffness


@dataclasses.dataclass(frozen=True)
class Backtracking(NumericRule):
    """Step down the gradient, with each parameter scaled by its curvature.

    The step is multiplied by `shrink` until the SSE falls by the share `sufficient` of what the
    slope promises. The next search begins one such factor longer.

    Args:
        shrink: Between 0 and 1.
        sufficient: Between 0 and 1.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.Backtracking()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    shrink: float = 0.5
    sufficient: float = 0.1
    unit_free: ClassVar[bool] = True
    fractions: ClassVar[tuple[str, ...]] = ("shrink", "sufficient")

    def init(self, point: Point) -> Scalar:
        return jnp.ones_like(point.sse)

    def propose(self, state: Scalar, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        return Proposal(-state * point.gradient / stiffness(point), state)

    def review(self, state: Scalar, point: Point, trial: Point) -> tuple[Flag, Scalar]:
        accept = descends(point, trial, self.sufficient)
        return accept, jnp.where(accept, state / self.shrink, state * self.shrink)
