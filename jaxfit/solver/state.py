"""What the solver loop carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.solver import stopping
from jaxfit.solver.evaluation import Evaluation
from jaxfit.solver.model import Traits
from jaxfit.solver.rule import Point, StepRule
from jaxfit.solver.runaway import Watch
from jaxfit.solver.types import Count, Flag, Params


class State(NamedTuple):
    """Everything needed to resume the loop."""

    point: Point
    evaluation: Evaluation
    rule: Any
    trial: Params
    """Where the objective is wanted next. It is within the bounds."""
    search_evaluations: Count
    evaluations: Count
    history: stopping.History
    status: Count
    watch: Watch | None
    probe: Count | None
    """For a steep model, how far it has got with looking inside its bounds."""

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

        def shaped() -> State:
            watch = Watch.at(params, evaluation, point.curvature, none)
            return cls(
                point=point,
                evaluation=evaluation,
                rule=rule.init(point),
                trial=params,
                search_evaluations=none,
                evaluations=none,
                history=stopping.begin_history(point, evaluation),
                status=none,
                watch=None if traits.diagnosed_later else watch,
                probe=none if traits.steep else None,
            )

        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(shaped))

    def has_moved_since(self, earlier: "State") -> Flag:
        """Whether it has reached its start, or taken a step."""
        began = (earlier.evaluations == 0) & (self.evaluations > 0)
        return began | (self.history.steps > earlier.history.steps)
