"""Faddeeva's function `w(z) = exp(-z^2) erfc(-i z)`, in real arithmetic, which vectorises.

The method is that of Weideman (1994), SIAM Journal on Numerical Analysis 31, 1497.
"""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# With 40 terms the series is accurate to rounding in float64. `_SCALE` is the paper's L.
_TERMS = 40
_SCALE = math.sqrt(_TERMS / math.sqrt(2))
_BY_ROOT_PI = 1 / math.sqrt(math.pi)
# Beyond this size of z the terms of the exact derivative cancel, and its asymptote takes over.
_FAR = 300


def faddeeva_by(xp: ModuleType, x: Any, y: Any) -> tuple[Any, Any]:
    """Return the real and imaginary parts of `w(x + i y)` for `y >= 0`, to 2e-15 of its size."""
    return _differentiable(*jnp.broadcast_arrays(x, y)) if xp is jnp else _by_series(x, y)


def integral_by(xp: ModuleType, x: Any, y: Any) -> Any:
    """Return the integral of `Re w(s + i y)` over s from 0 to x. It tends to `sqrt(pi) / 2`."""
    return _integral(*jnp.broadcast_arrays(x, y)) if xp is jnp else _integrated_series(np, x, y)


def _by_series(x: Any, y: Any) -> tuple[Any, Any]:
    """With `u = 1 / (L - i z)` and `Z = (L + i z) u`, `w = u (2 u p(Z) + 1 / sqrt(pi))`."""
    u = _u(x, y)
    inner = _times(u, _polynomial(_coefficients(), u))
    return _times(u, (2 * inner[0] + _BY_ROOT_PI, 2 * inner[1]))


def _integrated_series(xp: ModuleType, x: Any, y: Any) -> Any:
    """Since `dZ = 2 i L u^2 dz`, the series integrates term by term."""
    integrated = np.polyint(_coefficients()).tolist()
    return _polynomial(integrated, _u(x, y))[1] / _SCALE + _BY_ROOT_PI * xp.arctan(x / (_SCALE + y))


def _u(x: Any, y: Any) -> tuple[Any, Any]:
    by_size = 1 / ((_SCALE + y) * (_SCALE + y) + x * x)
    return (_SCALE + y) * by_size, x * by_size


def _polynomial(coefficients: list[float], u: tuple[Any, Any]) -> tuple[Any, Any]:
    """Evaluate at `Z = 2 L u - 1`, given the coefficients of falling powers."""
    real = 2 * _SCALE * u[0] - 1
    imaginary = 2 * _SCALE * u[1]
    # Dividing by the real quadratic whose root is Z takes half the work of Horner's rule.
    twice_real = 2 * real
    squared = real * real + imaginary * imaginary
    slope, constant, *others = coefficients
    for coefficient in others:
        slope, constant = constant + twice_real * slope, coefficient - squared * slope
    return slope * real + constant, slope * imaginary


# Under `jit` the long series is traced once, however many peaks and derivatives call it.
_differentiable = jax.custom_jvp(jax.jit(_by_series))


@_differentiable.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """`w' = 2 i / sqrt(pi) - 2 z w`, which far out is `-(w / z) (1 + 1 / z^2 + 5 / (2 z^4))`."""
    x, y = primals
    w = _differentiable(x, y)
    product = _times(primals, w)
    near = -2 * product[0], 2 * _BY_ROOT_PI - 2 * product[1]
    size = x * x + y * y
    inverse = x / size, -y / size
    square = _times(inverse, inverse)
    series = _times(square, (1 + 2.5 * square[0], 2.5 * square[1]))
    far = _times(_times(w, inverse), (-1 - series[0], -series[1]))
    slope = tuple(jnp.where(size > _FAR**2, *pair) for pair in zip(far, near, strict=True))
    return w, _times(slope, tangents)


@jax.custom_jvp
@jax.jit
def _integral(x: Any, y: Any) -> Any:
    return _integrated_series(jnp, x, y)


@_integral.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The integral moves by `Re(w dz)`."""
    return _integral(*primals), _times(_differentiable(*primals), tangents)[0]


def _times(a: tuple, b: tuple) -> tuple[Any, Any]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@functools.cache
def _coefficients() -> list[float]:
    """Expand `(L^2 + t^2) exp(-t^2)` in cosines of theta, where `t = L tan(theta / 2)`."""
    count = 2 * _TERMS
    theta = np.pi * np.arange(1 - count, count) / count
    t = _SCALE * np.tan(theta / 2)
    cosines = np.cos(np.outer(np.arange(_TERMS, 0, -1), theta))
    return (cosines @ ((_SCALE**2 + t**2) * np.exp(-(t**2))) / (2 * count)).tolist()
