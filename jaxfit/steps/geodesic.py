"""Levenberg-Marquardt with the geodesic acceleration of Transtrum and Sethna (2012)."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point, Proposal, Sse
from jaxfit.solver.types import Flag, Params, Scalar, epsilon
from jaxfit.steps.base import NumericRule, remembered_stiffness, stiffness

# The damping falls by the first factor after a success, and rises by the second after a failure.
_RELIEF = 5
_STRAIN = 3


class _GeodesicState(NamedTuple):
    damping: Scalar
    scale: Params
    is_gentle: Flag
    """Whether the last proposal's acceleration was within the limit."""


@dataclasses.dataclass(frozen=True)
class Geodesic(NumericRule):
    """Step by `v + a / 2`, which follows a curved valley where the damped step v would leave it.

    With `M = H + damping * diag(H)`, `M v = -gradient` and `M a = -2 J' f_vv`. Here `f_vv` is the
    model's second derivative along v. It comes from autodiff, and counts as one more evaluation.
    It is taken as zero for a model that cannot be traced, and for the shared parameters of a
    global fit whose members have nonlinear ones of their own.

    Args:
        damping: Its first value.
        limit: A step is refused if `2 |a| / |v|` is over this.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.Geodesic()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    damping: float = 1e-3
    limit: float = 0.75
    unit_free: ClassVar[bool] = True
    _calls: ClassVar[tuple[str, ...]] = ("bend",)

    def init(self, point: Point) -> _GeodesicState:
        return _GeodesicState(
            damping=self.damping * jnp.ones_like(point.sse),
            scale=stiffness(point),
            is_gentle=jnp.array(True),
        )

    def propose(
        self, state: _GeodesicState, point: Point, sse: Callable[[Params], Scalar]
    ) -> Proposal:
        damped = small.add_diagonal(point.curvature, state.damping * state.scale)
        inverse = small.invert(damped).matrix
        velocity = -small.times(inverse, point.gradient)
        bend = sse.bend(velocity) if isinstance(sse, Sse) else jnp.zeros_like(velocity)
        acceleration = -small.times(inverse, jnp.where(point.gradient != 0, bend, 0))
        squares = [jnp.sum(state.scale * x**2) for x in (2 * acceleration, self.limit * velocity)]
        state = state._replace(is_gentle=squares[0] <= squares[1])
        return Proposal(velocity + acceleration / 2, state)

    def review(
        self, state: _GeodesicState, point: Point, trial: Point
    ) -> tuple[Flag, _GeodesicState]:
        accept = state.is_gentle & (point.decrease_to(trial) > 0)
        damping = state.damping * jnp.where(accept, 1 / _RELIEF, _STRAIN)
        eps = epsilon(damping)
        return accept, state._replace(
            damping=jnp.clip(damping, eps, eps**-2),
            scale=remembered_stiffness(state.scale, trial, accept),
        )
