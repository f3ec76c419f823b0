"""Call the solver as a fused kernel, which reads each series where it lies."""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfit.batch import choice
from jaxfit.batch.calls import MOST_NOTED_TURNS, Caller, CallResult, Form, Measure
from jaxfit.batch.paths import Log
from jaxfit.batch.workers import check_cancelled, on_cpu
from jaxfit.compilers.fused.launch import ByRow, Call, Kernel, RowType, Signature
from jaxfit.compilers.records import RecordLayout, as_vector
from jaxfit.io.arrays import is_repeated, one_if_alike
from jaxfit.io.chunk import Chunk
from jaxfit.solver.fit import SeriesSolver, Settings
from jaxfit.solver.tiles import Points, Tiles

# A call pauses after about `_CALL_WORK`, so that Ctrl-C can end an endless fit. Work is counted in
# entries of the Jacobian, each about a nanosecond, and a turn has an overhead of `_TURN_WORK`. Line
# searches and the stable solver take several times as long.
_CALL_WORK = 2**28
_TURN_WORK = 2**7
# Each call makes at least this many turns, or copying the states would take most of the time.
_LEAST_TURNS = 4
# Python handles Ctrl-C on its main thread, so a call there does only this share of that work.
_SHARE_ON_MAIN_THREAD = 1 / 8
# Even a small card works on this many rows at once, where a CPU works on four.
_ROWS_OF_A_CARD = 2**12
# A call keeps at most this many iterates of its rows' paths.
_NOTED_ITERATES = 2**18


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Reading:
    """How a kernel's arrays make up the points of a series."""

    structure: Any
    tile: int | None
    """The length to which a series is padded, if it is taken whole."""


class _Common(NamedTuple):
    """The kernel's arguments that are the same for all rows."""

    form: Form
    reading: _Reading
    settings: Settings
    length: Any
    measure: Measure | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class FusedCaller(Caller):
    """Calls a kernel, which fits rows or else takes the measure that it was made for."""

    kernel: Kernel
    common: _Common
    vector: Float[np.ndarray, "size"]
    """The numbers of `common`, as the kernel reads them."""
    shared: tuple[bool, ...]
    """Which arrays of the points all the rows have in common."""
    keeps_path: bool

    @classmethod
    def of(
        cls,
        form: Form,
        settings: Settings,
        chunk: Chunk,
        *,
        is_alone: bool,
        keeps_path: bool,
        measure: Measure | None,
        given: int,
        tile: int | None,
    ) -> "FusedCaller | None":
        """Return a caller, unless the fused compiler refuses the program.

        A measure is `given` so many numbers. A series that `is_alone` takes the kernel of a batch
        that shares its times.
        """

        def is_shared(values: np.ndarray) -> bool:
            return len(one_if_alike(values)) == 1 if is_alone else is_repeated(values)

        marks = jax.tree.map(is_shared, _points_of(chunk)._replace(y=None))
        shared, structure = jax.tree.flatten(marks._replace(y=False))
        length = np.array(chunk.length, np.int32)
        common = _Common(form, _Reading(structure, tile), settings, length, measure)
        sizes = [form.start_size, *[given] * (measure is not None)]
        double = np.dtype(float)
        rows: list[RowType] = [((size,), double, False) for size in sizes]
        rows += [(None if tile is None else (tile,), double, x) for x in shared]
        function = _solver if measure is None else _measured
        signature = Signature(function, RecordLayout.of(common), tuple(rows), measure is None)
        if (kernel := choice.kernel_for(signature)) is None:
            return None
        return cls(
            kernel=kernel,
            common=common,
            vector=as_vector(common),
            shared=tuple(shared),
            keeps_path=keeps_path,
        )

    def run(self, chunk: Chunk, starts: np.ndarray, states: np.ndarray | None) -> CallResult:
        turns = self._most_turns(chunk)
        call = self._call(
            chunk, [starts], most_turns=turns, resumed=states, keeps_notes=self.keeps_path
        )
        log = None
        if self.keeps_path:
            log = Log.of(np.tile(np.arange(len(starts)), turns), call.notes)
        return CallResult(outcome=call.result, states=call.states, log=log)

    def measure(self, chunk: Chunk, starts: np.ndarray, given: np.ndarray) -> object:
        return self._call(chunk, [starts, given]).result

    def _call(self, chunk: Chunk, vectors: list[np.ndarray], **options: Any) -> Call:
        check_cancelled()
        points = _points_of(chunk)._replace(weight=1 / chunk.distinct_sigma)
        rows = [ByRow(np.asarray(x, float)) for x in vectors]
        for values, is_shared in zip(jax.tree.leaves(points), self.shared, strict=True):
            values = values[: 1 if is_shared else None, 0]
            if (tile := self.common.reading.tile) is not None:
                padded = np.full((len(values), tile), np.nan)
                padded[:, : chunk.length] = values
                values = padded
            rows.append(ByRow(np.asarray(values, float), is_shared))
        return Call(self.kernel, self.vector, rows, len(chunk.y), **options)

    def _most_turns(self, chunk: Chunk) -> int:
        form, rows = self.common.form, len(chunk.y)
        turn = chunk.length * (form.m + form.p + 1) + _TURN_WORK
        in_turn = max(rows if on_cpu() else 4 * rows // _ROWS_OF_A_CARD, 4)
        is_main = threading.current_thread() is threading.main_thread()
        turns = int(_CALL_WORK * (_SHARE_ON_MAIN_THREAD if is_main else 1) / (in_turn * turn))
        if self.keeps_path:
            turns = min(turns, MOST_NOTED_TURNS, _NOTED_ITERATES // rows)
        return max(turns, _LEAST_TURNS)


def _points_of(chunk: Chunk) -> Any:
    """Return the chunk's arrays as `Points`, with the sigmas in the place of the weights."""
    return Points._make((chunk.predictors, chunk.y, chunk.sigma))


def _solver(common: _Common, start: Array, *arrays: Array) -> SeriesSolver:
    reading = common.reading
    if reading.tile is None:
        tiles = Tiles.in_pairs(reading.structure.unflatten(arrays), common.length)
    else:
        tiles = Tiles.of(reading.structure.unflatten(arrays))
    return common.form.solver(common.settings, start, tiles)


def _measured(common: _Common, start: Array, given: Array, *arrays: Array) -> object:
    assert common.measure is not None
    return common.measure(_solver(common, start, *arrays), given)
