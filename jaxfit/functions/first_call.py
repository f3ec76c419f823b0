"""Call a user's function once, to see which shape it gives."""

import contextlib
import types
import weakref
from collections.abc import Callable

import jax
import numpy as np

from jaxfit.functions import trace_cache
from jaxfit.io.containers import Data
from jaxfit.solver.jaxprs import iterates
from jaxfit.solver.types import is_inside_jax
from jaxfit.tracing.obstacles import untraced_inside_jax
from jaxfit.tracing.running import through_numpy

# The code of functions that have given NumPy's arrays, and so can simply be called.
_without_jax: weakref.WeakSet[types.CodeType] = weakref.WeakSet()


def quick_result(f: Callable, x: Data, params: np.ndarray) -> np.ndarray | jax.ShapeDtypeStruct:
    """Return what a function gives on real numbers; only its shape, if it is made of JAX's.

    Inside JAX the numbers only stand in for tracers, and the shape is all that is returned.
    """
    if is_inside_jax():
        return _shape_by_tracing(f, x, len(params))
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
        shape = x.shape if type(x) is np.ndarray else None
        key: tuple = "shape", code or type(f), shape, len(params)
        if (entry := trace_cache.find(key)) and entry.holds_for and entry.holds_for(f):
            return entry.traces.facts["shape"]
        try:
            # Inside a trace, JAX compiles nothing.
            program = jax.make_jaxpr(lambda: keep(copy, params))()
            if shape is not None and iterates(program.jaxpr):
                traces = trace_cache.Traces(facts={"shape": results[0]})
                trace_cache.keep(key, trace_cache.Entry.by_snapshot(f, traces))
            if code is not None and isinstance(results[0], np.ndarray):
                _without_jax.add(code)
        except (AttributeError, TypeError):
            with contextlib.suppress(Exception):  # It may need JAX's arrays, as for `x.at`.
                jax.make_jaxpr(keep)(copy, params)
        if not results:
            keep(copy, params)
    return results[0]


def _shape_by_tracing(f: Callable, x: Data, count: int) -> jax.ShapeDtypeStruct:
    def shape(function: Callable) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda *each: jax.numpy.asarray(function(*each)), x, *np.ones(count))

    with contextlib.suppress(Exception):  # It may be written for NumPy.
        return shape(f)
    try:
        return shape(through_numpy(f))
    except Exception as error:
        raise untraced_inside_jax(error) from error
