"""Separable nonlinear least squares on JAX, for thousands of series at once."""

import importlib as _importlib
import typing as _typing

from jaxfit import steps
from jaxfit.core.lstsq import lstsq
from jaxfit.core.phase import from_amplitude_phase, to_amplitude_phase
from jaxfit.core.status import Status
from jaxfit.engine import workers as _workers  # noqa: F401  (It must see every fork.)
from jaxfit.engine.cache import disk as _disk  # noqa: F401  (It notes the source as it is now.)
from jaxfit.inference.fit import Fit
from jaxfit.inference.warning import FitWarning
from jaxfit.io.moved import keep_old_names as _keep_old_names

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

# A script uses few of these, so each is imported when it is first named.
_HOMES = {
    "Comparison": "study.results",
    "Periodogram": "api.periodogram",
    "SinusoidFit": "inference.sinusoids.result",
    "Solution": "api.traceable",
    "compare": "study.comparison",
    "curve_fit": "api.curve_fit",
    "fit": "api.basis",
    "fit_frame": "io.frames",
    "fit_sinusoids": "api.sinusoids",
    "fit_xarray": "io.labelled_arrays",
    "load": "io.loading",
    "nonlin": "study.textbook",
    "periodogram": "api.periodogram",
    "sinusoid_basis": "api.traceable",
    "solve": "api.traceable",
    "sse": "api.traceable",
}

if _typing.TYPE_CHECKING:
    from jaxfit import models, plot, problems
    from jaxfit.api.basis import fit
    from jaxfit.api.curve_fit import curve_fit
    from jaxfit.api.periodogram import Periodogram, periodogram
    from jaxfit.api.sinusoids import fit_sinusoids
    from jaxfit.api.traceable import Solution, sinusoid_basis, solve, sse
    from jaxfit.inference.sinusoids.result import SinusoidFit
    from jaxfit.io.frames import fit_frame
    from jaxfit.io.labelled_arrays import fit_xarray
    from jaxfit.io.loading import load
    from jaxfit.study.comparison import compare
    from jaxfit.study.results import Comparison
    from jaxfit.study.textbook import nonlin
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'jaxfit' has no attribute {name!r}")
        if name not in _HOMES:
            return _importlib.import_module(f"jaxfit.{name}")
        globals()[name] = getattr(_importlib.import_module(f"jaxfit.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_keep_old_names()
