"""Powell's dogleg."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, predicted_decrease, remembered_stiffness, stiffness

# The region shrinks after a step that gains less than the first share of its promise, and grows
# after one that gains more than the second.
_POOR = 0.25
_GOOD = 0.75


class _TrustRegion(NamedTuple):
    radius: Scalar
    scale: Params
    """The length of a step is `sqrt(sum(scale * step^2))`."""


@dataclasses.dataclass(frozen=True)
class Dogleg(NumericRule):
    """Go down the gradient to its lowest point, then toward Gauss-Newton's, up to a trust radius.

    Args:
        radius: The first radius. At 1, a step in one parameter may move the curve by as much as it
            misses the data.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.Dogleg()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    radius: float = 1.0
    unit_free: ClassVar[bool] = True

    def init(self, point: Point) -> _TrustRegion:
        return _TrustRegion(radius=self.radius * jnp.sqrt(2 * point.sse), scale=stiffness(point))

    def propose(
        self, state: _TrustRegion, point: Point, sse: Callable[[Params], Scalar]
    ) -> Proposal:
        def dot(a: Params, b: Params) -> Scalar:
            return jnp.sum(state.scale * a * b)

        newton = -small.times(small.invert(point.curvature).matrix, point.gradient)
        downhill = -point.gradient / state.scale
        steepness = dot(downhill, downhill)
        reach = steepness / jnp.abs(small.quadratic(point.curvature, downhill))
        cauchy = downhill * jnp.fmin(reach, state.radius / jnp.sqrt(steepness))
        # The second leg ends where `|cauchy + share * leg| = radius`.
        leg = newton - cauchy
        room = jnp.maximum(state.radius**2 - dot(cauchy, cauchy), 0)
        along = dot(cauchy, leg)
        share = jnp.nan_to_num(room / (along + jnp.sqrt(along**2 + dot(leg, leg) * room)))
        is_inside = dot(newton, newton) <= state.radius**2
        return Proposal(jnp.where(is_inside, newton, cauchy + jnp.clip(share, 0, 1) * leg), state)

    def review(self, state: _TrustRegion, point: Point, trial: Point) -> tuple[Flag, _TrustRegion]:
        step = trial.params - point.params
        decrease = point.decrease_to(trial)
        quality = decrease / jnp.abs(predicted_decrease(point.gradient, point.curvature, step))
        length = jnp.fmin(jnp.sqrt(jnp.sum(state.scale * step**2)), state.radius)
        wider = jnp.where(quality > _GOOD, jnp.maximum(state.radius, 3 * length), state.radius)
        accept = decrease > 0
        return accept, _TrustRegion(
            radius=jnp.where(quality >= _POOR, wider, length / 3),
            scale=remembered_stiffness(state.scale, trial, accept),
        )
