"""Work out what `xdata` is, by the shapes and by what the function makes of it."""

import contextlib
import types
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxfit.io.arrays import Ragged, Rows
from jaxfit.io.containers import Data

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
            if (array := np.asarray(xdata)).dtype.kind in "biufc":
                return array.astype(np.result_type(array, float))
    return xdata


def layouts(xdata: Data, y: Rows) -> Iterator[XLayout]:
    """Yield the ways in which `xdata` could give predictors for each point, the likeliest first."""
    lengths = y.lengths
    ragged = isinstance(y, Ragged) and np.ptp(lengths) > 0
    try:
        x_shape = () if ragged or isinstance(xdata, Mapping) else np.shape(xdata)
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


def split_predictors(xdata: Data, form: str, rank: int = 1) -> Data:
    """Return several predictors as a dict: from `(N, k)` columns, or rows along `rank` axes."""
    if form in ("plain", "given"):
        return xdata
    rows = list(np.asanyarray(xdata).T if form == "columns" else xdata)
    for _ in range(1, rank):
        rows = [inner for outer in rows for inner in outer]
    return dict(enumerate(rows))


# The code of functions that have given NumPy's arrays, and so can simply be called.
_without_jax: weakref.WeakSet[types.CodeType] = weakref.WeakSet()


def quick_result(f: Callable, x: Data, params: np.ndarray) -> np.ndarray | jax.ShapeDtypeStruct:
    """Return what a function gives on real numbers; only its shape, if it is made of JAX's."""
    results = []

    def keep(x: Data, params: Data) -> None:
        value = f(x, *params)
        traced = isinstance(value, jax.core.Tracer)
        results.append(
            jax.ShapeDtypeStruct(value.shape, value.dtype) if traced else np.asarray(value)
        )

    copy = x.copy() if isinstance(x, np.ndarray) else x  # The function may write into it.
    code = getattr(f, "__code__", None)
    with jax.enable_x64(True), jax.disable_jit(False), np.errstate(all="ignore"):
        if code in _without_jax:
            with contextlib.suppress(AttributeError, TypeError):
                return np.asarray(f(copy, *params))
        try:
            jax.make_jaxpr(lambda: keep(copy, params))()  # Inside a trace, JAX compiles nothing.
            if code is not None and isinstance(results[0], np.ndarray):
                _without_jax.add(code)
        except (AttributeError, TypeError):
            with contextlib.suppress(Exception):  # It may need JAX's arrays, as for `x.at`.
                jax.make_jaxpr(keep)(copy, params)
        if not results:
            keep(copy, params)
    return results[0]
