"""Apply a function of one row to many rows, a block at a time."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxfit.batch.cache import programs
from jaxfit.io.trees import join, pick
from jaxfit.solver.pool import in_blocks
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Blocks:
    """A call takes `capacity` rows, and vmaps `kernel(shared, row)` over `size` at a time."""

    kernel: Callable
    size: int
    capacity: int


def map_rows(blocks: Blocks, shared: object, rows: object) -> list[np.ndarray]:
    """Run a module-level kernel on any number of rows, and return the arrays of its result."""
    total = len(jax.tree.leaves(rows)[0])
    parts = []
    for first in range(0, total, blocks.capacity):
        count = min(blocks.capacity, total - first)
        some = pick(rows, slice(first, first + count))
        full = jax.tree.map(lambda x: _pad(x, blocks.capacity), some)
        results = programs.call(_over_rows, blocks, shared, full, np.int32(count))
        parts.append([np.asarray(x)[:count] for x in results])
    return join(parts)


def _over_rows(blocks: Blocks, shared: object, rows: object, count: Count) -> list[jax.Array]:
    def of_row(row: Count) -> object:
        return blocks.kernel(shared, jax.tree.map(lambda x: entry(x, row), rows))

    return jax.tree.leaves(in_blocks(of_row, count, blocks.capacity, blocks.size))


def _pad(rows: np.ndarray, capacity: int) -> np.ndarray:
    if len(rows) == capacity:
        return rows
    padded = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded
