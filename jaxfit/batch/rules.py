"""Make any step rule a pytree whose hyperparameters are data, so that sweeps compile once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfit.batch.cache.staging import Keyed, Staged, stage
from jaxfit.batch.entrants import Entrant
from jaxfit.solver.rule import Point, Proposal, Sse, StepRule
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


def _propose(rule: StepRule, state: Any, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
    proposal = Proposal(*rule.propose(_thaw(state), point, sse))
    return proposal._replace(state=_freeze(proposal.state))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StagedRule:
    init: Staged
    review: Staged
    proposer: Staged
    searcher: Keyed | None
    """The rule itself, if it calls `sse`. It is then traced around the real objective."""
    needs_hessian: bool = dataclasses.field(metadata=STATIC)
    unit_free: bool = dataclasses.field(metadata=STATIC)
    stays_near: bool = dataclasses.field(metadata=STATIC)

    def propose(self, state: Any, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        if self.searcher is None:
            return self.proposer(state, point)
        return _propose(self.searcher.value, state, point, sse)


def has_line_search(rule: PyTree) -> bool:
    """Whether a rule that has been made data, or any of its rivals, calls `sse` itself."""
    return any(getattr(x, "searcher", None) for x in getattr(rule, "members", [rule]))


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
    if isinstance(rule, Entrant):
        return rule.as_data(p, dtype, as_data)
    if type(rule).__module__.startswith("jaxfit.") and isinstance(rule, NumericRule):
        return jax.tree.map(lambda x: (jnp if holds_tracers(x) else np).asarray(x, dtype), rule)

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    point = Point(
        params=like(p), sse=like(), gradient=like(p), curvature=like(p, p), resolution=like()
    )
    init = stage(lambda point: _freeze(rule.init(point)), point, scalars_as_data=True)
    state = shapes_of(jax.eval_shape(init, point))

    def review(state: Any, point: Point, trial: Point) -> tuple[Flag | bool, Any]:
        accept, state = rule.review(_thaw(state), point, trial)
        return accept, _freeze(state)

    searches = []

    def any_sse(params: Params) -> Scalar:
        searches.append(True)
        return jnp.sum(params**2)

    sse = Sse(value_at=any_sse, bend=lambda direction: any_sse(direction) * direction)
    propose = stage(lambda *a: _propose(rule, a[0], a[1], sse), state, point, scalars_as_data=True)
    return _StagedRule(
        init=init,
        review=stage(review, state, point, point, scalars_as_data=True),
        proposer=propose,
        searcher=Keyed(propose.identity, rule) if searches else None,
        needs_hessian=bool(getattr(rule, "needs_hessian", False)),
        unit_free=bool(getattr(rule, "unit_free", False)),
        stays_near=bool(getattr(rule, "stays_near", False)),
    )
