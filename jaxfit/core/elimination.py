"""Two routes to remove a model's columns from the vectors that follow them.

The fast one adds up the Gram matrix, which squares the condition number. The stable one reduces
the vectors by QR, and the columns then by the SVD, as `lstsq` does. The solver starts on the
first and reports when it needs the second.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.columns import Columns, as_matrix, matmul
from jaxfit.core.lstsq import orthogonalise, triangle
from jaxfit.core.products import Products, Total, gram_by_rows, written
from jaxfit.core.tiles import MEMBER_AXIS, Tiles
from jaxfit.core.types import Coefficients, Flag, epsilon

# A column whose squared length is below eps to this power, beside its peers, is rounding noise.
_NOISE_EXPONENT = 1.25

INVOLVED = 1e-8
"""An estimate is undetermined if it has this share of the squared length of a null vector."""


class Split(NamedTuple):
    """Vectors V as `X @ coefficients` plus a remainder that is orthogonal to the columns X."""

    coefficients: Float[Array, "m k"]
    remainder: Float[Array, "k k"] | Float[Array, "k n"]
    """On the fast route its Gram matrix; on the stable one, rows that have that Gram matrix."""
    gram_inverse: Float[Array, "m m"]
    column_norms: Float[Array, "m"]
    vector_norms: Float[Array, "k"]
    """Both are squared."""
    undetermined: Bool[Array, "m"]
    """The coefficients of the columns that vanish, or that others can stand in for."""

    @classmethod
    def blank(cls, m: int, k: int, width: int, dtype: jnp.dtype) -> "Split":
        """Return zeros of the right shapes, with a remainder of this `width`."""
        return cls(
            coefficients=jnp.zeros((m, k), dtype),
            remainder=jnp.zeros((k, width), dtype),
            gram_inverse=jnp.zeros((m, m), dtype),
            column_norms=jnp.zeros(m, dtype),
            vector_norms=jnp.zeros(k, dtype),
            undetermined=jnp.zeros(m, bool),
        )


class Summariser(NamedTuple):
    """Turns vectors, a tile at a time, into the small matrix that holds all their inner products.

    They come in parts: the columns, and then the other vectors, the last of them in a list.
    """

    empty: Any
    add: Callable[[Any, Sequence[Columns]], Any]
    finish: Callable[[Any], Array]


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

    def split_summary(self, summary: Array) -> Split:
        """Eliminate the columns."""
        return self._split_group(summary) if self.shared else self._split(summary)

    def pooled(self, part: Array) -> Array:
        """Add a member's part up over the members that it shares coefficients with."""
        return lax.psum(part, MEMBER_AXIS) if self.shared else part

    @abc.abstractmethod
    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        """Return the Gram matrix of the remainders, or of `j` sums of them."""

    @abc.abstractmethod
    def norms(self, summary: Array) -> Float[Array, "size"]:
        """Return the squared length of each column and vector."""

    @abc.abstractmethod
    def shifted(self, summary: Array, change: Coefficients) -> Array:
        """Take the columns, times this change of their coefficients, from the last vector."""

    @abc.abstractmethod
    def pull(self, summary: Array, change: Coefficients) -> Coefficients:
        """Return the inner product of each column with the last vector, once that is `shifted`."""

    @abc.abstractmethod
    def without(self, summary: Array, held: Bool[Array, "m"]) -> Array:
        """Replace some columns by unit vectors that are orthogonal to everything else."""

    @abc.abstractmethod
    def remainder_width(self, summary: Array) -> int:
        """Return the last size of the remainder of a summary `without` some columns."""

    def square(self, summary: Array) -> Float[Array, "size size"]:
        """Return a summary with the same inner products, whose shape is not that of the points."""
        return summary

    def with_all_undetermined(self, summary: Array, split: Split) -> Split:
        """Also mark the columns that stand in for those that the split has dropped."""
        return split

    @abc.abstractmethod
    def summariser(self, tiles: Tiles, k: int) -> Summariser:
        """Return the way to sum up the columns, and `k` other vectors, over these tiles."""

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
            undetermined=jnp.concatenate([member.undetermined, group.undetermined]),
        )


class GramRoute(Route):
    """The summary is the Gram matrix, and sweeping it solves the normal equations."""

    stable = False

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        if mixture is None:
            return split.remainder
        return small.times(small.times(mixture.T, split.remainder), mixture)

    def norms(self, summary: Array) -> Float[Array, "size"]:
        return small.diagonal(summary)

    def shifted(self, summary: Array, change: Coefficients) -> Array:
        # With r' = r - X d: V'r' = V'r - V'X d, and r'r' = r'r - 2 d'X'r + d'X'X d.
        lost = small.times(summary[:, : self.m], change)
        last = (np.arange(len(summary)) == len(summary) - 1).astype(summary.dtype)
        lost = lost - last * jnp.sum(change * lost[: self.m]) / 2
        return summary - small.outer(lax.mul, lost, last) - small.outer(lax.mul, last, lost)

    def pull(self, summary: Array, change: Coefficients) -> Coefficients:
        return summary[: self.m, -1] - small.times(summary[: self.m, : self.m], change)

    def without(self, summary: Array, held: Bool[Array, "m"]) -> Array:
        held = jnp.pad(held, (0, len(summary) - self.m))
        unit = np.eye(len(summary), dtype=summary.dtype)
        return jnp.where(small.outer(lax.bitwise_or, held, held), unit, summary)

    def remainder_width(self, summary: Array) -> int:
        return len(summary) - self.m

    def with_all_undetermined(self, summary: Array, split: Split) -> Split:
        stand_ins = small.times(split.gram_inverse, summary[: self.m, : self.m])
        norms = split.column_norms
        involved = stand_ins**2 * norms[:, None] > INVOLVED * norms[None]
        undetermined = split.undetermined | jnp.any(involved & split.undetermined[None], axis=1)
        return split._replace(undetermined=undetermined)

    def summariser(self, tiles: Tiles, k: int) -> Summariser:
        products = Products(self.m + k, in_blocks=tiles.count is not None)

        def finish(total: Total) -> Float[Array, "size size"]:
            gram = products.gram(total)
            if self.ridge is None:
                return gram
            return small.add_diagonal(gram, jnp.pad(self.ridge, (0, k)))

        empty = products.empty(len(tiles.like.y), self.dtype)
        return Summariser(empty=empty, add=products.add, finish=finish)

    def _split(self, summary: Array, reference: Float[Array, "m"] | None = None) -> Split:
        m = self.m
        norms = self.norms(summary)
        reference = self._reference(norms[:m]) if reference is None else reference
        swept = small.sweep(summary, reference)
        inverse = -swept[:m, :m]
        return Split(
            coefficients=swept[:m, m:],
            remainder=swept[m:, m:],
            gram_inverse=inverse,
            column_norms=reference,
            vector_norms=norms[m:],
            undetermined=~(small.diagonal(inverse) > 0),
        )

    def _joined(self, remainder: Array) -> Array:
        return self.pooled(remainder)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EitherRoute(GramRoute):
    """Sums up for whichever route a flag chooses, so that one pass over the points serves both."""

    for_stable: Flag

    def summariser(self, tiles: Tiles, k: int) -> Summariser:
        size = self.m + k

        def add(total: Float[Array, "size size"], parts: Sequence[Columns]) -> Array:
            room = written(jnp.zeros((size, len(tiles.like.y)), self.dtype), parts)
            return lax.cond(
                self.for_stable,
                lambda: triangle(jnp.concatenate([total, room], axis=1)),
                lambda: total + gram_by_rows(room),
            )

        empty = jnp.zeros((size, size), self.dtype)
        if self.ridge is not None:
            ridge = jnp.where(self.for_stable, jnp.sqrt(self.ridge), self.ridge)
            empty = small.add_diagonal(empty, jnp.pad(ridge, (0, k)))
        return Summariser(empty=empty, add=add, finish=lambda total: total)


class StableRoute(Route):
    """The summary holds the vectors as rows, shortened by QR, and the SVD splits them."""

    stable = True

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        rows = split.remainder if mixture is None else small.times(mixture.T, split.remainder)
        return matmul(rows, rows.T)

    def norms(self, summary: Array) -> Float[Array, "size"]:
        return jnp.sum(summary**2, axis=1)

    def shifted(self, summary: Array, change: Coefficients) -> Array:
        last = summary[-1] - matmul(change, summary[: self.m])
        return jnp.concatenate([summary[:-1], last[None]])

    def pull(self, summary: Array, change: Coefficients) -> Coefficients:
        return matmul(summary[: self.m], self.shifted(summary, change)[-1])

    def without(self, summary: Array, held: Bool[Array, "m"]) -> Array:
        held = jnp.pad(held, (0, len(summary) - self.m))[:, None]
        unit = np.eye(len(summary), self.m, dtype=summary.dtype)
        return jnp.concatenate([jnp.where(held, 0, summary), held * unit], axis=1)

    def remainder_width(self, summary: Array) -> int:
        return summary.shape[1] + self.m

    def square(self, summary: Array) -> Float[Array, "size size"]:
        size, width = summary.shape
        if width > size:
            return triangle(summary)
        return jnp.pad(summary, ((0, 0), (0, size - width)))

    def summariser(self, tiles: Tiles, k: int) -> Summariser:
        def add(total: Float[Array, "size size"], parts: Sequence[Columns]) -> Array:
            rows = jnp.concatenate([as_matrix(part, parts[-1][-1]) for part in parts])
            if tiles.count is None:
                return rows
            return triangle(jnp.concatenate([total, rows], axis=1))

        def finish(rows: Float[Array, "size n"]) -> Array:
            if self.ridge is None:
                return rows
            ridge = jnp.diag(jnp.sqrt(jnp.pad(self.ridge, (0, k))))
            return jnp.concatenate([rows, ridge], axis=1)

        return Summariser(empty=jnp.zeros((self.m + k,) * 2, self.dtype), add=add, finish=finish)

    def _split(self, summary: Array, reference: Float[Array, "m"] | None = None) -> Split:
        m = self.m
        norms = self.norms(summary)
        reference = self._reference(norms[:m]) if reference is None else reference
        if not m:
            return Split(
                coefficients=jnp.zeros((0, len(summary)), summary.dtype),
                remainder=summary,
                gram_inverse=summary[:0, :0],
                column_norms=reference,
                vector_norms=norms,
                undetermined=jnp.zeros(0, bool),
            )
        noise = norms[:m] < epsilon(summary) ** _NOISE_EXPONENT * reference
        columns = jnp.where(noise[:, None], 0, summary[:m]).T
        factors = orthogonalise(columns, jnp.sqrt(reference) if self.comparable else None)
        along = matmul(summary[m:], factors.span)
        # The diagonal of `pinv(X) X` falls short of 1 by each column's share of the null space.
        involved = 1 - jnp.sum(factors.back * matmul(columns.T, factors.span), axis=1) > INVOLVED
        return Split(
            coefficients=matmul(factors.back, along.T),
            remainder=summary[m:] - matmul(along, factors.span.T),
            gram_inverse=matmul(factors.back, factors.back.T),
            column_norms=reference,
            vector_norms=norms[m:],
            undetermined=~factors.full_rank & (involved | ~jnp.any(involved)),
        )

    def _joined(self, remainder: Array) -> Array:
        return jnp.concatenate(jnp.unstack(lax.all_gather(remainder, MEMBER_AXIS)), axis=1)
