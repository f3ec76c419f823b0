"""The primitives that combine the entries along some axes, in the order that they lie."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.core import ShapedArray

from jaxfit.compilers.fused import arrays
from jaxfit.compilers.fused.arrays import Array, Index, Looped, Shape, at
from jaxfit.compilers.fused.elementwise import RULES as ELEMENTWISE
from jaxfit.compilers.fused.graph import BOOL, Graph, Value, where
from jaxfit.compilers.fused.memory import Cells

Combine: TypeAlias = Callable[[Sequence[Value], Sequence[Value]], Sequence[Value]]
"""Returns new totals, given the old totals and one term for each."""

# A loop keeps up to this many totals, which stay in registers and need not wait on each other.
_TOTALS_AT_ONCE = 12


def contract(
    graph: Graph,
    shape: Shape,
    over: Shape,
    terms: Callable[[Index, Index], Sequence[Value]],
    combine: Combine,
    identity: Sequence[Value],
    *,
    looped: bool,
) -> list[Array]:
    """For each index of `shape`, combine `terms(index, inner)` for each index `inner` of `over`."""
    count = len(identity)
    if not looped:
        inner = list(np.ndindex(over))
        totals = [
            functools.reduce(combine, [terms(index, k) for k in inner] or [identity])
            for index in np.ndindex(shape)
        ]
        return [arrays.of_values([x[k] for x in totals], shape) for k in range(count)]

    # The shortest axes are written out, and the others are loops.
    written = [1] * len(shape)
    for axis in np.argsort(shape, kind="stable"):
        if math.prod(written) * shape[axis] <= _TOTALS_AT_ONCE:
            written[axis] = shape[axis]
    outer = tuple(n // k for n, k in zip(shape, written, strict=True))

    def block(corner: Index) -> tuple[list[Index], list[Value]]:
        indices = [tuple(map(_add, corner, k)) for k in np.ndindex(*written)]

        def advance(inner: Index, totals: list[Value]) -> list[Value]:
            each = (totals[k * count : (k + 1) * count] for k in range(len(indices)))
            pairs = zip(each, indices, strict=True)
            return [x for own, index in pairs for x in combine(own, terms(index, inner))]

        return indices, arrays.fold(graph, over, advance, [*identity] * len(indices))

    if math.prod(outer) == 1:
        _, found = block((0,) * len(shape))
        return [arrays.of_values(found[k::count], shape) for k in range(count)]
    results = [Cells.in_scratch(graph, math.prod(shape)) for _ in identity]

    def write(corner: Index) -> None:
        indices, found = block(corner)
        for k, cells in enumerate(results):
            cells.write([arrays.ravel(index, shape) for index in indices], found[k::count])

    arrays.for_each(graph, outer, write)
    return [arrays.held_in(x, shape, like.dtype) for x, like in zip(results, identity, strict=True)]


def reduce(
    graph: Graph, xs: Sequence[Array], axes: Sequence[int], combine: Combine, identity: list[Value]
) -> list[Array]:
    """Reduce several arrays of one shape together."""
    looped = any(isinstance(x, Looped) for x in xs)
    xs = [arrays.for_loops(graph, x) if looped else x for x in xs]
    sizes = xs[0].shape
    kept = [axis for axis in range(len(sizes)) if axis not in axes]
    source = _arrangement([*kept, *axes])

    def terms(index: Index, inner: Index) -> list[Value]:
        whole = source(index + inner)
        return [at(x, whole) for x in xs]

    shape, over = (tuple(sizes[axis] for axis in some) for some in (kept, axes))
    return contract(graph, shape, over, terms, combine, identity, looped=looped)


def _arrangement(axes: Sequence[int]) -> Callable[[Index], Index]:
    """Return a function that puts the places along these axes in the order of the axes."""
    order = np.argsort(axes).tolist()
    return lambda places: tuple([places[k] for k in order])


def _add(a: Any, b: Any) -> Any:
    return a + b


def _extreme(dtype: np.dtype, *, highest: bool) -> Any:
    if dtype.kind == "f":
        return np.inf if highest else -np.inf
    if dtype == BOOL:
        return highest
    return np.iinfo(dtype).max if highest else np.iinfo(dtype).min


def _reduction(op: str, identity: Callable[[np.dtype], Any]) -> Callable[..., Array]:
    combine = ELEMENTWISE[op]

    def rule(graph: Graph, out: ShapedArray, x: Array, axes: Sequence[int], **_: Any) -> Array:
        none = graph.constant(identity(out.dtype), out.dtype)
        return reduce(graph, [x], axes, lambda a, b: [combine(a[0], b[0])], [none])[0]

    return rule


def _place_of_extreme(
    graph: Graph, out: ShapedArray, x: Array, axes: Sequence[int], *, highest: bool, **_: Any
) -> Array:
    """Serve `argmax` and `argmin`. As in XLA the first NaN wins, and else the first of equals."""

    def better(best: Sequence[Value], other: Sequence[Value]) -> list[Value]:
        wins = other[0] > best[0] if highest else other[0] < best[0]
        wins |= other[0].differs(other[0]) & best[0].equals(best[0])
        return [where(wins, new, old) for new, old in zip(other, best, strict=True)]

    looped = isinstance(x, Looped)
    places = arrays.of_entries(
        x.shape, lambda index: graph.index(index[axes[0]]).astype(out.dtype), looped=looped
    )
    dtype = at(x, (0,) * x.ndim).dtype
    worst = [
        graph.constant(_extreme(dtype, highest=not highest), dtype),
        graph.constant(0, out.dtype),
    ]
    return reduce(graph, [x, places], axes, better, worst)[1]


def _dot_general(
    graph: Graph, out: ShapedArray, x: Array, y: Array, dimension_numbers: Any, **_: Any
) -> Array:
    """Serve `dot_general`, always at full precision."""
    (inner_x, inner_y), (batch_x, batch_y) = dimension_numbers
    looped = x.size * y.size > 0 and (isinstance(x, Looped) or isinstance(y, Looped))
    if looped:
        x, y = arrays.in_memory(graph, x), arrays.in_memory(graph, y)
    free_x = [axis for axis in range(x.ndim) if axis not in (*inner_x, *batch_x)]
    free_y = [axis for axis in range(y.ndim) if axis not in (*inner_y, *batch_y)]
    of_x = _arrangement([*batch_x, *free_x, *inner_x])
    of_y = _arrangement([*batch_y, *free_y, *inner_y])
    common, own = len(batch_x), len(batch_x) + len(free_x)
    times, plus = ("and", "or") if out.dtype == BOOL else ("mul", "add")

    def terms(index: Index, inner: Index) -> list[Value]:
        left = at(x, of_x(index[:own] + inner)).astype(out.dtype)
        return [
            left.apply(times, at(y, of_y(index[:common] + index[own:] + inner)).astype(out.dtype))
        ]

    over = tuple(x.shape[axis] for axis in inner_x)
    zero = graph.constant(0, out.dtype)
    return contract(
        graph, out.shape, over, terms, lambda a, b: [a[0].apply(plus, b[0])], [zero], looped=looped
    )[0]


RULES: dict[str, Callable[..., Array]] = {
    "argmax": functools.partial(_place_of_extreme, highest=True),
    "argmin": functools.partial(_place_of_extreme, highest=False),
    "dot_general": _dot_general,
    "reduce_and": _reduction("and", lambda dtype: ~dtype.type(0)),
    "reduce_max": _reduction("max", functools.partial(_extreme, highest=False)),
    "reduce_min": _reduction("min", functools.partial(_extreme, highest=True)),
    "reduce_or": _reduction("or", lambda dtype: 0),
    "reduce_prod": _reduction("mul", lambda dtype: 1),
    "reduce_sum": _reduction("add", lambda dtype: 0),
}
"""The rule of each primitive, with the same arguments as in `indexing.RULES`."""
