"""Run a function of one row on many rows, under `vmap` on a few lanes at a time.

Each row has a vector in a table. The count of rows is data, so one program serves any batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.solver.stages import Turn
from jaxfit.solver.tiles import with_entry
from jaxfit.solver.types import Count, Flag, Tree


class Pool(NamedTuple):
    """The state of the lanes, and the table that they work on."""

    table: Float[Array, "capacity size"]
    places: Int[Array, "lanes"]
    """The place in the queue of each lane's row.

    A place past the queue's end marks an idle lane.
    """
    loaded: tuple[Int[Array, "lanes"], Float[Array, "_ lanes"], Float[Array, "size lanes"]]
    """The row of each lane, and its vectors. With the lanes last, arithmetic on them vectorises."""
    finished: Count
    turns: Count
    notes: Any
    """For each turn and lane: its row, or -1, and its note."""


def in_blocks(
    function: Callable[[Count], Tree], count: Count | int, capacity: int, lanes: int
) -> Tree:
    """Stack `function(row)` for the first `count` rows. The rest of the `capacity` is filler."""
    of_rows = _on_lanes(function, lanes)
    lane = lax.iota(jnp.int32, lanes)
    if lanes == capacity:
        return of_rows(jnp.minimum(lane, count - 1))

    def fill(block: Count, results: Tree) -> Tree:
        first = jnp.minimum(block * lanes, capacity - lanes)
        # Spare lanes repeat the last row, so that a model only ever sees real points.
        found = of_rows(jnp.minimum(first + lane, count - 1))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            results,
            found,
        )

    empty = jax.tree.map(
        lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), of_rows.eval_shape(lane)
    )
    return lax.fori_loop(
        np.int32(0), lax.div(jnp.int32(count + lanes - 1), np.int32(lanes)), fill, empty
    )


def run_pool(
    take_turn: Callable[[Count, Array, Array], Turn],
    constants: Float[Array, "capacity _"],
    table: Float[Array, "capacity size"],
    queue: Int[Array, "capacity"],
    count: Count | int,
    *,
    lanes: int,
    most_turns: Count | int,
    noted_turns: int = 0,
) -> Pool:
    """Call `take_turn(row, constants, vector)` on `count` rows of the queue until each is done.

    The `state` of a turn is the row's new vector. A lane whose row is done takes the next in the
    queue, so a slow row holds up no others.
    """
    of_rows = _on_lanes(take_turn, lanes)
    capacity = len(table)

    def load(table: Array, places: Int[Array, "lanes"]) -> tuple[Array, Array, Array]:
        # A lane that has nothing to do repeats the last row, and its result is dropped.
        rows = _take(queue, jnp.minimum(places, jnp.maximum(count - 1, 0)))
        return rows, _take(constants, rows).T, _take(table, rows).T

    def is_busy(pool: Pool) -> Flag:
        return (pool.finished < count) & (pool.turns < most_turns)

    def turn(pool: Pool) -> Pool:
        busy = pool.places < count
        rows = pool.loaded[0]
        vectors, _, done, pauses, note = of_rows(*pool.loaded)
        notes = pool.notes
        if noted_turns:
            new = jnp.where(busy, rows, -1), note
            notes = jax.tree.map(lambda x, one: with_entry(x, pool.turns, one), notes, new)
        done = (done | pauses) & busy
        if lanes == capacity:  # No row is ever left waiting.
            following = jnp.full(lanes, capacity, jnp.int32)
            ended = jnp.sum(done, dtype=jnp.int32)
        else:
            so_far = jnp.sum(np.tri(lanes, dtype=bool) & done[None], axis=1, dtype=jnp.int32)
            following = pool.finished + so_far + (lanes - 1)
            ended = so_far[-1]
        table = pool.table.at[jnp.where(busy, rows, capacity)].set(vectors, mode="drop")
        places = jnp.where(done, following, pool.places)
        return Pool(
            table=table,
            places=places,
            loaded=load(table, places),
            finished=pool.finished + ended,
            turns=pool.turns + 1,
            notes=notes,
        )

    places = lax.iota(jnp.int32, lanes)
    loaded = load(table, places)
    notes = None
    if noted_turns:
        note = of_rows.eval_shape(*loaded).note
        blank = jax.tree.map(lambda x: jnp.zeros((noted_turns, *x.shape), x.dtype), note)
        notes = jnp.full((noted_turns, lanes), -1, jnp.int32), blank
    return lax.while_loop(
        is_busy, turn, Pool(table, places, loaded, jnp.int32(0), jnp.int32(0), notes)
    )


def _on_lanes(function: Callable[..., Any], lanes: int) -> Any:
    """Map a function over the last axis. Under `jit`, its shapes and its use share one trace."""

    def alone(*arrays: Array) -> Any:
        return jax.tree.map(
            lambda x: lax.expand_dims(x, [0]), function(*(x[..., 0] for x in arrays))
        )

    # For a single lane, `vmap` would only take twice as long to trace.
    return jax.jit(alone if lanes == 1 else jax.vmap(function, in_axes=-1))


def _take(array: Array, rows: Int[Array, "lanes"]) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
