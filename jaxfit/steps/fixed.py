"""The textbook's gradient descent."""

import dataclasses
from collections.abc import Callable

from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Params, Scalar
from jaxfit.steps.base import NumericRule


@dataclasses.dataclass(frozen=True)
class FixedStep(NumericRule):
    """Step `c <- c - epsilon * grad SSE(c)`, in the caller's own units.

    For sinusoids `c` is the angular frequencies. The rule converges only if `epsilon` is below
    a result's `stable_epsilon()`.

    Args:
        epsilon: The step size.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> rule = jaxfit.steps.FixedStep(2e-6)
    >>> jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01], step=rule, trace=True).omega.round(6)
    array([1., 2.])
    """

    epsilon: float

    def init(self, point: Point) -> None:
        return None

    def propose(self, state: None, point: Point, sse: Callable[[Params], Scalar]) -> Proposal:
        return Proposal(-self.epsilon * point.gradient, None)

    def review(self, state: None, point: Point, trial: Point) -> tuple[bool, None]:
        return True, None
