"""Mend the derivatives of a traced model where autodiff gives NaN, or has no rule at all."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxfit.batch.cache.staging import Staged
from jaxfit.solver.jaxprs import (
    CALLS,
    ELEMENTWISE,
    Atom,
    aval_of,
    calling,
    iterates,
    primitives,
    with_inner,
)
from jaxfit.solver.terms import Terms
from jaxfit.solver.types import Predictors, Scalar, Tree, epsilon
from jaxfit.tracing.checks import call_without_raising, without_raising

_STEEP = {"acos", "acosh", "asin", "atan2", "cbrt", "igamma", "igammac", "pow", "sqrt"}
_LOGARITHMS = {"log", "log1p", "log2"}
_UNBOUNDED = _STEEP | _LOGARITHMS | {"cosh", "div", "exp", "exp2", "expm1", "rsqrt", "sinh"}
_KEEP_INFINITY = {"add", "add_any", "sub", "neg", "mul", "convert_element_type"}
_KINKED = {"abs", "clamp", "cond", "gather", "max", "min", "reduce_max", "rem", "select_n", "sort"}
_ALWAYS_DIFFERENTIABLE = {
    *("broadcast_in_dim", "concatenate", "conv_general_dilated", "dot_general", "dynamic_slice"),
    *("reduce_sum", "reshape", "rev", "slice", "squeeze", "stack", "transpose", "unstack"),
}

Mode: TypeAlias = Literal["forward", "reverse"] | None
"""How JAX can differentiate a model, if it can."""


@jax.custom_jvp
def _guard(value: Array) -> Array:
    return value


@_guard.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _guard(*primals), _guard(jnp.where(jnp.isfinite(*tangents), *tangents, 0))


@jax.custom_jvp
def _two_way_guard(value: Array) -> Array:
    return value


@_two_way_guard.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Written as the solution of `x = tangent`, it guards a cotangent in the same way."""

    def finite(_: object, x: Array) -> Array:
        return jnp.where(jnp.isfinite(x), x, 0)

    tangent = jax.lax.custom_linear_solve(lambda x: x, *tangents, finite, symmetric=True)
    return _two_way_guard(*primals), _two_way_guard(tangent)


def guarded(jaxpr: core.Jaxpr, unbounded: bool = False, two_way: bool = False) -> core.Jaxpr:
    """Return the program with a derivative of zero wherever an operation's own is not finite.

    That happens where an infinite derivative meets an input that does not move, as in `sqrt(k * x)`
    at zero, or where an operation flattens out after an overflow. Zero is then the limit. It is put
    in at that very operation, so that the other paths from a parameter keep their derivatives.
    Reverse mode needs `two_way` guards, which stand before the operation as well as after it.
    """
    may_have_infinite_slope: set[Atom] = set(jaxpr.invars if unbounded else ())
    rewritten = []
    for equation in without_raising(jaxpr).eqns:
        name = equation.primitive.name
        exposed = any(
            isinstance(atom, core.Var) and atom in may_have_infinite_slope
            for atom in equation.invars
        )
        inverts = name == "integer_pow" and equation.params["y"] < 0
        opaque = name not in CALLS and name.startswith(("custom_jvp", "scan", "while", "cond"))
        if exposed or inverts or opaque or name in _UNBOUNDED | CALLS:
            may_have_infinite_slope.update(equation.outvars)
        if name == "jit":
            rewritten.append(
                with_inner(equation, functools.partial(guarded, unbounded=exposed, two_way=two_way))
            )
        elif opaque or name in _STEEP or (exposed and name in ELEMENTWISE - _KEEP_INFINITY):
            rewritten += _with_guards(equation, two_way)
        else:
            rewritten.append(equation)
    return jaxpr.replace(eqns=rewritten)


def _with_guards(equation: core.JaxprEqn, two_way: bool) -> list[core.JaxprEqn]:
    if two_way and equation.primitive.name in ELEMENTWISE:
        return [calling(functools.partial(_between_guards, equation), equation)]
    results = list(equation.outvars)
    guards = []
    for i, result in enumerate(equation.outvars):
        if jnp.issubdtype(getattr(aval := aval_of(result), "dtype", int), jnp.inexact):
            results[i] = core.Var(aval)
            (guard,) = jax.make_jaxpr(_two_way_guard if two_way else _guard)(aval).eqns
            guards.append(guard.replace(invars=[results[i]], outvars=[result]))
    return [equation.replace(outvars=results), *guards]


def _between_guards(equation: core.JaxprEqn, *operands: Array) -> Array:
    """Broadcast the operands first, or one point's NaN would void the sum of all the others."""

    def guard(x: Array) -> Array:
        return _two_way_guard(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    shape = aval_of(equation.outvars[0]).shape
    each = [guard(jnp.broadcast_to(x, shape)) for x in operands]
    return guard(equation.primitive.bind(*each, **equation.params))


def has_kinks(model: Staged) -> bool:
    """Whether the program has an operation whose derivative can jump."""
    is_kinked = bool(primitives(model.jaxpr) & _KINKED)
    return is_kinked and not iterates(model.jaxpr)  # An integrator's own choices make none.


def is_steep(model: Staged) -> bool:
    """Whether any operation's derivative can be infinite where its value is not."""
    return bool(primitives(model.jaxpr) & _STEEP)


def mode_of(model: Staged, t: Predictors, params: list) -> Mode:
    """Try to differentiate the model by its parameters, in forward mode first."""
    if primitives(model.jaxpr) <= ELEMENTWISE | CALLS | _ALWAYS_DIFFERENTIABLE:
        return "forward"

    def forward(staged: Staged, t: Predictors, params: list) -> object:
        return jax.jvp(functools.partial(staged, t), (params,), (params,))

    def reverse(staged: Staged, t: Predictors, params: list) -> object:
        return jax.jacrev(functools.partial(staged, t))(params)

    modes: dict[Mode, Callable] = {"forward": forward, "reverse": reverse}
    for mode, derivatives in modes.items():
        with contextlib.suppress(Exception):  # JAX has no one error for a derivative that it lacks.
            found = jax.make_jaxpr(derivatives)(model, t, params)
            # A rule for reverse mode leaves this in place of a forward derivative.
            if "custom_lin" not in primitives(found.jaxpr):
                return mode
    return None


def by_reverse_mode(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function that has only a reverse derivative, so that it has one in either mode."""
    arrays, structure = jax.tree.flatten(arguments)

    def flat(*arrays: Array) -> Tree:
        return function(*jax.tree.unflatten(structure, arrays))

    def rule(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        value = with_rule(*primals)
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
        backward = functools.partial(call_without_raising, jax.jacrev(flat, moving))
        derivatives = by_reverse_mode(backward, *primals)

        def change(result: Array, by_each: tuple[Array, ...]) -> Array:
            pairs = zip(by_each, (tangents[i] for i in moving), strict=True)
            parts = (jnp.tensordot(x, way, way.ndim, precision="highest") for x, way in pairs)
            return sum(parts, jnp.zeros_like(result))

        return value, jax.tree.map(change, value, derivatives)

    with_rule = jax.custom_jvp(flat)
    with_rule.defjvp(rule, symbolic_zeros=True)
    return with_rule(*arrays)


def by_differences(model: Staged, t: Predictors, params: list[Scalar]) -> Terms:
    """Return `model(t, params)`, with central differences for its derivatives."""
    # A callback may not take a batch. What such functions close over must be passed to them.
    one_by_one = jax.custom_batching.sequential_vmap(
        lambda given, c: given[0](given[1], c, rewrite=_with_wide_callbacks)
    )

    @jax.custom_jvp
    def terms(given: tuple[Staged, Predictors], params: list[Scalar]) -> Terms:
        return one_by_one(given, params)

    def derivatives(primals: tuple, tangents: tuple) -> tuple[Terms, Terms]:
        given, params = primals
        value = terms(*primals)
        total = jax.tree.map(jnp.zeros_like, value)
        for j, (param, tangent) in enumerate(zip(params, tangents[1], strict=True)):
            if not isinstance(tangent, SymbolicZero):

                def moved(step: Scalar, j: int = j) -> Terms:
                    return terms(given, [*params[:j], params[j] + step, *params[j + 1 :]])

                step, above, below = _central(moved, value, param)
                total = jax.tree.map(
                    functools.partial(_add, tangent / (2 * step)), total, above, below
                )
        return value, total

    terms.defjvp(derivatives, symbolic_zeros=True)
    return terms((model, t), params)


def _central(
    moved: Callable[[Scalar], Terms], value: Terms, param: Scalar
) -> tuple[Scalar, Terms, Terms]:
    """Return a step, and the terms on both sides. It is chosen as in `differences._narrowed`."""
    param = jax.lax.stop_gradient(param)
    eps = epsilon(param)
    size = jnp.where(param == 0, 1, jnp.abs(param))

    def largest(terms: Terms) -> Scalar:
        each = [jnp.nanmax(jnp.abs(x), initial=0) for x in jax.tree.leaves(terms)]
        return jax.lax.stop_gradient(functools.reduce(jnp.maximum, each))

    def narrow(carry: tuple) -> tuple:
        step = (param + carry[0]) - param
        above = moved(step)
        below = moved(-step)
        change = largest(jax.tree.map(jnp.subtract, above, below))
        bend = largest(jax.tree.map(lambda a, b, c: a + b - 2 * c, above, below, value))
        best = jnp.cbrt(eps * size * (step * jnp.maximum(change / bend, 1)) ** 2)
        shorter = (bend > eps**0.5 * largest(value)) & (best < step / 2)
        return jnp.where(shorter, best, 0), step, above, below

    first = eps ** (1 / 3) * size
    _, step, above, below = jax.lax.while_loop(
        lambda x: x[0] > 0, narrow, (first, first, value, value)
    )
    return step, above, below


def _with_wide_callbacks(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Pass float64 to callbacks as pairs of integers. On their own thread JAX would narrow it."""

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name != "pure_callback":
            return with_inner(equation, _with_wide_callbacks)
        given, returned = (list(map(aval_of, x)) for x in (equation.invars, equation.outvars))

        def on_host(*words: Array) -> list[np.ndarray]:
            with jax.enable_x64(True):
                results = equation.params["callback"](
                    *map(_from_words, map(np.asarray, words), given)
                )
            return [
                _to_words(np.asarray(x, aval.dtype))
                for x, aval in zip(results, returned, strict=True)
            ]

        def call(*arguments: Array) -> list[Array]:
            shapes = [jax.eval_shape(_to_words, aval) for aval in returned]
            words = jax.pure_callback(on_host, shapes, *map(_to_words, arguments))
            return list(map(_from_words, words, returned))

        return calling(call, equation)

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _to_words(values: Any) -> Any:
    return values.reshape(-1).view(np.uint32) if values.dtype.itemsize >= 8 else values


def _from_words(words: Any, like: jax.core.ShapedArray) -> Any:
    return words.view(like.dtype).reshape(like.shape)


def _add(factor: Scalar, total: Array, above: Array, below: Array) -> Array:
    return total + factor * (above - below)
