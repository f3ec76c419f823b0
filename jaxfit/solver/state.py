"""What the solver loop carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.solver import stopping
from jaxfit.solver.evaluation import Evaluation
from jaxfit.solver.model import Traits
from jaxfit.solver.rule import Point, StepRule, as_key, has_line_search, seed_of
from jaxfit.solver.runaway import Watch
from jaxfit.solver.types import Count, Flag, Params


class Searched(NamedTuple):
    """The objective at the trial, if a line search has already been there."""

    is_known: Flag
    evaluation: Evaluation


class State(NamedTuple):
    """Everything needed to resume the loop."""

    point: Point
    evaluation: Evaluation
    rule: Any
    trial: Params
    """The parameters at which to evaluate next, which are within the bounds."""
    spent: Count
    """The evaluations that the rule made to choose the trial."""
    searched: Searched | None
    evaluations: Count
    history: stopping.History
    status: Count
    watch: Watch | None
    probe: Count | None
    """For a steep model: whether a probe inside its bounds has not begun, is under way, or is done.
    """
    iterations: Count | None
    """Counted only for a rule that draws random numbers, which needs new keys in each."""

    @classmethod
    def blank(cls, rule: StepRule, evaluation: Evaluation, traits: Traits) -> "State":
        """Return zeros. With the start as its `trial`, that is the state before any iteration."""
        params = evaluation.gradient
        value = evaluation.value
        none = jnp.int32(0)
        point = Point(
            params=params,
            sse=value,
            gradient=params,
            curvature=evaluation.curvature,
            resolution=value,
        )

        seed = seed_of(rule)
        keeps_searched = has_line_search(rule) and not traits.linearised

        def shaped() -> State:
            watch = Watch.at(params, evaluation, point.curvature, none)
            return cls(
                point=point,
                evaluation=evaluation,
                rule=rule.init(point if seed is None else point._replace(key=as_key(seed))),
                trial=params,
                spent=none,
                searched=Searched(jnp.array(False), evaluation) if keeps_searched else None,
                evaluations=none,
                history=stopping.begin_history(point, evaluation),
                status=none,
                watch=None if traits.diagnosed_later else watch,
                probe=none if traits.steep else None,
                iterations=None if seed is None else none,
            )

        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(shaped))

    def has_moved_since(self, earlier: "State") -> Flag:
        """Whether the fit has evaluated its start, or taken a step, since the `earlier` state."""
        began = (earlier.evaluations == 0) & (self.evaluations > 0)
        return began | (self.history.steps > earlier.history.steps)
