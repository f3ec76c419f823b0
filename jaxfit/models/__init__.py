"""Ready-made models that find their own starts. Add them with `+`, and give them to `curve_fit`.

Each shape takes a `prefix`, which goes before the names of its parameters.
"""

from jaxfit.api.decays import fit_damped_sinusoids, fit_exponentials
from jaxfit.components.kinetics.doses import Dose
from jaxfit.components.kinetics.ode import ODE
from jaxfit.components.model import Custom, Model
from jaxfit.components.peaks import Peaks
from jaxfit.components.shapes import SHAPES
from jaxfit.components.shapes.asymmetric import SplitVoigt, TailedGaussian
from jaxfit.components.shapes.baselines import Polynomial, PowerLaw, Shirley, Spline
from jaxfit.components.shapes.decays import Exponential, StretchedExponential
from jaxfit.components.shapes.peaks import Gaussian, Gaussian2D, Lorentzian, PseudoVoigt
from jaxfit.components.shapes.sigmoids import Hill, Logistic
from jaxfit.components.shapes.voigt import Voigt
from jaxfit.components.shapes.waves import DampedSinusoid, Sinusoid
from jaxfit.public import public
from jaxfit.results.decays import DecayFit

__all__ = [
    "ODE",
    "Custom",
    "DampedSinusoid",
    "DecayFit",
    "Dose",
    "Exponential",
    "Gaussian",
    "Gaussian2D",
    "Hill",
    "Logistic",
    "Lorentzian",
    "Model",
    "Peaks",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Shirley",
    "Sinusoid",
    "Spline",
    "SplitVoigt",
    "StretchedExponential",
    "TailedGaussian",
    "Voigt",
    "fit_damped_sinusoids",
    "fit_exponentials",
]


for _shape in (Model, Custom, ODE, Dose, Peaks, *SHAPES.values()):
    public(_shape, __name__)
