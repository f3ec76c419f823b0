"""Apply a function of one row to many rows, by whichever compiler suits it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfit.batch import choice
from jaxfit.batch.cache import programs
from jaxfit.compilers.fused.launch import ByRow, Call, Signature
from jaxfit.compilers.records import RecordLayout, as_vector
from jaxfit.compilers.xla.pool import in_blocks
from jaxfit.io.trees import join, pick
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Blocks:
    """A `function(shared, row)`. XLA takes `capacity` rows in a call, and `size` rows at a time."""

    function: Callable
    size: int
    capacity: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _OfArrays:
    """A function, and the structure by which a kernel's arrays make up its record of one row."""

    function: Callable
    structure: Any


def map_rows(
    blocks: Blocks, shared: object, rows: object, obstacle: str | None = None
) -> list[np.ndarray]:
    """Run a module-level function on any number of rows, and return the arrays of its result.

    An `obstacle` is a reason, known beforehand, to leave the function to XLA.
    """
    if choice.may_fuse(obstacle):
        arrays, structure = jax.tree.flatten(rows)
        common = _OfArrays(blocks.function, structure), shared
        types = tuple([(x.shape[1:], x.dtype, False) for x in arrays])
        if kernel := choice.kernel_for(
            Signature(_of_arrays, RecordLayout.of(common), types, False)
        ):
            return Call(kernel, as_vector(common), list(map(ByRow, arrays)), len(arrays[0])).result
    return map_rows_by_xla(blocks, shared, rows)


def map_rows_by_xla(blocks: Blocks, shared: object, rows: object) -> list[np.ndarray]:
    """Like `map_rows`, for a function of long products or transforms that no kernel could match."""
    total = len(jax.tree.leaves(rows)[0])
    parts = []
    for first in range(0, total, blocks.capacity):
        count = min(blocks.capacity, total - first)
        some = pick(rows, slice(first, first + count))
        full = jax.tree.map(lambda x: _pad(x, blocks.capacity), some)
        results = programs.call(_over_rows, blocks, shared, full, np.int32(count))
        parts.append([np.asarray(x)[:count] for x in results])
    return join(parts)


def _of_arrays(common: tuple[_OfArrays, object], *arrays: jax.Array) -> list[jax.Array]:
    own, shared = common
    return jax.tree.leaves(own.function(shared, own.structure.unflatten(arrays)))


def _over_rows(blocks: Blocks, shared: object, rows: object, count: Count) -> list[jax.Array]:
    def of_row(row: Count) -> object:
        return blocks.function(shared, jax.tree.map(lambda x: entry(x, row), rows))

    return jax.tree.leaves(in_blocks(of_row, count, blocks.capacity, blocks.size))


def _pad(rows: np.ndarray, capacity: int) -> np.ndarray:
    if len(rows) == capacity:
        return rows
    padded = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded
