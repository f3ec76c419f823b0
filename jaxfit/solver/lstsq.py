"""Linear least squares with derivatives that stay finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.public import public
from jaxfit.solver.columns import matmul, sums
from jaxfit.solver.tiles import entry, with_entry
from jaxfit.solver.types import Flag, choose, epsilon, float_dtype

# Up to this many rows, array operations factor a matrix sooner than a call of LAPACK does.
_MOST_WITHOUT_LAPACK = 28
# Up to this many columns, the same holds for Jacobi's SVD.
_MOST_ROTATED = 8
# Jacobi's method needs under ten sweeps. This limit only guarantees an end.
_MOST_SWEEPS = 30
# Two columns are orthogonal if their squared cosine is at most this many squared rounding errors.
_ORTHOGONAL = 16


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
    if len(rows) > _MOST_WITHOUT_LAPACK:
        return jnp.linalg.qr(rows.T, mode="r").T
    index = jnp.arange(len(rows))

    # Modified Gram-Schmidt, whose L is as accurate as Householder's (Bjorck and Paige, 1992).
    def remove(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, columns = carry
        row = entry(rest, k)
        products = jnp.where(index >= k, matmul(rest, row), 0)
        squared = entry(products, k)
        shares = jnp.where(squared == 0, 0, products / squared)
        rest = rest - shares[:, None] * row[None]
        return rest, with_entry(columns, k, shares * jnp.sqrt(squared))

    columns = jnp.zeros((len(rows),) * 2, rows.dtype)
    return lax.fori_loop(0, len(rows), remove, (rows, columns))[1].T


def with_column(lower: Float[Array, "k k"], column: Float[Array, "k"]) -> Float[Array, "k k"]:
    """Return `triangle([lower, column])` for a triangle `lower`, by one rotation for each row.

    Each of these rotations, after Givens (1958), moves one entry of the column into the diagonal.
    """
    index = lax.iota(int, len(column))
    tiny = float(np.finfo(column.dtype).tiny)

    def rotate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, left = carry
        own = entry(columns, k)
        pivot, removed = entry(own, k), entry(left, k)
        # Tiny entries are magnified by a power of two, or their squares would underflow.
        is_tiny = lax.abs(pivot) + lax.abs(removed) < tiny ** (1 / 4)
        pivot, removed = (choose(is_tiny, x * tiny ** (-1 / 2), x) for x in (pivot, removed))
        squared = pivot * pivot + removed * removed
        is_empty = squared < tiny
        by_length = choose(is_empty, 0, lax.rsqrt(squared))
        # After an overflow, a factor of zero would erase the row, and so give an SSE of zero.
        by_length = choose(lax.is_finite(squared), by_length, np.nan)
        cosine, sine = choose(is_empty, 1, pivot * by_length), removed * by_length
        rotated = choose(index >= k, cosine * own + sine * left, 0)
        return with_entry(columns, k, rotated), cosine * left - sine * own

    return lax.fori_loop(0, len(column), rotate, (lower.T, column))[0].T


def _jacobi_svd(matrix: Float[Array, "n m"]) -> tuple[Array, ...]:
    """Rotate pairs of columns until all are orthogonal (Hestenes, 1958). Nothing is sorted."""
    n, m = matrix.shape
    eps = epsilon(matrix)
    # Under `shard_map`, a loop's carry must vary between devices wherever the matrix does.
    flag = jnp.zeros_like(matrix, bool, ())
    sweeps = jnp.full_like(matrix, _MOST_SWEEPS, jnp.int32, ())
    pairs = jnp.asarray(np.argwhere(np.tri(m, k=-1)), jnp.int32)

    def rotate(place: Array, carry: tuple[Array, Flag]) -> tuple[Array, Flag]:
        rows, turned = carry
        i, j = entry(pairs, place)
        a = entry(rows, i)
        b = entry(rows, j)
        of_a, of_b, product = sums([a[:n] * a[:n], b[:n] * b[:n], a[:n] * b[:n]])
        # A column that is rounding noise beside the other would never come out orthogonal to it.
        needed = product**2 > _ORTHOGONAL * eps**2 * of_a * of_b
        needed &= jnp.minimum(of_a, of_b) > eps**2 * jnp.maximum(of_a, of_b)
        cotangent = (of_b - of_a) / (2 * product)  # This is the cotangent of twice the angle.
        tangent = 1 / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2))
        tangent = jnp.where(needed, jnp.where(cotangent < 0, -tangent, tangent), 0)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        rows = with_entry(rows, i, cosine * (a - tangent * b))
        return with_entry(rows, j, cosine * (b + tangent * a)), turned | needed

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, remaining = carry
        rows, turned = lax.fori_loop(0, len(pairs), rotate, (rows, flag))
        return rows, jnp.where(turned, remaining - 1, 0)

    # Beside each column goes the row of the identity that records its rotations.
    rows = jnp.concatenate([matrix.T, np.eye(m, dtype=matrix.dtype)], axis=1)
    if m > 1:
        rows, _ = lax.while_loop(lambda carry: carry[1] > 0, sweep, (rows, sweeps))
    values = jnp.linalg.norm(rows[:, :n], axis=1)
    return rows[:, :n].T / jnp.where(values > 0, values, 1)[None], values, rows[:, n:]


def _svd(matrix: Float[Array, "n m"]) -> tuple[Array, ...]:
    rows, width = matrix.shape
    if 0 < width <= _MOST_ROTATED and width <= rows <= 2 * _MOST_WITHOUT_LAPACK:
        return _jacobi_svd(matrix)

    def svd(matrix: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.svd(matrix, full_matrices=False))

    # jaxlib spreads a batch of SVDs over XLA's threads and waits for them on one of those very
    # threads. Once every core waits in that way, none is left to work.
    one_by_one = jax.custom_batching.sequential_vmap(svd)
    return lax.platform_dependent(matrix, cpu=one_by_one, default=svd)


def _column_norms(matrix: Float[Array, "n m"]) -> Float[Array, "m"]:
    largest = jnp.max(jnp.abs(matrix), axis=0, initial=0)
    # Dividing first keeps the squares from overflowing.
    return largest * jnp.linalg.norm(matrix / jnp.where(largest > 0, largest, 1)[None, :], axis=0)


@public
def lstsq(X: Float[ArrayLike, "n m"], y: Float[ArrayLike, "n *k"]) -> Float[Array, "m *k"]:
    """Return the coefficients `b` that minimise `|X b - y|`.

    Derivatives of every order are right in forward and reverse mode, also where singular values
    tie. If `X` is rank-deficient, the result is the solution that is smallest once the columns
    are scaled to equal length, and the derivatives are finite.

    Args:
        X: The `(N, m)` matrix of columns.
        y: The `(N,)` values.

    >>> lstsq(np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), np.array([1.0, 3.0, 5.0])).round(3)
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
    factor = orthogonalise(lax.stop_gradient(X))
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
    return lax.custom_linear_solve(system, right, solve, symmetric=True)[:m]
