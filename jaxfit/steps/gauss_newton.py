"""Gauss-Newton steps, halved until they descend."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, descends


@dataclasses.dataclass(frozen=True)
class GaussNewton(NumericRule):
    """Solve `H step = -gradient`, with H the Gauss-Newton matrix.

    A step that does not lower the SSE is tried again at half its length.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.GaussNewton()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    unit_free: ClassVar[bool] = True

    def init(self, point: Point) -> Scalar:
        return jnp.ones_like(point.sse)

    def propose(self, state: Scalar, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        inverse = small.invert(point.curvature).matrix
        return Proposal(-state * small.times(inverse, point.gradient), state)

    def review(self, state: Scalar, point: Point, trial: Point) -> tuple[Flag, Scalar]:
        accept = descends(point, trial)
        return accept, jnp.where(accept, 1, state / 2)
