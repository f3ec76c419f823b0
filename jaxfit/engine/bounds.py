"""Check starts against their bounds."""

from typing import Any

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Batch


def read_bounds(bounds: Any, batch: Batch, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `(series, p)` arrays from a pair of scalars or arrays, or from SciPy's `Bounds`."""
    if bounds is None:
        bounds = (-np.inf, np.inf)
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds is {bounds!r}; expected a pair (lower, upper)")
    sides = []
    for given, default in zip(bounds, (-np.inf, np.inf), strict=True):
        side = batch.per_series("bounds", default if given is None else given)
        if side.shape[1] not in (1, p):
            raise ValueError(f"bounds has {side.shape[1]} entries a side; expected 1 or {p}")
        sides.append(np.broadcast_to(side, (batch.size, p)))
    lower, upper = sides
    for i, j in np.argwhere(~(lower < upper))[:1]:
        raise ValueError(
            f"bounds of parameter {j} are ({lower[i, j]}, {upper[i, j]}); expected lower < upper"
        )
    return lower, upper


def bounded_starts(name: str, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Table:
    """Return the inputs of a fit, and refuse a start that is out of bounds."""
    for i, j in np.argwhere(np.isfinite(start) & ((start < lower) | (start > upper)))[:1]:
        raise ValueError(
            f"{name}[{j}] is {start[i, j]}; expected it in bounds ({lower[i, j]}, {upper[i, j]})"
        )
    return {"start": start, "lower": lower, "upper": upper}
