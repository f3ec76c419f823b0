"""Apply a function of one row to many rows, a block at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfit.engine.cache import programs
from jaxfit.inputs.trees import join, pick

Row = TypeVar("Row")
Report = TypeVar("Report")

BLOCK_AXIS = "block"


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
        full = jax.tree.map(lambda x: _pad(x, blocks.capacity, blocks.size), some)
        results = programs.call(over_rows, blocks, shared, full, np.int32(count))
        parts.append(pick(results, slice(count)))
    return join(parts)


def over_rows(blocks: Blocks, shared: object, rows: Row, count: jax.Array) -> object:
    """Run the kernel on the first `count` rows. That is data, so one program serves any batch."""
    # Under jit the kernel is traced once, though its shapes are asked for first.
    run = jax.jit(jax.vmap(blocks.kernel, (None, 0), axis_name=BLOCK_AXIS))
    size = blocks.size
    if size == blocks.capacity:
        return run(shared, rows)

    def block(first: jax.Array | int) -> Row:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), rows)

    def run_block(i: jax.Array, results: Report) -> Report:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * size, axis=0)
        return jax.tree.map(put, results, run(shared, block(i * size)))

    shapes = run.eval_shape(shared, block(0))
    empty = jax.tree.map(lambda x: jnp.zeros((blocks.capacity, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), -(-count // size), run_block, empty)


def _pad(rows: np.ndarray, capacity: int, size: int) -> np.ndarray:
    """Fill the last block up with the last row, so that a model only ever sees real points."""
    if len(rows) == capacity:
        return rows
    padded = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    padded[len(rows) : -(-len(rows) // size) * size] = rows[-1]
    return padded
