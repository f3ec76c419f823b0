"""Mend the derivatives of a traced model where autodiff gives NaN, or has no rule at all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxfit.core.fusion import CALLS
from jaxfit.core.terms import Terms
from jaxfit.core.types import Predictors, Scalar, epsilon
from jaxfit.engine.cache.fingerprint import opened
from jaxfit.engine.cache.staging import ELEMENTWISE, Atom, Staged, aval_of, calling, primitives

_STEEP = {"acos", "acosh", "asin", "atan2", "cbrt", "igamma", "igammac", "pow", "sqrt"}
_UNBOUNDED = _STEEP | {"cosh", "div", "exp", "exp2", "expm1", "log", "log1p", "rsqrt", "sinh"}
_KEEP_INFINITY = {"add", "add_any", "sub", "neg", "mul", "convert_element_type"}
_KINKED = {"abs", "clamp", "cond", "gather", "max", "min", "reduce_max", "rem", "select_n", "sort"}
_ALWAYS_DIFFERENTIABLE = {
    *("broadcast_in_dim", "concatenate", "conv_general_dilated", "dot_general", "dynamic_slice"),
    *("reduce_sum", "reshape", "rev", "slice", "squeeze", "stack", "transpose", "unstack"),
}
_NO_FORWARD_RULE = ("custom_vjp", "pure_callback", "io_callback")


@jax.custom_jvp
def _guard(value: Array) -> Array:
    return value


@_guard.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _guard(*primals), _guard(jnp.where(jnp.isfinite(*tangents), *tangents, 0))


def guarded(jaxpr: core.Jaxpr, unbounded: bool = False) -> core.Jaxpr:
    """Return the program with a slope of zero wherever an operation's own is not finite.

    That happens where an infinite slope meets an input that does not move, as in `sqrt(k * x)` at
    zero, or where an operation flattens out after an overflow. Zero is then the limit. It is put
    in at that very operation, so that the other paths from a parameter keep their slopes.
    """
    wild: set[Atom] = set(jaxpr.invars if unbounded else ())
    rewritten = []
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        exposed = any(isinstance(atom, core.Var) and atom in wild for atom in equation.invars)
        inverts = name == "integer_pow" and equation.params["y"] < 0
        opaque = name not in CALLS and name.startswith(("custom_jvp", "scan", "while", "cond"))
        if exposed or inverts or opaque or name in _UNBOUNDED | CALLS:
            wild.update(equation.outvars)
        if name == "jit":
            rewritten.append(with_inner(equation, functools.partial(guarded, unbounded=exposed)))
        elif opaque or name in _STEEP or (exposed and name in ELEMENTWISE - _KEEP_INFINITY):
            rewritten += _with_guards(equation)
        else:
            rewritten.append(equation)
    return jaxpr.replace(eqns=rewritten)


def with_inner(
    equation: core.JaxprEqn, rewrite: Callable[[core.Jaxpr], core.Jaxpr]
) -> core.JaxprEqn:
    """Rewrite the function that an equation calls, if it is a plain call."""
    key = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name)
    if key is None:
        return equation
    inner = equation.params[key]
    rewritten = core.ClosedJaxpr(rewrite(opened(inner)), getattr(inner, "consts", ()))
    return equation.replace(params=equation.params | {key: rewritten})


def _with_guards(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    results = list(equation.outvars)
    guards = []
    for i, result in enumerate(equation.outvars):
        if jnp.issubdtype(getattr(aval := aval_of(result), "dtype", int), jnp.inexact):
            results[i] = core.Var(aval)
            (guard,) = jax.make_jaxpr(_guard)(aval).eqns
            guards.append(guard.replace(invars=[results[i]], outvars=[result]))
    return [equation.replace(outvars=results), *guards]


def has_kinks(model: Staged) -> bool:
    """Whether the program has an operation whose slope can jump."""
    return bool(primitives(model.jaxpr) & _KINKED)


def is_steep(model: Staged) -> bool:
    """Whether the program has an operation whose slope can be infinite where its value is not."""
    return bool(primitives(model.jaxpr) & _STEEP)


def can_differentiate(model: Staged, t: Predictors, params: list) -> bool:
    """Whether forward mode works on the model, for a batch."""
    names = primitives(model.jaxpr)
    if any(name.startswith(_NO_FORWARD_RULE) for name in names):
        return False
    if names <= ELEMENTWISE | CALLS | _ALWAYS_DIFFERENTIABLE:
        return True
    try:
        jax.eval_shape(lambda t, c: jax.jvp(functools.partial(model, t), (c,), (c,)), t, params)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def by_differences(model: Staged, t: Predictors, params: list[Scalar]) -> Terms:
    """Return `model(t, params)`, with central differences for its derivatives."""
    # A callback may not take a batch. What such functions close over must be passed to them.
    one_by_one = jax.custom_batching.sequential_vmap(
        lambda given, c: given[0](given[1], c, rewrite=_with_wide_callbacks)
    )

    @jax.custom_jvp
    def terms(given: tuple[Staged, Predictors], params: list[Scalar]) -> Terms:
        return one_by_one(given, params)

    def slopes(primals: tuple, tangents: tuple) -> tuple[Terms, Terms]:
        given, params = primals
        value = terms(*primals)
        total = jax.tree.map(jnp.zeros_like, value)
        for j, (param, tangent) in enumerate(zip(params, tangents[1], strict=True)):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):

                def moved(step: Scalar, j: int = j) -> Terms:
                    return terms(given, [*params[:j], params[j] + step, *params[j + 1 :]])

                step, above, below = _central(moved, value, param)
                total = jax.tree.map(
                    functools.partial(_add, tangent / (2 * step)), total, above, below
                )
        return value, total

    terms.defjvp(slopes, symbolic_zeros=True)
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
