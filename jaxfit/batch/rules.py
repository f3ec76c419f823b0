"""Make any step rule a pytree whose hyperparameters are data, so that sweeps compile once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfit.batch.cache.staging import Staged, stage
from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.sse_calls import SSE, methods_called
from jaxfit.solver.types import STATIC, Flag, Params, Scalar, holds_tracers, shapes_of
from jaxfit.steps.base import NumericRule
from jaxfit.steps.choose import Step, as_rule
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _RawKey:
    """A random key as plain integers, which NumPy can hold between calls."""

    data: jax.Array
    kind: str = dataclasses.field(metadata=STATIC)


def _freeze(state: Any) -> Any:
    def plain(leaf: Any) -> Any:
        if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            return _RawKey(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))
        return leaf

    return jax.tree.map(plain, state)


def _thaw(state: Any) -> Any:
    def typed(x: Any) -> Any:
        return jax.random.wrap_key_data(x.data, impl=x.kind) if isinstance(x, _RawKey) else x

    return jax.tree.map(typed, state, is_leaf=lambda x: isinstance(x, _RawKey))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StagedRule:
    init: Staged
    review: Staged
    proposer: Staged
    _calls: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    needs_hessian: bool = dataclasses.field(metadata=STATIC)
    unit_free: bool = dataclasses.field(metadata=STATIC)
    stays_near: bool = dataclasses.field(metadata=STATIC)

    def propose(self, state: Any, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        """Its program holds any calls of `sse` already."""
        return Proposal(*self.proposer(state, point))


@functools.cache
def default_as_data(dtype: str, bounded: bool) -> PyTree:
    """Return the default rule as a pytree.

    Among bounds, a first step of Gauss-Newton's tends to overshoot to one, or to lose a component
    there. Heavier damping reaches the lower minimum more often, and in no more steps.
    """
    return as_data(LevenbergMarquardt(damping=1.0) if bounded else None, 0, dtype)


def as_data(step: Step, p: int, dtype: str) -> PyTree:
    """Return the rule for `p` parameters as a pytree."""
    rule = as_rule(step)
    if type(rule).__module__.startswith("jaxfit.") and isinstance(rule, NumericRule):
        return jax.tree.map(lambda x: (jnp if holds_tracers(x) else np).asarray(x, dtype), rule)

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    point = Point(
        params=like(p), sse=like(), gradient=like(p), curvature=like(p, p), resolution=like()
    )

    def propose(state: Any, point: Point) -> tuple[Params, Any]:
        step, state, _ = Proposal(*rule.propose(_thaw(state), point, SSE))
        return step, _freeze(state)

    def review(state: Any, point: Point, trial: Point) -> tuple[Flag | bool, Any]:
        accept, state = rule.review(_thaw(state), point, trial)
        return accept, _freeze(state)

    init = stage(lambda point: _freeze(rule.init(point)), point, is_rule=True)
    state = shapes_of(jax.eval_shape(init, point))
    proposer = stage(propose, state, point, is_rule=True)
    return _StagedRule(
        init=init,
        review=stage(review, state, point, point, is_rule=True),
        proposer=proposer,
        _calls=tuple(sorted(methods_called(proposer.jaxpr))),
        needs_hessian=bool(getattr(rule, "needs_hessian", False)),
        unit_free=bool(getattr(rule, "unit_free", False)),
        stays_near=bool(getattr(rule, "stays_near", False)),
    )
