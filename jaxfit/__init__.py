"""Separable nonlinear least squares on JAX, for thousands of series at once."""

from jaxfit import models, plot, steps
from jaxfit.comparison import Comparison, compare
from jaxfit.core.lstsq import lstsq
from jaxfit.core.status import Status
from jaxfit.general.basis_fit import fit
from jaxfit.general.curve_fit import curve_fit
from jaxfit.loading import load
from jaxfit.results.assemble import FitWarning
from jaxfit.results.fit import Fit
from jaxfit.sinusoids.fitting import fit_sinusoids
from jaxfit.sinusoids.model import sinusoid_basis
from jaxfit.sinusoids.phase import from_amplitude_phase, to_amplitude_phase
from jaxfit.sinusoids.result import SinusoidFit
from jaxfit.sinusoids.spectrum import Periodogram, periodogram
from jaxfit.tables.frames import fit_frame
from jaxfit.tables.labelled_arrays import fit_xarray
from jaxfit.textbook import nonlin
from jaxfit.traceable import Solution, solve, sse

__all__ = [
    "Comparison",
    "Fit",
    "FitWarning",
    "Periodogram",
    "SinusoidFit",
    "Solution",
    "Status",
    "compare",
    "curve_fit",
    "fit",
    "fit_frame",
    "fit_sinusoids",
    "fit_xarray",
    "from_amplitude_phase",
    "load",
    "lstsq",
    "models",
    "nonlin",
    "periodogram",
    "plot",
    "sinusoid_basis",
    "solve",
    "sse",
    "steps",
    "to_amplitude_phase",
]
