"""The primitives that only move entries. Each rule says where an entry of the result comes from."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxfit.compilers.fused import arrays
from jaxfit.compilers.fused.arrays import Array, Index, Looped, Place, Shape, at, scalar
from jaxfit.compilers.fused.elementwise import RULES as ELEMENTWISE
from jaxfit.compilers.fused.graph import BOOL, INDEX, Graph, NotFusableError, Value, where
from jaxfit.compilers.fused.memory import Cells

_Mode = lax.GatherScatterMode


def _view(x: Array, shape: Shape, source: Callable[[Index], Sequence[Place]]) -> Array:
    """Return the array whose entry at an index is that of x at `source(index)`."""
    is_looped = isinstance(x, Looped)
    view = arrays.of_entries(shape, lambda k: at(x, tuple(source(k))), looped=is_looped)
    if isinstance(view, Looped) and isinstance(x, Looped):
        view.is_in_memory = x.is_in_memory
    return view


def _alike(graph: Graph, out: ShapedArray, *xs: Array) -> tuple[bool, list[Array]]:
    """Return whether a result is to be `Looped`, and the operands in the form that suits it."""
    looped = out.size > arrays.FEW_ENTRIES and any(isinstance(x, Looped) for x in xs)
    return looped, [arrays.for_loops(graph, x) if looped else x for x in xs]


def _clamped(place: Value, last: Place) -> Place:
    if place.dtype == np.uint64:
        place = place.apply("min", np.iinfo(INDEX).max)
    place = place.astype(INDEX).apply("max", 0).apply("min", last)
    return int(place.detail) if place.is_constant else place


def _all(graph: Graph, tests: Sequence[Value]) -> Value:
    return functools.reduce(Value.__and__, tests, graph.constant(True, BOOL))


def reshaped(graph: Graph, x: Array, shape: Shape) -> Array:
    if isinstance(x, np.ndarray):
        return x.reshape(shape)
    old, new = ([axis for axis, n in enumerate(sizes) if n > 1] for sizes in (x.shape, shape))
    if x.flat is None and [x.shape[k] for k in old] == [shape[k] for k in new]:
        axes = dict(zip(old, new, strict=True))
        return _view(x, shape, lambda k: [k[axes[j]] if j in axes else 0 for j in range(x.ndim)])
    if x.flat is None and len(old) == 1:
        return _view(x, shape, lambda k: [arrays.ravel(k, shape) if n > 1 else 0 for n in x.shape])
    flat = x.flat or arrays.copied(graph, x).flat
    assert flat is not None
    return Looped.in_order(shape, flat)


def _transposed(x: Array, axes: Sequence[int]) -> Array:
    if isinstance(x, np.ndarray):
        return x.transpose(axes)
    back = np.argsort(axes)
    return _view(x, tuple(x.shape[k] for k in axes), lambda index: [index[k] for k in back])


def sliced(x: Array, starts: Sequence[Place], shape: Shape, steps: Sequence[int] = ()) -> Array:
    """Return a window that lies within the array."""
    steps = steps or (1,) * len(shape)
    axes = list(zip(starts, shape, steps, strict=True))
    if isinstance(x, np.ndarray) and not any(isinstance(k, Value) for k in starts):
        window: Any = *(slice(k, k + n * step, step) for k, n, step in axes), ...
        return x[window]
    return _view(
        x, shape, lambda index: [k + step * j for (k, _, step), j in zip(axes, index, strict=True)]
    )


def _reshape(
    graph: Graph, out: ShapedArray, x: Array, dimensions: Sequence[int] | None, **_: Any
) -> Array:
    return reshaped(graph, _transposed(x, dimensions) if dimensions else x, out.shape)


def _broadcast(
    graph: Graph, out: ShapedArray, x: Array, broadcast_dimensions: Sequence[int], **_: Any
) -> Array:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    added = tuple(n for axis, n in enumerate(out.shape) if sizes.get(axis) != n)
    if isinstance(x, np.ndarray) and not (out.size and arrays.is_long(added)):
        aligned = x.reshape([sizes.get(axis, 1) for axis in range(out.ndim)])
        return aligned if aligned.size == out.size else np.broadcast_to(aligned, out.shape)
    if out.size > x.size:  # Without this, each entry would be computed once for each of its copies.
        x = arrays.in_memory(graph, x)
    return _view(x, out.shape, lambda k: [k[axis] if n > 1 else 0 for axis, n in sizes.items()])


def _rev(graph: Graph, out: ShapedArray, x: Array, dimensions: Sequence[int]) -> Array:
    def source(index: Index) -> list[Place]:
        return [x.shape[j] - 1 - k if j in dimensions else k for j, k in enumerate(index)]

    return _view(x, out.shape, source)


def _split(
    graph: Graph, outs: list[ShapedArray], x: Array, sizes: Sequence[int], axis: int
) -> list:
    firsts = itertools.accumulate(map(int, sizes), initial=0)
    return [
        sliced(x, [first * (k == axis) for k in range(x.ndim)], out.shape)
        for first, out in zip(firsts, outs, strict=False)
    ]


def row_of(graph: Graph, x: Array, place: Place, axis: int = 0) -> Array:
    """Return `x.take(place, axis)`."""
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    window = sliced(x, [place if k == axis else 0 for k in range(x.ndim)], (*before, 1, *after))
    return reshaped(graph, window, before + after)


def _concatenate(graph: Graph, out: ShapedArray, *xs: Array, dimension: int) -> Array:
    looped, pieces = _alike(graph, out, *(x for x in xs if x.size))
    if not looped:
        return np.concatenate(list(map(arrays.unrolled, xs)), dimension)
    cells = Cells.in_scratch(graph, out.size)
    firsts = list(itertools.accumulate((x.shape[dimension] for x in pieces), initial=0))

    # Pieces of one shape are written by one loop, in which they share what they have in common.
    def write(shape: Shape, index: Index) -> None:
        places, values = [], []
        for first, piece in zip(firsts, pieces, strict=False):
            if piece.shape == shape:
                moved = tuple(k + first * (axis == dimension) for axis, k in enumerate(index))
                places.append(arrays.ravel(moved, out.shape))
                values.append(at(piece, index))
        cells.write(places, values)

    for shape in dict.fromkeys(x.shape for x in pieces):
        arrays.for_each(graph, shape, functools.partial(write, shape))
    return arrays.held_in(cells, out.shape, out.dtype)


def stack(graph: Graph, out: ShapedArray, *xs: Array, axis: int) -> Array:
    shape = *out.shape[:axis], 1, *out.shape[axis + 1 :]
    return _concatenate(graph, out, *(reshaped(graph, x, shape) for x in xs), dimension=axis)


def _tile(graph: Graph, out: ShapedArray, x: Array, reps: Sequence[int]) -> Array:
    interleaved = out.update(shape=tuple(itertools.chain(*zip(reps, x.shape, strict=True))))
    return reshaped(graph, _broadcast(graph, interleaved, x, range(1, 2 * x.ndim, 2)), out.shape)


def _pad(
    graph: Graph, out: ShapedArray, x: Array, filler: Array, padding_config: Sequence[Shape]
) -> Array:
    def entry(index: Index) -> Value:
        source, tests = [], []
        for place, size, (low, _, gap) in zip(index, x.shape, padding_config, strict=True):
            moved = graph.index(place - low)
            if isinstance(place, int):
                quotient = graph.index((place - low) // (gap + 1))
            else:
                quotient = moved / (gap + 1)
            source.append(_clamped(quotient, size - 1))
            tests.append(moved.equals(source[-1] * (gap + 1)))
        return where(_all(graph, tests), at(x, tuple(source)), scalar(filler))

    looped = isinstance(x, Looped)
    return arrays.of_entries(
        out.shape, entry if x.size else lambda _: scalar(filler), looped=looped
    )


def _iota(graph: Graph, out: ShapedArray, dimension: int, **_: Any) -> Array:
    return arrays.of_entries(
        out.shape,
        lambda index: graph.index(index[dimension]).astype(out.dtype),
        looped=arrays.is_long(out.shape),
    )


def _dynamic_slice(graph: Graph, out: ShapedArray, x: Array, *starts: Array, **_: Any) -> Array:
    room = np.subtract(x.shape, out.shape).tolist()
    return sliced(x, [_clamped(scalar(k), n) for k, n in zip(starts, room, strict=True)], out.shape)


def _dynamic_update_slice(
    graph: Graph, out: ShapedArray, x: Array, update: Array, *starts: Array
) -> Array:
    if not update.size:
        return x
    looped, (x, update) = _alike(graph, out, x, update)
    room = np.subtract(x.shape, update.shape).tolist()
    corner = [_clamped(scalar(k), n) if n else 0 for k, n in zip(starts, room, strict=True)]

    if not looped and all(isinstance(k, int) for k in corner):
        updated = arrays.unrolled(x).copy()
        window: Any = sliced(updated, corner, update.shape)
        window[...] = arrays.unrolled(update)
        return updated

    def entry(index: Index) -> Value:
        moved = [graph.index(k - first) for k, first in zip(index, corner, strict=True)]
        source = [
            _clamped(k, n - 1) if n > 1 else 0 for k, n in zip(moved, update.shape, strict=True)
        ]
        inside = _all(graph, list(map(Value.equals, moved, source)))
        return where(inside, at(update, tuple(source)), at(x, index))

    return arrays.of_entries(out.shape, entry, looped=looped)


class _Windows:
    """Where `gather` reads, or `scatter` writes, for each index of the entries that are moved."""

    def __init__(
        self, graph: Graph, operand: Shape, indices: Array, sizes: Shape, layout: Any
    ) -> None:
        self._graph, self._operand, self._indices, self._sizes = graph, operand, indices, sizes
        self._window_axes, collapsed, self._indexed, self._batched, self._batch_axes = layout
        self._kept = [k for k in range(len(operand)) if k not in (*collapsed, *self._batched)]

    def locate(self, index: Index) -> tuple[Index, Value]:
        """Return the operand's index, and whether the window was in range without being moved."""
        batch = tuple(k for axis, k in enumerate(index) if axis not in self._window_axes)
        places: list[Place] = [0] * len(self._operand)
        tests = []
        for k, axis in enumerate(self._indexed):
            start = at(self._indices, (*batch, k))
            places[axis] = _clamped(start, self._operand[axis] - self._sizes[axis])
            tests.append(start.astype(INDEX).equals(places[axis]))
        for axis, k in zip(self._batched, self._batch_axes, strict=True):
            places[axis] = batch[k]
        for axis, k in zip(self._kept, self._window_axes, strict=True):
            places[axis] += index[k]
        return tuple(places), _all(self._graph, tests)


def _gather(
    graph: Graph,
    out: ShapedArray,
    x: Array,
    indices: Array,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: _Mode,
    fill_value: Any,
    **_: Any,
) -> Array:
    looped, (x, indices) = _alike(graph, out, x, indices)
    if isinstance(x, Looped):
        x = arrays.in_memory(graph, x)
    windows = _Windows(graph, x.shape, indices, slice_sizes, dimension_numbers)

    def entry(index: Index) -> Value:
        source, in_range = windows.locate(index)
        value = at(x, source)
        return where(in_range, value, fill_value) if mode == _Mode.FILL_OR_DROP else value

    return arrays.of_entries(out.shape, entry, looped=looped)


def _scatter(
    combine: Callable[[Value, Value], Value],
    graph: Graph,
    out: ShapedArray,
    x: Array,
    indices: Array,
    updates: Array,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: _Mode,
    update_jaxpr: Any,
    **_: Any,
) -> Array:
    if combine is _replace and update_jaxpr is not None:
        raise NotFusableError("it scatters by a function of its own")
    window_axes, inserted, _indexed, batched, _batch_axes = dimension_numbers
    window = iter(updates.shape[axis] for axis in window_axes)
    sizes = tuple(1 if axis in (*inserted, *batched) else next(window) for axis in range(x.ndim))
    windows = _Windows(graph, x.shape, indices, sizes, dimension_numbers)
    result = arrays.unrolled(x).copy()
    for index in np.ndindex(updates.shape):
        target, in_range = windows.locate(index)
        choices = [
            [k] if isinstance(k, int) else range(n) for k, n in zip(target, x.shape, strict=True)
        ]
        for place in itertools.product(*choices):
            tests = [graph.index(k).equals(j) for k, j in zip(target, place, strict=True)]
            here = _all(graph, tests if mode == _Mode.CLIP else [*tests, in_range])
            result[place] = where(here, combine(result[place], at(updates, index)), result[place])
    return result


def _replace(old: Value, new: Value) -> Value:
    return new


def _zeros(graph: Graph, out: ShapedArray, **_: Any) -> Array:
    return _broadcast(graph, out, arrays.of_constants(graph, np.zeros((), out.dtype)), ())


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "empty": _zeros,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _rev,
    "scatter": functools.partial(_scatter, _replace),
    **{
        f"scatter-{x}": functools.partial(_scatter, ELEMENTWISE[x])
        for x in ("add", "mul", "min", "max")
    },
    "slice": lambda graph, out, x, start_indices, strides, **_: sliced(
        x, start_indices, out.shape, strides or ()
    ),
    "split": _split,
    "squeeze": lambda graph, out, x, **_: reshaped(graph, x, out.shape),
    "stack": stack,
    "tile": _tile,
    "transpose": lambda graph, out, x, permutation: _transposed(x, permutation),
    "unstack": lambda graph, outs, x, axis: [row_of(graph, x, k, axis) for k in range(len(outs))],
}
"""The rule of each primitive.

It takes the graph, the result's type, the operands and the parameters.
"""
