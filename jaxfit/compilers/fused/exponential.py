"""Exponentials, logarithms and their kin in float64, as formulas that need no library.

Each is within a few rounding errors over its whole range. As in XLA, an exponential that would be
subnormal is zero, since arithmetic on such numbers is very slow on some processors.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxfit.compilers.fused.graph import DOUBLE, INDEX, Operand, Value, where

FRACTION_BITS = 52
EXPONENT_BIAS = 1023
SHIFTER = 1.5 * 2**FRACTION_BITS
"""Adding this to a number rounds it to an integer, which is left in the sum's lowest bits."""

_TINY = float(np.finfo(float).tiny)
_MOST_EXPONENT = math.log(np.finfo(float).max)
_LEAST_EXPONENT = math.log(_TINY)
# Beyond this, exp(-x) is lost in the rounding of 1.
_SATURATED = 40.0
# The logarithm of 2 in two parts. The first is short, so its multiples by an exponent are exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
# Taylor's coefficients, as far as they matter for the reduced arguments.
_EXP_SERIES = [1 / math.factorial(n) for n in range(14)]
_LOG_SERIES = [2 / (2 * n + 1) for n in range(1, 14)]
_ERF_SERIES = [
    2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in range(19)
]
# Chebyshev's interpolant of `(1 + 2 x) exp(x^2) erfc(x)` for x from 0 to 28, in powers of
# `(x - 4) / (x + 4)`, after Shepherd and Laframboise (1981). Its own error is below 2e-17.
_ERFC_SERIES = (
    *(1.2329951186255526, -0.1396211168405629, 0.01537965210262074, 0.06809705425473732),
    *(-0.10103906603635213, 0.09373283499679412, -0.06633036581152939, 0.03716751556249286),
    *(-0.016197734059115006, 0.005031969755895426, -0.00075777334141333, -0.00019925550755614952),
    *(0.000150622243948303, -2.4403169244974074e-05, -1.1224789135154701e-05),
    *(5.7178872846321855e-06, 3.0135049944875397e-07, -8.351619688696847e-07),
    *(6.270727157198311e-08, 1.1534943745754157e-07, -7.71541861441783e-09),
    *(-1.3670989863347383e-08, -1.8206098680308682e-09),
)
# Beyond this, erfc underflows.
_ERFC_END = 28.0


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Sum the even and the odd powers apart, which halves the chain that Horner's rule waits on."""
    square = x * x

    def horner(some: Sequence[float]) -> Value:
        total = x.like(some[-1])
        for coefficient in some[-2::-1]:
            total = total * square + coefficient
        return total

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


def exact_product(a: Value, b: Operand) -> tuple[Value, Value]:
    """Return the rounded product, and what the rounding has lost."""
    product = a.apply("rounded_mul", b)
    return product, a.apply("fma", b, -product)


def exact_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    """Return the rounded sum, and what the rounding has lost (Dekker, 1971)."""
    total = larger + smaller
    return total, smaller - (total - larger)


def exp(x: Value, correction: Value | None = None) -> Value:
    """`exp(x) = 2^k exp(r)`, where `r = x - k log 2`. A `correction` holds further digits of x."""
    exponent_bits, rest = _in_powers_of_two(x)
    if correction is not None:
        rest += correction
    scaled = _times_power_of_two(1 + _expm1_of_small(rest), exponent_bits)
    return where(x < _LEAST_EXPONENT, 0, where(x <= _MOST_EXPONENT, scaled, x + math.inf))


def exp2(x: Value) -> Value:
    shifted = x + SHIFTER
    rest = (x - (shifted - SHIFTER)) * math.log(2)
    scaled = _times_power_of_two(1 + _expm1_of_small(rest), shifted.view(INDEX) << FRACTION_BITS)
    return where(x < 1 - EXPONENT_BIAS, 0, where(x < 1 + EXPONENT_BIAS, scaled, x + math.inf))


def expm1(x: Value) -> Value:
    """`exp(x) - 1 = 2^k expm1(r) + (2^k - 1)`."""
    exponent_bits, rest = _in_powers_of_two(x)
    power = _times_power_of_two(x.like(1), exponent_bits)
    moderate = where(x.equals(0), x, power * _expm1_of_small(rest) + (power - 1))
    return where(abs(x) < _SATURATED, moderate, exp(x) - 1)


def log(x: Value) -> Value:
    """With `x = 2^k (1 + f)` and `s = f / (2 + f)`, `log(1 + f) = 2 (s + s^3 / 3 + ...)`."""
    k, f = _exponent_and_fraction(x)
    s = f / (2 + f)
    tail = s * s * polynomial(_LOG_SERIES[:10], s * s)
    # As 2 s = f - s f, the leading term is f itself, which has no rounding error.
    return _with_ends_of_log(x, k * _LOG_2_HIGH + (f - (s * (f - tail) - k * _LOG_2_LOW)))


def log2(x: Value) -> Value:
    """Return `k + log2(1 + f)`, which is exact for a power of two."""
    k, f = _exponent_and_fraction(x)
    return _with_ends_of_log(x, k + log(1 + f) * (1 / math.log(2)))


def log1p(x: Value) -> Value:
    """Return `log(1 + x)`, with a last term that restores what `1 + x` has lost to rounding."""
    rounded = 1 + x
    lost = where((rounded > 0) & (rounded < math.inf), (x - (rounded - 1)) / rounded, 0)
    return where(rounded.equals(1), x, log(rounded) + lost)


def power(x: Value, y: Value) -> Value:
    """`|x|^y = exp(y log |x|)`, with the sign and the special cases of C's `pow`.

    The exponential magnifies an error in its argument 700 times, so that needs twice the digits.
    """
    high, low = x.graph.once(_precise_log, abs(x))
    product, lost = exact_product(high, y)
    size = exp(product, lost + low * y)
    size = where(y.equals(0) | abs(x).equals(1), 1, size)
    is_whole = y.apply("floor").equals(y)
    is_odd = is_whole & (y / 2).apply("floor").differs(y / 2)
    is_real = is_whole | ~((x < 0) & (x > -math.inf))
    return where(is_real, where(is_odd, size.apply("copysign", x), size), math.nan)


def cbrt(x: Value) -> Value:
    """Return the cube root. One step of Newton's restores the digits that the exponential loses."""
    rough = exp(log(abs(x)) / 3).apply("copysign", x)
    mended = rough - (rough - x / (rough * rough)) / 3
    return where((abs(x) > 0) & (abs(x) < math.inf), mended, x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    moderate = (grown + grown / (grown + 1)) / 2
    return where(abs(x) < _SATURATED, moderate, _half_exp(abs(x))).apply("copysign", x)


def cosh(x: Value) -> Value:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    grown = expm1(2 * abs(x).apply("min", _SATURATED))
    return (grown / (grown + 2)).apply("copysign", x)


def asinh(x: Value) -> Value:
    size = abs(x)
    excess = size + size * size / (1 + (1 + size * size).apply("sqrt"))
    return _log1p_or_log_of_twice(excess, size).apply("copysign", x)


def acosh(x: Value) -> Value:
    excess = (x - 1) + ((x - 1) * (x + 1)).apply("sqrt")
    return where(x < 1, math.nan, _log1p_or_log_of_twice(excess, x))


def atanh(x: Value) -> Value:
    return (log1p(2 * abs(x) / (1 - abs(x))) / 2).apply("copysign", x)


def erf(x: Value) -> Value:
    far = (1 - _erfc_of_positive(abs(x))).apply("copysign", x)
    return where(abs(x) < 1, x * polynomial(_ERF_SERIES, x * x), far)


def erfc(x: Value) -> Value:
    tail = _erfc_of_positive(abs(x))
    return where(x < 0, 2 - tail, tail)


def _in_powers_of_two(x: Value) -> tuple[Value, Value]:
    """Return k, shifted to where a float holds its exponent, and `x - k log 2`."""
    shifted = x * (1 / math.log(2)) + SHIFTER
    k = shifted - SHIFTER
    return shifted.view(INDEX) << FRACTION_BITS, x - k * _LOG_2_HIGH - k * _LOG_2_LOW


def _expm1_of_small(x: Value) -> Value:
    return x * x * polynomial(_EXP_SERIES[2:], x) + x


def _times_power_of_two(x: Value, exponent_bits: Value) -> Value:
    return (x.view(INDEX) + exponent_bits).view(DOUBLE)


def _half_exp(x: Value) -> Value:
    """Return `exp(x) / 2`, also where only the exponential itself would overflow."""
    is_large = x > _SATURATED
    return exp(where(is_large, x - 1, x)) * where(is_large, math.e / 2, 0.5)


def _exponent_and_fraction(x: Value) -> tuple[Value, Value]:
    """Return k and f with `x = 2^k (1 + f)`, where `1 + f` is within a factor sqrt(2) of 1."""
    is_subnormal = x < _TINY
    bits = where(is_subnormal, x * 2.0**FRACTION_BITS, x).view(INDEX)
    lowest, one, shifter = np.array([0.5**0.5, 1, SHIFTER]).view(INDEX)
    shifted = bits + (one - lowest)
    fraction = ((shifted & (2**FRACTION_BITS - 1)) + lowest).view(DOUBLE) - 1
    bias = SHIFTER + EXPONENT_BIAS
    biased = ((shifted >> FRACTION_BITS) + shifter).view(DOUBLE)
    return biased - where(is_subnormal, bias + FRACTION_BITS, bias), fraction


def _with_ends_of_log(x: Value, ordinary: Value) -> Value:
    positive = where(x < math.inf, ordinary, x)
    return where(x <= 0, where(x < 0, math.nan, -math.inf), positive)


def _precise_log(x: Value) -> tuple[Value, Value]:
    """Return `log` as a sum of two floats. Its first two terms are kept with their errors."""
    k, f = _exponent_and_fraction(x)
    denominator, denominator_lost = exact_sum(f.like(2), f)
    reciprocal = 1 / denominator
    s = f.apply("rounded_mul", reciprocal)
    s_lost = ((-s).apply("fma", denominator, f) - s * denominator_lost) * reciprocal
    square, square_lost = exact_product(s, s)
    cube, cube_lost = exact_product(square, s)
    second, second_lost = exact_product(cube, 2 / 3)
    second_lost += cube * float(Fraction(2, 3) - Fraction(2 / 3))
    second_lost += (cube_lost + square_lost * s) * (2 / 3)
    # The series has the slope `2 / (1 - s^2)`.
    small = second_lost + 2 * s_lost * (1 + square) + k * _LOG_2_LOW
    small += cube * square * polynomial(_LOG_SERIES[1:], square)
    of_fraction, lost = exact_sum(2 * s, second)
    leading, also_lost = exact_sum(k * _LOG_2_HIGH, of_fraction)
    high, low = exact_sum(leading, small + lost + also_lost)
    return _with_ends_of_log(x, high), low


def _log1p_or_log_of_twice(excess: Value, x: Value) -> Value:
    """Return `log(1 + excess)`, or `log(2 x)` where x is so large that `excess` has overflowed."""
    is_large = x > 2.0**FRACTION_BITS
    return log1p(where(is_large, x - 1, excess)) + where(is_large, math.log(2), 0)


def _erfc_of_positive(x: Value) -> Value:
    x = x.apply("min", _ERFC_END)
    square, lost = exact_product(x, x)
    return exp(-square, -lost) * polynomial(_ERFC_SERIES, (x - 4) / (x + 4)) / (1 + 2 * x)
