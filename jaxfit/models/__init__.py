"""Ready-made models that find their own starts."""

from jaxfit.models.fitting import fit_damped_sinusoids, fit_exponentials
from jaxfit.models.result import DecayFit

__all__ = ["DecayFit", "fit_damped_sinusoids", "fit_exponentials"]
