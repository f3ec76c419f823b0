"""The batch program: from rows of raw data to their estimates, for any model, rule and device.

It is pure JAX. The host calls it once for each chunk, and `solve` calls it inside a user's program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.batch.kernel import Iterate, Outcome, RowFit, begun, iterate_of
from jaxfit.batch.packing import Packed, Packing, pack
from jaxfit.solver.pool import Turn, in_blocks, run_pool
from jaxfit.solver.status import RUNNING
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Count, Flag, choose


class Lanes(NamedTuple):
    """The size of the program."""

    capacity: int
    """The most rows that it takes."""
    width: int
    """The rows that it works on at once."""
    iterations: int = 1
    """Those of each turn, after which the lanes are refilled."""


class Work(NamedTuple):
    """The rows to work on, and when to pause. A later call can go on from the table of this one."""

    queue: Int[Array, "capacity"]
    queued: Count | int
    """The length of the queue."""
    table: Float[Array, "capacity size"] | None = None
    """Each row's `Progress`, if any has been made."""
    most_turns: Count | int = 2**30
    one_step: Flag | bool = False
    """Whether to pause each row after one evaluation, as a model that runs in Python needs."""


class Result(NamedTuple):
    """What the program returns. Only the first rows mean anything."""

    outcomes: Packed[Outcome]
    table: Float[Array, "capacity size"]
    """Each row's `Progress`."""
    path: tuple[Int[Array, "turns lanes"], Iterate] | None
    """For each turn and lane: its row, or -1, and where that stood."""


def fit_rows(
    row_fit: Callable[[Count], RowFit],
    rows: Count | int,
    lanes: Lanes,
    work: Work,
    noted_turns: int = 0,
) -> Result:
    """Fit some of so many `rows`. If the path is to be kept, pause after `noted_turns`."""
    scalings = in_blocks(lambda row: Packed.of(row_fit(row).scaling()), rows, *lanes[:2])
    blank = row_fit(jnp.int32(0)).blank()
    progress = Packing.of(blank)
    is_refinement = np.arange(progress.size) >= Packing.of(blank.state).size

    def take_turn(row: Count, constants: Array, vector: Array) -> Turn:
        fit = row_fit(row)
        scaling = scalings.packing.unpack(constants)

        def iterate(_: Any, last: Turn) -> Turn:
            after, kept = fit.advance(scaling, progress.unpack(last.vector))
            vector = choose(kept | is_refinement, pack(after), last.vector)
            return Turn(vector=vector, done=kept)

        first = Turn(vector=vector, done=jnp.array(False))
        if lanes.iterations == 1:
            last = iterate(0, first)
        else:
            last = lax.fori_loop(0, lanes.iterations, iterate, first)
        after = progress.unpack(last.vector).state
        return Turn(
            vector=last.vector,
            done=(begun(scaling, after).status != RUNNING) | (work.one_step & last.done),
            note=iterate_of(scaling, progress.unpack(vector).state, after) if noted_turns else None,
        )

    pool = run_pool(
        take_turn,
        scalings.values,
        jnp.zeros((lanes.capacity, progress.size)) if work.table is None else work.table,
        work.queue,
        work.queued,
        lanes=lanes.width,
        most_turns=jnp.minimum(work.most_turns, noted_turns) if noted_turns else work.most_turns,
        noted_turns=noted_turns,
    )

    def finish(row: Count) -> Packed[Outcome]:
        scaling = scalings.packing.unpack(entry(scalings.values, row))
        return Packed.of(row_fit(row).finish(scaling, progress.unpack(entry(pool.table, row))))

    return Result(outcomes=in_blocks(finish, rows, *lanes[:2]), table=pool.table, path=pool.notes)
