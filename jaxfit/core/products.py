"""Add up the inner products of some vectors, a tile at a time.

A CPU has registers for about a dozen running sums. Few vectors are multiplied in the loop that
makes them. More are written out first and multiplied in blocks, which for very many are a loop.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.core.columns import Columns, matmul, sums, take
from jaxfit.core.tiles import entry, with_entry

# The most vectors that are multiplied as they are made, and in blocks without a loop.
_MAX_AT_ONCE = 4
_MAX_AT_ONCE_VMAPPED = 12
_MAX_UNROLLED = 24
# The products of so few vectors compile about as quickly without a loop.
_MAX_WITHOUT_LOOP = 6
# Over so few points, the products are too small a part of a pass to be worth compiling for.
_FEW_POINTS = 32
# The shape of a block of products.
_TALL = 4
_SIDE = 3
# A loop with fewer products than this is unrolled into scalar code before it can be vectorised.
_LEAST_BLOCK = 3


class Total(NamedTuple):
    """The sums so far, and room to write the vectors of a tile."""

    sums: Array
    room: Float[Array, "rows n"]


class Products:
    """The Gram matrix of `size` vectors. Blocks suit a CPU that works on one series at a time."""

    def __init__(self, size: int, *, in_blocks: bool) -> None:
        self._size = size
        self._at_once = size <= (_MAX_AT_ONCE if in_blocks else _MAX_AT_ONCE_VMAPPED)
        self._looped = in_blocks and size > _MAX_UNROLLED
        self._by_matmul = not (in_blocks or self._at_once)
        tall, wide = (size, size) if self._at_once else (_SIDE if self._looped else _TALL, _SIDE)
        self._rows = -(-size // _SIDE) * _SIDE if self._looped else size
        corners = itertools.product(range(0, size, tall), range(0, size, wide))
        self._corners = np.array([(i, j) for i, j in corners if j < i + tall])
        # The pairs of vectors in each block. A loop's blocks are all full, and so are a matmul's.
        pairs = self._corners[:, None] + np.argwhere(np.ones((tall, wide)))
        self._blocks = list(pairs)
        if self._by_matmul:
            self._blocks = [np.argwhere(np.ones((size, size)))]
        elif not self._looped:
            wanted = (pairs[..., 1] <= pairs[..., 0]) & (pairs[..., 0] < size)
            self._blocks = _without_small(
                [block[kept] for block, kept in zip(pairs, wanted, strict=True)]
            )

    def empty(self, points: int, dtype: np.dtype) -> Total:
        """Return the total of no tiles."""
        room = jnp.zeros((0 if self._at_once else self._rows, points), dtype)
        return Total(jnp.zeros(sum(map(len, self._blocks)), dtype), room)

    def add(self, total: Total, parts: Sequence[Columns]) -> Total:
        """Take in one tile of the vectors, which are the columns of all the parts in turn."""
        room = total.room if self._at_once else written(total.room, parts)
        if self._by_matmul:
            return Total(total.sums + matmul(room, room.T).ravel(), room)
        if self._looped:
            return Total(self._in_a_loop(total.sums.reshape(-1, _SIDE**2), room).ravel(), room)
        vectors = [column for part in parts for column in part] if self._at_once else list(room)
        return Total(total.sums + self._unrolled(vectors), room)

    def gram(self, total: Total) -> Float[Array, "size size"]:
        """Lay the total out as a symmetric matrix."""
        i, j = np.concatenate(self._blocks).T
        places = np.zeros((self._rows,) * 2, int)
        lower = np.flatnonzero(j <= i)
        places[i[lower], j[lower]] = places[j[lower], i[lower]] = lower
        return take(total.sums, places[: self._size, : self._size])

    def of_rows(self, room: Float[Array, "size n"]) -> Float[Array, "size size"]:
        """Return the Gram matrix of one tile, whose vectors are few and already written."""
        return self.gram(Total(self._unrolled(list(room)), room))

    def _unrolled(self, vectors: Sequence[Array]) -> Array:
        each = (sums([lax.mul(vectors[i], vectors[j]) for i, j in block]) for block in self._blocks)
        return _stack([x for block_sums in each for x in block_sums])

    def _in_a_loop(self, totals: Float[Array, "blocks entries"], room: Array) -> Array:
        corners = jnp.asarray(self._corners, jnp.uint32)

        def add_block(place: Array, totals: Array) -> Array:
            some, others = (
                [entry(room, first + k) for k in range(_SIDE)] for first in entry(corners, place)
            )
            block_sums = _stack(sums([lax.mul(a, b) for a in some for b in others]))
            return with_entry(totals, place, entry(totals, place) + block_sums)

        return lax.fori_loop(0, len(corners), add_block, totals)


def gram_by_rows(room: Float[Array, "size n"]) -> Float[Array, "size size"]:
    """Multiply by `Products`, or by a loop with twice the work and half the compiling."""
    size, points = room.shape
    if size <= _MAX_WITHOUT_LOOP or (points > _FEW_POINTS and size <= _MAX_UNROLLED):
        return Products(size, in_blocks=True).of_rows(room)

    def with_row(place: Array, gram: Array) -> Array:
        return with_entry(gram, place, matmul(room, entry(room, place)))

    return lax.fori_loop(0, len(room), with_row, jnp.zeros((len(room),) * 2, room.dtype))


def _without_small(blocks: list[Int[np.ndarray, "pairs 2"]]) -> list[Int[np.ndarray, "pairs 2"]]:
    """Join each block that has too few pairs to the one before it."""
    joined = blocks[:1]
    for block in blocks[1:]:
        if len(block) < _LEAST_BLOCK:
            joined[-1] = np.concatenate([joined[-1], block])
        else:
            joined.append(block)
    return joined


def _stack(scalars: Sequence[Array]) -> Array:
    return lax.concatenate([lax.reshape(x, (1,)) for x in scalars], 0)


def written(room: Float[Array, "rows n"], parts: Sequence[Columns]) -> Float[Array, "rows n"]:
    """Write the vectors one by one: each is then a loop that vectorises, as a stack's is not."""
    pieces = [x for part in parts for x in (part if isinstance(part, list) else [part])]
    first = 0
    for piece in (lax.reshape(x, (1, len(x))) if x.ndim == 1 else x for x in pieces):
        room = lax.dynamic_update_slice(room, piece, (first, 0))
        first += len(piece)
    return room
