"""Call a kernel on rows of the host's arrays."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxfit.compilers.fused.driver import Argument, Sizes
from jaxfit.compilers.records import RecordLayout

RowType: TypeAlias = tuple[tuple[int, ...] | None, np.dtype, bool]
"""The shape and type of one row of an argument, and whether all its rows are equal.

With no shape it is a vector of any length, whose last entry repeats, and which the function may
only read a few entries at a time.
"""


class Target(NamedTuple):
    """What a kernel is written for."""

    platform: str
    """The platform, as JAX names it."""
    lanes: int
    most_scratch: int
    """The cells that a row may need for its long arrays."""


class Signature(NamedTuple):
    """Everything that selects a kernel. The kernel calls `function(common, *rows)` for each row."""

    function: Callable[..., Any]
    common: RecordLayout
    rows: tuple[RowType, ...]
    has_stages: bool
    """Whether the function returns `Stages`, and not its result at once."""


class Interface(NamedTuple):
    """The sizes and layouts that a caller of a kernel needs."""

    lanes: int
    sizes: Sizes
    result: RecordLayout
    note: RecordLayout


class ByRow(NamedTuple):
    """An argument with a row for each row of the call, or with one row that all share."""

    values: Shaped[np.ndarray, "#rows *shape"]
    is_shared: bool = False


class Memory(abc.ABC):
    """The memory that one call's kernel sees, and the way to run it there."""

    @abc.abstractmethod
    def given(self, array: np.ndarray) -> tuple[int, tuple[int, ...]]:
        """Let the kernel read an array. Return its address and its strides."""

    @abc.abstractmethod
    def receiving(self, array: np.ndarray, *, is_zero: bool = False) -> int:
        """Return an address where the kernel can write, and from which `fetch` fills this array."""

    @abc.abstractmethod
    def fetch(self, array: np.ndarray) -> np.ndarray:
        """Return an array that the kernel has written."""

    @abc.abstractmethod
    def run(self, table: Int[np.ndarray, "arguments"]) -> None:
        """Run the kernel, and wait for it."""


class Kernel(NamedTuple):
    """A kernel that has been loaded. Its code is released with this record."""

    interface: Interface
    new_memory: Callable[[], Memory]


class Call:
    """One run of a kernel on `count` rows. A row that is not done pauses after `most_turns`."""

    def __init__(
        self,
        kernel: Kernel,
        common: Float[np.ndarray, "size"],
        rows: Sequence[ByRow],
        count: int,
        *,
        most_turns: int = 1,
        resumed: Int[np.ndarray, "rows size"] | None = None,
        keeps_notes: bool = False,
    ) -> None:
        interface = kernel.interface
        sizes = interface.sizes
        memory = self._memory = kernel.new_memory()
        self._paused = np.empty((count, sizes.state), np.int64)
        results = np.empty((sizes.result, count))
        notes = np.zeros((most_turns * count * keeps_notes, sizes.note))
        table = [0] * Argument.ARRAYS
        table[Argument.ROWS] = count
        table[Argument.MOST_TURNS] = most_turns
        table[Argument.COMMON] = memory.given(common)[0]
        table[Argument.RESULTS] = memory.receiving(results)
        table[Argument.PAUSED] = memory.receiving(self._paused)
        if resumed is not None:
            table[Argument.RESUMED] = memory.given(np.ascontiguousarray(resumed))[0]
        if keeps_notes:
            table[Argument.NOTES] = memory.receiving(notes, is_zero=True)
        for values, is_shared in rows:
            values = values[:1] if is_shared else values
            flat = values.reshape(len(values), math.prod(values.shape[1:]))
            address, strides = memory.given(flat if flat.flags.aligned else flat.copy())
            table += address, *strides, flat.shape[1]
        memory.run(np.array(table, np.int64))
        self.result = interface.result.records(memory.fetch(results).T)
        """A record of arrays that begin with the rows."""
        self.notes: Any = interface.note.records(memory.fetch(notes)) if keeps_notes else None
        """A record of arrays with an entry for each turn and, within it, each row; or zeros."""

    def states(self) -> Int[np.ndarray, "rows size"]:
        """Return each row's state. Only the state of a row that has paused means anything."""
        return self._memory.fetch(self._paused)
