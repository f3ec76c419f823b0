"""The warning of `curve_fit`, which is also SciPy's `OptimizeWarning`.

Importing `scipy.optimize` takes longer than fitting a plate does. No filter or handler can name its
warning until something has imported it, so only then does ours gain it as a base.
"""

import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from jaxfit.inference.warning import FitWarning

_HOME = "scipy.optimize"


class CurveFitWarning(FitWarning):
    """A filter on either kind applies."""


class _ImportWatcher:
    """Finds SciPy's module as Python would, and adds the base once that has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != _HOME or not (spec := importlib.machinery.PathFinder.find_spec(name, path)):
            return None
        loader: Any = spec.loader
        run = loader.exec_module

        def run_and_add_base(module: ModuleType) -> None:
            run(module)
            if module.__name__ == _HOME:  # One loader serves a whole zip file.
                _add_base(module)

        loader.exec_module = run_and_add_base
        return spec


def _add_base(optimize: ModuleType) -> None:
    CurveFitWarning.__bases__ = FitWarning, optimize.OptimizeWarning


if _HOME in sys.modules:
    _add_base(importlib.import_module(_HOME))
else:
    sys.meta_path.insert(0, _ImportWatcher())
