"""JAX's elementwise primitives on scalars, with XLA's results for any operands."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxfit.compilers.fused import exponential, trigonometric
from jaxfit.compilers.fused.graph import BOOL, DOUBLE, NotFusableError, Value, where

# A whole exponent up to this is multiplied out, which rounds no more than `pow` does.
_MOST_MULTIPLIED = 4
# A quotient below this is a float with bits to spare, so a remainder from it is exact.
_EXACT_QUOTIENT = 2.0**48


def _operation(op: str) -> Callable[..., Value]:
    return lambda x, *others, **_: x.apply(op, *others)


def _in_doubles(formula: Callable[..., Value]) -> Callable[..., Value]:
    """Evaluate a formula in float64, and round its result to the type of the first operand."""

    def rule(x: Value, *others: Value, **_: Any) -> Value:
        return x.graph.once(formula, *(one.astype(DOUBLE) for one in (x, *others))).astype(x.dtype)

    return rule


def _extreme(op: str, of_flags: str) -> Callable[[Value, Value], Value]:
    return lambda x, y: x.apply(of_flags if x.dtype == BOOL else op, y)


maximum, minimum = _extreme("max", "or"), _extreme("min", "and")


def _safe_divisor(x: Value, y: Value) -> Value:
    """Replace by 1 the divisors on which a processor would trap.

    For an overflow, that gives XLA's result.
    """
    traps = y.equals(0)
    if x.dtype.kind == "i":
        traps |= y.equals(-1) & x.equals(np.iinfo(x.dtype).min)
    return where(traps, 1, y)


def _divide(x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        return x / y
    return where(y.equals(0), ~x.dtype.type(0), x / _safe_divisor(x, y))


def _remainder(x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        return _in_doubles(_fmod)(x, y)
    return where(y.equals(0), x, x.apply("rem", _safe_divisor(x, y)))


def _fmod(x: Value, y: Value) -> Value:
    """Take whole multiples of y from x, as many bits of the quotient at a time as are exact."""
    graph = x.graph
    is_defined = (abs(x) < math.inf) & (abs(y) > 0)

    def reduce(left: list[Value]) -> list[Value]:
        (multiple,) = graph.loop(
            lambda step: step[0] * _EXACT_QUOTIENT < left[0],
            lambda step: [step[0] * _EXACT_QUOTIENT],
            [abs(y)],
        )
        rest = (left[0] / multiple).apply("floor").apply("fma", -multiple, left[0])
        return [where(rest < 0, rest + multiple, rest)]

    (rest,) = graph.loop(lambda left: is_defined & (left[0] >= abs(y)), reduce, [abs(x)])
    return where(is_defined, rest.apply("copysign", x), math.nan)


def _shift(op: str) -> Callable[[Value, Value], Value]:
    def rule(x: Value, bits: Value) -> Value:
        width = 8 * x.dtype.itemsize
        in_range = (bits >= 0) & (bits < width)
        shifted = x.apply(op, where(in_range, bits, width - 1))
        return shifted if op == "shift_right_arithmetic" else where(in_range, shifted, 0)

    return rule


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    rest = _integer_power(x * x, y // 2)
    return x * rest if y % 2 else rest


def _power(x: Value, y: Value) -> Value:
    if y.is_constant and y.detail in range(_MOST_MULTIPLIED + 1):
        return _integer_power(x, int(y.detail))
    return _in_doubles(exponential.power)(x, y)


def _polynomial(x: Value, *coefficients: Value, **_: Any) -> Value:
    """Horner's rule, given the constant term first."""
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


def _round(x: Value, rounding_method: lax.RoundingMethod) -> Value:
    nearest_even = x.apply("rint")
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return nearest_even
    is_tie = abs(x - nearest_even).equals(0.5)
    return where(is_tie, x + x.like(0.5).apply("copysign", x), nearest_even)


def _sign(x: Value) -> Value:
    positive = where(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else where(x < 0, -1, positive)


def select(which: Value, *cases: Value) -> Value:
    """Return the case at an index, which is clamped to the range of the cases."""
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for place, case in enumerate(cases[1:], 1):
        chosen = where(which >= place, case, chosen)
    return chosen


def _bitcast(x: Value, new_dtype: np.dtype) -> Value:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise NotFusableError("it views numbers as a type of another size")
    return x.view(new_dtype)


_PLAIN = "add sub mul neg abs sqrt floor ceil and or xor eq ne lt le"
_EXPONENTIAL = """
    exp exp2 expm1 log log2 log1p cbrt logistic sinh cosh tanh asinh acosh atanh erf erfc
"""
_TRIGONOMETRIC = "sin cos tan asin acos atan atan2"

FORMULAS: dict[str, Callable[..., Value]] = {
    **{name: _in_doubles(getattr(exponential, name)) for name in _EXPONENTIAL.split()},
    **{name: _in_doubles(getattr(trigonometric, name)) for name in _TRIGONOMETRIC.split()},
    "pow": _power,
    "rem": _remainder,
}
"""The primitives that take many operations each."""

RULES: dict[str, Callable[..., Value]] = {
    **FORMULAS,
    **{name: _operation(name) for name in _PLAIN.split()},
    **{x: _shift(x) for x in ("shift_left", "shift_right_logical", "shift_right_arithmetic")},
    "add_any": _operation("add"),
    "bitcast_convert_type": _bitcast,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "div": _divide,
    "fmuladd": lambda x, y, z: x * y + z,
    "ge": lambda x, y: x >= y,
    "gt": lambda x, y: x > y,
    "integer_pow": _integer_power,
    "is_finite": lambda x: abs(x) < math.inf,
    "max": maximum,
    "min": minimum,
    "not": lambda x: ~x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": _polynomial,
    "round": _round,
    "rsqrt": lambda x, **_: 1 / x.apply("sqrt"),
    "select_n": select,
    "sign": _sign,
    "square": lambda x: x * x,
}
"""The rule of each primitive.

It takes the operands, and then the primitive's parameters by name.
"""
