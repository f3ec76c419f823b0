"""Differentiate a minimum by the implicit function theorem, and never the loop that found it.

The gradient g stays zero as the data d change, so the estimates x move by `-inv(dg/dx) dg/dd`.
An estimate that is on a bound moves with that bound.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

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


class Minimised(Protocol):
    """A pytree of data, with the least-squares problem that the data pose."""

    def residual(self, estimates: Unknowns) -> Samples:
        """Return the weighted residual of each point."""

    def objective(self, residual: Samples) -> Scalar:
        """Return the SSE, or the loss in its place."""

    def bounds(self) -> tuple[Unknowns, Unknowns]:
        """Return the lower and upper bounds. An estimate that is held has its value for both."""


class Change(NamedTuple):
    """The arrays by which a derivative is being taken, and their tangents."""

    arrays: list[Array]
    tangents: list[Array]
    rebuilt: Callable[[list[Array]], PyTree]
    """Returns the whole pytree of data, with other values for the `arrays`."""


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
            return jax.tree.unflatten(structure, [replaced.get(i, x) for i, x in enumerate(leaves)])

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
    """Replace `x` where the derivative is cut.

    Under `shard_map`, an array that all the devices share is left alone, since it must stay shared.
    """
    return jnp.where(is_cut, instead, x) if varying_axes(is_cut) <= varying_axes(x) else x


def with_derivative_of(
    function: Callable[[PyTree], Tree], data: PyTree, value: Tree, is_cut: Flag | bool = False
) -> Tree:
    """Give a `value` that is known already the derivative of `function(data)`, which equals it."""

    def tangent_of(_: Tree, change: Change) -> Tree:
        def moved(arrays: list[Array]) -> Tree:
            return function(change.rebuilt(arrays))

        return jax.jvp(moved, (change.arrays,), (change.tangents,))[1]

    return with_rule(value, data, tangent_of, is_cut)


def as_minimum(
    problem: Minimised, found: tuple[Unknowns, Scalar], is_cut: Flag
) -> tuple[Unknowns, Scalar]:
    """Give the estimates at a minimum, and its SSE, their derivatives by the problem's data.

    Forward mode is all that the residual needs for the estimates.
    """
    return with_rule(found, problem, lambda found, change: _movement(found[0], change), is_cut)


@jax.jit  # Under `jit`, the SVD is traced once for both the estimates and their covariance.
def whitening(jacobian: Float[Array, "n k"]) -> Float[Array, "k k"]:
    """Return axes along which the residual changes equally and independently, or else zeros.

    In the estimates themselves, a curvature would square the condition number of the Jacobian.
    """
    n, k = jacobian.shape
    return orthogonalise(jnp.pad(lax.stop_gradient(jacobian), ((0, max(k - n, 0)), (0, 0)))).back


def inverse_along(axes: Float[Array, "k k"], curvature: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Invert a curvature along some `whitening` axes. An axis that is zero gets a pivot of 1."""
    is_unused: Bool[Array, "k"] = ~jnp.any(axes != 0, axis=0)
    return small.invert(small.add_diagonal(curvature, is_unused.astype(curvature.dtype))).matrix


def _movement(x: Unknowns, change: Change) -> tuple[Unknowns, Scalar]:
    """Return how the estimates and the SSE move with a change of the data."""
    k = len(x)
    problem: Minimised = change.rebuilt(change.arrays)
    lower, upper = problem.bounds()
    on_lower, on_upper = x <= lower, x >= upper

    def placed(problem: Minimised) -> Unknowns:
        lower, upper = problem.bounds()
        return jnp.where(on_lower, lower, jnp.where(on_upper, upper, x))

    # Every derivative is taken at this one point, so XLA evaluates the model there only once.
    there = placed(problem)
    constant_estimates, constant_problem = lax.stop_gradient((there, problem))
    is_held = on_lower | on_upper
    axes = whitening(
        jnp.where(is_held[None], 0, jax.jacfwd(constant_problem.residual)(constant_estimates))
    )
    axes = jnp.where(is_held[:, None], 0, axes)

    def along_axes(function: Callable[[Unknowns], Array], at: Unknowns) -> Float[Array, "*shape k"]:
        return jax.vmap(lambda axis: jax.jvp(function, (at,), (axis,))[1], 1, -1)(axes)

    def conditions(estimates: Unknowns, problem: Minimised) -> Float[Array, "2k+1"]:
        """Return the gradient along the axes, the estimates and the SSE."""
        gradient = along_axes(lambda at: problem.objective(problem.residual(at)), estimates)
        return jnp.hstack([gradient, estimates, jnp.sum(problem.residual(estimates) ** 2)])

    def with_data(arrays: list[Array]) -> Float[Array, "2k+1"]:
        moved = change.rebuilt(arrays)
        return conditions(placed(moved), moved)

    by_estimates = along_axes(lambda at: conditions(at, problem), there)
    _, by_data = jax.jvp(with_data, (change.arrays,), (change.tangents,))
    step = -matmul(inverse_along(axes, by_estimates[:k]), by_data[:k])
    total = by_data[k:] + matmul(by_estimates[k:], step)
    return total[:-1], total[-1]
