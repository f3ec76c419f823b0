"""Differentiate a minimum by the implicit function theorem, and never the loop that found it.

The gradient g stays zero as the data d change, so the estimates x move by `-inv(dg/dx) dg/dd`.
An estimate that is on a bound moves with that bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, PyTree

from jaxfit.solver import small
from jaxfit.solver.columns import matmul
from jaxfit.solver.lstsq import orthogonalise
from jaxfit.solver.types import Flag, Samples, Scalar, Tree, varying_axes

Unknowns: TypeAlias = Float[Array, "k"]


class Misfit(NamedTuple):
    """The problem at some estimates. All of it may depend on the data."""

    residual: Samples
    objective: Scalar
    lower: Unknowns
    upper: Unknowns
    """An estimate that is held has its value for both bounds."""


class Change(NamedTuple):
    """The arrays of some data that are being differentiated by, and their tangents."""

    arrays: list[Array]
    tangents: list[Array]
    rebuilt: Callable[[list[Array]], PyTree]
    """Returns the data with other values for those arrays."""


def with_rule(
    value: Tree,
    data: PyTree,
    tangent_of: Callable[[Tree, Change], Tree],
    is_cut: Flag | bool = False,
) -> Tree:
    """Return a value whose derivative by the data is what `tangent_of(value, change)` gives.

    That function is traced only if a derivative is asked for. If the derivative `is_cut`, nothing
    passes between the function and the data, so none of its NaN can reach them.
    """
    leaves, structure = jax.tree.flatten(data)

    @jax.custom_jvp
    def known(value: Tree, leaves: list[Array], is_cut: Flag | bool) -> Tree:
        return value

    def rule(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        value, leaves, is_cut = known(*primals), primals[1], primals[2]
        moving = [i for i, x in enumerate(tangents[1]) if not isinstance(x, SymbolicZero)]

        def rebuilt(arrays: list[Array]) -> PyTree:
            replaced = dict(zip(moving, arrays, strict=True))
            return structure.unflatten([replaced.get(i, x) for i, x in enumerate(leaves)])

        arrays = [cut(leaves[i], is_cut) for i in moving]
        change = Change(arrays, [_where(is_cut, 0, tangents[1][i]) for i in moving], rebuilt)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return value, tangent_of(value, change)

    known.defjvp(rule, symbolic_zeros=True)
    return known(lax.stop_gradient(value), leaves, is_cut)


def cut(data: Tree, is_cut: Flag | bool) -> Tree:
    """Return the data, through which no derivative passes if `is_cut`."""
    return jax.tree.map(lambda x: _where(is_cut, lax.stop_gradient(x), x), data)


def _where(is_cut: Flag | bool, instead: Array | int, x: Array) -> Array:
    """Under `shard_map`, what all the devices share has to stay the same on all of them."""
    return jnp.where(is_cut, instead, x) if varying_axes(is_cut) <= varying_axes(x) else x


def with_derivative_of(
    function: Callable[[PyTree], Tree], data: PyTree, value: Tree, is_cut: Flag | bool = False
) -> Tree:
    """Give a `value` that is known already the derivative of `function(data)`, which equals it."""

    def tangent_of(_: Tree, change: Change) -> Tree:
        moved = lambda arrays: function(change.rebuilt(arrays))  # noqa: E731
        return jax.jvp(moved, (change.arrays,), (change.tangents,))[1]

    return with_rule(value, data, tangent_of, is_cut)


def as_minimum(
    misfit: Callable[[Unknowns, PyTree], Misfit],
    data: PyTree,
    found: tuple[Unknowns, Scalar],
    is_cut: Flag,
) -> tuple[Unknowns, Scalar]:
    """Give a minimum, and its SSE, their derivatives by the data.

    Forward mode is all that `misfit(estimates, data)` needs for the estimates.
    """
    return with_rule(found, data, lambda found, x: _movement(misfit, found[0], x), is_cut)


def whitening(jacobian: Float[Array, "n k"]) -> Float[Array, "k k"]:
    """Return axes along which the residual changes equally and independently, or else zeros.

    In the estimates themselves, a curvature would square the condition number of the Jacobian.
    """
    n, k = jacobian.shape
    return orthogonalise(jnp.pad(lax.stop_gradient(jacobian), ((0, max(k - n, 0)), (0, 0)))).back


def inverse_along(axes: Float[Array, "k k"], curvature: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Invert a curvature along some `whitening` axes. Those that are zero get a pivot of 1."""
    is_unused: Bool[Array, "k"] = ~jnp.any(axes != 0, axis=0)
    return small.invert(small.add_diagonal(curvature, is_unused.astype(curvature.dtype))).matrix


def _movement(
    misfit: Callable[[Unknowns, PyTree], Misfit], x: Unknowns, change: Change
) -> tuple[Unknowns, Scalar]:
    """Return how the estimates and the SSE move with a change of the data."""
    k = len(x)
    still, still_data = lax.stop_gradient((x, change.rebuilt(change.arrays)))
    there = misfit(still, still_data)
    on_lower = still <= there.lower
    on_upper = still >= there.upper
    jacobian = jax.jacfwd(lambda x: misfit(x, still_data).residual)(still)
    axes = whitening(jnp.where((on_lower | on_upper)[None], 0, jacobian))

    def conditions(z: Unknowns, arrays: list[Array]) -> Float[Array, "2k+1"]:
        """Return the gradient along the axes, the estimates and the SSE, at `z` from `x`."""
        now = change.rebuilt(arrays)
        bounds = misfit(still, now)

        def placed(z: Unknowns) -> Unknowns:
            free = x + matmul(axes, z)
            return jnp.where(on_lower, bounds.lower, jnp.where(on_upper, bounds.upper, free))

        gradient = jax.jacfwd(lambda z: misfit(placed(z), now).objective)(z)
        sse = jnp.sum(misfit(placed(z), now).residual ** 2)
        return jnp.concatenate([gradient, placed(z), sse[None]])

    zero = jnp.zeros_like(still)
    by_estimates = jax.jacfwd(conditions)(zero, change.arrays)
    tangents: Any = change.tangents
    _, by_data = jax.jvp(lambda arrays: conditions(zero, arrays), (change.arrays,), (tangents,))
    step = -matmul(inverse_along(axes, by_estimates[:k]), by_data[:k])
    total = by_data[k:] + matmul(by_estimates[k:], step)
    return total[:-1], total[-1]
