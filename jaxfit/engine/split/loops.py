"""The loops in which a program goes through the rows on its agenda, or through their blocks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.core.tiles import Points, Tiles, entry
from jaxfit.engine.split.lanes import across_lanes, stored
from jaxfit.engine.split.table import Table


class Target(NamedTuple):
    """Where results go: into an array like a table's, from its `first` number on."""

    array: Float[Array, "blocks size lanes"]
    first: int = 0


class Loops(NamedTuple):
    """Each calls `function(settings, *vectors)`, with a row's vector from each of the `sources`.

    A source that is None stands for the target's array.
    """

    table: Table
    settings: Float[Array, "size"]
    agenda: Int[Array, "2 1+capacity"]

    def over_blocks(
        self, function: Callable[..., Array], sources: Sequence[Array | None], target: Target
    ) -> Array:
        """Work on a whole block at once. Rows that are not on the agenda are worked on too."""
        minus_zero = self.settings[0]
        blocks = self.agenda[1]

        def one(i: Array, array: Array) -> Array:
            block = entry(blocks, i + 1)
            each = [entry(array if x is None else x, block) for x in sources]
            on_cpu = self.table.on_cpu
            result = across_lanes(function, self.settings, each, minus_zero, on_cpu=on_cpu)
            return _written(array, stored(result, minus_zero)[None], block, target.first, 0)

        return lax.fori_loop(jnp.int32(0), blocks[0], one, target.array)

    def over_rows(
        self,
        function: Callable[..., Array],
        sources: Sequence[Array | None],
        target: Target,
        at_once: int | None,
    ) -> Array:
        """Work on each row in turn, or vmap over several `at_once`. Its number comes first."""
        rows = self.agenda[0]
        lanes = np.int32(self.table.lanes)

        def in_turn(i: Array, array: Array) -> Array:
            row = entry(rows, i + 1)
            block = lax.div(row, lanes)
            lane = lax.rem(row, lanes)
            each = [_lane(array if x is None else x, block, lane) for x in sources]
            result = stored(function(self.settings, row, *each), self.settings[0])
            return _written(array, result[None, :, None], block, target.first, lane)

        def together(i: Array, array: Array) -> Array:
            assert at_once is not None
            some = lax.dynamic_slice_in_dim(rows, 1 + i * at_once, at_once)
            block = lax.div(some, lanes)
            lane = lax.rem(some, lanes)
            each = [(array if x is None else x)[block, :, lane] for x in sources]
            results = jax.vmap(lambda *own: function(self.settings, *own))(some, *each)
            return array.at[block, target.first : target.first + results.shape[1], lane].set(
                results
            )

        if at_once is None:
            return lax.fori_loop(jnp.int32(0), rows[0], in_turn, target.array)
        return lax.fori_loop(jnp.int32(0), -(-rows[0] // at_once), together, target.array)


class Buffers(NamedTuple):
    """The points of all the rows: see `layout.OneByOne.fill`."""

    spacing: Int[Array, "1+arrays"]
    """The tiles in a row, and then for each array the tiles from one row to the next."""
    arrays: Float[Array, "arrays tiles tile"]

    def tiles(self, like: Points, row: Array, *, whole: bool) -> Tiles:
        """Return the points of a row, which is `whole` if it is known to be a single tile."""
        structure = jax.tree.structure(like)
        tiles, length = self.arrays.shape[1:]
        flat = self.arrays.reshape(-1, length)

        def read(member: Array | int, tile: Array | int) -> Points:
            places = [j * tiles + row * self.spacing[1 + j] for j in range(structure.num_leaves)]
            return jax.tree.unflatten(structure, [entry(flat, place + tile) for place in places])

        one = jax.tree.map(lambda _: jax.ShapeDtypeStruct((length,), np.float64), like)
        return Tiles(read=read, like=one, count=None if whole else self.spacing[0])


def _lane(array: Array, block: Array, lane: Array) -> Float[Array, "size"]:
    corner = block, np.int32(0), lane
    size = array.shape[1]
    return lax.dynamic_slice(array, corner, (1, size, 1), allow_negative_indices=False).ravel()


def _written(array: Array, values: Array, block: Array, first: int, lane: Array | int) -> Array:
    corner = block, np.int32(first), jnp.int32(lane)
    return lax.dynamic_update_slice(array, values, corner, allow_negative_indices=False)
