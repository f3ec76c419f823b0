"""Trace a function of one row, and write the kernel that runs it on many."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxfit.compilers.fused import arrays, emit, memory
from jaxfit.compilers.fused.arrays import Array, Looped, Place
from jaxfit.compilers.fused.driver import STAGE_PARAMETERS, Argument, Cell, Sizes, argument, driver
from jaxfit.compilers.fused.graph import DOUBLE, INDEX, Graph, NotFusableError, Value
from jaxfit.compilers.fused.launch import Interface, RowType, Signature, Target
from jaxfit.compilers.fused.memory import CELL_BYTES, Cells
from jaxfit.compilers.fused.translate import Translator, checked
from jaxfit.compilers.records import RecordLayout
from jaxfit.solver.stages import Stages, Turn
from jaxfit.solver.types import select

# Translating and compiling this many operations takes about as long as XLA does for any fit.
_MOST_VALUES = 60_000
# An array of any length is traced with this length, at which no index overflows an int32.
_NOMINAL_LENGTH = 2**30
_ENTRIES_FOR_EACH_ARRAY = 4


class KernelSource:
    """A kernel in LLVM's text. Its function `kernel` takes a table of `Argument`s.

    Each stage is a function on one block of lanes, which the driver calls.
    """

    interface: Interface
    """The interface is known only once all the modules have been written."""

    def __init__(self, signature: Signature, target: Target) -> None:
        self._signature, self._target = signature, target
        self._functions: list[str] = []
        self._tables: dict[str, bytes] = {}
        self._values = self._scratch = 0

    def modules(self) -> Iterator[str]:
        """Yield the modules to link. LLVM can work on the first while the second is traced.

        Raises:
            NotFusableError: The function holds something unknown, or is too large.
        """
        constants = state = note = RecordLayout.of(())
        if self._signature.has_stages:
            constants, state = self._add_begin()
            result = self._add_finish(lambda x, *given: x.finish(*given), constants, state)
            yield self._module()
            self._functions += [
                f"declare void @{x}(i64, i64, i64, i64)" for x in ("begin", "finish")
            ]
            note = self._add_advance(constants, state)
        else:
            result = self._add_finish(lambda result, *_: result, constants, state)
        lanes, on_card = self._target.lanes, self._target.platform != "cpu"
        sizes = Sizes(constants.size, state.size, note.size, result.size, self._scratch)
        self.interface = Interface(lanes, sizes, result, note)
        graph = driver(sizes, lanes, on_card=on_card)
        header = f"{'ptx_kernel' * on_card} void @kernel"
        self._functions.append(emit.function_text(header, ["arguments"], graph, 1, self._tables))
        yield self._module()

    def _module(self) -> str:
        tables = [emit.table_text(*pair) for pair in self._tables.items()]
        functions, self._functions, self._tables = self._functions, [], {}
        return "\n".join([*tables, *functions])

    def _add_begin(self) -> tuple[RecordLayout, RecordLayout]:
        """Add the stage `begin`. Return the layouts of the constants and of the state."""
        blanks = []

        def begin(stages: Stages) -> Any:
            blanks.append(stages.blank())
            return stages.begin()

        jaxpr, constants = self._trace(begin)
        self._add("begin", jaxpr, (), lambda block, xs: _write(block, len(Cell), xs))
        return RecordLayout.of(constants), RecordLayout.of(*blanks)

    def _add_advance(self, constants: RecordLayout, state: RecordLayout) -> RecordLayout:
        """Add the stage `advance`. Return the layout of its note."""

        def advance(stages: Stages, fixed: Any, before: Any) -> Turn:
            turn = stages.advance(fixed, before)
            return turn._replace(
                state=jax.tree.map(select, turn.kept, turn.state, before), kept=None
            )

        jaxpr, turn = self._trace(advance, constants, state)
        first = len(Cell) + constants.size

        def write(block: Cells, xs: list[Array]) -> None:
            after, (is_done, pauses, *note) = xs[: len(state.shapes)], xs[len(state.shapes) :]
            _write_floats(block, first + state.size, note)
            block.write(
                [Cell.IS_DONE, Cell.PAUSES], [arrays.scalar(is_done), arrays.scalar(pauses)]
            )
            # The state is written last, as the other writes may read the old state.
            _write(block, first, after)

        self._add("advance", jaxpr, constants.shapes + state.shapes, write)
        return RecordLayout.of(turn.note)

    def _add_finish(
        self, finish: Callable[..., Any], constants: RecordLayout, state: RecordLayout
    ) -> RecordLayout:
        """Add the stage `finish`. Return the layout of its result."""
        jaxpr, result = self._trace(finish, constants, state)
        first = len(Cell) + constants.size + state.size
        held = constants.shapes + state.shapes
        self._add("finish", jaxpr, held, lambda block, xs: _write_floats(block, first, xs))
        return RecordLayout.of(result)

    def _trace(self, stage: Callable[..., Any], *held: RecordLayout) -> tuple[Any, Any]:
        signature = self._signature
        rows = [
            jax.ShapeDtypeStruct((_NOMINAL_LENGTH,) if shape is None else shape, dtype)
            for shape, dtype, _ in signature.rows
        ]
        with jax.enable_x64(True), jax.disable_jit(False):
            return jax.make_jaxpr(
                lambda common, rows, *held: stage(signature.function(common, *rows), *held),
                return_shape=True,
            )(signature.common.example, rows, *(x.example for x in held))

    def _add(
        self,
        name: str,
        jaxpr: Any,
        held: Sequence[tuple[tuple[int, ...], np.dtype]],
        write: Callable[[Cells, list[Array]], object],
    ) -> None:
        """Translate a stage, whose last arguments are `held` in the block."""
        graph = Graph(_MOST_VALUES - self._values)
        for aval in jaxpr.in_avals:
            checked(aval)
        block = Cells(graph.parameter("block"))
        contents = Cells(block.base).contents()

        def work() -> None:
            arguments = _common(graph, self._signature.common)
            row = contents.read(Cell.ROW, INDEX)
            arguments += [_row(row, *pair) for pair in enumerate(self._signature.rows)]
            first = len(Cell)
            for shape, dtype in held:
                places = range(first, first := first + math.prod(shape))
                arguments.append(arrays.of_values([contents.read(k, dtype) for k in places], shape))
            with np.errstate(all="ignore"):  # Constants are folded by NumPy.
                write(block, Translator(graph, self._target.platform).run(jaxpr, arguments))

        if name == "advance":  # A lane that has no row must not keep an inner loop going.
            graph.when(contents.read(Cell.IS_BUSY, INDEX).differs(0), work)
        else:
            work()
        graph.effects += block.writes
        self._values += graph.size
        self._scratch = max(self._scratch, graph.scratch_cells)
        if self._scratch > self._target.most_scratch:
            raise NotFusableError(f"a row's long arrays take {self._scratch * CELL_BYTES:,} bytes")
        lanes = self._target.lanes
        header = f"void @{name}"
        self._functions.append(
            emit.function_text(header, STAGE_PARAMETERS, graph, lanes, self._tables)
        )


def _argument(shape: tuple[int, ...], entry: Callable[[Place], Value]) -> Array:
    whole = Looped.in_order(shape, entry)
    return whole if arrays.is_long(shape) else arrays.unrolled(whole)


def _common(graph: Graph, layout: RecordLayout) -> list[Array]:
    address = graph.parameter("common")

    def array(place: slice, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return _argument(
            shape,
            lambda k: memory.load(address, (place.start + k) * CELL_BYTES, DOUBLE).astype(dtype),
        )

    return [array(place, *x) for place, x in zip(layout.places, layout.shapes, strict=True)]


def _row(row: Value, place: int, kind: RowType) -> Array:
    graph = row.graph
    shape, dtype, is_shared = kind
    first = Argument.ARRAYS + place * _ENTRIES_FOR_EACH_ARRAY
    address, row_stride, stride, length = (
        argument(graph, first + k) for k in range(_ENTRIES_FOR_EACH_ARRAY)
    )
    if not is_shared:
        address += row * row_stride

    def entry(place: Place) -> Value:
        if shape is None:
            place = graph.index(place).apply("min", length - 1)
        return memory.load(address, place * stride, dtype)

    return _argument((_NOMINAL_LENGTH,) if shape is None else shape, entry)


def _write(block: Cells, first: int, xs: Sequence[Array]) -> None:
    values = [value for x in xs for value in arrays.unrolled(x).flat]
    block.write(range(first, first + len(values)), values)


def _write_floats(block: Cells, first: int, xs: Sequence[Array]) -> None:
    def write(places: Sequence[Place], values: Sequence[Value]) -> None:
        block.write([first + k for k in places], [x.astype(DOUBLE) for x in values])

    for x in xs:
        if x.size:
            arrays.store(block.base.graph, x, write)
        first += x.size
