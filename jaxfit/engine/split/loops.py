"""The loops in which a program goes through the rows of a table, or through their blocks."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.fusion import stored
from jaxfit.core.tiles import Points, Tiles, entry
from jaxfit.core.types import Count, Flag
from jaxfit.engine.split.lanes import across_lanes
from jaxfit.engine.split.table import Settings, Table


class Target(NamedTuple):
    """Where results go: into an array like a table's, from its `first` number on."""

    array: Float[Array, "blocks size lanes"]
    first: int = 0


class Only(NamedTuple):
    """Rows may be passed over if the number at this place in the table fails the test."""

    place: int
    test: Callable[[Array], Array]


class Loops(NamedTuple):
    """Each calls `function(settings, *vectors)`, with a row's vector from each of the `sources`.

    A source that is None stands for the target's array. The first source is the table.
    """

    table: Table
    common: Float[Array, "size"]

    @property
    def settings(self) -> Settings:
        """Those of all the rows."""
        return self.table.settings.unpack(self.common)

    @property
    def blocks(self) -> Count:
        """Those that are in use."""
        return _parts(self.settings.rows, self.table.lanes)

    def over_blocks(
        self,
        function: Callable[..., Array],
        sources: Sequence[Array | None],
        target: Target,
        only: Only | None = None,
    ) -> Array:
        """Work on a whole block at once."""
        minus_zero = self.settings.minus_zero

        def of_vectors(common: Array, *vectors: Array) -> Array:
            return function(self.table.settings.unpack(common), *vectors)

        def is_wanted(block: Array, array: Array) -> Flag:
            assert only is not None
            table = _given(sources, array)[0]
            return jnp.any(only.test(entry(table, block)[only.place]))

        def work(block: Array, array: Array) -> Array:
            each = [entry(x, block) for x in _given(sources, array)]
            on_cpu = self.table.on_cpu
            result = across_lanes(of_vectors, self.common, each, minus_zero, on_cpu=on_cpu)
            if on_cpu:
                result = stored(result, minus_zero > 0)
            return _written(array, result[None], block, target.first, 0)

        if not self.table.on_cpu:  # It has one block, and a loop would wait on the host each turn.
            return work(jnp.int32(0), target.array)
        return _for_each(self.blocks, only and is_wanted, work, target.array)

    def over_rows(
        self,
        function: Callable[..., Array],
        sources: Sequence[Array | None],
        target: Target,
        only: Only | None = None,
        *,
        at_once: int | None,
        count: Count | None = None,
    ) -> Array:
        """Work on each row in turn, or vmap over several `at_once`. Its number comes second.

        By default the `count` of rows is that of all that are in use.
        """
        settings = self.settings
        lanes = np.int32(self.table.lanes)

        def places(turn: Array) -> tuple[Array, Array, Array]:
            row = turn
            if at_once is not None:  # The last row is repeated, so a model only sees real points.
                row = lax.min(turn * at_once + lax.iota(np.int32, at_once), settings.rows - 1)
            return row, lax.div(row, lanes), lax.rem(row, lanes)

        def is_wanted(turn: Array, array: Array) -> Flag:
            assert only is not None
            _, block, lane = places(turn)
            table = _given(sources, array)[0]
            if at_once is None:
                return only.test(_lane(table, block, lane)[only.place])
            return jnp.any(only.test(table[block, only.place, lane]))

        def in_turn(turn: Array, array: Array) -> Array:
            row, block, lane = places(turn)
            result = function(
                settings, row, *(_lane(x, block, lane) for x in _given(sources, array))
            )
            # Unless the result is stored, XLA copies an array that it reads and writes.
            if any(x is None for x in sources):
                result = stored(result, settings.minus_zero > 0)
            return _written(array, result[None, :, None], block, target.first, lane)

        def together(turn: Array, array: Array) -> Array:
            rows, block, lane = places(turn)
            each = [x[block, :, lane] for x in _given(sources, array)]
            results = jax.vmap(functools.partial(function, settings))(rows, *each)
            if not self.table.on_cpu:  # These are all the lanes, which need no scattering.
                return _written(array, results.T[None], jnp.int32(0), target.first, 0)
            last = target.first + results.shape[1]
            return array.at[block, target.first : last, lane].set(results)

        if count is None and not self.table.on_cpu:  # As in `over_blocks`.
            return together(jnp.int32(0), target.array)
        count = settings.rows if count is None else count
        turns = count if at_once is None else _parts(count, at_once)
        work = in_turn if at_once is None else together
        return _for_each(turns, only and is_wanted, work, target.array)

    def tiles(
        self, buffers: Float[Array, "arrays tiles tile"], like: Points, row: Array, *, whole: bool
    ) -> Tiles:
        """Return the points of a row, which is `whole` if it is known to be a single tile."""
        structure = jax.tree.structure(like)
        count, *strides = self.settings.spacing
        _, tiles, length = buffers.shape
        flat = buffers.reshape(-1, length)

        def read(member: Array | int, tile: Array | int) -> Points:
            places = [j * tiles + row * stride + tile for j, stride in enumerate(strides)]
            return jax.tree.unflatten(structure, [entry(flat, place) for place in places])

        one = jax.tree.map(lambda _: jax.ShapeDtypeStruct((length,), np.float64), like)
        return Tiles(read=read, like=one, count=None if whole else count)


def _for_each(
    count: Count,
    is_wanted: Callable[[Array, Array], Flag] | None,
    work: Callable[[Array, Array], Array],
    array: Array,
) -> Array:
    """Work on the places that are wanted. A branch around the work would copy the array."""
    if is_wanted is None:
        return lax.fori_loop(jnp.int32(0), count, work, array)

    def first_wanted(place: Array, array: Array) -> Array:
        def passed_over(place: Array) -> Flag:
            return (place < count) & ~is_wanted(place, array)

        return lax.while_loop(passed_over, lambda place: place + 1, place)

    def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        place, array = carry
        array = work(place, array)
        return first_wanted(place + 1, array), array

    first = first_wanted(jnp.int32(0), array)
    return lax.while_loop(lambda carry: carry[0] < count, turn, (first, array))[1]


def _given(sources: Sequence[Array | None], target: Array) -> list[Array]:
    return [target if source is None else source for source in sources]


def _parts(count: Count, size: int) -> Count:
    return lax.div(count + np.int32(size - 1), np.int32(size))


def _lane(array: Array, block: Array, lane: Array) -> Float[Array, "size"]:
    corner = block, np.int32(0), lane
    size = array.shape[1]
    return lax.dynamic_slice(array, corner, (1, size, 1), allow_negative_indices=False).ravel()


def _written(array: Array, values: Array, block: Array, first: int, lane: Array | int) -> Array:
    corner = block, np.int32(first), jnp.int32(lane)
    return lax.dynamic_update_slice(array, values, corner, allow_negative_indices=False)
