"""Pickles name the module of each class and function, so a module that moves keeps its old name."""

import importlib
import sys
import types

# Each module that a release's pickles may name, and those that now hold what it had.
_HOMES = {
    "comparison": ["study.comparison"],
    "general": [],
    "general.basis_fit": ["api.basis"],
    "general.curve": ["inference.basis"],
    "general.curve_fit": ["api.curve_fit"],
    "general.function": ["inference.function", "model.function"],
    "general.model": ["model.basis"],
    "general.parameters": ["api.parameters"],
    "general.scipy_call": ["api.scipy_call"],
    "general.scipy_warning": ["api.scipy_warning"],
    "general.traceable": ["api.traceable"],
    "loading": ["io.loading"],
    "models.fitting": ["api.decays"],
    "models.result": ["inference.sums"],
    "results": [],
    "results.assemble": ["inference.warning"],
    "results.fit": ["inference.fit"],
    "results.residuals": ["inference.residuals"],
    "results.warning": ["inference.warning"],
    "sinusoids": [],
    "sinusoids.fitting": ["api.sinusoids"],
    "sinusoids.model": ["api.traceable"],
    "sinusoids.phase": ["core.phase"],
    "sinusoids.result": ["inference.sinusoids.result"],
    "sinusoids.spectrum": ["api.periodogram"],
    "tables": [],
    "tables.frames": ["io.frames"],
    "tables.labelled_arrays": ["io.labelled_arrays"],
    "textbook": ["study.textbook"],
    "traceable": ["api.traceable"],
}
_RENAMED = {"FunctionTerms": "Function"}


class _Moved(types.ModuleType):
    """Finds a name in its new home, which is imported only then."""

    def __getattr__(self, name: str) -> object:
        homes = [] if name.startswith("__") else _HOMES[self.__name__.removeprefix("jaxfit.")]
        for home in homes:
            names = vars(importlib.import_module(f"jaxfit.{home}"))
            if (new := _RENAMED.get(name, name)) in names:
                return names[new]
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def keep_old_names() -> None:
    """Let the modules of earlier releases be imported."""
    for old in _HOMES:
        sys.modules[f"jaxfit.{old}"] = _Moved(f"jaxfit.{old}")
