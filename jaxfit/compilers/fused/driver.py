"""The kernel's outer loop, which moves rows into lanes and calls the stages on them.

Rows pass through three blocks of lanes. They are begun a block at a time in the first, advance in
the second as a lane comes free, and are finished once they fill the third. So a slow row holds up
no other row.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfit.compilers.fused import memory
from jaxfit.compilers.fused.graph import INDEX, Graph, Value, where
from jaxfit.compilers.fused.memory import CELL_BYTES

STAGE_PARAMETERS = "arguments", "common", "block", "scratch"
BLOCKS = 3


class Argument(enum.IntEnum):
    """The entries of the kernel's one argument, a table of integers. An unused address is zero."""

    ROWS = 0
    MOST_TURNS = 1
    WORKSPACE = 2
    COMMON = 3
    RESULTS = 4
    """The address of the results: floats, shaped `(size, rows)`."""
    RESUMED = 5
    """The address of the states to go on from, shaped `(rows, size)`."""
    PAUSED = 6
    """The address that receives the state of each row that pauses, in the same shape."""
    NOTES = 7
    """The address of the notes: floats, shaped `(most turns, rows, size)`."""
    ARRAYS = 8
    """From here, each array has its address, its strides by row and by entry, and its length."""


class Cell(enum.IntEnum):
    """The first cells of a block. The constants follow, then the state, then a note or a result."""

    ROW = 0
    IS_BUSY = 1
    TURNS = 2
    IS_DONE = 3
    PAUSES = 4


class Sizes(NamedTuple):
    """The number of cells in each part of a block. A kernel with no state only runs `finish`."""

    constants: int
    state: int
    note: int
    result: int
    scratch: int

    @property
    def first_of_state(self) -> int:
        return len(Cell) + self.constants

    @property
    def first_of_output(self) -> int:
        return self.first_of_state + self.state

    @property
    def block(self) -> int:
        return self.first_of_output + max(self.note, self.result)

    @property
    def workspace(self) -> int:
        return BLOCKS * self.block + self.scratch


def argument(graph: Graph, place: int) -> Value:
    """Read an entry of the table."""
    return memory.load(graph.parameter("arguments"), place * CELL_BYTES, INDEX)


def driver(sizes: Sizes, lanes: int, *, on_card: bool) -> Graph:
    """Return the kernel. On a card each thread takes one row, and has a workspace of its own."""
    return _Driver(sizes, lanes, on_card).graph


class _Strided(NamedTuple):
    """Numbers of eight bytes in memory, at a regular step."""

    address: Value
    step: Value | int

    def after(self, count: Value | int) -> "_Strided":
        return _Strided(self.address + count * self.step, self.step)


class _Driver:
    def __init__(self, sizes: Sizes, lanes: int, on_card: bool) -> None:
        graph = self.graph = Graph()
        self._sizes, self._lanes = sizes, lanes
        self._given: dict[Argument, Value] = {
            x: argument(graph, x) for x in Argument if x != Argument.ARRAYS
        }
        self._first, self._end = graph.index(0), self._given[Argument.ROWS]
        workspace = self._given[Argument.WORKSPACE]
        if on_card:
            block, size, thread = map(self._register, ("ctaid", "ntid", "tid"))
            self._first = block * size + thread
            self._end = self._end.apply("min", self._first + 1)
            own = self._instruction(f"alloca [{sizes.workspace} x i64]")
            workspace = self._instruction("ptrtoint ptr {0} to i64", own)
        places = (workspace + k * sizes.block * lanes * CELL_BYTES for k in range(BLOCKS + 1))
        self._waiting, self._advancing, self._ended, self._scratch = places
        if sizes.state:
            self._run_loops()
        else:
            graph.loop(lambda x: x[0] < self._end, lambda x: [self._map(x[0])], [self._first])

    def _map(self, row: Value) -> Value:
        """Finish a block of rows at once, and return the first of the next."""
        self._fill_with_rows(self._ended, row)
        self._finish((self._end - row).apply("min", self._lanes))
        return row + self._lanes

    def _run_loops(self) -> None:
        """Loop over turns, carrying the next row to begin and the count of ended rows."""
        graph = self.graph

        def turn(counts: list[Value]) -> list[Value]:
            begun = graph.repeat(self._lanes, lambda k, x: [self._refill(k, *x)], counts[:1])
            self._call("advance", self._advancing)
            return begun + graph.repeat(self._lanes, lambda k, x: [self._review(k, *x)], counts[1:])

        self._each_lane(lambda k: self._put(self._lane(self._advancing, k, Cell.IS_BUSY), 0))
        graph.loop(lambda x: self._first + x[1] < self._end, turn, [self._first, graph.index(0)])

    def _refill(self, lane: Value, row: Value) -> Value:
        """Give a lane this row if it is free, and return the row that is then next."""
        sizes = self._sizes
        cells = self._lane(self._advancing, lane)
        takes_it = self._get(cells.after(Cell.IS_BUSY)).equals(0) & (row < self._end)

        def begin_block() -> None:
            self._fill_with_rows(self._waiting, row)
            self._call("begin", self._waiting)

        def take() -> None:
            place = (row - self._first).apply("rem", self._lanes)
            self.graph.when(place.equals(0), begin_block)
            self._copy(self._lane(self._waiting, place), cells, sizes.first_of_state)
            self._put(cells.after(Cell.IS_BUSY), 1)
            self._put(cells.after(Cell.TURNS), 0)
            is_new = self._given[Argument.RESUMED].equals(0)
            saved = self._row_of(Argument.RESUMED, row, sizes.state)
            zero = memory.table(self.graph, np.zeros(1, INDEX))
            state = _Strided(
                where(is_new, zero, saved.address), where(is_new, row.like(0), saved.step)
            )
            self._copy(state, cells.after(sizes.first_of_state), sizes.state)

        self.graph.when(takes_it, take)
        return row + takes_it.astype(INDEX)

    def _review(self, lane: Value, ended: Value) -> Value:
        """Look at a lane after a turn, and return the number of rows that have then ended."""
        graph, sizes, given = self.graph, self._sizes, self._given
        cells = self._lane(self._advancing, lane)
        row, is_busy, turns, is_done, pauses = (self._get(cells.after(x)) for x in Cell)
        is_busy, is_done, pauses = (x.differs(0) for x in (is_busy, is_done, pauses))
        self._put(cells.after(Cell.TURNS), turns + 1)
        note = self._row_of(Argument.NOTES, turns * given[Argument.ROWS] + row, sizes.note)
        graph.when(
            is_busy & given[Argument.NOTES].differs(0),
            lambda: self._copy(cells.after(sizes.first_of_output), note, sizes.note),
        )

        def leave() -> None:
            saved = self._row_of(Argument.PAUSED, row, sizes.state)
            state = cells.after(sizes.first_of_state)
            graph.when(~is_done, lambda: self._copy(state, saved, sizes.state))
            place = ended.apply("rem", self._lanes)
            self._copy(cells, self._lane(self._ended, place), sizes.first_of_output)
            self._put(cells.after(Cell.IS_BUSY), 0)
            is_last = (self._first + ended + 1).equals(self._end)
            graph.when(is_last | place.equals(self._lanes - 1), lambda: self._finish(place + 1))

        leaves = is_busy & (is_done | pauses | (turns + 1 >= given[Argument.MOST_TURNS]))
        graph.when(leaves, leave)
        return ended + leaves.astype(INDEX)

    def _finish(self, count: Value) -> None:
        """Finish the block of rows that have ended, and copy out the results of its first lanes."""
        sizes = self._sizes
        self._call("finish", self._ended)

        def copy_out(lane: Value) -> None:
            cells = self._lane(self._ended, lane)
            address = self._given[Argument.RESULTS] + self._get(cells) * CELL_BYTES
            column = _Strided(address, self._given[Argument.ROWS] * CELL_BYTES)
            self._copy(cells.after(sizes.first_of_output), column, sizes.result)

        self._each(count, copy_out)

    def _fill_with_rows(self, block: Value, first: Value) -> None:
        """Number a block's lanes from the row `first`. Spare lanes repeat the last row."""
        self._each_lane(
            lambda k: self._put(self._lane(block, k), (first + k).apply("min", self._end - 1))
        )

    def _lane(self, block: Value, lane: Value, cell: int = 0) -> _Strided:
        return _Strided(block + lane * CELL_BYTES, self._lanes * CELL_BYTES).after(cell)

    def _row_of(self, table: Argument, row: Value, size: int) -> _Strided:
        return _Strided(self._given[table], CELL_BYTES).after(row * size)

    def _each(self, count: Value | int, work: Callable[[Value], object]) -> None:
        def turn(place: Value, _: list[Value]) -> list[Value]:
            work(place)
            return []

        self.graph.repeat(count, turn)

    def _each_lane(self, work: Callable[[Value], object]) -> None:
        self._each(self._lanes, work)

    def _copy(self, source: _Strided, target: _Strided, count: int) -> None:
        self._each(count, lambda k: self._put(target.after(k), self._get(source.after(k))))

    def _get(self, run: _Strided) -> Value:
        return self._instruction("load i64, ptr {0}", self._pointer(run))

    def _put(self, run: _Strided, value: Value | int) -> None:
        store = self._instruction(
            "store i64 {1}, ptr {0}", self._pointer(run), self.graph.index(value)
        )
        self.graph.effects.append(store)

    def _pointer(self, run: _Strided) -> Value:
        return self._instruction("inttoptr i64 {0} to ptr", run.address)

    def _call(self, stage: str, block: Value) -> None:
        given = (
            self.graph.parameter("arguments"),
            self._given[Argument.COMMON],
            block,
            self._scratch,
        )
        text = f"call void @{stage}(i64 {{0}}, i64 {{1}}, i64 {{2}}, i64 {{3}})"
        self.graph.effects.append(self._instruction(text, *given))

    def _register(self, name: str) -> Value:
        read = self._instruction(f"call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()")
        return self._instruction("zext i32 {0} to i64", read)

    def _instruction(self, text: str, *operands: Value) -> Value:
        return self.graph.in_order("text", operands, detail=text)
