"""Open a saved result."""

import os
from collections.abc import Callable
from typing import Any

from jaxfit.components.model import Model
from jaxfit.components.peaks import with_slots
from jaxfit.components.shapes import from_recipe
from jaxfit.results import storage
from jaxfit.results.peaks import numbered_peaks
from jaxfit.results.result import Fit
from jaxfit.results.upgrades import RESULT_KINDS, restored
from jaxfit.solver.types import Basis, Offset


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
    stored = storage.read(path)
    if stored.kind not in RESULT_KINDS:
        raise ValueError(
            f"{path} holds a {stored.kind!r}, which this version lacks. Upgrade jaxfit."
        )
    code: dict[str, Any] = {}
    if basis is not None or offset is not None:
        if stored.kind != "BasisCurve":
            raise ValueError(f"basis or offset is given, but {path} is not a result of fit")
        code = {"basis": basis, "offset": offset}
    if f is not None:
        if stored.kind != "FunctionCurve":
            raise ValueError(f"f is given, but {path} is not a result of curve_fit")
        code = {"f": _as_fitted(f, stored.settings["names"])}
    elif recipe := stored.settings.get("recipe"):
        from_recipe(recipe)  # A shape that this version lacks is refused now.
    return restored(stored, code)


def _as_fitted(f: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    """Give a free count of peaks the slots that its fit had, and refuse another model."""
    if not isinstance(f, Model):
        return f
    if f._has_free_count:
        f = with_slots(f, max(len(numbered_peaks(list(names))), 1))
    if len(f.names) != len(names):
        raise ValueError(f"f has the parameters {f.names}; expected those of the fit, {names}")
    return f
