"""Interpret the `step` argument."""

import inspect
import numbers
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
        raise TypeError(
            f"step is the class {step.__name__}; expected an instance, so call it: "
            f"{step.__name__}()"
        )
    if isinstance(step, numbers.Real) or getattr(step, "shape", None) == ():
        raise TypeError(
            f"step is the number {step}; expected a rule, such as jaxfit.steps.FixedStep({step}) "
            f"or optax.adam({step})"
        )
    if inspect.isfunction(step) and step.__module__.startswith("optax"):
        raise TypeError(
            f"step is the function {step.__name__}; expected an optimizer, so call it, as in "
            f"optax.{step.__name__}(0.05)"
        )
    if hasattr(step, "make") and hasattr(step, "values"):
        raise TypeError("step is Tuned, which only compare takes; expected a rule at one value")
    if isinstance(step, StepRule):
        return step
    if is_optimizer(step):
        return Optax(cast("optax.GradientTransformation", step))
    methods = "init", "propose", "review"
    if len(lacking := [name for name in methods if not hasattr(step, name)]) < len(methods):
        raise TypeError(
            f"step is a {type(step).__name__} with no {' or '.join(lacking)}; expected the "
            "methods init, propose and review, as in jaxfit.steps.StepRule"
        )
    raise TypeError(
        f"step is {step!r}; expected a rule from jaxfit.steps, an Optax optimizer, or an object "
        "with init, propose and review methods"
    )
