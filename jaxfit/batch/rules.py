"""Turn any step rule into a pytree whose settings are data, so that a sweep compiles once.

jaxfit's own rules are such pytrees already. A user's rule or an Optax optimizer is traced here,
and its results are checked on the way.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, UInt32

from jaxfit.batch.cache.staging import Staged, stage
from jaxfit.solver.jaxprs import primitives
from jaxfit.solver.rule import Point, Proposal, StepRule, as_key
from jaxfit.solver.sse_calls import SSE, methods_called
from jaxfit.solver.types import STATIC, Flag, Params, Scalar, holds_tracers, shapes_of
from jaxfit.steps.base import NumericRule
from jaxfit.steps.checks import checked_proposal, checked_review, widest_state
from jaxfit.steps.choose import Step, as_rule
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt
from jaxfit.steps.optax_adapter import Optax


@functools.cache
def default_as_data(dtype: str, bounded: bool) -> PyTree:
    """Return the default rule as a pytree.

    Under bounds, a first step of Gauss-Newton's tends to overshoot to a bound, and may lose a
    component there. Heavier damping reaches the lower minimum more often, and in no more steps.
    """
    return as_data(LevenbergMarquardt(damping=1.0) if bounded else None, 0, dtype)


def as_data(step: Step, p: int, dtype: str, seed: int = 0) -> PyTree:
    """Return the rule for `p` parameters as a pytree. Any random keys follow from the `seed`."""
    rule = as_rule(step)
    if type(rule).__module__.startswith("jaxfit.") and isinstance(rule, NumericRule):
        return jax.tree.map(lambda x: (jnp if holds_tracers(x) else np).asarray(x, dtype), rule)

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    point = Point(
        params=like(p), sse=like(), gradient=like(p), curvature=like(p, p), resolution=like()
    )
    if not isinstance(rule, Optax):  # An optimizer is never shown the key.
        key = jax.eval_shape(lambda: as_key(jnp.zeros(2, np.uint32)))
        words = np.random.SeedSequence(seed).generate_state(2)
        staged = _staged(rule, point._replace(key=key), words)
        if staged.draws_random_numbers:
            return staged
    # Only XLA compiles keys, so a rule that draws nothing is traced again without one.
    return _staged(rule, point, seed=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StagedRule:
    """A rule whose three methods have been traced, with the attributes of `StepRule`."""

    init: Staged
    review: Staged
    proposer: Staged
    _seed: UInt32[np.ndarray, "2"] | None
    _calls: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    needs_hessian: bool = dataclasses.field(metadata=STATIC)
    unit_free: bool = dataclasses.field(metadata=STATIC)
    stays_near: bool = dataclasses.field(metadata=STATIC)

    def propose(self, state: Any, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        """Replay the traced method, whose program already holds its calls of `sse`."""
        return Proposal(*self.proposer(state, point))

    @property
    def draws_random_numbers(self) -> bool:
        """Whether any method does anything with a key."""
        methods = self.init, self.proposer, self.review
        return any(name.startswith("random_") for x in methods for name in primitives(x.jaxpr))


def _staged(rule: StepRule, point: Point, seed: UInt32[np.ndarray, "2"] | None) -> _StagedRule:
    """Trace the rule's methods at a point of these shapes."""

    def init(point: Point) -> Any:
        return _without_keys(rule.init(point))

    def propose(state: Any, point: Point) -> tuple[Params, Any]:
        step, state = checked_proposal(rule.propose(_with_keys(state), point, SSE), point)
        return step, _without_keys(state)

    def review(state: Any, point: Point, trial: Point) -> tuple[Flag, Any]:
        accept, state = checked_review(rule.review(_with_keys(state), point, trial))
        return accept, _without_keys(state)

    # A loop carries a state of fixed types. So if `init` gives the integer 1, which `review` then
    # halves, the state is widened to a float, and the methods are traced again.
    initial = stage(init, point, is_rule=True)
    state = first_state = shapes_of(initial.result)
    while True:
        proposer = stage(propose, state, point, is_rule=True)
        reviewer = stage(review, state, point, point, is_rule=True)
        later = {"propose": proposer.result[1], "review": reviewer.result[1]}
        if (wider := widest_state(state, later, point.params.dtype)) == state:
            break
        state = wider
    if state != first_state:
        initial = stage(lambda at: jax.tree.map(_widened, init(at), state), point, is_rule=True)
    return _StagedRule(
        init=initial,
        review=reviewer,
        proposer=proposer,
        _seed=seed,
        _calls=tuple(sorted(methods_called(proposer.jaxpr))),
        needs_hessian=bool(getattr(rule, "needs_hessian", False)),
        unit_free=bool(getattr(rule, "unit_free", False)),
        stays_near=bool(getattr(rule, "stays_near", False)),
    )


def _widened(values: Any, like: jax.ShapeDtypeStruct) -> jax.Array:
    return jnp.broadcast_to(jnp.asarray(values, like.dtype), like.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _RawKey:
    """A random key as plain integers, which NumPy can hold between calls."""

    data: jax.Array
    kind: str = dataclasses.field(metadata=STATIC)


def _without_keys(state: Any) -> Any:
    def plain(leaf: Any) -> Any:
        if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            return _RawKey(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))
        return leaf

    return jax.tree.map(plain, state)


def _with_keys(state: Any) -> Any:
    def typed(x: Any) -> Any:
        return jax.random.wrap_key_data(x.data, impl=x.kind) if isinstance(x, _RawKey) else x

    return jax.tree.map(typed, state, is_leaf=lambda x: isinstance(x, _RawKey))
