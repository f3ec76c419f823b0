"""Sines, arctangents and their kin in float64, good to a few rounding errors at any size."""

import functools
import math
from fractions import Fraction

import numpy as np

from jaxfit.compilers.fused import memory
from jaxfit.compilers.fused.exponential import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    SHIFTER,
    exact_product,
    polynomial,
)
from jaxfit.compilers.fused.graph import DOUBLE, INDEX, Value, where

# Taylor's coefficients, as far as they matter up to pi / 4 and up to tan(pi / 8).
_SIN_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)]
_COS_SERIES = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]
_ATAN_SERIES = [(-1) ** n / (2 * n + 1) for n in range(1, 20)]
# Up to 2 to this power, three floats of pi are enough to take whole turns from an angle.
_MODERATE_EXPONENT = 40
# The largest angle has 1,024 bits before its point, and the table needs 212 more.
_BITS_OF_PI = 1280
_PARTS_IN_TABLE = 4


def sin(x: Value) -> Value:
    quarter_turns, rest = x.graph.once(_in_quarter_turns, x)
    return where(x.equals(0), x, _sine(quarter_turns, rest))


def cos(x: Value) -> Value:
    quarter_turns, rest = x.graph.once(_in_quarter_turns, x)
    return _sine(quarter_turns + 1, rest)


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def atan2(y: Value, x: Value) -> Value:
    """Find the angle within an eighth of a turn, and reflect it into its own octant."""
    is_steep = abs(y) > abs(x)
    ratio = where(is_steep, abs(x), abs(y)) / where(is_steep, abs(y), abs(x))
    ratio = where(abs(x).equals(abs(y)), where(x.equals(0), 0, 1), ratio)
    is_wide = ratio > math.tan(math.pi / 8)
    z = where(is_wide, (ratio - 1) / (ratio + 1), ratio)
    angle = z * (z * z) * polynomial(_ATAN_SERIES, z * z) + z + where(is_wide, math.pi / 4, 0)
    angle = where(is_steep, math.pi / 2 - angle, angle)
    return where(x.view(INDEX) < 0, math.pi - angle, angle).apply("copysign", y)


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def asin(x: Value) -> Value:
    return atan2(x, ((1 - x) * (1 + x)).apply("sqrt"))


def acos(x: Value) -> Value:
    return atan2(((1 - x) * (1 + x)).apply("sqrt"), x)


def _sine(quarter_turns: Value, rest: Value) -> Value:
    square = rest * rest
    sine = rest * square * polynomial(_SIN_SERIES, square) + rest
    cosine = square * polynomial(_COS_SERIES, square) + 1
    # The lowest bit of the count chooses between the two, and the next bit is the sign.
    size = where((quarter_turns << 63) < 0, cosine, sine)
    return (size.view(INDEX) ^ ((quarter_turns >> 1) << 63)).view(DOUBLE)


def _in_quarter_turns(x: Value) -> tuple[Value, Value]:
    """Return k, of which only the last two bits are right, and `x - k pi / 2`."""
    shifted = x * (2 / math.pi) + SHIFTER
    rest = x
    for part in _as_floats(_pi() / 2, 3):
        rest = (shifted - SHIFTER).apply("fma", -part, rest)
    is_huge = abs(x) > 2.0**_MODERATE_EXPONENT
    huge_shifted, huge_rest = x.graph.when(is_huge, lambda: _reduce_huge(x))
    return where(is_huge, huge_shifted, shifted).view(INDEX), where(is_huge, huge_rest, rest)


def _reduce_huge(x: Value) -> tuple[Value, Value]:
    """Write x as a whole number times `2^e`, and look up `2^e / (pi / 2)` modulo 4.

    This is Payne and Hanek's (1983) method, in floats. Every sum is exact until the last few.
    """
    table = _quarter_turns_of_powers()
    exponent = (abs(x).view(INDEX) >> FRACTION_BITS) - EXPONENT_BIAS
    whole = (x.view(INDEX) - ((exponent - FRACTION_BITS) << FRACTION_BITS)).view(DOUBLE)
    row = (exponent - _MODERATE_EXPONENT).apply("max", 0).apply("min", len(table) - 1)
    address = memory.table(x.graph, table) + row * table.strides[0]
    parts = (memory.load(address, k * table.itemsize, DOUBLE) for k in range(_PARTS_IN_TABLE))
    terms = [term for part in parts for term in exact_product(whole, part)]
    turns = fraction = lost = x.like(0)
    for term in terms:
        term -= 4 * (term / 4).apply("rint")
        total = fraction + term
        absorbed = total - fraction
        lost += (fraction - (total - absorbed)) + (term - absorbed)
        turns += total.apply("rint")
        fraction = total - total.apply("rint")
    rest = (fraction + lost) * (math.pi / 2)
    return turns + SHIFTER, where(abs(x) < math.inf, rest, math.nan)


@functools.cache
def _quarter_turns_of_powers() -> np.ndarray:
    """Tabulate `2^e / (pi / 2)` modulo 4, in pieces of 53 bits, for each huge angle's e."""
    piece_bits = FRACTION_BITS + 1
    of_one = int(2**_BITS_OF_PI * 2 / _pi())
    places = [piece_bits * (k + 1) - 2 for k in range(_PARTS_IN_TABLE)]
    exponents = range(_MODERATE_EXPONENT - FRACTION_BITS, EXPONENT_BIAS + 1 - FRACTION_BITS)
    pieces = [
        [(of_one >> (_BITS_OF_PI - e - k)) % 2**piece_bits for k in places] for e in exponents
    ]
    return np.ldexp(np.array(pieces, float), -np.array(places))


@functools.cache
def _pi() -> Fraction:
    """Machin's `pi = 16 atan(1 / 5) - 4 atan(1 / 239)`, in integers."""
    unit = 2 ** (_BITS_OF_PI + 32)

    def arctangent(inverse: int) -> int:
        odd = range(1, int(math.log(unit, inverse)) + 1, 2)
        return sum((-1) ** (n // 2) * (unit // (n * inverse**n)) for n in odd)

    return Fraction(16 * arctangent(5) - 4 * arctangent(239), unit)


def _as_floats(number: Fraction, count: int) -> list[float]:
    """Return floats that add up to the number, each as near to what the others leave as can be."""
    parts: list[float] = []
    for _ in range(count):
        parts.append(float(number - sum(map(Fraction, parts))))
    return parts
