"""Any Optax optimizer as a step rule."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp

from jaxfit.core.rule import Point, Proposal
from jaxfit.core.types import Params, Scalar
from jaxfit.steps.base import stiffness

if TYPE_CHECKING:
    import optax


class _State(NamedTuple):
    optimizer: Any
    origin: Params
    length: Params
    height: Scalar


@dataclasses.dataclass(frozen=True)
class Optax:
    """Take the steps of an Optax optimizer; schedules, chains and line searches included.

    With `scale=True` the optimizer sees a problem that starts at zero, with an SSE of 1/2 and
    unit curvature along each parameter, so the minimum is about 1 away or less in any units.
    With `scale=False` it sees the caller's units, and `optax.sgd(e)` is `FixedStep(e)`.
    """

    optimizer: "optax.GradientTransformation"
    scale: bool = True

    def __post_init__(self) -> None:
        if not is_optimizer(self.optimizer):
            raise TypeError(
                f"optimizer is {self.optimizer!r}; expected an Optax one, such as optax.adam(0.05)"
            )

    @property
    def unit_free(self) -> bool:
        """Whether the steps are the same in any units."""
        return self.scale

    def init(self, point: Point) -> _State:
        origin, length = jnp.zeros_like(point.params), jnp.ones_like(point.params)
        height = jnp.ones_like(point.sse)
        if self.scale:
            height = jnp.where(point.sse > 0, 2 * point.sse, 1)
            origin, length = point.params, jnp.sqrt(height / stiffness(point))
        return _State(self.optimizer.init((point.params - origin) / length), origin, length, height)

    def propose(self, state: _State, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        import optax  # Slow to import, and loaded already if there is an optimizer.

        _, origin, length, height = state
        gradient = point.gradient * length / height
        step, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.optimizer,
            (point.params - origin) / length,
            value=point.sse / height,
            grad=gradient,
            value_fn=lambda position: sse(origin + position * length) / height,
        )
        searches = optax.tree_utils.tree_get_all_with_path(inner, "num_linesearch_steps")
        evaluations = sum(count for _, count in searches)
        return Proposal(step * length, state._replace(optimizer=inner), evaluations)

    def review(self, state: _State, point: Point, trial: Point) -> tuple[bool, _State]:
        return True, state


def is_optimizer(candidate: object) -> bool:
    """Whether this has the form of an Optax optimizer."""
    return all(callable(getattr(candidate, name, None)) for name in ("init", "update"))
