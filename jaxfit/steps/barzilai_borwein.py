"""Gradient steps whose length comes from the last two gradients."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag, Params, Scalar
from jaxfit.steps.base import NumericRule, descends, stiffness

_MEMORY = 5


class _StepHistory(NamedTuple):
    length: Scalar
    scale: Params
    recent: Float[Array, "memory"]


@dataclasses.dataclass(frozen=True)
class BarzilaiBorwein(NumericRule):
    """Step by `(s . s) / (s . y)`: s is the last step, and y the change in gradient over it.

    Parameters are scaled by their curvature at the start. The SSE may rise, but not past the
    highest of its last five values.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.BarzilaiBorwein()
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    unit_free: ClassVar[bool] = True

    def init(self, point: Point) -> _StepHistory:
        return _StepHistory(
            length=jnp.ones_like(point.sse),
            scale=stiffness(point),
            recent=jnp.full(_MEMORY, point.sse),
        )

    def propose(
        self, state: _StepHistory, point: Point, sse: Callable[[Params], Scalar]
    ) -> Proposal:
        return Proposal(-state.length * point.gradient / state.scale, state)

    def review(self, state: _StepHistory, point: Point, trial: Point) -> tuple[Flag, _StepHistory]:
        accept = descends(point, trial) | (trial.sse < jnp.max(state.recent) - point.resolution)
        step = trial.params - point.params
        bend = jnp.sum(step * (trial.gradient - point.gradient))
        length = jnp.where(bend > 0, jnp.sum(state.scale * step**2) / bend, 2 * state.length)
        recent = jnp.where(accept, jnp.append(state.recent[1:], trial.sse), state.recent)
        return accept, _StepHistory(
            length=jnp.where(accept, length, state.length / 2), scale=state.scale, recent=recent
        )
