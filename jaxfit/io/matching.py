"""Check that times and sigmas are shaped to go with the values."""

import contextlib

import numpy as np

from jaxfit.io import arrays
from jaxfit.io.arrays import Ragged, Rectangular, Rows
from jaxfit.io.containers import Data, is_traced


def numeric(name: str, rows: Rows) -> Rows:
    """Refuse datetimes and durations."""
    if rows.values.dtype.kind in "mM":
        raise TypeError(f"{name} has dtype {rows.values.dtype}; expected real numbers")
    return rows


def sigmas_for(sigma: Data, y: Rows) -> Rows:
    """Read one sigma for all points, one for each series, or one for each point."""
    if sigma is None:
        return Rectangular(arrays.spread(np.array(1.0), (*y.shape, 1)))
    rows = numeric("sigma", arrays.as_rows("sigma", sigma))
    if rows.values.ndim == 0 and not is_traced(rows.values) and not 0 < rows.values < np.inf:
        raise ValueError(f"sigma is {sigma!r}; expected a positive, finite number")
    one_each = rows.values.ndim == len(y.shape) + 1 and rows.values.shape[-1] == 1
    if isinstance(rows, Rectangular) and (
        rows.values.ndim == 0 or (one_each and _broadcasts(rows, y))
    ):
        return arrays.broadcast(Rectangular(arrays.as_floats(rows.values)), y.shape)
    return matched("sigma", rows, y)


def _broadcasts(rows: Rows, y: Rows) -> bool:
    return all(given in (1, size) for given, size in zip(rows.shape, y.shape, strict=True))


def matched(name: str, rows: Rows, y: Rows) -> Rows:
    """Check that an argument is shared by all series or shaped like y, and broadcast it."""
    if isinstance(rows, Rectangular) and rows.values.ndim:
        length = rows.values.shape[-1]
        if np.all(y.lengths == length) if isinstance(y, Ragged) else y.values.shape[-1] == length:
            with contextlib.suppress(ValueError):
                return arrays.broadcast(rows, y.shape)
    elif isinstance(rows, Ragged) and rows.shape == y.shape:
        for i in np.flatnonzero(rows.lengths != y.lengths)[:1]:
            raise ValueError(
                f"{name}[{i}] has {rows.lengths[i]} points; expected {y.lengths[i]}, like y[{i}]"
            )
        return rows
    raise ValueError(
        f"{name} {_describe(rows)} but y {_describe(y)}; expected {name} to be one row that all "
        "series share, or shaped like y (series run along the last axis)"
    )


def _describe(rows: Rows) -> str:
    if isinstance(rows, Rectangular):
        return f"has shape {rows.values.shape}"
    return f"is {len(rows.lengths)} series of {rows.lengths.min()} to {rows.lengths.max()} points"
