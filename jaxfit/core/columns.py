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

from jaxfit.core.types import Coefficients, Samples, choose

Columns: TypeAlias = list[Samples] | Float[Array, "m n"]

# The most columns and parameters together that are kept as a list.
MAX_FUSED_WIDTH = 18


def as_matrix(columns: Columns, like: Samples) -> Float[Array, "m n"]:
    """Stack the columns, one to a row."""
    if not isinstance(columns, list):
        return columns
    return jnp.stack(columns) if columns else jnp.zeros((0, *like.shape), like.dtype)


def weigh(columns: Columns, weight: Samples, *, finite: bool = False) -> Columns:
    """Multiply each point by its weight. Points of zero weight become zero, even if NaN.

    That guard is left out if the columns are known to be `finite` at those points.
    """

    def weighed(values: Array, weight: Array) -> Array:
        product = lax.mul(values, weight)
        return product if finite else choose(weight > 0, product, 0)

    if isinstance(columns, list):
        return [weighed(column, weight) for column in columns]
    return weighed(columns, jnp.broadcast_to(weight, columns.shape))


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
    """Sum each term over its points, all in one pass."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision; a GPU would otherwise round float32 inputs to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
