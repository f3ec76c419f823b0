"""Two linear solvers, which project a model's columns out of other vectors.

The Gram solver adds up the Gram matrix, which is fast but squares the condition number. The stable
solver reduces the vectors by QR, and the columns then by the SVD, as `lstsq` does. Every fit starts
on the Gram solver, and reports when it needs the stable one.
"""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.solver import small
from jaxfit.solver.columns import gram, matmul
from jaxfit.solver.lstsq import orthogonalise, triangle, with_column
from jaxfit.solver.tiles import MEMBER_AXIS, PAIR
from jaxfit.solver.types import Coefficients, epsilon

# A column whose squared length is below eps to this power, beside its peers, is rounding noise.
_NOISE_EXPONENT = 1.25

INVOLVED = 1e-8
"""An estimate is undetermined if it has this share of the squared length of a null vector.

The share is the square root of eps: far above rounding, and far below any real part.
"""


class Split(NamedTuple):
    """Vectors V as `X @ coefficients` plus a remainder that is orthogonal to the columns X."""

    coefficients: Float[Array, "m k"]
    remainder: Float[Array, "k k"] | Float[Array, "k n"]
    """The Gram solver gives the remainder's Gram matrix, and the stable solver a factor of that."""
    gram_inverse: Float[Array, "m m"]
    column_norms: Float[Array, "m"]
    vector_norms: Float[Array, "k"]
    """The squared lengths of the vectors, as `column_norms` are those of the columns."""
    undetermined: Bool[Array, "m"]
    """Marks each column that vanishes, or that other columns can stand in for."""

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearSolver(abc.ABC):
    """How to eliminate `m` columns. A solver adds the points up in a Gram matrix, and splits that.

    If the columns are `comparable` in size by construction, one that is tiny beside the others is
    rounding noise and is dropped. Otherwise each is judged against its own length.

    The last `shared` columns have one coefficient for a whole group. Each split then pools what
    the members' own columns leave.
    """

    stable: ClassVar[bool]
    m: int
    comparable: bool
    dtype: jnp.dtype
    shared: int = 0
    ridge: Float[Array, "m"] | None = None
    """Stands in for the squared length of each masked column, which is zero."""

    def split_gram(self, gram_matrix: Array) -> Split:
        """Eliminate the columns."""
        return self._split_group(gram_matrix) if self.shared else self._split(gram_matrix)

    def pooled(self, part: Array) -> Array:
        """Add a member's part up over the members that it shares coefficients with."""
        return lax.psum(part, MEMBER_AXIS) if self.shared else part

    @abc.abstractmethod
    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        """Return the Gram matrix of the remainders, or of `j` sums of them."""

    @abc.abstractmethod
    def norms(self, gram_matrix: Array) -> Float[Array, "size"]:
        """Return the squared length of each column and vector."""

    @abc.abstractmethod
    def shifted(self, gram_matrix: Array, change: Coefficients) -> Array:
        """Update a Gram matrix for a `change` of the coefficients, which moves its last vector."""

    @abc.abstractmethod
    def pull(self, gram_matrix: Array, change: Coefficients) -> Coefficients:
        """Return the inner product of each column with the last vector, after that `change`."""

    @abc.abstractmethod
    def without(self, gram_matrix: Array, held: Bool[Array, "m"]) -> Array:
        """Replace some columns by unit vectors that are orthogonal to everything else."""

    @abc.abstractmethod
    def remainder_width(self, gram_matrix: Array) -> int:
        """Return the length of each row of the remainder, once some columns have been replaced."""

    def with_all_undetermined(self, gram_matrix: Array, split: Split) -> Split:
        """Also mark as undetermined each column that stands in for a dropped column."""
        return split

    @abc.abstractmethod
    def empty(self, k: int) -> Float[Array, "size size"]:
        """Return the Gram matrix of the columns, and `k` other vectors, over no points."""

    @abc.abstractmethod
    def add(self, gram_matrix: Array, vectors: Float[Array, "size n"]) -> Float[Array, "size size"]:
        """Take one tile of points into a Gram matrix."""

    @abc.abstractmethod
    def _split(self, gram_matrix: Array, reference: Float[Array, "m"] | None = None) -> Split:
        """Eliminate the columns, judging each against its `reference` or squared length."""

    @abc.abstractmethod
    def _joined(self, remainder: Array) -> Array:
        """Return the Gram matrix of all the members' remainders."""

    def _squares_of_masked(self, k: int) -> Float[Array, "size size"]:
        zeros = jnp.zeros((self.m + k,) * 2, self.dtype)
        return (
            zeros if self.ridge is None else small.add_diagonal(zeros, jnp.pad(self.ridge, (0, k)))
        )

    def _reference(self, squared_norms: Float[Array, "m"]) -> Float[Array, "m"]:
        if not (self.comparable and self.m):
            return squared_norms
        return lax.broadcast(lax.reduce_max(squared_norms, (0,)), (self.m,))

    def _split_group(self, gram_matrix: Array) -> Split:
        """Eliminate the member's own columns, and then the shared ones from the group's rest."""
        s = self.shared
        member = dataclasses.replace(self, m=self.m - s)._split(gram_matrix)
        common = dataclasses.replace(self, m=s)
        reference = common._reference(self.pooled(member.vector_norms[:s]))
        group = common._split(self._joined(member.remainder), reference)
        # This is the inverse of a block matrix. `overlap` fits the shared columns by the member's
        # own.
        overlap = member.coefficients[:, :s]
        cross = -small.times(overlap, group.gram_inverse)
        corner = member.gram_inverse - small.times(cross, overlap.T)
        of_member = member.coefficients[:, s:] - small.times(overlap, group.coefficients)
        return Split(
            coefficients=jnp.concatenate([of_member, group.coefficients]),
            remainder=group.remainder,
            gram_inverse=jnp.block([[corner, cross], [cross.T, group.gram_inverse]]),
            column_norms=jnp.concatenate([member.column_norms, member.vector_norms[:s]]),
            vector_norms=member.vector_norms[s:],
            undetermined=jnp.concatenate([member.undetermined, group.undetermined]),
        )


class GramSolver(LinearSolver):
    """Solves the normal equations, by sweeping the Gram matrix."""

    stable = False

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        if mixture is None:
            return split.remainder
        return small.times(small.times(mixture.T, split.remainder), mixture)

    def norms(self, gram_matrix: Array) -> Float[Array, "size"]:
        return small.diagonal(gram_matrix)

    def shifted(self, gram_matrix: Array, change: Coefficients) -> Array:
        # With r' = r - X d: V'r' = V'r - V'X d, and r'r' = r'r - 2 d'X'r + d'X'X d.
        lost = small.times(gram_matrix[:, : self.m], change)
        last = (np.arange(len(gram_matrix)) == len(gram_matrix) - 1).astype(gram_matrix.dtype)
        lost = lost - last * jnp.sum(change * lost[: self.m]) / 2
        return gram_matrix - small.outer(lax.mul, lost, last) - small.outer(lax.mul, last, lost)

    def pull(self, gram_matrix: Array, change: Coefficients) -> Coefficients:
        return gram_matrix[: self.m, -1] - small.times(gram_matrix[: self.m, : self.m], change)

    def without(self, gram_matrix: Array, held: Bool[Array, "m"]) -> Array:
        held = jnp.pad(held, (0, len(gram_matrix) - self.m))
        unit = np.eye(len(gram_matrix), dtype=gram_matrix.dtype)
        return jnp.where(small.outer(lax.bitwise_or, held, held), unit, gram_matrix)

    def remainder_width(self, gram_matrix: Array) -> int:
        return len(gram_matrix) - self.m

    def with_all_undetermined(self, gram_matrix: Array, split: Split) -> Split:
        substitutes = small.times(split.gram_inverse, gram_matrix[: self.m, : self.m])
        norms = split.column_norms
        involved = substitutes**2 * norms[:, None] > INVOLVED * norms[None]
        undetermined = split.undetermined | jnp.any(involved & split.undetermined[None], axis=1)
        return split._replace(undetermined=undetermined)

    def empty(self, k: int) -> Float[Array, "size size"]:
        return self._squares_of_masked(k)

    def add(self, gram_matrix: Array, vectors: Float[Array, "size n"]) -> Float[Array, "size size"]:
        return gram_matrix + gram(vectors)

    def _split(self, gram_matrix: Array, reference: Float[Array, "m"] | None = None) -> Split:
        m = self.m
        norms = self.norms(gram_matrix)
        reference = self._reference(norms[:m]) if reference is None else reference
        swept = small.sweep(gram_matrix, reference)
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


class StableSolver(LinearSolver):
    """Holds a factor of the Gram matrix, which QR keeps small and the SVD splits."""

    stable = True

    def remainder_gram(self, split: Split, mixture: Float[Array, "k j"] | None) -> Array:
        rows = split.remainder if mixture is None else small.times(mixture.T, split.remainder)
        return gram(rows)

    def norms(self, gram_matrix: Array) -> Float[Array, "size"]:
        return jnp.sum(gram_matrix**2, axis=1)

    def shifted(self, gram_matrix: Array, change: Coefficients) -> Array:
        last = gram_matrix[-1] - matmul(change, gram_matrix[: self.m])
        return jnp.concatenate([gram_matrix[:-1], last[None]])

    def pull(self, gram_matrix: Array, change: Coefficients) -> Coefficients:
        return matmul(gram_matrix[: self.m], self.shifted(gram_matrix, change)[-1])

    def without(self, gram_matrix: Array, held: Bool[Array, "m"]) -> Array:
        held = jnp.pad(held, (0, len(gram_matrix) - self.m))[:, None]
        unit = np.eye(len(gram_matrix), self.m, dtype=gram_matrix.dtype)
        return jnp.concatenate([jnp.where(held, 0, gram_matrix), held * unit], axis=1)

    def remainder_width(self, gram_matrix: Array) -> int:
        return gram_matrix.shape[1] + self.m

    def empty(self, k: int) -> Float[Array, "size size"]:
        return jnp.sqrt(self._squares_of_masked(k))

    def add(self, gram_matrix: Array, vectors: Float[Array, "size n"]) -> Float[Array, "size size"]:
        if vectors.shape[1] == PAIR:
            return functools.reduce(with_column, jnp.unstack(vectors, axis=1), gram_matrix)
        return triangle(jnp.concatenate([gram_matrix, vectors], axis=1))

    def _split(self, gram_matrix: Array, reference: Float[Array, "m"] | None = None) -> Split:
        m = self.m
        norms = self.norms(gram_matrix)
        reference = self._reference(norms[:m]) if reference is None else reference
        if not m:
            return Split(
                coefficients=jnp.zeros((0, len(gram_matrix)), gram_matrix.dtype),
                remainder=gram_matrix,
                gram_inverse=gram_matrix[:0, :0],
                column_norms=reference,
                vector_norms=norms,
                undetermined=jnp.zeros(0, bool),
            )
        noise = norms[:m] < epsilon(gram_matrix) ** _NOISE_EXPONENT * reference
        columns = jnp.where(noise[:, None], 0, gram_matrix[:m]).T
        factors = orthogonalise(columns, jnp.sqrt(reference) if self.comparable else None)
        along = matmul(gram_matrix[m:], factors.span)
        # The diagonal of `pinv(X) X` falls short of 1 by each column's share of the null space.
        involved = 1 - jnp.sum(factors.back * matmul(columns.T, factors.span), axis=1) > INVOLVED
        return Split(
            coefficients=matmul(factors.back, along.T),
            remainder=gram_matrix[m:] - matmul(along, factors.span.T),
            gram_inverse=matmul(factors.back, factors.back.T),
            column_norms=reference,
            vector_norms=norms[m:],
            undetermined=~factors.full_rank & (involved | ~jnp.any(involved)),
        )

    def _joined(self, remainder: Array) -> Array:
        return jnp.concatenate(jnp.unstack(lax.all_gather(remainder, MEMBER_AXIS)), axis=1)
