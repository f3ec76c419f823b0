"""Linear least squares with derivatives that stay finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.core.columns import matmul
from jaxfit.core.types import Flag, epsilon, float_dtype


class Orthogonal(NamedTuple):
    """Factors with `pinv(X) = back @ span.T`. The columns of `span` are orthonormal or zero."""

    span: Float[Array, "n k"]
    back: Float[Array, "m k"]
    full_rank: Flag


def orthogonalise(
    matrix: Float[Array, "n m"], norms: Float[Array, "m"] | None = None
) -> Orthogonal:
    """Factor by the SVD, after scaling the columns so that their units do not decide the rank."""
    rows, width = matrix.shape
    finite = jnp.all(jnp.isfinite(matrix))
    matrix = jnp.where(finite, matrix, 0)  # LAPACK may never return from a NaN or infinity.
    norms = _column_norms(matrix) if norms is None else norms
    norms = jnp.where(finite & (norms > 0), norms, 1)
    left, values, right = _svd(matrix / norms[None, :])
    kept = values > 16 * epsilon(matrix) * jnp.max(values, initial=0) * width**0.5
    reciprocal = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    back = jnp.where(finite, right.T * reciprocal[None, :] / norms[:, None], jnp.nan)
    return Orthogonal(
        span=jnp.where(kept[None, :], left, 0), back=back, full_rank=jnp.all(kept) & (rows >= width)
    )


def triangle(rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """Return the L of `rows = L Q`, where the rows of Q are orthonormal."""
    return jnp.linalg.qr(rows.T, mode="r").T


def _svd(matrix: Float[Array, "n m"]) -> tuple[Array, ...]:
    def svd(matrix: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.svd(matrix, full_matrices=False))

    # jaxlib spreads a batch of SVDs over XLA's threads and waits for them on one of those very
    # threads. Once every core waits in that way, none is left to work.
    one_by_one = jax.custom_batching.sequential_vmap(svd)
    return jax.lax.platform_dependent(matrix, cpu=one_by_one, default=svd)


def _column_norms(matrix: Float[Array, "n m"]) -> Float[Array, "m"]:
    largest = jnp.max(jnp.abs(matrix), axis=0, initial=0)
    # Dividing first keeps the squares from overflowing.
    return largest * jnp.linalg.norm(matrix / jnp.where(largest > 0, largest, 1)[None, :], axis=0)


def lstsq(X: Float[ArrayLike, "n m"], y: Float[ArrayLike, "n *k"]) -> Float[Array, "m *k"]:
    """Return the coefficients `b` that minimise `|X b - y|`.

    Derivatives of every order are right in forward and reverse mode, also where singular values
    tie. If `X` is rank-deficient, the result is the solution that is smallest once the columns
    are scaled to equal length, and the derivatives are finite.

    >>> lstsq(jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 3.0, 5.0])).round(3)
    Array([1., 2.], dtype=float32)
    """
    X = jnp.asarray(X)
    y = jnp.asarray(y)
    if X.ndim != 2 or y.ndim not in (1, 2) or len(X) != len(y):
        raise ValueError(f"lstsq expects X of shape (N, m) and y (N,); got {X.shape} and {y.shape}")
    if jnp.iscomplexobj(X) or jnp.iscomplexobj(y):
        raise TypeError(f"lstsq expects real X and y; got {X.dtype} and {y.dtype}")
    dtype = float_dtype(X, y)
    X = X.astype(dtype)
    y = y.astype(dtype)
    factor = orthogonalise(jax.lax.stop_gradient(X))
    m = X.shape[1]

    # The coefficients and residuals solve `X' r = 0` and `X b + r = y`. Any derivative of that
    # system is the same system with another right side, so the factors need no derivative.
    # They share one array, as JAX cannot transpose a solve whose right side is partly constant.
    def system(unknown: Array) -> Array:
        b, r = jnp.split(unknown, [m])
        return jnp.concatenate([matmul(X.T, r), matmul(X, b) + r])

    def solve(_: object, right: Array) -> Array:
        load, values = jnp.split(right, [m])
        along = matmul(factor.span.T, values) - matmul(factor.back.T, load)
        return jnp.concatenate([matmul(factor.back, along), values - matmul(factor.span, along)])

    right = jnp.concatenate([jnp.zeros((m, *y.shape[1:]), dtype), y])
    return jax.lax.custom_linear_solve(system, right, solve, symmetric=True)[:m]
