"""Algebra on small matrices, written as array operations.

Under vmap a LAPACK or BLAS call costs microseconds for each matrix, far more than its work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.columns import MAX_FUSED_WIDTH, matmul
from jaxfit.core.tiles import entry
from jaxfit.core.types import Flag, Scalar, choose, epsilon

# A pivot this many rounding errors of its diagonal entry, or fewer, counts as zero.
PIVOT_CUTOFF = 64
# A matrix larger than the first is padded to a multiple of the second, to fill registers.
_UNPADDED = 10
_LANES = 4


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
    size = len(matrix)
    steps = len(reference)
    cutoff = PIVOT_CUTOFF * epsilon(matrix) * lax.abs(reference)
    if size == 1:
        return choose(matrix > lax.reshape(cutoff, (1, 1)), -1 / matrix, 0)
    extra = -size % _LANES if size > _UNPADDED else 0
    index = lax.iota(int, size + extra)

    def pivot_row(k: Array | int, swept: Array) -> tuple[Array, ...]:
        row = entry(swept, k)
        here = lax.eq(index, k)
        pivot = entry(row, k)
        row = choose(here, -1, row)
        scaled = row * choose(pivot > entry(cutoff, k), 1 / pivot, 0)
        return swept, (~here).astype(row.dtype), scaled, row

    def eliminate(swept: Array, keep: Array, scaled: Array, row: Array) -> Array:
        return swept * outer(lax.mul, keep, keep) - outer(lax.mul, scaled, row)

    # Carried by the loop, the vectors are stored, and the update is plain enough to vectorise.
    def step(carry: tuple[Any, tuple[Array, ...]]) -> tuple[Any, tuple[Array, ...]]:
        k, pivoted = carry
        return k + 1, pivot_row(k, eliminate(*pivoted))

    carry = pivot_row(0, lax.pad(matrix, matrix.dtype.type(0), [(0, extra, 0)] * 2))
    if steps == 2:
        carry = step((1, carry))[1]
    elif steps > 2:
        carry = lax.while_loop(lambda carry: carry[0] < steps, step, (1, carry))[1]
    return lax.slice(eliminate(*carry), (0, 0), (size, size))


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
