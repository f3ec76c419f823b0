"""Algebra on small matrices, written as array operations.

Under vmap a LAPACK or BLAS call costs microseconds for each matrix, far more than its work.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.columns import MAX_FUSED_WIDTH, matmul
from jaxfit.core.types import Flag, Scalar, epsilon

# A pivot this many rounding errors of its diagonal entry, or fewer, counts as zero.
_PIVOT_CUTOFF = 64


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix over the directions in which it is positive."""

    matrix: Float[Array, "k k"]
    definite: Flag


def invert(matrix: Float[Array, "k k"], reference: Float[Array, "k"] | None = None) -> Inverse:
    """Invert a positive semi-definite matrix by the sweep operator.

    A direction whose pivot is lost in the rounding of `reference` (the diagonal, by default) is
    dropped: its row and column of the inverse are zero.
    """
    size = len(matrix)
    if size == 0:
        return Inverse(matrix, jnp.array(True))
    index = jnp.arange(size)
    reference = diagonal(matrix) if reference is None else reference
    cutoff = _PIVOT_CUTOFF * epsilon(matrix) * jnp.abs(reference)

    def sweep(k: Array | int, swept: Array) -> Array:
        row = lax.dynamic_index_in_dim(swept, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        usable = pivot > lax.dynamic_index_in_dim(cutoff, k, keepdims=False)
        reciprocal = jnp.where(usable, 1 / jnp.where(usable, pivot, 1), 0)
        here = index == k
        row = jnp.where(here, -1, row)
        others = jnp.where(here[:, None] | here[None, :], 0, swept)
        return others - (row[:, None] * reciprocal) * row[None, :]

    inverse = -lax.fori_loop(0, size, sweep, matrix, unroll=size <= 2)
    return Inverse(inverse, jnp.all(diagonal(inverse) > 0))


def diagonal(matrix: Float[Array, "k k"]) -> Float[Array, "k"]:
    """Return the diagonal, as a strided slice that fuses with its neighbours."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def add_diagonal(matrix: Float[Array, "k k"], extra: Float[Array, "k"]) -> Float[Array, "k k"]:
    """Return `matrix + diag(extra)`."""
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), extra[None, :], 0)


def times(a: Float[Array, "i k"], b: Float[Array, "k *j"]) -> Float[Array, "i *j"]:
    """Return `a @ b` for a vector or matrix `b`."""
    if max(a.shape) > MAX_FUSED_WIDTH:
        return matmul(a, b)
    return jnp.sum(a.reshape(a.shape + (1,) * (b.ndim - 1)) * b[None], axis=1)


def quadratic(matrix: Float[Array, "k k"], vector: Float[Array, "k"]) -> Scalar:
    """Return `vector @ matrix @ vector`."""
    return jnp.sum(vector[:, None] * matrix * vector[None, :])
