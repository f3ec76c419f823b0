"""A logarithm that vectorises on a CPU, where XLA's own calls a library for each number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

# The logarithm of 2 in two parts. The first is short, so its multiples by an exponent are exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
# With |s| below 0.18, the eleventh term of the series is below rounding.
_TERMS = 10
_FRACTION_BITS = 52


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the natural logarithm, good to about one rounding error."""
    if x.dtype != jnp.float64 or x.size < 2:
        return lax.log(x)
    return lax.platform_dependent(x, cpu=_by_series, default=lax.log)


@log.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


def _by_series(x: Array) -> Array:
    """With `x = 2^k (1 + f)` and `s = f / (2 + f)`, `log(1 + f) = 2 (s + s^3 / 3 + ...)`."""
    bits = lax.bitcast_convert_type(x, np.int64)
    # Counted from the square root of a half, the fraction f is as near to zero as it can be.
    lowest = np.float64(0.5**0.5).view(np.int64)
    one = np.float64(1).view(np.int64)
    shifted = bits + (one - lowest)
    f = lax.bitcast_convert_type((shifted & (2**_FRACTION_BITS - 1)) + lowest, np.float64) - 1
    biased = lax.shift_right_logical(shifted, np.int64(_FRACTION_BITS))
    k = biased.astype(np.int32).astype(np.float64) - (one >> _FRACTION_BITS)
    s = f / (2 + f)
    square = s * s
    tail = square * (2 / (2 * _TERMS + 1))
    for term in range(_TERMS - 1, 0, -1):
        tail = square * (tail + 2 / (2 * term + 1))
    # As 2 s = f - s f, the leading term is f itself, which has no rounding error.
    value = k * _LOG_2_HIGH + (f - (s * (f - tail) - k * _LOG_2_LOW))
    special = lax.select(x == 0, jnp.full_like(x, -jnp.inf), jnp.where(x > 0, x, jnp.nan))
    return lax.select((x > 0) & (x < jnp.inf), value, special)
