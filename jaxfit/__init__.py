"""Separable nonlinear least squares on JAX, for thousands of series at once."""

import importlib as _importlib
import typing as _typing

from jaxfit import steps
from jaxfit.batch import workers as _workers  # noqa: F401  (It must see every fork.)
from jaxfit.batch.cache import disk as _disk  # noqa: F401  (It notes the source as it is now.)
from jaxfit.results.old_pickles import install_stubs as _install_stubs
from jaxfit.results.result import Fit
from jaxfit.results.warning import FitWarning
from jaxfit.solver.lstsq import lstsq
from jaxfit.solver.phase import from_amplitude_phase, to_amplitude_phase
from jaxfit.solver.status import Status

__all__ = [
    "Comparison",
    "Fit",
    "FitWarning",
    "ModelChoice",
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
    "select",
    "sinusoid_basis",
    "solve",
    "sse",
    "steps",
    "to_amplitude_phase",
]

# A script uses few of these, so each is imported when it is first named.
_HOMES = {
    "Comparison": "study.results",
    "ModelChoice": "api.selection",
    "select": "api.selection",
    "Periodogram": "api.periodogram",
    "SinusoidFit": "results.sinusoids.result",
    "Solution": "api.inside.solve",
    "compare": "study.comparison",
    "curve_fit": "api.curve_fit",
    "fit": "api.basis",
    "fit_frame": "api.frames",
    "fit_sinusoids": "api.sinusoids",
    "fit_xarray": "api.labelled_arrays",
    "load": "results.loading",
    "nonlin": "study.textbook",
    "periodogram": "api.periodogram",
    "sinusoid_basis": "api.inside.solve",
    "solve": "api.inside.solve",
    "sse": "api.inside.solve",
}
# Users are only ever given these, but their pickles name them.
_HOMES |= {
    "Alternatives": "results.sinusoids.result",
    "Arrival": "study.scoring",
    "BadStartError": "api.scipy_call",
    "CountError": "api.parameters",
    "CurveFit": "results.function",
    "CurveFitWarning": "api.scipy_warning",
    "Setting": "study.tuning",
    "StandardErrors": "results.result",
    "TooFewPointsError": "api.scipy_call",
    "Trace": "results.result",
    "TracedFit": "results.traced",
}

if _typing.TYPE_CHECKING:
    from jaxfit import models, plot, problems
    from jaxfit.api.basis import fit
    from jaxfit.api.curve_fit import curve_fit
    from jaxfit.api.frames import fit_frame
    from jaxfit.api.inside.solve import Solution, sinusoid_basis, solve, sse
    from jaxfit.api.labelled_arrays import fit_xarray
    from jaxfit.api.periodogram import Periodogram, periodogram
    from jaxfit.api.selection import ModelChoice, select
    from jaxfit.api.sinusoids import fit_sinusoids
    from jaxfit.results.loading import load
    from jaxfit.results.sinusoids.result import SinusoidFit
    from jaxfit.study.comparison import compare
    from jaxfit.study.results import Comparison
    from jaxfit.study.textbook import nonlin

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(_importlib.import_module(f"jaxfit.{_HOMES[name]}"), name)
        elif name == "__version__":
            globals()[name] = _importlib.import_module("importlib.metadata").version(
                "jaxfit-varpro"
            )
        elif name in __all__:
            return _importlib.import_module(f"jaxfit.{name}")
        else:
            raise AttributeError(f"module 'jaxfit' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_install_stubs()
