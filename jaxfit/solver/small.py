"""Algebra on small matrices, written as array operations.

Under vmap a LAPACK or BLAS call costs microseconds for each matrix, far more than its work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.columns import MAX_FUSED_WIDTH, matmul
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Count, Flag, Scalar, choose, epsilon

# A pivot counts as zero within this many rounding errors of its diagonal entry. Each elimination
# before it has added an error or two.
PIVOT_CUTOFF = 64


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix over the directions in which it is positive."""

    matrix: Float[Array, "k k"]
    definite: Flag


def invert(matrix: Float[Array, "k k"], reference: Float[Array, "k"] | None = None) -> Inverse:
    """Invert a positive semi-definite matrix, dropping the directions that `sweep` does."""
    inverse = -sweep(matrix, diagonal(matrix) if reference is None else reference)
    return Inverse(inverse, jnp.all(diagonal(inverse) > 0))


def sweep(matrix: Float[Array, "k k"], reference: Float[Array, "m"]) -> Float[Array, "k k"]:
    """Turn `[[A, B], [B', C]]` into `[[-inv(A), X], [X', C - B' X]]`, where `X = inv(A) B`.

    A direction whose pivot is lost in the rounding of `reference` is dropped: its row and
    column are zero.
    """
    if not len(reference):
        return matrix
    cutoff = PIVOT_CUTOFF * epsilon(matrix) * lax.abs(reference)
    # The reciprocal of a subnormal pivot may overflow. XLA takes such a number as zero by itself.
    cutoff = lax.max(cutoff, np.finfo(matrix.dtype).tiny)
    index = lax.iota(int, len(matrix))

    def eliminate(k: Count | int, swept: Array) -> Array:
        row = entry(swept, k)
        pivot = entry(row, k)
        here = index == k
        row = choose(here, -1, row)
        scaled = row * choose(pivot > entry(cutoff, k), 1 / pivot, 0)
        return choose(outer(lax.bitwise_or, here, here), 0, swept) - outer(lax.mul, scaled, row)

    return lax.fori_loop(0, len(reference), eliminate, matrix)


def outer(operation: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Return `operation(a[:, None], b[None, :])`."""
    shape = len(a), len(b)
    return operation(lax.broadcast_in_dim(a, shape, (0,)), lax.broadcast_in_dim(b, shape, (1,)))


def diagonal(matrix: Float[Array, "k k"]) -> Float[Array, "k"]:
    """Return the diagonal, as a strided slice that fuses with its neighbours."""
    return lax.slice(lax.reshape(matrix, (matrix.size,)), (0,), (matrix.size,), (len(matrix) + 1,))


def add_diagonal(matrix: Float[Array, "k k"], extra: Float[Array, "k"]) -> Float[Array, "k k"]:
    """Return `matrix + diag(extra)`."""
    return matrix + choose(np.eye(len(extra), dtype=bool), lax.broadcast(extra, extra.shape), 0)


def times(a: Float[Array, "i k"], b: Float[Array, "k *j"]) -> Float[Array, "i *j"]:
    """Return `a @ b` for a vector or matrix `b`."""
    if max(a.shape) > MAX_FUSED_WIDTH:
        return matmul(a, b)
    shape = a.shape + b.shape[1:]
    each = lax.mul(lax.broadcast_in_dim(a, shape, (0, 1)), lax.broadcast(b, a.shape[:1]))
    return lax.reduce_sum(each, (1,))


def quadratic(matrix: Float[Array, "k k"], vector: Float[Array, "k"]) -> Scalar:
    """Return `vector @ matrix @ vector`."""
    return lax.reduce_sum(matrix * outer(lax.mul, vector, vector), (0, 1))
