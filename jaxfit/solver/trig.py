"""Sine and cosine that vectorise on a CPU, where XLA's own are scalar library calls."""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import Polynomial

# Pi in three parts. The first two are short, so their multiples by a count of turns are exact.
_PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_PI_PARTS_SINGLE = (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7)


@jax.custom_jvp
def sincos(angle: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return the sine and cosine, good to a few rounding errors for angles up to 1e8 in float64."""
    return lax.platform_dependent(
        angle, cpu=_by_half_tangent, default=lambda x: (jnp.sin(x), jnp.cos(x))
    )


@sincos.defjvp
def _sincos_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sin, cos = sincos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


def sincos_by(xp: ModuleType, angle: Any) -> tuple[Any, Any]:
    """Return the sine and cosine in the quickest way that NumPy, or else JAX, has."""
    if xp is jnp:
        return sincos(angle)
    return xp.sin(angle), xp.cos(angle)


def _by_half_tangent(angle: Array) -> tuple[Array, Array]:
    """Get the sine and cosine from one rational function, `tan(angle / 2) = p / q`."""
    double = angle.dtype == jnp.float64
    turns = jnp.floor(angle * (0.5 / math.pi) + 0.5)
    half = 0.5 * angle
    for part in _PI_PARTS if double else _PI_PARTS_SINGLE:
        half = half - turns * part
    numerator, denominator = _tangent_fraction(11 if double else 7)
    p = half * _horner(numerator, half * half)
    q = _horner(denominator, half * half)
    tangent = p / jnp.where(q == 0, 1e-18, q)
    twice_cos_squared = 2 / (1 + tangent * tangent)
    return tangent * twice_cos_squared, twice_cos_squared - 1


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@functools.cache
def _tangent_fraction(depth: int) -> tuple[tuple[float, ...], ...]:
    """Expand Lambert's `tan(x) / x = 1 / (1 - x^2 / (3 - x^2 / (5 - ...)))` in powers of x^2."""
    numerator = Polynomial([0])
    denominator = Polynomial([1])
    for odd in range(2 * depth - 1, 0, -2):
        numerator, denominator = denominator, odd * denominator - Polynomial([0, 1]) * numerator
    return tuple(tuple((x.coef / denominator.coef[0]).tolist()) for x in (numerator, denominator))
