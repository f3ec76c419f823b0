"""Take what a ready-made model, or one of lmfit's, says of its own parameters."""

from collections.abc import Callable
from typing import Any

from jaxfit.api.from_lmfit import as_parameters, is_lmfits, read_lmfit
from jaxfit.api.parameters import Request
from jaxfit.model.ready import Model


def described(given: dict[str, Any]) -> tuple[Callable, Request]:
    """Return the function to fit and its request, and complete the `given` arguments in place."""
    f = given["f"]
    request = Request(**{name: given[name] for name in ("p0", "bounds", "fixed", "tied", "shared")})
    if is_lmfits(f, "Model"):
        given["search"] = given["search"] or request.p0 is None
        if f.nan_policy == "omit":
            given["nan_policy"] = given["nan_policy"] or "omit"
        return read_lmfit(f, request)
    if callable(f) and as_parameters(request.p0):
        return read_lmfit(f, request)
    return f, request.for_model(f) if isinstance(f, Model) else request
