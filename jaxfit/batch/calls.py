"""Call the batch program from the host: once for a chunk, unless it has to pause."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfit.batch.cache import programs
from jaxfit.batch.contract import Estimates
from jaxfit.batch.kernel import RowFit, Settings
from jaxfit.batch.layout import Layout
from jaxfit.batch.packing import Packed, Packing
from jaxfit.batch.paths import Log, path_of
from jaxfit.batch.program import Result, Work, fit_rows
from jaxfit.batch.workers import current_device, on_cpu
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, as_slice
from jaxfit.io.chunk import Chunk
from jaxfit.solver.active_set import Box
from jaxfit.solver.pool import in_blocks
from jaxfit.solver.scaling import Start
from jaxfit.solver.status import RUNNING
from jaxfit.solver.tiles import Points, entry
from jaxfit.solver.types import Count, Tree

Measure: TypeAlias = Callable[[RowFit, Float[Array, "*members size"]], Tree]
"""A static pytree, which takes a row and whatever else is given for each of its members."""

# A call pauses after about a second of a CPU's work, so that an interrupt ends a fit that is
# endless. Work is counted in entries of the Jacobian, and each lane and turn costs so much more.
_CALL_WORK = 2**29
_LANE_WORK = 2**10
_TURN_WORK = 2**14
_ACCELERATOR_SPEED = 64
# The turns of a call that keeps the path.
_TRACED_TURNS = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes:
    """What selects a program, besides its settings."""

    layout: Layout
    m: int
    p: int
    dtype: str
    boxed: bool
    """Whether the coefficients have bounds."""
    stable: bool
    traced: bool


class Inputs(NamedTuple):
    """The arguments of one call."""

    sizes: Sizes
    settings: Packed[Settings]
    counts: Int[np.ndarray, "2"]
    """Of the rows, and of the tiles in each series."""
    starts: Float[Array, "capacity size"]
    """See `Starts.as_vectors`."""
    points: Points

    def row_fit(self, row: Count) -> RowFit:
        """Read a row, inside a program."""
        sizes = self.sizes
        p = sizes.p
        vector = entry(self.starts, row)
        params, lower, upper = (vector[k * p : (k + 1) * p].astype(sizes.dtype) for k in range(3))
        box = None
        if sizes.boxed:
            bounds = vector[3 * p :].reshape(*_axis_of(sizes.layout.members), 2, sizes.m)
            box = Box(lower=bounds[..., 0, :], upper=bounds[..., 1, :])
        return RowFit(
            settings=self.settings.unpack(),
            start=Start(params=params, lower=lower, upper=upper, box=box),
            tiles=sizes.layout.tiles_of(self.points, self.counts[1], row),
            stable=sizes.stable,
        )


class Caller(NamedTuple):
    """Puts rows through the programs of one size."""

    sizes: Sizes
    settings: Packed[Settings]

    def parts(self, chunk: Chunk) -> list[slice]:
        """Return the rows of each call. Only a chunk of very wide fits takes more than one."""
        size = self.sizes.layout.rows_at_once(chunk.length)
        return [slice(first, first + size) for first in range(0, len(chunk.y), size)]

    def fit(
        self,
        chunk: Chunk,
        starts: Float[np.ndarray, "rows size"],
        linearised: Callable[[Indices, np.ndarray], Chunk] | None = None,
    ) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates.

        A model that runs in Python is `linearised(rows, trials)` for each step after the first.
        """
        pending = np.arange(len(starts))
        saved: np.ndarray | None = None
        whole = None
        logs: list[Log] = []
        while True:
            paused = []
            for part in self.parts(chunk):
                rows = pending[part]
                inputs = self._inputs(trees.pick(chunk, part), starts[as_slice(rows)])
                table = None if saved is None else saved[part]
                work = self._work(inputs, chunk, table, one_step=linearised is not None)
                result = programs.call(_fit, inputs, work)
                outcome = result.outcomes.unpack_rows(len(rows))
                if whole is None and len(rows) == len(starts):
                    whole = outcome
                else:
                    whole = trees.store(whole or trees.blank(outcome, len(starts)), rows, outcome)
                logs += [Log.of(rows, *result.path)] if result.path else []
                if len(running := np.flatnonzero(outcome.loop_status == RUNNING)):
                    paused.append((running + part.start, np.asarray(result.table)[running]))
            assert whole is not None
            if not paused:
                path = path_of(logs, len(starts)) if logs else None
                return np.asarray(whole.loop_status), whole.estimates._replace(path=path)
            places, saved = trees.join(paused)
            pending = pending[places]
            trials = np.asarray(whole.trial[pending])
            chunk = linearised(pending, trials) if linearised else chunk.pick(places)

    def measure(
        self,
        measure: Measure[Tree],
        chunk: Chunk,
        vectors: Float[np.ndarray, "rows size"],
        given: Float[np.ndarray, "rows members _"],
    ) -> Tree:
        """Take a measure of one call's worth of rows."""
        extra = self.sizes.layout.vectors(given.reshape(len(given), given[0].size))
        found = programs.call(_measure, measure, self._inputs(chunk, vectors), extra)
        return found.unpack_rows(len(vectors))

    def _inputs(self, chunk: Chunk, vectors: np.ndarray) -> Inputs:
        layout = self.sizes.layout
        return Inputs(
            sizes=self.sizes,
            settings=self.settings,
            counts=np.array([len(vectors), layout.tiles_in(chunk.length)], np.int32),
            starts=layout.vectors(vectors),
            points=layout.points(chunk),
        )

    def _work(self, inputs: Inputs, chunk: Chunk, saved: np.ndarray | None, one_step: bool) -> Work:
        """Queue all the rows, for as many turns as are worth about a second."""
        sizes = self.sizes
        lanes = sizes.layout.lanes
        jacobian = chunk.y[0].size * (sizes.m + sizes.p + 1)
        turn = lanes.width * lanes.iterations * (jacobian + _LANE_WORK) + _TURN_WORK
        turns = max(_CALL_WORK * (1 if on_cpu() else _ACCELERATOR_SPEED) // turn, 1)
        number: Any = np.array  # The program reads these as its own scalars.
        return Work(
            queue=number(np.arange(lanes.capacity), np.int32),
            queued=inputs.counts[0],
            table=_blank_table(inputs) if saved is None else sizes.layout.vectors(saved),
            most_turns=number(2**30 if one_step else turns, np.int32),
            one_step=number(one_step),
        )


def _fit(inputs: Inputs, work: Work) -> Result:
    sizes = inputs.sizes
    return fit_rows(
        inputs.row_fit, inputs.counts[0], sizes.layout.lanes, work, sizes.traced * _TRACED_TURNS
    )


def _measure(measure: Measure[Tree], inputs: Inputs, given: Array) -> Packed[Tree]:
    layout = inputs.sizes.layout
    shape = *_axis_of(layout.members), given.shape[1] // layout.members

    def of_row(row: Count) -> Packed[Tree]:
        return Packed.of(measure(inputs.row_fit(row), entry(given, row).reshape(shape)))

    return in_blocks(of_row, inputs.counts[0], layout.lanes.capacity, layout.lanes.width)


def _blank_table(inputs: Inputs) -> Array:
    """Return the table of rows that have not begun, which stays on the device."""
    arrays, structure = jax.tree.flatten(inputs)
    shapes = tuple([(x.shape, x.dtype) for x in arrays])
    return _zeros(inputs.sizes.layout.lanes.capacity, _width(structure, shapes), current_device())


@functools.lru_cache(maxsize=256)
def _width(structure: Any, shapes: tuple) -> int:
    inputs = structure.unflatten([jax.ShapeDtypeStruct(*x) for x in shapes])
    return Packing.of(jax.eval_shape(lambda x: x.row_fit(np.int32(0)).blank(), inputs)).size


@functools.lru_cache(maxsize=8)
def _zeros(rows: int, width: int, device: jax.Device) -> Array:
    return jax.device_put(np.zeros((rows, width)), device)


def _axis_of(members: int) -> tuple[int, ...]:
    """Only a real group has an axis of members."""
    return () if members == 1 else (members,)
