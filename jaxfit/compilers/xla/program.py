"""Run the `Stages` of a loop on many rows, as one program for XLA.

It is pure JAX. The host calls it once for each chunk, and `solve` calls it inside a user's program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxfit.compilers.records import RecordLayout
from jaxfit.compilers.xla.packing import Packed, pack, unpack
from jaxfit.compilers.xla.pool import in_blocks, run_pool
from jaxfit.solver.stages import Stages, Turn
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Count


class Lanes(NamedTuple):
    """The size of the program."""

    capacity: int
    """The most rows that one call takes."""
    width: int
    """The rows that the program works on at once."""
    iterations: int = 1
    """The iterations in each turn, after which the lanes are refilled."""


class Work(NamedTuple):
    """The rows to work on, and when to pause. A later call can go on from the table of this one."""

    queue: Int[Array, "capacity"]
    queued: Count | int
    """The length of the queue."""
    table: Float[Array, "capacity size"] | None = None
    """Each row's state, if any has begun."""
    most_turns: Count | int = 2**30


class Result(NamedTuple):
    """What the program returns. Rows beyond those that were given are filler."""

    results: Packed
    table: Float[Array, "capacity size"]
    """Each row's state."""
    notes: tuple[Int[Array, "turns lanes"], Any] | None
    """For each turn and lane: its row, or -1, and its note."""


def run_rows(
    stages_of: Callable[[Count], Stages],
    rows: Count | int,
    lanes: Lanes,
    work: Work,
    noted_turns: int = 0,
) -> Result:
    """Run the queued rows, of `rows` in all. A call that keeps notes pauses after `noted_turns`."""
    constants = in_blocks(lambda row: Packed.of(stages_of(row).begin()), rows, *lanes[:2])
    state = RecordLayout.of(stages_of(jnp.int32(0)).blank())

    def take_turn(row: Count, own: Array, vector: Array) -> Turn:
        stages = stages_of(row)
        fixed = unpack(constants.layout, own)

        def iterate(_: Any, last: Turn) -> Turn:
            turn = stages.advance(fixed, unpack(state, last.state))
            vector = lax.select(_flag_of_each(turn.kept, turn.state), pack(turn.state), last.state)
            return turn._replace(state=vector, kept=None, note=turn.note if noted_turns else None)

        first = Turn(
            state=vector, kept=None, done=jnp.array(False), pauses=jnp.array(False), note=None
        )
        if lanes.iterations == 1:
            return iterate(0, first)
        return lax.fori_loop(0, lanes.iterations, iterate, first)

    pool = run_pool(
        take_turn,
        constants.values,
        jnp.zeros((lanes.capacity, state.size)) if work.table is None else work.table,
        work.queue,
        work.queued,
        lanes=lanes.width,
        most_turns=jnp.minimum(work.most_turns, noted_turns) if noted_turns else work.most_turns,
        noted_turns=noted_turns,
    )

    def finish(row: Count) -> Packed:
        fixed = unpack(constants.layout, entry(constants.values, row))
        return Packed.of(stages_of(row).finish(fixed, unpack(state, entry(pool.table, row))))

    return Result(results=in_blocks(finish, rows, *lanes[:2]), table=pool.table, notes=pool.notes)


def _flag_of_each(kept: PyTree, state: PyTree) -> Bool[Array, "size"]:
    """Spread the flags of a state's parts over the entries of its vector."""
    flags, structure = jax.tree.flatten(kept)
    sizes = [RecordLayout.of(part).size for part in cast("Any", structure).flatten_up_to(state)]
    part_of = np.repeat(np.arange(len(sizes)), sizes)
    return functools.reduce(lax.bitwise_or, [flag & (part_of == k) for k, flag in enumerate(flags)])
