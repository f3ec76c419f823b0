"""Any Optax optimizer as a step rule."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Params, Scalar
from jaxfit.steps.base import stiffness

if TYPE_CHECKING:
    import optax


class _OptimizerState(NamedTuple):
    optimizer: Any
    origin: Params
    length: Params
    height: Scalar
    slow: Params | None
    """The second set of parameters that `optax.lookahead` keeps."""


@dataclasses.dataclass(frozen=True)
class Optax:
    """Take the steps of an Optax optimizer; schedules, chains and line searches included.

    With `scale=True` the optimizer sees a problem that starts at zero, with an SSE of 1/2 and
    unit curvature along each parameter, so the minimum is about 1 away or less in any units.
    With `scale=False` it sees the caller's units, and `optax.sgd(e)` is `FixedStep(e)`.

    Args:
        optimizer: Such as `optax.adam(0.05)`. Passed as `step` by itself, it has `scale=True`.
        scale: Whether it sees a problem without units.

    >>> import optax
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.Optax(optax.adam(0.05))
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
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

    def init(self, point: Point) -> _OptimizerState:
        origin = jnp.zeros_like(point.params)
        length = jnp.ones_like(point.params)
        height = jnp.ones_like(point.sse)
        if self.scale:
            height = jnp.where(point.sse > 0, 2 * point.sse, 1)
            origin = point.params
            length = jnp.sqrt(height / stiffness(point))
        start = (point.params - origin) / length
        slow = start if self._name == "lookahead" else None
        return _OptimizerState(
            optimizer=self._call("init", _with_slow(start, slow)),
            origin=origin,
            length=length,
            height=height,
            slow=slow,
        )

    def propose(
        self, state: _OptimizerState, point: Point, sse: Callable[[Params], Scalar]
    ) -> Proposal:
        import optax  # Slow to import, and loaded already if there is an optimizer.

        _, origin, length, height, slow = state

        def value(position: Params) -> Scalar:
            return sse(origin + position * length) / height

        gradient = point.gradient * length / height
        position = (point.params - origin) / length
        extras = {"value": point.sse / height, "grad": gradient, "value_fn": value}
        # A line search refuses any other argument, so these go only to those that need them.
        if optax.tree_utils.tree_get_all_with_path(state.optimizer, "HutchinsonState"):
            extras["obj_fn"] = value
        if self._name == "sam":
            extras["grad_fn"] = lambda position, _: jax.grad(value)(position)
        step, inner = self._call(
            "update", gradient, state.optimizer, _with_slow(position, slow), **extras
        )
        if slow is not None:
            slow = slow + step.slow
            step = step.fast
        return Proposal(step * length, state._replace(optimizer=inner, slow=slow))

    def review(
        self, state: _OptimizerState, point: Point, trial: Point
    ) -> tuple[bool, _OptimizerState]:
        return True, state

    @property
    def _name(self) -> str:
        update = self.optimizer.update
        return getattr(update, "__qualname__", type(update).__name__).partition(".")[0]

    def _call(self, method: str, *arguments: Any, **extras: Any) -> Any:
        """Call the optimizer, with those of the extras that it takes."""
        function = getattr(self.optimizer, method)
        takes = inspect.signature(function).parameters
        if all(x.kind != x.VAR_KEYWORD for x in takes.values()):
            extras = {name: x for name, x in extras.items() if name in takes}
        try:
            return function(*arguments, **extras)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise TypeError(
                f"step is an optimizer ({self._name}) that cannot work on one "
                f"vector of parameters; its {method} says: {str(error).splitlines()[0]}"
            ) from error


def _with_slow(position: Params, slow: Params | None) -> Any:
    import optax

    return position if slow is None else optax.LookaheadParams(position, slow)


def is_optimizer(candidate: object) -> bool:
    """Whether this has the form of an Optax optimizer."""
    return all(callable(getattr(candidate, name, None)) for name in ("init", "update"))
