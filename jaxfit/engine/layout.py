"""Two ways to put rows through a kernel, each with the buffers that it reads.

`OneByOne` is for a CPU: a loop over rows, each of them a loop over tiles, in one program for any
length. `Vmapped` is for accelerators, and for operations that XLA cannot put in one function.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.core.tiles import Points, Tiles, entry, with_entry
from jaxfit.engine import scratch
from jaxfit.engine.blocks import Blocks, map_rows
from jaxfit.engine.cache import programs
from jaxfit.engine.cache.compiling import as_one_function
from jaxfit.engine.plan import bucket
from jaxfit.inputs.arrays import distinct_rows
from jaxfit.inputs.chunk import Chunk

Vector: TypeAlias = Float[Array, "size"]
Kernel: TypeAlias = Callable[[Vector, Vector, Tiles], Vector]
"""A static pytree, which takes what all rows share, what is the row's own, and its points."""

# Series of up to this many points get the short tile.
_SHORT = 96
_SHORT_TILE = 32
_TILE = 128
# What one call takes at most: rows, their points, and the numbers of their results.
_CALL_ROWS = 256
_CALL_POINTS = 2**16
_CALL_NUMBERS = 2**17
_BLOCK_POINTS = 2**13
_MAX_BLOCK = 32
_ACCELERATOR_CALL_POINTS = 2**19
# Up to this many points, the calls on an accelerator come in fewer sizes.
_FEW_POINTS = 2**14


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OneByOne:
    """A call takes up to `capacity` rows of `members`, in up to `tiles` of `tile` points."""

    members: int
    tile: int
    tiles: int
    capacity: int
    block = 1

    @staticmethod
    def tile_for(length: int, *, pointwise: bool) -> int:
        """Choose the size of a tile. Only a `pointwise` model can be cut up or padded."""
        return (_SHORT_TILE if length <= _SHORT else _TILE) if pointwise else length

    @classmethod
    @functools.lru_cache(maxsize=256)
    def of(cls, members: int, length: int, tile: int, width: int) -> "OneByOne":
        """Lay out rows that each carry `width` numbers."""
        tiles = max(_CALL_POINTS // tile, 1)
        while tiles < members * -(-length // tile):
            tiles *= 8  # Memory that is never written costs nothing.
        return cls(
            members=members,
            tile=tile,
            tiles=tiles,
            capacity=min(max(_CALL_NUMBERS // width, 1), _CALL_ROWS, tiles),
        )

    def rows_at_once(self, length: int) -> int:
        """Return how many rows of this length fit in a call."""
        return min(self.capacity, self.tiles // (self.members * -(-length // self.tile)))

    def run(
        self, kernel: Kernel, shared: np.ndarray, vectors: Sequence[np.ndarray], chunk: Chunk
    ) -> np.ndarray:
        """Return the kernel's vector for each row, given the parts of its `vectors`."""
        rows = len(chunk.y)
        width = sum(x.shape[1] for x in vectors)
        with self.filled(chunk) as (spacing, buffers), scratch.array(self.capacity, width) as table:
            np.concatenate(vectors, axis=1, out=table[:rows])
            header = np.concatenate([[rows], spacing, shared])
            *times, y, weight = buffers
            t = jax.tree.unflatten(jax.tree.structure(chunk.predictors), times)
            points = cast("Any", Points)(t=t, y=y, weight=weight)
            return programs.call(_one_by_one, self, kernel, header, table, points)[0][:rows]

    @contextlib.contextmanager
    def filled(
        self, chunk: Chunk
    ) -> Iterator[tuple[Int[np.ndarray, "1+arrays"], Float[np.ndarray, "arrays tiles tile"]]]:
        """Cut the arrays of the `Points` into tiles, in buffers that are lent.

        First comes the number of tiles in a series, and for each array those from row to row.
        """
        length = chunk.length
        count = -(-length // self.tile)
        given = jax.tree.leaves(points_of(chunk))
        spacing = [count]
        with scratch.array(len(given), self.tiles, self.tile) as buffers:
            for buffer, values in zip(buffers, map(distinct_rows, given), strict=True):
                used = buffer[: len(values) * self.members * count]
                used = used.reshape(len(values), self.members, -1)
                used[..., :length] = values
                used[..., length:] = np.nan
                # A row that all share is stored once, and read with a stride of zero.
                spacing.append(count * self.members * (len(values) > 1))
            yield np.array(spacing, np.int32), buffers


def _one_by_one(layout: OneByOne, kernel: Kernel, *arrays: Array) -> Array:
    def program(header: Vector, table: Array, buffers: Points) -> Array:
        leaves, structure = jax.tree.flatten(buffers)
        rows, count, *strides = header[: 2 + len(leaves)].astype(jnp.int32)
        shared = header[2 + len(leaves) :]

        def one(row: Array, results: Array) -> Array:
            def read(member: Array | int, tile: Array | int) -> Points:
                within = member * count + tile
                pairs = zip(leaves, strides, strict=True)
                return jax.tree.unflatten(
                    structure, [entry(x, row * step + within) for x, step in pairs]
                )

            tiles = Tiles(read=read, like=_one_of(buffers), members=layout.members, count=count)
            return with_entry(results, row, kernel(shared, entry(table, row), tiles))

        empty = jnp.zeros((layout.capacity, kernel.width))  # type: ignore[attr-defined]
        return lax.fori_loop(jnp.int32(0), rows, one, empty)

    return as_one_function(program, *arrays)


class Vmapped(NamedTuple):
    """A call takes `capacity` rows padded to one `tile`, and works on a `block` at a time."""

    tile: int
    block: int
    capacity: int

    @staticmethod
    def tile_for(length: int, *, pointwise: bool) -> int:
        """Choose a tile that holds a whole series."""
        return (
            int(bucket(max(length, _SHORT_TILE), 2 if length < 4096 else 8))
            if pointwise
            else length
        )

    @classmethod
    def of(cls, chunk: Chunk, *, pointwise: bool, single: bool, on_cpu: bool) -> "Vmapped":
        """Size the blocks so that they stay in a CPU's cache, or keep an accelerator busy."""
        tile = cls.tile_for(chunk.length, pointwise=pointwise)
        points = tile * chunk.y.shape[1]
        if single or not on_cpu:
            rows = 1 if single else _accelerator_rows(len(chunk.y), points)
            return cls(tile=tile, block=rows, capacity=rows)
        block = min(max(_BLOCK_POINTS // points, 1), _MAX_BLOCK)
        return cls(
            tile=tile,
            block=block,
            capacity=block * min(max(2 * _CALL_POINTS // (block * points), 1), 64),
        )

    def rows_at_once(self, length: int) -> int:
        """Return how many rows fit in a call."""
        return self.capacity

    def run(
        self, kernel: Kernel, shared: np.ndarray, vectors: Sequence[np.ndarray], chunk: Chunk
    ) -> np.ndarray:
        """Return the kernel's vector for each row, given the parts of its `vectors`."""

        def padded(values: np.ndarray) -> np.ndarray:
            whole = np.full((*chunk.y.shape[:2], self.tile), np.nan)
            whole[..., : chunk.length] = values
            return whole

        points = jax.tree.map(padded, points_of(chunk))
        blocks = Blocks(kernel=_vmapped, size=self.block, capacity=self.capacity)
        return map_rows(blocks, (kernel, shared), (np.hstack(vectors), points))[0]


def _accelerator_rows(rows: int, points: int) -> int:
    """Choose the rows of a call, so that as few calls as can hold them are all nearly full."""
    calls = -(-rows // max(_ACCELERATOR_CALL_POINTS // points, 1))
    each = -(-rows // calls)
    if each * points <= _FEW_POINTS:
        return 4 ** math.ceil(math.log(each, 4))
    return int(bucket(each, 4))


def _vmapped(shared: tuple[Kernel, Vector], row: tuple[Vector, Points]) -> Vector:
    kernel, common = shared
    vectors, points = row

    def read(member: Array | int, _: object) -> Points:
        return jax.tree.map(lambda x: entry(x, member), points)

    return kernel(common, vectors, Tiles(read=read, like=_one_of(points), members=len(points.y)))


def points_of(chunk: Chunk) -> Points:
    """Return the arrays that a kernel reads."""
    return cast("Any", Points)(t=chunk.predictors, y=chunk.y, weight=1 / chunk.distinct_sigma)


def _one_of(tiles: Points) -> Points:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tiles)
