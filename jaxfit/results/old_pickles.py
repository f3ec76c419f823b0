"""Open the pickles of releases up to `a6e4a56`, which name modules that are gone.

Pickle finds a name by importing its module, so each of those has a stub in `sys.modules`.
"""

import pickle
import pkgutil
import sys
import types

import jax

from jaxfit.io.arrays import Table
from jaxfit.results.fields import Fields
from jaxfit.results.result import Fit
from jaxfit.results.storage import Stored

# What a pickled result, or a model inside one, can name in each module.
_HELD = {
    "api.traceable": "Solution sinusoid_basis solve sse",
    "comparison": "Comparison",
    "components.ready.baselines": "Polynomial PowerLaw",
    "components.ready.decays": "Exponential StretchedExponential",
    "components.ready.peaks": "Gaussian Gaussian2D Lorentzian PseudoVoigt",
    "components.ready.sigmoids": "Hill Logistic",
    "components.ready.voigt": "Voigt",
    "components.ready.waves": "DampedSinusoid Sinusoid",
    "core.lstsq": "lstsq",
    "core.phase": "from_amplitude_phase to_amplitude_phase",
    "core.status": "Status",
    "general.curve": "BasisCurve _unpickle",
    "general.function": "CurveFit FunctionCurve FunctionTerms",
    "general.model": "BasisTerms",
    "general.parameters": "CountError",
    "general.scipy_call": "BadStartError TooFewPointsError",
    "general.scipy_warning": "CurveFitWarning",
    "general.traceable": "Solution solve sse",
    "inference.basis": "BasisCurve _unpickle",
    "inference.fit": "Fit StandardErrors Trace",
    "inference.function": "CurveFit FunctionCurve",
    "inference.sinusoids.curve": "SinusoidCurve",
    "inference.sinusoids.result": "Alternatives SinusoidFit",
    "inference.sums": "DecayCurve DecayFit",
    "inference.warning": "FitWarning",
    "model.basis": "BasisTerms",
    "model.function": "Function",
    "model.parameters": "Parameter",
    "model.ready": "Added Convolved Model POSITIVE Shape",
    "model.response": "Response",
    "models.result": "DecayCurve DecayFit",
    "results.assemble": "FitWarning",
    "results.fit": "Fit StandardErrors Trace",
    "sinusoids.model": "sinusoid_basis",
    "sinusoids.phase": "from_amplitude_phase to_amplitude_phase",
    "sinusoids.result": "Alternatives SinusoidCurve SinusoidFit",
    "sinusoids.spectrum": "Periodogram",
    "traceable": "Solution solve sse",
}
_FOLDERS = "components.ready core general inference inference.sinusoids model sinusoids"
# Where the internal names that still have a use are now.
_INTERNAL = {
    "Added": "components.model:Sum",
    "Convolved": "components.model:Convolved",
    "Parameter": "components.parameters:Parameter",
    "POSITIVE": "components.model:POSITIVE",
    "Response": "components.response:Response",
    "Shape": "components.model:Component",
}


class _Record(types.SimpleNamespace):
    """Takes the fields of a record whose class is gone."""


class _Stub(types.ModuleType):
    """Finds a name where it is now, which is imported only then."""

    def __getattr__(self, name: str) -> object:
        module = self.__name__.removeprefix("jaxfit.")
        if name not in _HELD.get(module, "").split():
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        if name.endswith("Fit"):
            return _result
        if name.endswith(("Curve", "Terms", "Function")):
            return type(name, (_Record,), {})
        if name == "_unpickle":
            return _curve_with_code
        home = "jaxfit.models" if module.startswith(("components", "model.")) else "jaxfit"
        return pkgutil.resolve_name(
            f"jaxfit.{_INTERNAL[name]}" if name in _INTERNAL else f"{home}:{name}"
        )


def install_stubs() -> None:
    """Let pickle import the modules of earlier releases."""
    for old in (*_HELD, *_FOLDERS.split()):
        sys.modules[f"jaxfit.{old}"] = _Stub(f"jaxfit.{old}")


def _curve_with_code(kind: type[_Record], fields: bytes) -> _Record:
    with jax.enable_x64(True):  # Outside it, a model's float64 JAX arrays would be narrowed.
        return kind(**pickle.loads(fields))


def _result(table: Fields, curve: _Record, labels: Table) -> Fit:
    from jaxfit.results.upgrades import restored  # It imports every kind of result.

    settings = dict(vars(curve))
    terms = vars(settings.pop("terms", None) or _Record())
    code = {"f": terms["function"]} if "function" in terms else terms
    return restored(Stored(type(curve).__name__, settings, table, labels), code)
