"""SciPy's filters, integrals and splines, as functions of JAX's arrays along one axis.

Each has the signature of the routine that it is named for, less the options that are not traced.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.tracing.branches import UntraceableError

# What `np.pad` calls each of `scipy.ndimage`'s ways to extend a series.
_PADDINGS = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}
# A fitted Gaussian filter has room for a radius of this many lengths of its series.
_WIDEST_FILTER = 2


def convolve(in1: Array, in2: Array, mode: str = "full", method: str = "auto") -> Array:
    """Unlike NumPy's, its mode "same" always gives the length of the first argument."""
    first = _series(in1)
    second = _series(in2)
    if mode != "same":
        return jnp.convolve(first, second, mode)
    return jnp.convolve(first, second)[(len(second) - 1) // 2 :][: len(first)]


def lfilter(b: Array, a: Array, x: Array, axis: int = -1) -> Array:
    """Solve `sum(a_k y_{i-k}) = sum(b_k x_{i-k})` from rest."""
    denominator = _series(jnp.atleast_1d(jnp.asarray(a)))
    numerator = _series(jnp.atleast_1d(jnp.asarray(b))) / denominator[0]
    x = _series(x)
    driven = jnp.convolve(x, numerator)[: len(x)]
    if len(denominator) == 1:
        return driven
    feedback = denominator[1:] / denominator[0]

    def step(latest: Array, drive: Array) -> tuple[Array, Array]:
        value = drive - jnp.sum(feedback * latest)
        return jnp.concatenate([value[None], latest[:-1]]), value

    rest = jnp.zeros(len(feedback), jnp.result_type(feedback, driven))
    return lax.scan(step, rest, driven)[1]


def gaussian_filter1d(
    input: Array,
    sigma: Array | float,
    axis: int = -1,
    *,
    mode: str = "reflect",
    cval: float = 0.0,
    truncate: float = 4.0,
) -> Array:
    """A fitted width that outgrows the room for it gives NaN, which rules a trial out."""
    values = _series(input)
    radius: Any
    if isinstance(sigma, jax.Array):
        room = _WIDEST_FILTER * len(values)
        radius = jnp.floor(truncate * sigma + 0.5)
    else:
        room = radius = math.floor(truncate * sigma + 0.5)
    offsets = np.arange(-room, room + 1.0)
    weights = jnp.where(np.abs(offsets) <= radius, jnp.exp(-((offsets / sigma) ** 2) / 2), 0)
    weights = jnp.where(radius <= room, weights / jnp.sum(weights), jnp.nan)
    if mode == "constant":
        extended = jnp.pad(values, room, constant_values=cval)
    else:
        extended = values[np.pad(np.arange(len(values)), room, _PADDINGS[mode])]  # type: ignore[call-overload]
    return jnp.convolve(extended, weights.astype(values.dtype), "valid")


def cumulative_trapezoid(
    y: Array, x: Array | None = None, dx: Any = 1.0, axis: int = -1, initial: float | None = None
) -> Array:
    """SciPy allows only 0 as the `initial` value."""
    y = _series(y)
    widths = dx if x is None else jnp.diff(_series(x))
    total = jnp.cumsum(widths * (y[1:] + y[:-1]) / 2)
    return total if initial is None else jnp.pad(total, (1, 0))


def trapezoid(y: Array, x: Array | None = None, dx: Any = 1.0, axis: int = -1) -> Array:
    """It takes any number of axes."""
    return jnp.trapezoid(y, x, dx, axis)


def piecewise_polynomial(spline: Any, x: Array) -> Array:
    """Evaluate a `PPoly`, such as a `CubicSpline`."""
    knots = jnp.asarray(spline.x)
    if spline.c.ndim != 2 or spline.x[0] > spline.x[-1]:
        raise UntraceableError("only a spline of one series on rising knots is traced")
    if spline.extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    piece = jnp.clip(jnp.searchsorted(knots, x, "right", method="scan_unrolled") - 1, 0, None)
    piece = jnp.minimum(piece, len(knots) - 2)
    along = x - knots[piece]
    total = jnp.zeros_like(along)
    for coefficients in spline.c:
        total = total * along + jnp.asarray(coefficients)[piece]
    if spline.extrapolate:
        return total
    return jnp.where((x < knots[0]) | (x > knots[-1]), jnp.nan, total)


def _series(values: Any) -> Float[Array, "n"]:
    array = jnp.asarray(values)
    if array.ndim != 1:
        raise UntraceableError("it is traced only along a single axis")
    return array.astype(jnp.result_type(float, array))
