"""The two ways in which a kernel holds an array.

A small array is a NumPy array of scalar values. Reshaping and slicing it cost nothing, and work on
it is written out entry by entry. A long array is `Looped`: a way to compute the entry at an index,
which is called from within the loops of whatever uses it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from jaxfit.compilers.fused import memory
from jaxfit.compilers.fused.elementwise import select
from jaxfit.compilers.fused.graph import Graph, Value
from jaxfit.compilers.fused.memory import Cells

Place: TypeAlias = Value | int
Index: TypeAlias = tuple[Place, ...]
Shape: TypeAlias = tuple[int, ...]

LONG_AXIS = 32
"""An array with an axis this long is `Looped`. No matrix of a narrow model has such an axis."""
FEW_ENTRIES = 16
"""Writing out this many entries takes no more code than a loop does."""


@dataclasses.dataclass(eq=False)
class Looped:
    """An array whose entries are computed where they are used."""

    shape: Shape
    entry: Callable[[Index], Value]
    is_in_memory: bool = False
    """Whether an entry costs only a read, so that it can be used many times for nothing."""
    flat: Callable[[Place], Value] | None = None
    """Gives an entry by its place in C's order, if that needs no division."""
    depth: int = 0
    """How many operations in a row have been put off until an entry is wanted."""
    _known: dict[Index, Value] = dataclasses.field(default_factory=dict)

    @classmethod
    def in_order(cls, shape: Shape, flat: Callable[[Place], Value]) -> "Looped":
        """Return an array that lies in memory."""
        return cls(shape, lambda index: flat(ravel(index, shape)), True, flat)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Index) -> Value:
        value = self._known.get(index)
        if value is None or not value.scope.is_open:
            value = self._known[index] = self.entry(index)
        return value


Array: TypeAlias = np.ndarray | Looped


def is_long(shape: Shape) -> bool:
    return math.prod(shape) > 0 and max(shape, default=0) >= LONG_AXIS


def ravel(index: Index, shape: Shape) -> Place:
    """Return the place of an entry in C's order."""
    place: Place = 0
    for k, size in zip(index, shape, strict=True):
        place = place * size + k
    return place


def of_values(values: Sequence[Value], shape: Shape) -> np.ndarray:
    """Return a small array, given its entries in C's order."""
    return np.fromiter(values, object, len(values)).reshape(shape)


def of_entries(shape: Shape, entry: Callable[[Index], Value], *, looped: bool) -> Array:
    """Return an array that is `looped` if that is asked for and worth while, or a small one."""
    if looped and math.prod(shape) > FEW_ENTRIES:
        return Looped(shape, entry)
    return of_values([entry(index) for index in np.ndindex(shape)], shape)


def of_constants(graph: Graph, numbers: np.ndarray) -> Array:
    if is_long(numbers.shape):
        return _table(graph, numbers)
    return of_values([graph.constant(x, numbers.dtype) for x in numbers.flat], numbers.shape)


def unrolled(array: Array) -> np.ndarray:
    """Write out every entry."""
    if isinstance(array, np.ndarray):
        return array
    return of_values([array[index] for index in np.ndindex(array.shape)], array.shape)


def at(array: Array, index: Index) -> Value:
    """Return the entry at an index that is in range. A small array chooses among its entries."""
    if isinstance(array, Looped):
        return array[index]
    for axis, place in enumerate(index):
        if isinstance(place, Value):
            others = [place.detail] if place.is_constant else range(array.shape[axis])
            cases = [at(array, (*index[:axis], int(k), *index[axis + 1 :])) for k in others]
            return select(place, *cases)
    return cast("Any", array)[index]


def scalar(array: Array) -> Value:
    """Return the one entry of an array that has no axes."""
    return at(array, ())


def for_loops(graph: Graph, array: Array) -> Looped:
    """Return an array that a loop can index."""
    return array if isinstance(array, Looped) else in_memory(graph, array)


def in_memory(graph: Graph, array: Array) -> Looped:
    """Compute every entry now, unless that has been done."""
    if isinstance(array, Looped):
        return array if array.is_in_memory else copied(graph, array)
    # An entry that is only repeated by broadcasting is stored once.
    distinct = array[(*(slice(None if step else 1) for step in array.strides), ...)]
    values = list(distinct.flat)
    if len(set(values)) == 1:
        return Looped.in_order(array.shape, lambda _: values[0])
    if all(x.is_constant for x in values):
        stored = _table(graph, np.array([x.detail for x in values]).reshape(distinct.shape))
    else:
        stored = copied(graph, distinct)
    if stored.shape == array.shape:
        return stored
    sizes = stored.shape
    return Looped(
        array.shape,
        lambda index: stored[tuple(k if n > 1 else 0 for k, n in zip(index, sizes, strict=True))],
        is_in_memory=True,
    )


def copied(graph: Graph, array: Array) -> Looped:
    """Put an array into cells of its own, in C's order."""
    cells = Cells.in_scratch(graph, array.size)
    return held_in(cells, array.shape, store(graph, array, cells.write))


def store(graph: Graph, array: Array, write: Callable[..., object]) -> np.dtype:
    """Call `write(places, values)` until it has had every entry, and return their type."""
    if isinstance(array, np.ndarray):
        write(range(array.size), list(array.flat))
        return array.flat[0].dtype
    written = []

    def store_one(index: Index) -> None:
        written.append(array[index])
        write([ravel(index, array.shape)], written)

    for_each(graph, array.shape, store_one)
    return written[0].dtype


def held_in(cells: Cells, shape: Shape, dtype: np.dtype) -> Looped:
    """Return the array that some cells hold now."""
    contents = cells.contents()
    return Looped.in_order(shape, lambda place: contents.read(place, dtype))


def fold(
    graph: Graph,
    shape: Shape,
    advance: Callable[[Index, list[Value]], Sequence[Value]],
    initial: Sequence[Value],
) -> list[Value]:
    """Replace some values by `advance(index, values)` for each index of a shape, in loops."""

    def within(index: Index, values: list[Value]) -> Sequence[Value]:
        if len(index) == len(shape):
            return advance(index, values)
        if shape[len(index)] == 1:
            return within((*index, 0), values)
        return graph.repeat(shape[len(index)], lambda k, x: within((*index, k), x), values)

    return list(within((), list(initial)))


def for_each(graph: Graph, shape: Shape, work: Callable[[Index], None]) -> None:
    """Do some work for each index of a shape, in nested loops."""
    fold(graph, shape, lambda index, _: work(index) or (), ())  # type: ignore[func-returns-value]


def _table(graph: Graph, numbers: np.ndarray) -> Looped:
    address = memory.table(graph, numbers)
    return Looped.in_order(
        numbers.shape, lambda place: memory.load(address, place * numbers.itemsize, numbers.dtype)
    )
