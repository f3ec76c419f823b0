"""Fit a chunk with the split programs, a table at a time.

Once most rows of a table have ended, the rest are saved and packed together with those of other
tables. So a slow series holds up no others, and few lanes stand idle.
"""

import collections
import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfit.core.state import Log
from jaxfit.engine.contract import Estimates
from jaxfit.engine.layout import aligned
from jaxfit.engine.packing import pack_on_host
from jaxfit.engine.split.design import Design
from jaxfit.engine.split.table import Row, Settings
from jaxfit.engine.workers import check_cancelled, current_device
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices, as_slice
from jaxfit.inputs.chunk import Chunk

# A table is put aside once no more than one row in this many is still running.
_STRAGGLERS = 4
# Few fits end before this many passes. After those, the passes between looks at the table grow by
# one after each so many, up to a limit.
_FIRST_PASSES = 4
_PATIENCE = 6
_MOST_UNSEEN = 16


class Pool(NamedTuple):
    """The model's `numbers` are packed. If there are `logs`, each pass is noted there."""

    design: Design
    settings: Settings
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
            crowded = design.on_cpu and 1 < max(design.lanes, design.at_once or 1) < len(pending)
            may_pause = self.logs is None and (crowded or len(pending) > size)
            unfinished: list[tuple[Indices, Any]] = []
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
        spacing, buffers = design.layout.fill(chunk)
        settings: Any = self.settings._replace(rows=count, spacing=spacing)  # type: ignore[arg-type]
        device = current_device()
        common = _on_device(pack_on_host(settings).tobytes(), device)
        numbers = _on_device(self.numbers.tobytes(), device)
        if count > 1 or not design.on_cpu:  # One series ends sooner than a transfer pays.
            buffers = jax.device_put(buffers, device)
        with _borrowed(design) as arrays:
            rows, sums, results = arrays
            (rows,) = programs.begin(common, buffers, *self._beginning(given), rows)
            steps = np.full(count, -1)
            passes = 0
            while True:
                running = table.running(rows, count)
                if self.logs is not None:
                    state = table.row.unpack_rows(table.read(rows, every))
                    self.logs.append((index, _noted(state, steps)))
                if len(running) <= may_pause * (count // _STRAGGLERS):
                    break
                check_cancelled()
                unseen = min(1 + passes // _PATIENCE, _MOST_UNSEEN) if passes else _FIRST_PASSES
                for _ in range(1 if self.logs else unseen):
                    (sums,) = programs.summarise(common, buffers, numbers, rows, sums)
                    (rows,) = programs.reduce(common, sums, rows)
                    (rows,) = programs.step(common, rows)
                    passes += 1
            (results,) = programs.conclude(common, rows, results)
            arrays[:] = rows, sums, results
            saved = table.read(rows, running) if len(running) else None
            return table.read(results, every), running, saved

    def _beginning(self, given: np.ndarray) -> tuple[np.bool_, np.ndarray, np.ndarray]:
        """Lay out what `Begin` takes, from the rows' starts or from their saved state."""
        table = self.design.table
        resume = given.shape[1] != self.design.header
        starts = aligned((table.capacity, self.design.header))
        saved = aligned(table.shaped(table.row.size).shape)
        if resume:
            blocks, lanes = np.divmod(np.arange(len(given)), table.lanes)
            saved[blocks[-1]] = 0
            saved[blocks, :, lanes] = given
        else:
            starts[: len(given)] = given
        return np.bool_(resume), starts, saved


@functools.lru_cache(maxsize=32)
def _on_device(vector: bytes, device: jax.Device) -> Array:
    """Keep a vector where the programs read it. NumPy's would be transferred for every call."""
    return jax.device_put(np.frombuffer(vector), device)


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
