"""Give a failed fit derivatives of NaN, without spoiling those of any other series.

A plain factor of NaN would not do. In reverse mode it would also turn the zero cotangent of a
series that a loss leaves out into NaN, and so spoil the gradient by whatever the series share.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxfit.solver.implicit import Change, with_rule
from jaxfit.solver.types import Scalar, Tree


def with_nan_derivatives(results: Tree, has_failed: Tree, data: PyTree) -> Tree:
    """Give NaN derivatives to each entry of the results that `has_failed`."""
    # JAX wants this zero to be mapped and sharded as its derivative is, so it follows the results.
    leaves = jax.tree.leaves(results)
    zero = jnp.asarray(0 * sum(jnp.isnan(x).sum() for x in leaves), leaves[0].dtype)
    moved = with_rule(zero, data, _nan_if_moved)
    return jax.tree.map(
        lambda x, is_failed: _marked(x, jnp.broadcast_to(is_failed, x.shape), moved),
        results,
        has_failed,
    )


def _nan_if_moved(zero: Scalar, change: Change) -> Scalar:
    """Return the tangent of a zero, which is NaN if any of the data has a tangent."""
    marks = [_linear(_nan_unless_zero, _as_it_is, x).sum() for x in change.tangents]
    return sum(marks, jnp.zeros_like(zero)).astype(zero.dtype) * (lax.stop_gradient(zero) + 1)


@jax.custom_jvp
def _marked(result: Array, is_failed: Array, moved: Scalar) -> Array:
    return result


@_marked.defjvp
def _(given: tuple, tangents: tuple) -> tuple[Array, Array]:
    result, is_failed, _ = given
    own = _linear(_as_it_is, _nan_unless_zero, jnp.broadcast_to(tangents[2], result.shape))
    return _marked(*given), jnp.where(is_failed, own, tangents[0])


def _linear(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array
) -> Array:
    """Apply a map that JAX is to take for linear, with this transpose.

    Its one public way to say so is as the solution of a linear system.
    """
    return lax.custom_linear_solve(_as_it_is, x, lambda _, x: forward(x), lambda _, x: backward(x))


def _nan_unless_zero(x: Array) -> Array:
    """Return NaN for a cotangent that is not zero.

    A cotangent of NaN counts as zero, since `nansum(popt**2)` gives one to each series left out.
    """
    return jnp.where(abs(x) > 0, jnp.nan, jnp.zeros_like(x))


def _as_it_is(x: Array) -> Array:
    return x
