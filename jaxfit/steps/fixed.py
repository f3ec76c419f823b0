"""The textbook's gradient descent."""

import dataclasses
from collections.abc import Callable

from jaxfit.core.rule import Point, Proposal
from jaxfit.core.types import Params, Scalar
from jaxfit.steps.base import NumericRule


@dataclasses.dataclass(frozen=True)
class FixedStep(NumericRule):
    """Step `c <- c - epsilon * grad SSE(c)`, in the caller's own units.

    For sinusoids `c` is the angular frequencies. The rule converges only if `epsilon` is below
    a result's `stable_epsilon()`.
    """

    epsilon: float

    def init(self, point: Point) -> None:
        return None

    def propose(self, state: None, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        return Proposal(-self.epsilon * point.gradient, None)

    def review(self, state: None, point: Point, trial: Point) -> tuple[bool, None]:
        return True, None
