"""Ready-made models that find their own starts."""

from jaxfit.api.decays import fit_damped_sinusoids, fit_exponentials
from jaxfit.inference.sums import DecayFit

__all__ = ["DecayFit", "fit_damped_sinusoids", "fit_exponentials"]
