"""Open a saved result."""

import os
from collections.abc import Callable
from typing import Any

from jaxfit.components.ready import from_recipe
from jaxfit.core.types import Basis, Offset
from jaxfit.inference import storage
from jaxfit.inference.basis import BasisCurve
from jaxfit.inference.curve import Curve
from jaxfit.inference.fit import Fit
from jaxfit.inference.function import CurveFit, FunctionCurve
from jaxfit.inference.sinusoids.curve import SinusoidCurve
from jaxfit.inference.sinusoids.result import SinusoidFit
from jaxfit.inference.sums import DecayCurve, DecayFit
from jaxfit.model.basis import BasisTerms
from jaxfit.model.function import Function

# Files hold these names, so they never change.
_KINDS: dict[str, tuple[type[Fit], type[Curve]]] = {
    "SinusoidCurve": (SinusoidFit, SinusoidCurve),
    "BasisCurve": (Fit, BasisCurve),
    "FunctionCurve": (CurveFit, FunctionCurve),
    "DecayCurve": (DecayFit, DecayCurve),
}


def load(
    path: str | os.PathLike[str],
    *,
    basis: Basis | None = None,
    offset: Offset | None = None,
    f: Callable[..., Any] | None = None,
) -> Fit:
    """Open a file that `Fit.save` wrote. No code is run, and none is stored.

    To `predict` from a model of your own, pass it again: `basis` and `offset` for a result of
    `fit`, or `f` for one of `curve_fit`. A ready-made model is made again from the file.
    """
    kind, settings, table, labels = storage.read(path)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a {kind!r}, which this version lacks. Upgrade jaxfit.")
    if basis is not None or offset is not None:
        if kind != "BasisCurve":
            raise ValueError(f"basis or offset is given, but {path} is not a result of fit")
        settings["terms"] = BasisTerms(basis, offset)
    if f is None and settings.get("recipe"):
        f = from_recipe(settings["recipe"])
    if f is not None:
        if kind != "FunctionCurve":
            raise ValueError(f"f is given, but {path} is not a result of curve_fit")
        settings["terms"] = Function(function=f, form=settings["form"])
    result, curve = _KINDS[kind]
    return result(table, curve(**settings), labels)
