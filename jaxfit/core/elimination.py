"""Two routes to remove a model's columns from the vectors that follow them.

The fast one adds up the Gram matrix, which squares the condition number. The stable one reduces
the vectors by QR, and the columns then by the SVD, as `lstsq` does. The solver starts on the
first and reports when it needs the second.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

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

# A column whose squared length is below eps to this power, beside its peers, is rounding noise.
_NOISE_EXPONENT = 1.25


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Route(abc.ABC):
    """How to eliminate `m` columns. A route sums the points up in a small matrix, and splits that.

    If the columns are `comparable` in size by construction, one that is tiny beside the others is
    rounding noise and is dropped. Otherwise each is judged against its own length.

    The last `shared` columns have one coefficient for a whole group. The members' tiles must then
    be vmapped, as each split pools what their own columns leave.
    """

    stable: ClassVar[bool]
    m: int
    comparable: bool
    dtype: jnp.dtype
    shared: int = 0
    ridge: Float[Array, "m"] | None = None
    """Stands in for the squared length of each idle column, which is zero."""

    def split(self, tiles: Tiles, member: Count | int, vectors: Vectors, k: int) -> Split:
        """Make one pass over a member's points."""
        ridge = None if self.ridge is None else jnp.pad(self.ridge, (0, k))
        summary = self._summarise(tiles, member, vectors, self.m + k, ridge)
        return self._split_group(summary) if self.shared else self._split(summary)

    def pooled(self, part: Array) -> Array:
        """Add a member's part up over the members that it shares coefficients with."""
        return lax.psum(part, MEMBER_AXIS) if self.shared else part

    @abc.abstractmethod
    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        """Return the Gram matrix of the remainders, or of `j` sums of them."""

    @abc.abstractmethod
    def _summarise(
        self, tiles: Tiles, member: Count | int, vectors: Vectors, size: int, ridge: Array | None
    ) -> Array:
        """Return the small matrix that holds the inner products of all `size` vectors."""

    @abc.abstractmethod
    def _split(self, summary: Array, reference: Float[Array, "m"] | None = None) -> Split:
        """Eliminate the columns, judging each against its `reference` or squared length."""

    @abc.abstractmethod
    def _joined(self, remainder: Array) -> Array:
        """Return the summary of all the members' remainders."""

    def _reference(self, squared_norms: Float[Array, "m"]) -> Float[Array, "m"]:
        if not (self.comparable and self.m):
            return squared_norms
        return lax.broadcast(lax.reduce_max(squared_norms, (0,)), (self.m,))

    def _split_group(self, summary: Array) -> Split:
        """Eliminate the member's own columns, and then the shared ones from the group's rest."""
        s = self.shared
        member = dataclasses.replace(self, m=self.m - s)._split(summary)
        common = dataclasses.replace(self, m=s)
        reference = common._reference(self.pooled(member.vector_norms[:s]))
        group = common._split(self._joined(member.remainder), reference)
        # The inverse of a block matrix, with `lean` the shared columns' fit by the member's own.
        lean = member.coefficients[:, :s]
        cross = -small.times(lean, group.gram_inverse)
        corner = member.gram_inverse - small.times(cross, lean.T)
        of_member = member.coefficients[:, s:] - small.times(lean, group.coefficients)
        return Split(
            coefficients=jnp.concatenate([of_member, group.coefficients]),
            remainder=group.remainder,
            gram_inverse=jnp.block([[corner, cross], [cross.T, group.gram_inverse]]),
            column_norms=jnp.concatenate([member.column_norms, member.vector_norms[:s]]),
            vector_norms=member.vector_norms[s:],
            full_rank=member.full_rank & group.full_rank,
        )


class GramRoute(Route):
    """The summary is the Gram matrix, and sweeping it solves the normal equations."""

    stable = False

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        if mixture is None:
            return split.remainder
        return small.times(small.times(mixture.T, split.remainder), mixture)

    def _summarise(
        self, tiles: Tiles, member: Count | int, vectors: Vectors, size: int, ridge: Array | None
    ) -> Float[Array, "size size"]:
        products = Products(size, in_blocks=tiles.count is not None)
        empty = products.empty(len(tiles.like.y), self.dtype)
        total = tiles.fold(member, lambda total, tile: products.add(total, vectors(tile)), empty)
        gram = products.gram(total)
        return gram if ridge is None else small.add_diagonal(gram, ridge)

    def _split(self, summary: Array, reference: Float[Array, "m"] | None = None) -> Split:
        m = self.m
        norms = small.diagonal(summary)
        reference = self._reference(norms[:m]) if reference is None else reference
        swept = small.sweep(summary, reference)
        inverse = -swept[:m, :m]
        return Split(
            coefficients=swept[:m, m:],
            remainder=swept[m:, m:],
            gram_inverse=inverse,
            column_norms=reference,
            vector_norms=norms[m:],
            full_rank=jnp.all(small.diagonal(inverse) > 0),
        )

    def _joined(self, remainder: Array) -> Array:
        return self.pooled(remainder)


class StableRoute(Route):
    """The summary holds the vectors as rows, shortened by QR, and the SVD splits them."""

    stable = True

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        rows = split.remainder if mixture is None else small.times(mixture.T, split.remainder)
        return matmul(rows, rows.T)

    def _summarise(
        self, tiles: Tiles, member: Count | int, vectors: Vectors, size: int, ridge: Array | None
    ) -> Float[Array, "size n"]:
        def rows_of(tile: Points) -> Float[Array, "size n"]:
            parts = vectors(tile)
            return jnp.concatenate([as_matrix(part, parts[-1][-1]) for part in parts])

        def add(total: Float[Array, "size size"], tile: Points) -> Float[Array, "size size"]:
            return jnp.linalg.qr(jnp.concatenate([total, rows_of(tile)], axis=1).T, mode="r").T

        if tiles.count is None:
            rows = rows_of(tiles.read(member, 0))
        else:
            rows = tiles.fold(member, add, jnp.zeros((size, size), self.dtype))
        return rows if ridge is None else jnp.concatenate([rows, jnp.diag(jnp.sqrt(ridge))], axis=1)

    def _split(self, summary: Array, reference: Float[Array, "m"] | None = None) -> Split:
        m = self.m
        norms = jnp.sum(summary**2, axis=1)
        reference = self._reference(norms[:m]) if reference is None else reference
        if not m:
            return Split(
                coefficients=summary[:0, : len(summary)],
                remainder=summary,
                gram_inverse=summary[:0, :0],
                column_norms=reference,
                vector_norms=norms,
                full_rank=jnp.array(True),
            )
        noise = norms[:m] < epsilon(summary) ** _NOISE_EXPONENT * reference
        columns = jnp.where(noise[:, None], 0, summary[:m]).T
        factors = orthogonalise(columns, jnp.sqrt(reference) if self.comparable else None)
        along = matmul(summary[m:], factors.span)
        return Split(
            coefficients=matmul(factors.back, along.T),
            remainder=summary[m:] - matmul(along, factors.span.T),
            gram_inverse=matmul(factors.back, factors.back.T),
            column_norms=reference,
            vector_norms=norms[m:],
            full_rank=factors.full_rank,
        )

    def _joined(self, remainder: Array) -> Array:
        return jnp.concatenate(jnp.unstack(lax.all_gather(remainder, MEMBER_AXIS)), axis=1)
