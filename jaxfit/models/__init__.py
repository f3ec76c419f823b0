"""Ready-made models that find their own starts. Add them with `+`, and give them to `curve_fit`.

Each shape takes a `prefix`, which goes before the names of its parameters.
"""

from jaxfit.api.decays import fit_damped_sinusoids, fit_exponentials
from jaxfit.components.ready.baselines import Polynomial, PowerLaw
from jaxfit.components.ready.decays import Exponential, StretchedExponential
from jaxfit.components.ready.peaks import Gaussian, Gaussian2D, Lorentzian, PseudoVoigt
from jaxfit.components.ready.sigmoids import Hill, Logistic
from jaxfit.components.ready.voigt import Voigt
from jaxfit.components.ready.waves import DampedSinusoid, Sinusoid
from jaxfit.inference.sums import DecayFit
from jaxfit.model.ready import Model

__all__ = [
    "DampedSinusoid",
    "DecayFit",
    "Exponential",
    "Gaussian",
    "Gaussian2D",
    "Hill",
    "Logistic",
    "Lorentzian",
    "Model",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Sinusoid",
    "StretchedExponential",
    "Voigt",
    "fit_damped_sinusoids",
    "fit_exponentials",
]
