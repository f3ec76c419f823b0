"""The contract between the solver loop and a step rule."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Key, UInt32

from jaxfit.solver.types import Flag, ParamMatrix, Params, Scalar


class Point(NamedTuple):
    """What a rule knows about one point.

    Attributes:
        params: The nonlinear parameters.
        sse: The objective: the SSE, or the robust loss if there is one.
        gradient: The gradient of `sse`, with zero for a parameter that presses on a bound.
        curvature: The Gauss-Newton matrix, or the exact Hessian if the rule `needs_hessian`.
        resolution: The smallest change of `sse` that is not rounding.
        key: A key for `jax.random`. Each series gets a new one in every call of a rule's methods.
            The keys follow from the `seed` of `compare`, which is 0 in any other fit.

    >>> start = jaxfit.steps.Point(np.zeros(1), 4.0, np.array([-4.0]), 2 * np.eye(1), 1e-15)
    >>> float(start.decrease_to(start._replace(params=np.ones(1), sse=1.0)))
    3.0
    """

    params: Params
    sse: Scalar
    gradient: Params
    curvature: ParamMatrix
    resolution: Scalar
    key: Key[Array, ""] | None = None

    def decrease_to(self, trial: "Point") -> Scalar:
        """Return how much lower the SSE is at `trial`, also where subtraction cannot tell.

        Near a minimum the SSE stops changing long before the parameters are exact. The
        gradients still hold the answer, by the trapezoid rule.
        """
        direct = self.sse - trial.sse
        step = trial.params - self.params
        trapezoid = -jnp.sum((self.gradient + trial.gradient) * step) / 2
        return jnp.where(jnp.abs(direct) <= self.resolution, trapezoid, direct)


class Proposal(NamedTuple):
    """A step to try, and the rule's new state.

    Attributes:
        step: What to add to the parameters.
        state: The rule's state, which is passed on to `review`.

    >>> jaxfit.steps.Proposal(np.array([0.5]), state=()).step
    array([0.5])
    """

    step: Params
    state: Any


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Sse:
    """The `sse` that the solver passes to `propose`. A user's rule may rely only on calling it."""

    value_at: Callable[[Params], Scalar]
    bend: Callable[[Params], Params]
    """Gives `2 J' f_vv`, where `f_vv` is the model's second derivative along a direction v."""

    def __call__(self, params: Params) -> Scalar:
        return self.value_at(params)


@runtime_checkable
class StepRule(Protocol):
    """A way to choose steps. The solver loop owns evaluation, bounds, stopping and status.

    The methods are pure JAX functions of one series, and the state is any pytree of arrays.
    A number in the state that begins as an integer and becomes a float is a float throughout.
    Three optional attributes, all false by default, change how a rule is served:

    - `needs_hessian`: `curvature` is the exact Hessian, which costs more.
    - `unit_free`: the rule does not depend on units, so it may see the problem scaled to
      numbers near 1 and not in the caller's units.
    - `stays_near`: a step is shortened where it would change a term of the model by more than that
      term's own size. `review` is shown the trial that was really made.

    >>> class Halfway:
    ...     def init(self, point):
    ...         return ()
    ...     def propose(self, state, point, sse):
    ...         step = -point.gradient / point.curvature.diagonal() / 2
    ...         return jaxfit.steps.Proposal(step, state)
    ...     def review(self, state, point, trial):
    ...         return True, state
    >>> isinstance(Halfway(), jaxfit.steps.StepRule)
    True
    """

    def init(self, point: Point) -> Any:
        """Return the state at the start."""

    def propose(self, state: Any, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        """Choose a step from `point`. `sse` is there for line searches and has a gradient."""

    def review(self, state: Any, point: Point, trial: Point) -> tuple[Flag | bool, Any]:
        """Return whether to move to `trial`, and the new state."""


def calls_of(rule: StepRule) -> tuple[str, ...]:
    """Name what a rule asks of `sse`, by the methods of `sse_calls.Server`."""
    return getattr(rule, "_calls", ())


def has_line_search(rule: StepRule) -> bool:
    """Whether a rule evaluates the SSE at points of its own."""
    return "evaluate" in calls_of(rule)


def seed_of(rule: StepRule) -> UInt32[Array, "2"] | None:
    """Return the seed of a rule that draws random numbers, and None for any other rule."""
    return getattr(rule, "_seed", None)


def as_key(seed: UInt32[Array, "2"]) -> Key[Array, ""]:
    """Make a key whose numbers do not depend on the generator that JAX is set to."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
