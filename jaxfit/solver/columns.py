"""The columns of a design matrix over one tile of points.

A narrow model keeps its columns as a list, which XLA fuses with the code that uses them. The
code for a list grows with its width, so a wide model uses a matrix instead.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.solver.types import Coefficients, Samples, choose

Columns: TypeAlias = list[Samples] | Float[Array, "m n"]

# The most columns and parameters together that are kept as a list. From about 20, code for each
# column compiles more slowly than code for a matrix.
MAX_FUSED_WIDTH = 18

FEW_POINTS = 32
"""Up to this many points, plain products give a narrow Gram matrix sooner than BLAS does."""


def as_matrix(columns: Columns, like: Samples) -> Float[Array, "m n"]:
    """Stack the columns, one to a row."""
    return joined([columns], like) if isinstance(columns, list) else columns


def joined(parts: Sequence[Columns], like: Samples) -> Float[Array, "k n"]:
    """Stack the columns of all the parts in turn."""
    pieces = [x for part in parts for x in (part if isinstance(part, list) else [part.ravel()])]
    if not pieces:
        return jnp.zeros((0, *like.shape), like.dtype)
    # XLA writes columns that lie end to end by loops that vectorise, unlike those of `jnp.stack`.
    return lax.concatenate(pieces, 0).reshape(-1, len(like))


def weigh(columns: Columns, weight: Samples) -> Columns:
    """Multiply each point by its weight. Points of zero weight become zero, even if NaN."""

    def weighed(values: Array, weight: Array) -> Array:
        return choose(weight > 0, lax.mul(values, weight), 0)

    if isinstance(columns, list):
        return [weighed(column, weight) for column in columns]
    return weighed(columns, jnp.broadcast_to(weight, columns.shape))


def without(columns: Columns, masked: Array) -> Columns:
    """Make some columns zero, even if they are NaN."""
    if isinstance(columns, list):
        return [choose(masked[j], 0, column) for j, column in enumerate(columns)]
    return jnp.where(masked[:, None], 0, columns)


def combine(columns: Columns, coefficients: Coefficients) -> Samples | float:
    """Sum the columns, each times its coefficient."""
    if isinstance(columns, list):
        pairs = zip(coefficients, columns, strict=True)
        return sum((lax.mul(b, column) for b, column in pairs), 0.0)
    return matmul(coefficients, columns)


def take(array: Array, places: Int[np.ndarray, "*shape"]) -> Array:
    """Return `array[places]`, for places that are known to be in range."""
    axes = tuple(range(places.ndim, places.ndim + array.ndim - 1))
    layout = lax.GatherDimensionNumbers(axes, (0,), (0,))
    sizes = (1, *array.shape[1:])
    index = places[..., None].astype(np.uint32)
    return lax.gather(array, index, layout, sizes, mode="promise_in_bounds")


def sums(terms: Sequence[Samples]) -> list[Array]:
    """Sum each term over its points."""
    return list(jnp.sum(joined([list(terms)], terms[0]), axis=1))


def gram(vectors: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """Return the inner product of each pair of rows."""
    if len(vectors) <= MAX_FUSED_WIDTH and vectors.shape[1] <= FEW_POINTS:
        return jnp.sum(vectors[:, None] * vectors[None], axis=-1)
    along_points = ((1,), (1,)), ((), ())
    return lax.dot_general(vectors, vectors, along_points, precision=lax.Precision.HIGHEST)


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision; a GPU would otherwise round float32 inputs to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
