"""Fit a chunk with the split programs, a table at a time.

Once most rows of a table have ended, the rest are saved and packed together with those of other
tables. So a slow series holds up no others, and few lanes stand idle.
"""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfit.core.state import Log
from jaxfit.engine import scratch
from jaxfit.engine.contract import Estimates
from jaxfit.engine.packing import pack_on_host
from jaxfit.engine.split.design import Design, Programs
from jaxfit.engine.split.table import Row, Settings
from jaxfit.engine.workers import check_cancelled, current_device
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.chunk import Chunk

# A table is put aside once no more than one row in this many is still running.
_STRAGGLERS = 4
# Few fits end before this many passes. After those, the passes between looks at the table grow by
# one after each so many, up to a limit.
_FIRST_PASSES = 4
_PATIENCE = 6
_MOST_UNSEEN = 16


@dataclasses.dataclass(kw_only=True)
class _Workspace:
    """A table on its device. A program uses up the array that it writes to, and returns another."""

    rows: Array
    sums: Array
    results: Array
    blank: Array
    """Stands in for the saved rows where there are none, so that nothing is transferred."""

    @classmethod
    def of(cls, design: Design, device: jax.Device) -> "_Workspace":
        def zeros(size: int) -> Array:
            return jax.device_put(np.zeros(design.table.shaped(size).shape), device)

        return cls(
            rows=zeros(design.table.row.size),
            sums=zeros(design.sums.size),
            results=zeros(design.results.size),
            blank=zeros(design.table.row.size),
        )


class _Inputs(NamedTuple):
    """What the programs only read."""

    common: Array
    numbers: Array
    points: Array | np.ndarray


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
        device = current_device()
        make = functools.partial(_Workspace.of, self.design, device)
        programs = self.design.programs()
        with scratch.borrowed((self.design, device), make) as workspace:
            run = _Run(pool=self, programs=programs, workspace=workspace, device=device)
            results = run.all_rows(chunk, starts)
        ends, estimates = self.design.results.unpack_rows(results)
        return np.asarray(ends), estimates


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Run:
    """Puts rows through one table."""

    pool: Pool
    programs: Programs
    workspace: _Workspace
    device: jax.Device

    def all_rows(
        self, chunk: Chunk, starts: Float[np.ndarray, "rows header"]
    ) -> Float[np.ndarray, "rows size"]:
        """Return each row's results, packed."""
        design = self.pool.design
        table = design.table
        size = design.layout.rows_at_once(chunk.length)
        results = np.empty((len(starts), design.results.size))
        pending = np.arange(len(starts))
        given = starts
        while True:
            crowded = design.on_cpu and 1 < max(design.lanes, design.at_once or 1) < len(pending)
            may_pause = self.pool.logs is None and (crowded or len(pending) > size)
            unfinished: list[tuple[Indices, Any]] = []
            for first in range(0, len(pending), size):
                some = slice(first, first + size)
                index = pending[some]
                running = self._fit(index, chunk.pick(index), given[some], may_pause)
                if given is starts:
                    table.read_into(self.workspace.results, results[some])
                else:
                    results[index] = table.read(self.workspace.results, np.arange(len(index)))
                if len(running):
                    unfinished.append((index[running], table.read(self.workspace.rows, running)))
            if not unfinished:
                return results
            pending, given = trees.join(unfinished)

    def _fit(self, index: Indices, chunk: Chunk, given: np.ndarray, may_pause: bool) -> Indices:
        """Begin or resume some rows, conclude them as they stand, and return those that run on."""
        design = self.pool.design
        workspace = self.workspace
        with design.layout.filled(chunk) as (spacing, points):
            counts: Any = {"rows": len(index), "spacing": spacing}
            settings = self.pool.settings._replace(**counts)
            # One series ends sooner than a transfer pays.
            in_place = len(index) == 1 and design.on_cpu
            inputs = _Inputs(
                common=_on_device(pack_on_host(settings).tobytes(), self.device),
                numbers=_on_device(self.pool.numbers.tobytes(), self.device),
                points=points if in_place else jax.device_put(points, self.device),
            )
            self._begin(inputs, given)
            running = self._iterate(inputs, index, may_pause * (len(index) // _STRAGGLERS))
        (workspace.results,) = self.programs.conclude(
            inputs.common, workspace.rows, workspace.results
        )
        return running

    def _begin(self, inputs: _Inputs, given: np.ndarray) -> None:
        """Fill the table from the rows' starts, or from their saved state."""
        design = self.pool.design
        table = design.table
        workspace = self.workspace
        resume = given.shape[1] != design.header
        with contextlib.ExitStack() as lent:
            starts = lent.enter_context(scratch.array(table.capacity, design.header))
            saved: Array | np.ndarray = workspace.blank
            if resume:
                saved = lent.enter_context(scratch.array(*saved.shape))
                blocks, lanes = np.divmod(np.arange(len(given)), table.lanes)
                saved[blocks[-1]] = 0
                saved[blocks, :, lanes] = given
            else:
                starts[: len(given)] = given
            (workspace.rows,) = self.programs.begin(
                inputs.common, inputs.points, np.bool_(resume), starts, saved, workspace.rows
            )
            workspace.rows.block_until_ready()

    def _iterate(self, inputs: _Inputs, index: Indices, may_be_left: int) -> Indices:
        """Take passes until no more than so many rows are running, and return those."""
        table = self.pool.design.table
        logs = self.pool.logs
        steps = np.full(len(index), -1)
        passes = 0
        while True:
            if logs is not None:
                state = table.read(self.workspace.rows, np.arange(len(index)))
                logs.append((index, _noted(table.row.unpack_rows(state), steps)))
            running = table.running(self.workspace.rows, len(index))
            if len(running) <= may_be_left:
                return running
            check_cancelled()
            unseen = min(1 + passes // _PATIENCE, _MOST_UNSEEN) if passes else _FIRST_PASSES
            self._take_passes(inputs, 1 if logs else unseen)
            passes += unseen

    def _take_passes(self, inputs: _Inputs, count: int) -> None:
        common, numbers, points = inputs
        programs = self.programs
        rows = self.workspace.rows
        sums = self.workspace.sums
        for _ in range(count):
            (sums,) = programs.summarise(common, points, numbers, rows, sums)
            (rows,) = programs.reduce(common, sums, rows)
            (rows,) = programs.step(common, rows)
        self.workspace.rows = rows
        self.workspace.sums = sums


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
