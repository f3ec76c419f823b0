"""Work out what `xdata` is, by the shapes and by what the function makes of it."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxfit.io.arrays import Ragged, Rows, as_floats
from jaxfit.io.containers import Data, as_array, is_traced

Form: TypeAlias = Literal["plain", "rows", "columns", "given"]
"""An array or a dict of them; `(..., N)` or `(N, k)` of predictors; or anything else, as it is."""


class XLayout(NamedTuple):
    """One way to take `xdata`. `t` is what a `Batch` is made of."""

    form: Form
    t: Data
    leading: tuple[int, ...] = (-1,)


def as_scipy_passes(xdata: Data) -> Data:
    """Make an array of floats of a list, tuple or array of numbers, and leave all else alone."""
    if isinstance(xdata, list | tuple | np.ndarray):
        with contextlib.suppress(TypeError, ValueError):
            if is_traced(xdata):
                return as_floats(as_array("xdata", xdata))
            if (array := np.asarray(xdata)).dtype.kind in "biufc":
                return array.astype(np.result_type(array, float))
    return xdata


def layouts(xdata: Data, y: Rows) -> Iterator[XLayout]:
    """Yield the ways in which `xdata` could give predictors for each point, the likeliest first."""
    lengths = y.lengths
    ragged = isinstance(y, Ragged) and np.ptp(lengths) > 0
    try:
        x_shape = () if ragged or isinstance(xdata, Mapping) else shape_of(xdata)
    except ValueError:
        x_shape = ()
    if len(x_shape) <= 1:
        yield XLayout("plain", xdata)
        return
    shape = (*y.shape, int(lengths[0]))
    each_its_own = len(shape) > 1 and x_shape[:-1] in (shape[:-1], (1,) * (len(x_shape) - 1))
    times = [XLayout("plain", xdata)] * each_its_own
    if not isinstance(xdata, tuple):
        yield from times
    for rank in dict.fromkeys([len(x_shape) - len(shape), len(x_shape) - 1]):
        if rank > 0 and x_shape[rank:] in (shape, shape[-1:]):
            yield XLayout(
                form="rows", t=split_predictors(xdata, "rows", rank), leading=x_shape[:rank]
            )
    if isinstance(xdata, tuple):
        yield from times
    if len(x_shape) == 2 and x_shape[0] == shape[-1]:
        yield XLayout("columns", split_predictors(xdata, "columns"))


def shape_of(given: Data) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists that may hold tracers."""
    return np.shape(as_array("data", given) if is_traced(given) else given)


def split_predictors(xdata: Data, form: str, rank: int = 1) -> Data:
    """Return several predictors as a dict: from `(N, k)` columns, or rows along `rank` axes."""
    if form in ("plain", "given"):
        return xdata
    if form == "columns":
        xdata = (as_array("xdata", xdata) if is_traced(xdata) else np.asanyarray(xdata)).T
    rows = list(xdata)
    for _ in range(1, rank):
        rows = [inner for outer in rows for inner in outer]
    return dict(enumerate(rows))
