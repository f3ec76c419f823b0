"""Make a result from what any release has stored, adding whatever an older format lacks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.results.curve import Curve
from jaxfit.results.decays import DecayCurve, DecayFit
from jaxfit.results.fields import Fields
from jaxfit.results.function import CurveFit
from jaxfit.results.new_points import expanded
from jaxfit.results.propagation import square_root
from jaxfit.results.result import Fit
from jaxfit.results.sinusoids.curve import SinusoidCurve
from jaxfit.results.sinusoids.result import SinusoidFit
from jaxfit.results.storage import Stored

# Files hold these names, so they never change.
RESULT_KINDS: dict[str, type[Fit]] = {
    "SinusoidCurve": SinusoidFit,
    "BasisCurve": Fit,
    "FunctionCurve": CurveFit,
    "DecayCurve": DecayFit,
}


def restored(stored: Stored, code: Mapping[str, Any]) -> Fit:
    """Return the result, with any of the user's functions that it needs to predict."""
    kind = RESULT_KINDS[stored.kind]
    curve = kind._curve_type(**_settings(stored.settings), **code)
    with np.errstate(all="ignore"):
        added = _added_fields(stored.table, curve)
    lacking = {name: np.asarray(x) for name, x in added.items() if name not in stored.table}
    return kind(expanded(stored.table) | lacking, curve, stored.labels)


def _settings(old: dict[str, Any]) -> dict[str, Any]:
    settings = dict(old)
    if "linear" in old:  # Before format 3, no parameter with bounds was eliminated.
        settings.setdefault("eliminated", old["linear"])
    if old.get("form") == "tuple":
        settings["form"] = "rows"
    return settings


def _added_fields(table: Fields, curve: Curve) -> Fields:
    """Work out the fields that came after format 1. What needs the data is NaN."""
    sse = table["sse"]
    added = {
        "residual_correlation": np.full(sse.shape, np.nan),
        "absolute_sigma": table["aic"] == sse + 2 * table["covariance"].shape[-1],
        "noise_variance": sse / table["dof"],
        "variance": np.ones(sse.shape),
    }
    if isinstance(curve, SinusoidCurve):
        added["snr"] = np.nan * table["amplitude"]
        if "centred_covariance" not in table:
            added["centred_covariance"] = _centred_covariance(table, curve)
    if isinstance(curve, DecayCurve) and curve.oscillating and "C" not in table:
        estimates = np.concatenate([table["params"], table["coefficients"]], axis=-1)
        for name, (value, error) in curve.by_component(estimates, table["covariance"]).items():
            added |= {name: value, f"stderr_{name}": error}
    return added


def _centred_covariance(table: Fields, curve: SinusoidCurve) -> Float[np.ndarray, "*batch k k"]:
    """Undo the move to the epoch. If that is far from the data, it has cost some digits."""
    omega = np.nan_to_num(table["params"])
    _, jacobian = curve.uncentred(table, omega, np.nan_to_num(table["centred_coefficients"]))
    unfitted = np.isnan(table["sse"])[..., None, None] * np.eye(jacobian.shape[-1])
    at_epoch = square_root(np.where(curve.unused(table), 0, table["covariance"]))
    root = np.linalg.solve(np.nan_to_num(jacobian) + unfitted, at_epoch)
    return root @ root.mT
