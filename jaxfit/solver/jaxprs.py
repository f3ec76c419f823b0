"""Read and edit the programs that JAX traces."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, cast

import jax
from jax.extend import core

Atom: TypeAlias = core.Var | core.Literal

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2
    expm1 floor fmuladd ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p log2
    logistic lt max min mul ne neg not one_minus_square or polynomial pow real rem round rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
CALLS = frozenset(("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"))
"""The operations that only call another program."""

_PROGRAMS = core.Jaxpr, core.ClosedJaxpr


def opened(program: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    """Return a program without its constants."""
    return program.jaxpr if isinstance(program, core.ClosedJaxpr) else program


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every equation, those of nested programs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def inner_programs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Return the programs that an equation calls."""
    values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple) else [p])]
    return [opened(v) for v in values if isinstance(v, _PROGRAMS)]


@functools.lru_cache(maxsize=256)
def primitives(jaxpr: core.Jaxpr) -> frozenset[str]:
    """Name every operation in a program."""
    return frozenset(equation.primitive.name for equation in equations(jaxpr))


def iterates(jaxpr: core.Jaxpr) -> bool:
    """Whether a program has a loop that can end early, as an integrator's does."""
    names = primitives(jaxpr)
    return "while" in names or {"scan", "cond"} <= names


def aval_of(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and dtype of a value in a program."""
    return cast("jax.core.ShapedArray", atom.aval)


def calling(function: Callable[..., Any], equation: core.JaxprEqn) -> core.JaxprEqn:
    """Return an equation that calls `function` in place of this equation's operation."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*map(aval_of, equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_inner(
    equation: core.JaxprEqn, rewrite: Callable[[core.Jaxpr], core.Jaxpr]
) -> core.JaxprEqn:
    """Rewrite the function that an equation calls, if it is a plain call or a scan."""
    key = {"jit": "jaxpr", "scan": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(
        equation.primitive.name
    )
    if key is None:
        return equation
    inner = equation.params[key]
    rewritten = core.ClosedJaxpr(rewrite(opened(inner)), getattr(inner, "consts", ()))
    return equation.replace(params=equation.params | {key: rewritten})


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """Count a scan's constants and its carried values. Its other operands lose an axis inside."""

    def alike(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        pairs = zip(outside, inside, strict=True)
        return sum(aval_of(a).shape == aval_of(b).shape for a, b in pairs)

    (body,) = inner_programs(equation)
    carried = alike(equation.outvars, body.outvars)
    return alike(equation.invars, body.invars) - carried, carried
