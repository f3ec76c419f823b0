"""Fit a chunk with the split programs, a table at a time.

Once most rows of a table have ended, the rest are saved and packed together with those of other
tables. So a slow series holds up no others, and few lanes stand idle.
"""

import collections
import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfit.core.solver import Log
from jaxfit.engine.contract import Estimates
from jaxfit.engine.layout import aligned
from jaxfit.engine.split.design import Design
from jaxfit.engine.split.table import Row
from jaxfit.engine.workers import check_cancelled, current_device
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices, as_slice
from jaxfit.inputs.batch import Chunk

# A table is put aside once no more than one row in this many is still running.
_STRAGGLERS = 4
# The passes between looks at which rows are running grow by one after each this many, up to as many.
_PATIENCE = 8


class Pool(NamedTuple):
    """The `settings` and the model's `numbers` are packed. With `logs`, each pass is noted there."""

    design: Design
    settings: Float[np.ndarray, "size"]
    numbers: Float[np.ndarray, "size"]
    logs: list[tuple[Indices, Log]] | None

    def finish(
        self, chunk: Chunk, starts: Float[np.ndarray, "rows header"]
    ) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates."""
        design = self.design
        size = design.layout.rows_at_once(chunk.length)
        results = np.empty((len(starts), design.results.size))
        pending = np.arange(len(starts))
        given = starts
        while True:
            crowded = design.on_cpu and 1 < design.lanes < len(pending)
            may_pause = self.logs is None and (crowded or len(pending) > size)
            unfinished = []
            for first in range(0, len(pending), size):
                index = pending[first : first + size]
                found, running, saved = self._run(
                    index, chunk.pick(index), given[first : first + size], may_pause
                )
                results[as_slice(index)] = found
                if len(running):
                    unfinished.append((index[running], saved))
            if not unfinished:
                ends, estimates = design.results.unpack_rows(results)
                return np.asarray(ends), estimates
            pending, given = trees.join(unfinished)

    def _run(
        self, index: Indices, chunk: Chunk, given: np.ndarray, may_pause: bool
    ) -> tuple[np.ndarray, Indices, np.ndarray | None]:
        """Begin or resume some rows. Return their results, those still running, and their state."""
        design = self.design
        table = design.table
        programs = design.programs()
        count = len(index)
        every = np.arange(count)
        constants = self.settings, self.numbers, *design.layout.fill(chunk)
        if not design.on_cpu:  # A CPU reads them where they are.
            constants = jax.device_put(constants, current_device())
        settings, numbers, *buffers = constants
        with _borrowed(design) as arrays:
            rows, sums, results = arrays
            rows = programs.begin(settings, *self._beginning(given, buffers), rows)[0]
            steps = np.full(count, -1)
            passes = 0
            while True:
                running = table.running(rows, count)
                if self.logs is not None:
                    self.logs.append(
                        (index, _noted(table.row.unpack_rows(table.read(rows, every)), steps))
                    )
                if len(running) <= may_pause * (count // _STRAGGLERS):
                    break
                check_cancelled()
                agenda = table.agenda(running)
                for _ in range(1 if self.logs else min(1 + passes // _PATIENCE, _PATIENCE)):
                    (sums,) = programs.summarise(settings, agenda, *buffers, numbers, rows, sums)
                    (rows,) = programs.reduce(settings, agenda, sums, rows)
                    (rows,) = programs.step(settings, agenda, rows)
                    passes += 1
            (results,) = programs.conclude(settings, table.agenda(every), rows, results)
            found = table.read(results, every)
            arrays[:] = rows, sums, results
            return found, running, table.read(rows, running) if len(running) else None

    def _beginning(self, given: np.ndarray, buffers: list) -> tuple:
        """Lay out what `Begin` takes, from the rows' starts or from their saved state."""
        table = self.design.table
        every = np.arange(len(given))
        agenda = table.agenda(every)
        starts = aligned((table.capacity, self.design.header))
        saved = aligned(table.shaped(table.row.size).shape)
        if given.shape[1] == self.design.header:
            starts[: len(given)] = given
        else:
            agenda[0, 0] = 0
            saved[agenda[1, 0] - 1] = 0
            saved[every // table.lanes, :, every % table.lanes] = given
        return agenda, *buffers, starts, saved


def _noted(rows: Row, steps: Int[np.ndarray, "rows"]) -> Log:
    """Return a log of one pass, given the `steps` that were last noted, and update those."""
    state = rows.state
    point = state.point
    units = jax.tree.map(lambda x: x.astype(float), rows.survey.units)
    moved = (state.evaluations > 0) & (state.history.steps > steps)
    steps[moved] = state.history.steps[moved]
    log = Log(
        moved=moved,
        params=point.params * units.params,
        coefficients=(state.evaluation.linear.coefficients * units.y[:, None])[:, None],
        value=point.sse * units.sse,
        gradient=point.gradient * (units.sse[:, None] / units.params),
    )
    return jax.tree.map(lambda x: x[:, None], log)


@contextlib.contextmanager
def _borrowed(design: Design) -> Iterator[list[Array]]:
    """Lend the arrays that the programs write to. Fresh ones would cost more than a small fit."""
    device = current_device()
    spare = _spare(design, device)
    try:
        arrays = spare.pop()
    except IndexError:
        sizes = design.table.row.size, design.sums.size, design.results.size
        zeros = [np.zeros(design.table.shaped(size).shape) for size in sizes]
        arrays = jax.device_put(zeros, device)
    yield arrays
    spare.append(arrays)


@functools.lru_cache(maxsize=8)
def _spare(design: Design, device: jax.Device) -> collections.deque[list[Array]]:
    return collections.deque()
