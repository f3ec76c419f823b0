"""Choose the size of the batch program, and lay a chunk out in the arrays that it reads."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.compilers.xla.program import Lanes
from jaxfit.io.arrays import bucket
from jaxfit.io.chunk import Chunk
from jaxfit.solver.columns import FEW_POINTS
from jaxfit.solver.model import Traits
from jaxfit.solver.tiles import Points, Tiles, entry
from jaxfit.solver.types import Count

FEW_ROWS = 64
"""On a CPU, fewer rows than this are fitted in a single lane."""

# A series is cut into tiles of `FEW_POINTS`, so that one program serves every length. In many
# lanes, a series of up to `_MOST_TRIMMED` tiles has them shortened to a multiple of `_VECTOR`,
# which wastes less on padding.
_MOST_TRIMMED = 3
_VECTOR = 4
# In a single lane, a series longer than this has tiles of this length.
_LONG_TILE = 256
# A CPU's lanes together hold about this many points, which stay in its cache. A row with more
# points, or with more estimates than the second limit, is enough work for one lane alone.
_LANE_POINTS = 2**11
_MOST_ESTIMATES_IN_LANES = 32
# A measure of longer series, such as their noise, overflows the cache in several lanes.
_LONGEST_WHOLE_IN_LANES = 2**10
# Fewer lanes leave the vector units idle, and more lanes wait longer for their slowest.
_FEWEST_LANES = 8
_MOST_LANES = 32
# One call on a CPU takes at most this many rows, and this many entries of its rows' covariances.
_MOST_ROWS = 2**12
_CALL_ENTRIES = 2**21
# An accelerator waits for the host at every turn, so it takes several iterations in each.
_ACCELERATOR_ITERATIONS = 4
# Up to this many points, the calls on an accelerator come in fewer sizes.
_SMALL_CALL_POINTS = 2**14
_ALIGNMENT = 64  # JAX reads an array in place if it begins at a multiple of this many bytes.


class Room(NamedTuple):
    """Whether a program runs on a CPU, and the most points that a chunk holds there."""

    on_cpu: bool
    points: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """The shapes of a program's buffers.

    Each array of the `Points` holds its rows' `tiles` in turn.
    """

    lanes: Lanes
    members: int
    tile: int
    tiles: int
    whole: bool
    """Whether each series is known to be a single tile."""
    shared: tuple[bool, ...]
    """Marks the arrays that all the rows share. Whatever follows from them is computed once."""

    @classmethod
    def of(
        cls,
        chunk: Chunk,
        traits: Traits,
        most: Room,
        *,
        estimates: int,
        many: bool,
        whole: bool,
        rare: bool,
    ) -> "Layout":
        """Lay out a fit with this many `estimates`, for a batch of `many` rows or of a few.

        A program for only the `rare` rows of a batch, as the stable solver's is, has few lanes.
        """
        rows, members, length = chunk.y.shape
        in_lanes = many and estimates <= _MOST_ESTIMATES_IN_LANES
        in_lanes &= not (whole and length > _LONGEST_WHOLE_IN_LANES)
        whole = whole or traits.whole or not (traits.pointwise and most.on_cpu)
        tile = _tile(length, in_lanes=in_lanes, whole=whole) if traits.pointwise else length
        points = members * tile
        if most.on_cpu:
            # Padding at most doubles the points of a chunk. Memory that is never written is free.
            room = FEW_ROWS * _LONG_TILE if not many and length <= _LONG_TILE else 2 * most.points
            while room < points * math.ceil(length / tile):
                room *= 8
            capacity = min(
                _MOST_ROWS if many else FEW_ROWS,
                room // points,
                _CALL_ENTRIES // (members * (estimates + 1) ** 2),
            )
            width = min(_width(points), _FEWEST_LANES if rare else _MOST_LANES) if in_lanes else 1
            lanes = Lanes(capacity=max(capacity, width), width=width)
        else:
            lanes = lanes_for(
                _accelerator_rows(rows, points, most), points, estimates, on_cpu=False
            )
            room = lanes.capacity * points
        repeated = [x.strides[0] == 0 for x in jax.tree.leaves(_given(chunk))]
        return cls(
            lanes=lanes,
            members=members,
            tile=tile,
            tiles=room // tile,
            whole=whole,
            shared=tuple(x and lanes.width > 1 for x in repeated),
        )

    def tiles_in(self, length: int) -> int:
        """Return the number of tiles in a series."""
        return math.ceil(length / self.tile)

    def rows_at_once(self, length: int) -> int:
        """Return how many rows of this length fit in a call."""
        return min(self.lanes.capacity, self.tiles // (self.members * self.tiles_in(length)))

    def points(self, chunk: Chunk) -> Points:
        """Fill the buffers. NaN pads the last tile of each series."""
        given, structure = jax.tree.flatten(_given(chunk)._replace(weight=1 / chunk.distinct_sigma))
        each = self.members * self.tiles_in(chunk.length)
        buffers = []
        for values, shared in zip(given, self.shared, strict=True):
            rows = 1 if shared else len(chunk.y)
            buffer = _empty(each if shared and self.whole else self.tiles, self.tile)
            used = buffer[: rows * each].reshape(rows, self.members, -1)
            used[..., : chunk.length] = values[:rows]
            used[..., chunk.length :] = np.nan
            buffers.append(buffer)
        return jax.tree.unflatten(structure, buffers)

    def vectors(self, each: Float[np.ndarray, "rows size"]) -> Float[Any, "capacity size"]:
        """Fill a buffer with a vector for each row."""
        buffer = _empty(self.lanes.capacity, each.shape[1])
        buffer[: len(each)] = each
        return buffer

    def tiles_of(self, buffers: Points, count: Count, row: Count) -> Tiles:
        """Return a row's points, inside a program. Each series has `count` tiles."""
        arrays, structure = jax.tree.flatten(buffers)
        each = 1 if self.whole else count

        def read(member: Count | int, tile: Count | int) -> Points:
            within = member * each + tile
            own = row * (self.members * each) + within
            pairs = zip(arrays, self.shared, strict=True)
            return jax.tree.unflatten(
                structure, [entry(x, within if shared else own) for x, shared in pairs]
            )

        return Tiles(read=read, members=self.members, count=None if self.whole else count)


def lanes_for(rows: int, points: int, estimates: int, *, on_cpu: bool) -> Lanes:
    """Choose the lanes for a batch of known size, given the points and estimates of each row."""
    if not on_cpu:
        return Lanes(capacity=rows, width=rows, iterations=_ACCELERATOR_ITERATIONS)
    width = _width(points) if estimates <= _MOST_ESTIMATES_IN_LANES else 1
    return Lanes(capacity=rows, width=min(width, rows))


def whole_tile(length: int) -> int:
    """Return the length of a series that is one tile. Lengths are rounded up, to share programs."""
    return int(bucket(max(length, FEW_POINTS), 2 if length < 4096 else 8))


def _width(points: int) -> int:
    if points > _LANE_POINTS:
        return 1
    return min(max(_LANE_POINTS // points, _FEWEST_LANES), _MOST_LANES)


def _given(chunk: Chunk) -> Points:
    return cast("Any", Points)(t=chunk.predictors, y=chunk.y, weight=chunk.sigma)


def _tile(length: int, *, in_lanes: bool, whole: bool) -> int:
    if whole:
        return whole_tile(length)
    if not in_lanes:
        return FEW_POINTS if length <= _LONG_TILE else _LONG_TILE
    count = math.ceil(length / FEW_POINTS)
    return FEW_POINTS if count > _MOST_TRIMMED else math.ceil(length / count / _VECTOR) * _VECTOR


def _accelerator_rows(rows: int, points: int, most: Room) -> int:
    """Choose the rows of a call, so that the calls are as few and as full as can be."""
    calls = math.ceil(rows / max(2 * most.points // points, 1))
    each = math.ceil(rows / calls)
    if each * points <= _SMALL_CALL_POINTS:
        return 4 ** math.ceil(math.log(each, 4))
    return int(bucket(each, 4))


def _empty(rows: int, size: int) -> Float[np.ndarray, "rows size"]:
    memory = np.empty(rows * size + _ALIGNMENT // 8)
    first = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[first : first + rows * size].reshape(rows, size)
