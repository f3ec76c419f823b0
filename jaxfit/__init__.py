"""Separable nonlinear least squares on JAX, for thousands of series at once."""

from jaxfit import steps
from jaxfit.core.lstsq import lstsq
from jaxfit.core.status import Status
from jaxfit.general.basis_fit import fit
from jaxfit.results.assemble import FitWarning
from jaxfit.results.fit import Fit
from jaxfit.sinusoids.fitting import fit_sinusoids
from jaxfit.sinusoids.model import sinusoid_basis
from jaxfit.sinusoids.phase import from_amplitude_phase, to_amplitude_phase
from jaxfit.sinusoids.result import SinusoidFit
from jaxfit.sinusoids.spectrum import Periodogram, periodogram
from jaxfit.textbook import nonlin
from jaxfit.traceable import Solution, solve, sse
