"""Separable nonlinear least squares on JAX, for thousands of series at once."""

import sys as _sys

from jaxfit import models, plot, steps
from jaxfit.core.lstsq import lstsq
from jaxfit.core.phase import from_amplitude_phase, to_amplitude_phase
from jaxfit.core.status import Status
from jaxfit.general.basis_fit import fit
from jaxfit.general.curve_fit import curve_fit
from jaxfit.general.traceable import Solution, solve, sse
from jaxfit.io.frames import fit_frame
from jaxfit.io.labelled_arrays import fit_xarray
from jaxfit.io.loading import load
from jaxfit.results.fit import Fit
from jaxfit.results.warning import FitWarning
from jaxfit.sinusoids.fitting import fit_sinusoids
from jaxfit.sinusoids.model import sinusoid_basis
from jaxfit.sinusoids.result import SinusoidFit
from jaxfit.sinusoids.spectrum import Periodogram, periodogram
from jaxfit.study.comparison import Comparison, compare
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
    "sinusoid_basis",
    "solve",
    "sse",
    "steps",
    "to_amplitude_phase",
]

# Pickles name the module of each class and function, so a module that moves keeps its old name.
for _old, _new in {
    "comparison": "study.comparison",
    "loading": "io.loading",
    "results.assemble": "results.warning",
    "sinusoids.phase": "core.phase",
    "tables": "io",
    "tables.frames": "io.frames",
    "tables.labelled_arrays": "io.labelled_arrays",
    "textbook": "study.textbook",
    "traceable": "general.traceable",
}.items():
    _sys.modules[f"jaxfit.{_old}"] = _sys.modules[f"jaxfit.{_new}"]
