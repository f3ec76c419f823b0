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
from jaxfit.core.tiles import MEMBER_AXIS, Points, Tiles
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

    The last `shared` columns have one coefficient for a whole group. The members' tiles must then
    be vmapped, as each split pools what their own columns leave.
    """

    m: int
    stable: bool
    comparable: bool
    dtype: jnp.dtype
    shared: int = 0
    ridge: Float[Array, "m"] | None = None
    """Stands in for the squared length of each idle column, which is zero."""

    def split(self, tiles: Tiles, member: Count | int, vectors: Vectors, k: int) -> Split:
        """Make one pass over a member's points."""
        size = self.m + k
        ridge = None if self.ridge is None else jnp.pad(self.ridge, (0, k))
        if self.stable:
            summary = self._reduce(tiles, member, vectors, size)
            if ridge is not None:
                summary = jnp.concatenate([summary, jnp.diag(jnp.sqrt(ridge))], axis=1)
        else:
            products = Products(size, in_blocks=tiles.count is not None)
            empty = products.empty(len(tiles.like.y), self.dtype)
            total = tiles.fold(member, lambda x, tile: products.add(x, vectors(tile)), empty)
            summary = products.gram(total)
            summary = summary if ridge is None else small.add_diagonal(summary, ridge)
        return self._split_group(summary) if self.shared else self._split(summary)

    def pooled(self, own: Array) -> Array:
        """Add a member's part up over the members that it shares coefficients with."""
        return lax.psum(own, MEMBER_AXIS) if self.shared else own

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

    def _split(self, summary: Array, reference: Float[Array, "m"] | None = None) -> Split:
        """Split a Gram matrix, or on the stable route the rows that have it."""
        norms = jnp.sum(summary**2, axis=1) if self.stable else small.diagonal(summary)
        reference = self._reference(norms[: self.m]) if reference is None else reference
        return (self._split_rows if self.stable else self._split_gram)(summary, norms, reference)

    def _split_group(self, summary: Array) -> Split:
        """Eliminate the member's own columns, and then the shared ones from the group's rest."""
        s = self.shared
        own = self._replace(m=self.m - s)._split(summary)
        if self.stable:
            rest = jnp.concatenate(jnp.unstack(lax.all_gather(own.remainder, MEMBER_AXIS)), axis=1)
        else:
            rest = self.pooled(own.remainder)
        common = self._replace(m=s)
        group = common._split(rest, common._reference(self.pooled(own.vector_norms[:s])))
        lean = own.coefficients[:, :s]
        cross = -small.times(lean, group.gram_inverse)
        corner = own.gram_inverse - small.times(cross, lean.T)
        of_own = own.coefficients[:, s:] - small.times(lean, group.coefficients)
        return Split(
            jnp.concatenate([of_own, group.coefficients]),
            group.remainder,
            jnp.block([[corner, cross], [cross.T, group.gram_inverse]]),
            jnp.concatenate([own.column_norms, own.vector_norms[:s]]),
            own.vector_norms[s:],
            own.full_rank & group.full_rank,
        )

    def _split_gram(self, gram: Float[Array, "m+k m+k"], norms: Array, reference: Array) -> Split:
        m, swept = self.m, small.sweep(gram, reference)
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

    def _split_rows(self, rows: Float[Array, "m+k n"], norms: Array, reference: Array) -> Split:
        m = self.m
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
