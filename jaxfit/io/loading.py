"""Open a saved result."""

import os
from collections.abc import Callable
from typing import Any

from jaxfit.core.types import Basis, Offset
from jaxfit.general.curve import BasisCurve
from jaxfit.general.function import CurveFit, FunctionCurve, FunctionTerms
from jaxfit.general.model import BasisTerms
from jaxfit.models.result import DecayCurve, DecayFit
from jaxfit.results import storage
from jaxfit.results.curve import Curve
from jaxfit.results.fit import Fit
from jaxfit.sinusoids.result import SinusoidCurve, SinusoidFit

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
    `fit`, or `f` for one of `curve_fit`.
    """
    kind, settings, table, labels = storage.read(path)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a {kind!r}, which this version lacks. Upgrade jaxfit.")
    if basis is not None or offset is not None:
        if kind != "BasisCurve":
            raise ValueError(f"basis or offset is given, but {path} is not a result of fit")
        settings["terms"] = BasisTerms(basis, offset)
    if f is not None:
        if kind != "FunctionCurve":
            raise ValueError(f"f is given, but {path} is not a result of curve_fit")
        settings["terms"] = FunctionTerms(f, (), settings["form"])
    result, curve = _KINDS[kind]
    return result(table, curve(**settings), labels)
