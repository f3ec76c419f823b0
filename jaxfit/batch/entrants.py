"""Several rules in one program, with the choice among them as data.

Compiling a small problem takes far longer than fitting it, so a comparison does it once for all.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxfit.solver.rule import Point, Proposal, StepRule, calls_of
from jaxfit.solver.types import Count, Flag, Params, Scalar, cast_like


@dataclasses.dataclass(frozen=True, kw_only=True)
class Entrant:
    """The rule at one `place` among its `rivals`. All of them are free of units."""

    rivals: tuple[StepRule, ...]
    place: int
    staged: dict[tuple[int, int, str], tuple[StepRule, PyTree]]
    """The rules that were made into pytrees, for all the entrants of a comparison to share."""

    def __getattr__(self, name: str) -> Any:
        """Outside the fitter, it is simply that rule."""
        if name.startswith("__") or name in ("rivals", "place"):
            raise AttributeError(name)
        return getattr(self.rivals[self.place], name)

    def init(self, point: Point) -> Any:
        return self.rivals[self.place].init(point)

    def propose(self, state: Any, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        return self.rivals[self.place].propose(state, point, sse)

    def review(self, state: Any, point: Point, trial: Point) -> tuple[Flag | bool, Any]:
        return self.rivals[self.place].review(state, point, trial)

    def as_data(
        self, p: int, dtype: str, convert: Callable[[StepRule, int, str], PyTree]
    ) -> PyTree:
        """Return a pytree whose structure is the same for each place."""
        for rule in self.rivals:
            if (id(rule), p, dtype) not in self.staged:
                self.staged[id(rule), p, dtype] = rule, convert(rule, p, dtype)

        def flag(name: str) -> Any:
            each = [bool(getattr(rule, name, False)) for rule in self.rivals]
            return np.array(each[self.place]) if any(each) else None

        return _OneOf(
            members=tuple(self.staged[id(rule), p, dtype][1] for rule in self.rivals),
            place=np.array(self.place, np.int32),
            needs_hessian=flag("needs_hessian"),
            stays_near=flag("stays_near"),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _OneOf:
    """Its state holds each member's."""

    members: tuple[StepRule, ...]
    place: Count | np.ndarray
    needs_hessian: Flag | None
    stays_near: Flag | None

    unit_free = True

    @property
    def _calls(self) -> tuple[str, ...]:
        return tuple({method for rule in self.members for method in calls_of(rule)})

    def init(self, point: Point) -> tuple:
        return tuple(rule.init(point) for rule in self.members)

    def propose(self, state: tuple, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        def by_member(k: int) -> tuple[Params, tuple]:
            step, own, _ = self.members[k].propose(state[k], point, sse)
            return jnp.asarray(step, point.params.dtype), _with(state, k, own)

        return Proposal(*self._switch(by_member))

    def review(self, state: tuple, point: Point, trial: Point) -> tuple[Flag, tuple]:
        def by_member(k: int) -> tuple[Flag, tuple]:
            accept, own = self.members[k].review(state[k], point, trial)
            return jnp.asarray(accept, bool), _with(state, k, own)

        return self._switch(by_member)

    def _switch(self, by_member: Callable[[int], Any]) -> Any:
        branches = [functools.partial(by_member, k) for k in range(len(self.members))]
        return lax.switch(self.place, branches)


def _with(states: tuple, place: int, new: Any) -> tuple:
    """Replace one state. Every branch must give the same dtypes."""
    return *states[:place], cast_like(new, states[place]), *states[place + 1 :]
