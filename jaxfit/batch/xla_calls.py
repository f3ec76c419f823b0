"""Call the solver as XLA compiles it: on buffers of fixed sizes, through a pool of lanes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfit.batch.cache import programs
from jaxfit.batch.calls import MOST_NOTED_TURNS, Caller, CallResult, Form, Measure, axis_of
from jaxfit.batch.paths import Log
from jaxfit.batch.workers import current_device, on_cpu
from jaxfit.compilers.records import RecordLayout, as_vector
from jaxfit.compilers.xla.layout import Layout
from jaxfit.compilers.xla.packing import Packed
from jaxfit.compilers.xla.pool import in_blocks
from jaxfit.compilers.xla.program import Result, Work, run_rows
from jaxfit.io.chunk import Chunk
from jaxfit.solver.fit import SeriesSolver, Settings
from jaxfit.solver.tiles import Points, entry
from jaxfit.solver.types import Count, Tree

# A call pauses after about a second of a CPU's work, so that Ctrl-C can end an endless fit. Work is
# counted in entries of the Jacobian. Each lane and each turn has an overhead in the same unit.
_CALL_WORK = 2**29
_LANE_WORK = 2**10
_TURN_WORK = 2**14
_ACCELERATOR_SPEED = 64


class Inputs(NamedTuple):
    """The arguments of one call."""

    form: Form
    layout: Layout
    settings: Packed[Settings]
    counts: Int[np.ndarray, "2"]
    """The number of rows, and the number of tiles in each series."""
    starts: Float[Array, "capacity size"]
    points: Points

    def solver(self, row: Count) -> SeriesSolver:
        """Return the solver of one row, inside a program."""
        tiles = self.layout.tiles_of(self.points, self.counts[1], row)
        return self.form.solver(self.settings.unpack(), entry(self.starts, row), tiles)


@dataclasses.dataclass(frozen=True, kw_only=True)
class XlaCaller(Caller):
    """Calls XLA's program, which fits rows or else takes the measure `of_rows`."""

    form: Form
    layout: Layout
    settings: Settings
    keeps_path: bool
    of_rows: Measure | None

    def rows_at_once(self, chunk: Chunk) -> int:
        return self.layout.rows_at_once(chunk.length)

    def run(self, chunk: Chunk, starts: np.ndarray, states: np.ndarray | None) -> CallResult:
        inputs = self._inputs(chunk, starts)
        number: Any = np.array  # The program reads these as its own scalars.
        work = Work(
            queue=number(np.arange(self.layout.lanes.capacity), np.int32),
            queued=inputs.counts[0],
            table=_blank_table(inputs) if states is None else self.layout.vectors(states),
            most_turns=number(self._most_turns(chunk), np.int32),
        )
        result = programs.call(_fit_with_path if self.keeps_path else _fit, inputs, work)
        return CallResult(
            outcome=result.results.unpack_rows(len(starts)),
            states=lambda: np.asarray(result.table),
            log=Log.of(*result.notes) if result.notes else None,
        )

    def measure(self, chunk: Chunk, starts: np.ndarray, given: np.ndarray) -> object:
        inputs = self._inputs(chunk, starts)
        found = programs.call(_measure, self.of_rows, inputs, self.layout.vectors(given))
        return found.unpack_rows(len(starts))

    @functools.cached_property
    def _packed_settings(self) -> Packed[Settings]:
        return Packed(as_vector(self.settings), RecordLayout.of(self.settings))

    def _inputs(self, chunk: Chunk, starts: np.ndarray) -> Inputs:
        layout = self.layout
        return Inputs(
            form=self.form,
            layout=layout,
            settings=self._packed_settings,
            counts=np.array([len(starts), layout.tiles_in(chunk.length)], np.int32),
            starts=layout.vectors(starts),
            points=layout.points(chunk),
        )

    def _most_turns(self, chunk: Chunk) -> int:
        if self.settings.model.traits.linearised:  # Each row pauses by itself, after one step.
            return 2**30
        lanes = self.layout.lanes
        jacobian = chunk.y[0].size * (self.form.m + self.form.p + 1)
        turn = lanes.width * lanes.iterations * (jacobian + _LANE_WORK) + _TURN_WORK
        return max(_CALL_WORK * (1 if on_cpu() else _ACCELERATOR_SPEED) // turn, 1)


def _fit(inputs: Inputs, work: Work) -> Result:
    return run_rows(inputs.solver, inputs.counts[0], inputs.layout.lanes, work)


def _fit_with_path(inputs: Inputs, work: Work) -> Result:
    return run_rows(inputs.solver, inputs.counts[0], inputs.layout.lanes, work, MOST_NOTED_TURNS)


def _measure(measure: Measure[Tree], inputs: Inputs, given: Array) -> Packed[Tree]:
    layout = inputs.layout
    shape = *axis_of(layout.members), given.shape[1] // layout.members

    def of_row(row: Count) -> Packed[Tree]:
        return Packed.of(measure(inputs.solver(row), entry(given, row).reshape(shape)))

    return in_blocks(of_row, inputs.counts[0], layout.lanes.capacity, layout.lanes.width)


def _blank_table(inputs: Inputs) -> Array:
    """Return the table of rows that have not begun, which stays on the device."""
    width = _width(RecordLayout.of(inputs))
    return _zeros(inputs.layout.lanes.capacity, width, current_device())


@functools.lru_cache(maxsize=32)
def _width(inputs: RecordLayout[Inputs]) -> int:
    blank = jax.eval_shape(lambda x: x.solver(np.int32(0)).blank(), inputs.example)
    return RecordLayout.of(blank).size


@functools.lru_cache(maxsize=8)
def _zeros(rows: int, width: int, device: jax.Device) -> Array:
    return jax.device_put(np.zeros((rows, width)), device)
