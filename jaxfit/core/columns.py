"""The columns of a design matrix, and the few operations that touch every point.

A narrow model keeps its columns as a list. All their inner products are then one reduction,
which XLA fuses with the code that makes the columns, so no matrix is ever written to memory.
That code grows with the square of the width, so a wide model uses a matrix instead.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.types import Coefficients, Samples

Columns: TypeAlias = list[Samples] | Float[Array, "m n"]

MAX_FUSED_WIDTH = 18


def as_matrix(columns: Columns, like: Samples) -> Float[Array, "m n"]:
    """Stack the columns, one to a row."""
    if not isinstance(columns, list):
        return columns
    return jnp.stack(columns) if columns else jnp.zeros((0, *like.shape), like.dtype)


def weigh(columns: Columns, weight: Samples, *, finite: bool = False) -> Columns:
    """Multiply each point by its weight. Points of zero weight become zero, even if NaN.

    That guard is left out if the columns are known to be `finite`.
    """
    if isinstance(columns, list) and finite:
        return [column * weight for column in columns]
    if isinstance(columns, list):
        return [jnp.where(weight > 0, column * weight, 0) for column in columns]
    return jnp.where(weight[None] > 0, columns * weight[None], 0)


def combine(columns: Columns, coefficients: Coefficients) -> Samples | float:
    """Sum the columns, each times its coefficient."""
    if isinstance(columns, list):
        return sum((b * column for b, column in zip(coefficients, columns, strict=True)), 0.0)
    return matmul(coefficients, columns)


def products(columns: Columns, vectors: Columns, *, known: int = 0) -> Float[Array, "rows all"]:
    """Return the Gram matrix of the columns and then the vectors, less `known` first rows."""
    if not (isinstance(columns, list) and isinstance(vectors, list)):
        matrix = jnp.concatenate([as_matrix(columns, vectors[0]), as_matrix(vectors, vectors[0])])
        return matmul(matrix[known:], matrix.T)
    every = columns + vectors
    pairs = [(i, j) for i in range(known, len(every)) for j in range(i + 1)]
    totals = sums([every[i] * every[j] for i, j in pairs])
    place = np.zeros((len(every), len(every)), np.int32)
    for position, (i, j) in enumerate(pairs):
        place[i, j] = place[j, i] = position
    return jnp.stack(totals).at[place[known:]].get(mode="promise_in_bounds")


def sums(terms: Sequence[Samples]) -> list[Array]:
    """Sum each term over its points, all in one pass."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision; a GPU would otherwise round float32 inputs to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
