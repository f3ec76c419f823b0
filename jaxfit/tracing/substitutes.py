"""What a copy of the user's function finds in place of the calls that NumPy does not dispatch.

Each substitute passes real numbers on to the real thing.
"""

import builtins
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfit.tracing import routines
from jaxfit.tracing.branches import current_run
from jaxfit.tracing.tracers import NumpyTracer, apply, holds_numpy_tracers, unwrap

MATH = {
    **{
        name: getattr(jnp, name)
        for name in """
        acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh degrees exp exp2 expm1
        fabs floor fmod hypot isfinite isinf isnan log10 log1p log2 pow radians sin sinh sqrt tan
        tanh trunc
        """.split()  # noqa: SIM905
    },
    "log": lambda x, base=None: jnp.log(x) if base is None else jnp.log(x) / jnp.log(base),
    "erf": lambda x: _special().erf(x),
    "erfc": lambda x: _special().erfc(x),
    "gamma": lambda x: _special().gamma(x),
    "lgamma": lambda x: _special().gammaln(x),
}
ROUTINES: dict[tuple[str, str], Callable] = {
    ("scipy.integrate", "cumulative_trapezoid"): routines.cumulative_trapezoid,
    ("scipy.integrate", "trapezoid"): routines.trapezoid,
    ("scipy.ndimage", "gaussian_filter1d"): routines.gaussian_filter1d,
    ("scipy.signal", "convolve"): routines.convolve,
    ("scipy.signal", "fftconvolve"): routines.convolve,
    ("scipy.signal", "lfilter"): routines.lfilter,
    ("scipy.signal", "oaconvolve"): routines.convolve,
}
_SPLINES = "Akima1DInterpolator", "CubicHermiteSpline", "CubicSpline", "PchipInterpolator"


def substitute(value: Any, *, fills_arrays: bool) -> Any:
    """Return what takes the place of a function or an object, or None if nothing does.

    If the function `fills_arrays`, those that it makes are tracers, which can take others.
    """
    table = _table(tuple(name for name in _MODULES if name in sys.modules), fills_arrays)
    if (found := table.get(id(value))) is not None:
        return found
    package = type(value).__module__
    if package.startswith("scipy.interpolate") and isinstance(
        value, sys.modules["scipy.interpolate"].PPoly
    ):
        return _Spline(value)
    if package.startswith("scipy.stats") and hasattr(value, "dist"):  # It is frozen.
        unfrozen = getattr(sys.modules["scipy.stats"], str(value.dist.name), None)
        if type(unfrozen) is type(value.dist) and id(unfrozen) in table:
            return table[id(unfrozen)](*value.args, **value.kwds)
    return None


_MODULES = ("scipy.interpolate", "scipy.stats", *dict.fromkeys(module for module, _ in ROUTINES))


@functools.cache
def _table(loaded: tuple[str, ...], fills_arrays: bool) -> dict[int, Any]:
    """The keys are identities, which last, as the modules keep these objects alive."""
    return {id(real): other for real, other in _pairs(loaded, fills_arrays)}


def _pairs(loaded: tuple[str, ...], fills_arrays: bool) -> Iterator[tuple[Any, Any]]:
    yield max, _or_else(max, functools.partial(_extreme, max, np.greater, np.max))
    yield min, _or_else(min, functools.partial(_extreme, min, np.less, np.min))
    yield sum, _or_else(sum, _sum)
    yield isinstance, _isinstance
    yield np.isscalar, _or_else(np.isscalar, lambda x: isinstance(x, NumpyTracer) and not x.ndim)
    for kind in (float, np.float64):
        yield kind, _Conversion(kind.__name__, (), {"stands_for": kind, "dtype": np.dtype(kind)})
    for name, function in MATH.items():
        real = getattr(math, name)
        yield real, _or_else(real, functools.partial(_of_scalars, function))
    for real in (np.asarray, np.asanyarray, np.ascontiguousarray):
        yield real, _or_else(real, _asarray)
    yield np.array, _or_else(np.array, _by_jax(jnp.array))
    yield np.full, _making(jnp.full) if fills_arrays else _or_else(np.full, _by_jax(jnp.full))
    if fills_arrays:
        yield from ((getattr(np, x), _making(getattr(jnp, x))) for x in ("zeros", "ones", "empty"))
    for (module, name), function in ROUTINES.items():
        if module in loaded:
            real = getattr(sys.modules[module], name)
            yield real, _or_else(real, _by_jax(function))
    if "scipy.interpolate" in loaded:
        for real in (getattr(sys.modules["scipy.interpolate"], name) for name in _SPLINES):
            yield real, functools.partial(_new_spline, real)
    if "scipy.stats" in loaded:
        from jaxfit.tracing.distributions import STANDARDS, Distribution

        for name, standard in STANDARDS.items():
            real = getattr(sys.modules["scipy.stats"], name)
            yield real, Distribution(real=real, standard=standard)


def _or_else(real: Callable, traced: Callable) -> Callable:
    def either(*args: Any, **options: Any) -> Any:
        args = tuple(list(x) if isinstance(x, Iterator) else x for x in args)
        chosen = traced if holds_numpy_tracers([args, list(options.values())]) else real
        return chosen(*args, **options)

    return either


def _by_jax(function: Callable) -> Callable:
    return lambda *args, **options: apply(function, args, options)


def _making(function: Callable) -> Callable:
    def make(shape: Any, *args: Any, **options: Any) -> NumpyTracer:
        return apply(functools.partial(function, shape), args, options)

    return make


def _special() -> Any:
    from jax.scipy import special

    return special


def _of_scalars(function: Callable, *numbers: Any) -> NumpyTracer:
    if run := current_run.get():
        run.note_scalar_call()
    return apply(lambda *each: function(*(1.0 * jnp.reshape(x, ()) for x in each)), numbers)


def _asarray(values: Any, dtype: Any = None, **options: Any) -> NumpyTracer:
    if isinstance(values, NumpyTracer) and (dtype is None or values.value.dtype == unwrap(dtype)):
        return values
    return apply(jnp.asarray, (values, dtype), pointwise=True)


def _extreme(
    real: Callable, beats: np.ufunc, of_array: Callable, *given: Any, **options: Any
) -> Any:
    """Python's `max` keeps the first value unless a later one beats it."""
    if options:
        return real(*given, **options)
    values = given if len(given) > 1 else given[0]
    if isinstance(values, NumpyTracer) and values.ndim == 1:
        return of_array(values)
    if any(map(np.ndim, values)):
        return real(values)
    return functools.reduce(lambda best, new: np.where(beats(new, best), new, best), values)


def _sum(values: Any, start: Any = 0) -> Any:
    return start + values.sum(axis=0) if isinstance(values, NumpyTracer) else sum(values, start)


def _isinstance(value: Any, kinds: Any) -> bool:
    """Let a tracer pass for the type that it replaces."""
    if isinstance(value, NumpyTracer):
        value = np.zeros((0,) * value.value.ndim, value.value.dtype)[()]
    return builtins.isinstance(value, kinds)


class _Conversion(type):
    """A class such as `float`, which leaves a tracer as it is, and still serves as a dtype."""

    stands_for: type

    def __call__(cls, *given: Any) -> Any:
        if not holds_numpy_tracers(given):
            return cls.stands_for(*given)
        shape = () if cls.stands_for is float else np.shape(given[0])
        return apply(lambda x: jnp.asarray(x, float).reshape(shape), given)

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, cls.stands_for)


class _Spline:
    """A piecewise polynomial whose knots and coefficients are real numbers."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __call__(self, x: Any, nu: int = 0) -> Any:
        if not holds_numpy_tracers(x):
            return self._real(x, nu)
        spline = self._real.derivative(nu) if nu else self._real
        return apply(functools.partial(routines.piecewise_polynomial, spline), (x,), pointwise=True)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


def _new_spline(kind: type, *args: Any, **options: Any) -> _Spline:
    return _Spline(kind(*args, **options))
