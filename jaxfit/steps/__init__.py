"""Step rules: pass one as `step=`. Any Optax optimizer is accepted as well."""

from jaxfit.public import public
from jaxfit.solver.rule import Point, Proposal, StepRule
from jaxfit.steps.backtracking import Backtracking
from jaxfit.steps.barzilai_borwein import BarzilaiBorwein
from jaxfit.steps.conjugate_gradient import ConjugateGradient
from jaxfit.steps.dogleg import Dogleg
from jaxfit.steps.fixed import FixedStep
from jaxfit.steps.gauss_newton import GaussNewton
from jaxfit.steps.geodesic import Geodesic
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt
from jaxfit.steps.newton import Newton
from jaxfit.steps.optax_adapter import Optax
from jaxfit.steps.tuned import Tuned

__all__ = [
    "Backtracking",
    "BarzilaiBorwein",
    "ConjugateGradient",
    "Dogleg",
    "FixedStep",
    "GaussNewton",
    "Geodesic",
    "LevenbergMarquardt",
    "Newton",
    "Optax",
    "Point",
    "Proposal",
    "StepRule",
    "Tuned",
]


for _name in __all__:
    public(globals()[_name], __name__)
