"""Separable nonlinear least squares on JAX, for thousands of series at once."""

from jaxfit import models, plot, problems, steps
from jaxfit.api.basis import fit
from jaxfit.api.curve_fit import curve_fit
from jaxfit.api.periodogram import Periodogram, periodogram
from jaxfit.api.sinusoids import fit_sinusoids
from jaxfit.api.traceable import Solution, sinusoid_basis, solve, sse
from jaxfit.core.lstsq import lstsq
from jaxfit.core.phase import from_amplitude_phase, to_amplitude_phase
from jaxfit.core.status import Status
from jaxfit.inference.fit import Fit
from jaxfit.inference.sinusoids.result import SinusoidFit
from jaxfit.inference.warning import FitWarning
from jaxfit.io.frames import fit_frame
from jaxfit.io.labelled_arrays import fit_xarray
from jaxfit.io.loading import load
from jaxfit.io.moved import keep_old_names as _keep_old_names
from jaxfit.study.comparison import compare
from jaxfit.study.results import Comparison
from jaxfit.study.textbook import nonlin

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
    "problems",
    "sinusoid_basis",
    "solve",
    "sse",
    "steps",
    "to_amplitude_phase",
]

_keep_old_names()
