"""The memory that a kernel reads and writes: the caller's arrays, and each row's own cells."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfit.compilers.fused.graph import BOOL, DOUBLE, INDEX, Graph, Value

CELL_BYTES = 8


def load(address: Value, offset: Value | int, dtype: np.dtype) -> Value:
    """Read memory that does not change, at `offset` bytes past an address.

    The read may be moved to where the program would not have made it, so it must be in range.
    """
    stored = np.dtype(np.uint8) if dtype == BOOL else dtype
    graph = address.graph
    return graph.pure("load", (address, graph.index(offset)), stored).astype(dtype)


def table(graph: Graph, numbers: np.ndarray) -> Value:
    """Return the address of some constants, which become part of the kernel."""
    return Value(graph, "table", (), INDEX, graph.body, numbers.tobytes())


@dataclasses.dataclass(eq=False)
class Cells:
    """A run of cells in the area at `base`. A cell has eight bytes for each lane."""

    base: Value
    first: int = 0
    writes: list[Value] = dataclasses.field(default_factory=list)

    @classmethod
    def in_scratch(cls, graph: Graph, size: int) -> "Cells":
        """Set some cells aside, until the function returns."""
        graph.scratch_cells += size
        return cls(graph.parameter("scratch"), graph.scratch_cells - size)

    def write(self, places: Sequence[Value | int], values: Sequence[Value]) -> Value:
        """Fill some cells in every lane. All the values are computed before the first is stored."""
        return self._write("write", places, values)

    def update(self, places: Sequence[Value | int], values: Sequence[Value]) -> Value:
        """Fill some cells, only in the lanes that the enclosing loops and branches apply to."""
        return self._write("update", places, values)

    def contents(self) -> "Contents":
        """Return what the cells hold at this point of the program."""
        graph = self.base.graph
        return Contents(self, Value(graph, "contents", (), INDEX, graph.scope, self.writes))

    def _write(self, op: str, places: Sequence[Value | int], values: Sequence[Value]) -> Value:
        graph = self.base.graph
        operands = [self.base]
        for place, value in zip(places, values, strict=True):
            operands += graph.index(place + self.first), value.astype(_widest(value.dtype))
        self.writes.append(graph.in_order(op, operands))
        return self.writes[-1]


@dataclasses.dataclass(frozen=True)
class Contents:
    """The cells at one `moment`.

    Each read depends on that, and so stays after the earlier writes.
    """

    cells: Cells
    moment: Value

    def read(self, place: Value | int, dtype: np.dtype) -> Value:
        graph = self.moment.graph
        operands = self.cells.base, graph.index(place + self.cells.first), self.moment
        return graph.pure("read", operands, _widest(dtype)).astype(dtype)


def _widest(dtype: np.dtype) -> np.dtype:
    return DOUBLE if dtype.kind == "f" else INDEX
