"""Give what has failed derivatives of NaN, without spoiling those of any other series.

A plain factor of NaN would not do. In reverse mode it would also turn the zero cotangent of a series
that a loss leaves out into NaN, and so spoil the gradient by whatever the series share.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxfit.solver.implicit import Change, with_rule
from jaxfit.solver.types import Tree


def with_nan_derivatives(results: Tree, has_failed: Tree, data: PyTree) -> Tree:
    """Make NaN of the derivatives by the data of each entry of the results that `has_failed`."""

    def nan_if_moved(zero: Array, change: Change) -> Array:
        marks = [_linear(_nan_unless_zero, _as_it_is, x).sum() for x in change.tangents]
        return sum(marks, jnp.zeros((), dtype)).astype(dtype) * (lax.stop_gradient(zero) + 1)

    def marked(result: Array, is_failed: Array) -> Array:
        @jax.custom_jvp
        def mark(x: Array, is_failed: Array, moved: Array) -> Array:
            return x

        @mark.defjvp
        def _(given: tuple, tangents: tuple) -> tuple[Array, Array]:
            own = _linear(_as_it_is, _nan_unless_zero, jnp.broadcast_to(tangents[2], result.shape))
            return mark(*given), jnp.where(given[1], own, tangents[0])

        return mark(result, jnp.broadcast_to(is_failed, result.shape), moved)

    # JAX wants this zero and its derivative to be mapped and sharded alike, so both follow the results.
    dtype = jax.tree.leaves(results)[0].dtype
    zero = 0 * sum(jnp.isnan(x).sum() for x in jax.tree.leaves(results))
    moved = with_rule(jnp.asarray(zero, dtype), data, nan_if_moved)
    return jax.tree.map(marked, results, has_failed)


def _linear(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array
) -> Array:
    """Apply a map that JAX is to take for linear, with this transpose.

    Its one public way to say so is as the solution of a linear system.
    """
    return lax.custom_linear_solve(_as_it_is, x, lambda _, x: forward(x), lambda _, x: backward(x))


def _nan_unless_zero(x: Array) -> Array:
    """A cotangent of NaN counts as zero: `nansum(popt**2)` gives one to each series left out."""
    return jnp.where(abs(x) > 0, jnp.nan, jnp.zeros_like(x))


def _as_it_is(x: Array) -> Array:
    return x
