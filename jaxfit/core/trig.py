"""Sine and cosine that vectorise on a CPU, where XLA's own are scalar library calls."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import Chebyshev, Polynomial

# Pi in three parts. The first two are short, so whole multiples of them are exact.
_PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_PI_PARTS_SINGLE = (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7)


@jax.custom_jvp
def sincos(angle: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return the sine and cosine, good to a few rounding errors for angles up to 1e8."""
    return lax.platform_dependent(
        angle, cpu=_by_polynomial, default=lambda x: (jnp.sin(x), jnp.cos(x))
    )


@sincos.defjvp
def _sincos_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sin, cos = sincos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


def _by_polynomial(angle: Array) -> tuple[Array, Array]:
    double = angle.dtype == jnp.float64
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    for part in _PI_PARTS if double else _PI_PARTS_SINGLE:
        angle = angle - half_turns * part
    # The clamp only acts on angles too large to have a phase; it keeps their results bounded.
    rest = lax.clamp(angle.dtype.type(-2), angle, angle.dtype.type(2))
    sign = 1 - 2 * half_turns + 4 * jnp.floor(half_turns * 0.5)
    square = rest * rest
    sin = _horner(_economised_series(1, 8 if double else 5), square)
    cos = _horner(_economised_series(0, 9 if double else 6), square)
    return sign * rest * sin, sign * cos


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@functools.cache
def _economised_series(first_power: int, terms: int) -> tuple[float, ...]:
    """Coefficients in x^2 of cos(x) or sin(x)/x on |x| <= pi/2.

    The Taylor terms that are left out are folded into the kept ones by a Chebyshev fit.
    """
    taylor = np.array([(-1) ** k / math.factorial(2 * k + first_power) for k in range(14)])
    tail = Polynomial(np.where(np.arange(14) < terms, 0, taylor))
    folded = Chebyshev.interpolate(tail, terms - 1, domain=[0, math.pi**2 / 4])
    return tuple((taylor[:terms] + folded.convert(kind=Polynomial).coef).tolist())
