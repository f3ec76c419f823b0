"""Two routes to remove a model's columns from other vectors.

The fast one uses the Gram matrix, which squares the condition number. The stable one is the
factorisation behind `lstsq`. The solver starts on the first and reports when it needs the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfit.core import small
from jaxfit.core.columns import Columns, as_matrix, matmul, products
from jaxfit.core.lstsq import orthogonalise
from jaxfit.core.types import Coefficients, Flag, Samples, epsilon


class Regression(NamedTuple):
    """The least-squares fit of a target on the columns X."""

    coefficients: Coefficients
    gram_inverse: Float[Array, "m m"]
    squared_norms: Float[Array, "m"]
    full_rank: Flag
    span: Float[Array, "n k"] | None = None
    back: Float[Array, "m k"] | None = None


class Projection(NamedTuple):
    """Vectors V split as `X @ coefficients` plus a remainder orthogonal to X."""

    coefficients: Float[Array, "m k"]
    remainder_gram: Float[Array, "k k"]
    squared_norms: Float[Array, "k"]


def regress(columns: Columns, target: Samples, *, stable: bool, comparable: bool) -> Regression:
    """Fit the target on the columns.

    If the columns are `comparable` in size by construction, one that is tiny beside the others
    is rounding noise and is dropped. Otherwise each is judged against its own length.
    """
    width = len(columns)

    def reference(squared_norms: Array) -> Array:
        if not comparable:
            return squared_norms
        return jnp.full_like(squared_norms, jnp.max(squared_norms, initial=0))

    if not stable or width == 0:
        gram = products(columns, [target])
        squared_norms = reference(small.diagonal(gram)[:width])
        inverse = small.invert(gram[:width, :width], squared_norms)
        coefficients = small.times(inverse.matrix, gram[width, :width])
        return Regression(coefficients, inverse.matrix, squared_norms, inverse.definite)

    matrix = as_matrix(columns, target).T
    own_norms = jnp.sum(matrix**2, axis=0)
    squared_norms = reference(own_norms)
    noise = own_norms < epsilon(target) ** 1.25 * squared_norms
    span, back, full_rank = orthogonalise(
        jnp.where(noise[None, :], 0, matrix), jnp.sqrt(squared_norms) if comparable else None
    )
    coefficients = matmul(back, matmul(target, span))
    return Regression(coefficients, matmul(back, back.T), squared_norms, full_rank, span, back)


def project(regression: Regression, columns: Columns, vectors: Columns) -> Projection:
    """Split further vectors, reusing the regression's factorisation."""
    width = len(columns)
    if regression.span is None or regression.back is None:
        gram = products(columns, vectors, known=width)
        cross, own = gram[:, :width], gram[:, width:]
        coefficients = small.times(regression.gram_inverse, cross.T)
        return Projection(coefficients, own - small.times(cross, coefficients), small.diagonal(own))

    matrix = as_matrix(vectors, vectors[0]).T
    along = matmul(regression.span.T, matrix)
    remainder = matrix - matmul(regression.span, along)
    gram, squared_norms = matmul(remainder.T, remainder), jnp.sum(matrix**2, axis=0)
    return Projection(matmul(regression.back, along), gram, squared_norms)
