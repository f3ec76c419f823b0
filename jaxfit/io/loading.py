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

    To `predict` from a model of your own, pass it again. A ready-made one needs nothing.

    Args:
        path: The file.
        basis, offset: Those of a result of `fit`.
        f: That of a result of `curve_fit`.

    >>> import tempfile
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/fit.npz")
    ...     jaxfit.load(f"{folder}/fit.npz").omega.round(6)
    array([1., 2.])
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
