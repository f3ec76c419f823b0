"""Two routes to remove a model's columns from the vectors that follow them.

The fast one adds up the Gram matrix, which squares the condition number. The stable one reduces
the vectors by QR, and the columns then by the SVD, as `lstsq` does. The solver starts on the
first and reports when it needs the second.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core import small
from jaxfit.core.columns import Columns, as_matrix, matmul
from jaxfit.core.lstsq import orthogonalise
from jaxfit.core.products import Products
from jaxfit.core.tiles import Points, Tiles
from jaxfit.core.types import Count, Flag, epsilon

Vectors: TypeAlias = Callable[[Points], Sequence[Columns]]
"""Gives m columns and then k other vectors, the last of them in a list, over one tile."""


class Split(NamedTuple):
    """Vectors V as `X @ coefficients` plus a remainder that is orthogonal to the columns X."""

    coefficients: Float[Array, "m k"]
    remainder: Float[Array, "k k"] | Float[Array, "k n"]
    """On the fast route its Gram matrix; on the stable one, rows that have that Gram matrix."""
    gram_inverse: Float[Array, "m m"]
    column_norms: Float[Array, "m"]
    vector_norms: Float[Array, "k"]
    """Both are squared."""
    full_rank: Flag


class Route(NamedTuple):
    """How to eliminate `m` columns.

    If they are `comparable` in size by construction, one that is tiny beside the others is
    rounding noise and is dropped. Otherwise each is judged against its own length.
    """

    m: int
    stable: bool
    comparable: bool
    dtype: jnp.dtype

    def split(self, tiles: Tiles, member: Count | int, vectors: Vectors, k: int) -> Split:
        """Make one pass over a member's points."""
        if self.stable:
            return self._split_rows(self._reduce(tiles, member, vectors, self.m + k))
        products = Products(self.m + k, in_blocks=tiles.count is not None)
        empty = products.empty(len(tiles.like.y), self.dtype)
        total = tiles.fold(member, lambda total, tile: products.add(total, vectors(tile)), empty)
        return self._split_gram(products.gram(total))

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        """Return the Gram matrix of the remainders, or of `j` sums of them."""
        mixed = split.remainder if mixture is None else small.times(mixture.T, split.remainder)
        if self.stable:
            return matmul(mixed, mixed.T)
        return mixed if mixture is None else small.times(mixed, mixture)

    def _reference(self, squared_norms: Float[Array, "m"]) -> Float[Array, "m"]:
        if not (self.comparable and self.m):
            return squared_norms
        return lax.broadcast(lax.reduce_max(squared_norms, (0,)), (self.m,))

    def _split_gram(self, gram: Float[Array, "m+k m+k"]) -> Split:
        m, norms = self.m, small.diagonal(gram)
        reference = self._reference(norms[:m])
        swept = small.sweep(gram, reference)
        inverse = -swept[:m, :m]
        full_rank = jnp.all(small.diagonal(inverse) > 0)
        return Split(swept[:m, m:], swept[m:, m:], inverse, reference, norms[m:], full_rank)

    def _reduce(self, tiles: Tiles, member: Count | int, vectors: Vectors, size: int) -> Array:
        """Return the vectors as rows; of many tiles, short rows with the same inner products."""

        def rows(tile: Points) -> Float[Array, "size n"]:
            parts = vectors(tile)
            return jnp.concatenate([as_matrix(part, parts[-1][-1]) for part in parts])

        def add(total: Float[Array, "size size"], tile: Points) -> Float[Array, "size size"]:
            return jnp.linalg.qr(jnp.concatenate([total, rows(tile)], axis=1).T, mode="r").T

        if tiles.count is None:
            return rows(tiles.read(member, 0))
        return tiles.fold(member, add, jnp.zeros((size, size), self.dtype))

    def _split_rows(self, rows: Float[Array, "m+k n"]) -> Split:
        m, norms = self.m, jnp.sum(rows**2, axis=1)
        reference = self._reference(norms[:m])
        if not m:
            return Split(
                rows[:0, : len(rows)], rows, rows[:0, :0], reference, norms, jnp.array(True)
            )
        noise = norms[:m] < epsilon(rows) ** 1.25 * reference
        span, back, full_rank = orthogonalise(
            jnp.where(noise[:, None], 0, rows[:m]).T,
            jnp.sqrt(reference) if self.comparable else None,
        )
        along = matmul(rows[m:], span)
        remainder, inverse = rows[m:] - matmul(along, span.T), matmul(back, back.T)
        return Split(matmul(back, along.T), remainder, inverse, reference, norms[m:], full_rank)
