"""Interpret the `step` argument."""

from typing import TYPE_CHECKING, TypeAlias, Union, cast

from jaxfit.solver.rule import StepRule
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt
from jaxfit.steps.optax_adapter import Optax, is_optimizer

if TYPE_CHECKING:
    import optax

Step: TypeAlias = Union[StepRule, "optax.GradientTransformation", None]

_DEFAULT = LevenbergMarquardt()


def as_rule(step: Step) -> StepRule:
    """Return the default for None, wrap an Optax optimizer, and refuse what is not a rule."""
    if step is None:
        return _DEFAULT
    if isinstance(step, type):
        raise TypeError(f"step is the class {step.__name__}; expected an instance, so call it")
    if hasattr(step, "make") and hasattr(step, "values"):
        raise TypeError("step is Tuned, which only compare takes; expected a rule at one value")
    if isinstance(step, StepRule):
        return step
    if is_optimizer(step):
        return Optax(cast("optax.GradientTransformation", step))
    raise TypeError(
        f"step is {step!r}; expected a rule from jaxfit.steps, an Optax optimizer, or an object "
        "with init, propose and review methods"
    )
