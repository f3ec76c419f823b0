"""Step rules: pass one as `step=`. Any Optax optimizer is accepted as well."""

from jaxfit.core.rule import Point, Proposal, StepRule
from jaxfit.steps.fixed import FixedStep
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt
from jaxfit.steps.optax_adapter import Optax

__all__ = ["FixedStep", "LevenbergMarquardt", "Optax", "Point", "Proposal", "StepRule"]
