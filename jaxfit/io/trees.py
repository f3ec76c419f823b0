"""Pick, join and fill the rows of every array in a record."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxfit.io.arrays import Indices, as_slice, is_repeated
from jaxfit.solver.types import Tree


def pick(tree: Tree, rows: slice | np.ndarray) -> Tree:
    """Take some rows. One that is shared by broadcasting stays so."""

    if isinstance(rows, slice) or rows.ndim != 1:
        return jax.tree.map(lambda leaf: leaf[rows], tree)
    places = np.flatnonzero(rows) if rows.dtype == bool else rows
    count = len(places)

    def some(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) < 2 or not is_repeated(leaf):
            return leaf[places]
        return np.broadcast_to(leaf[0], (count, *leaf.shape[1:]))

    return jax.tree.map(some, tree)


def join(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Put the rows of several records together."""
    return jax.tree.map(lambda *xs: np.concatenate(xs, axis) if xs[1:] else xs[0], *trees)


def blank(like: Tree, size: int) -> Tree:
    """Return `size` rows of zeros."""
    return jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape[1:]), leaf.dtype), like)


def store(whole: Tree, rows: Indices, part: Tree) -> Tree:
    """Write `part` into these rows of `whole`."""
    where = as_slice(rows)
    return jax.tree.map(lambda target, values: put(target, where, values), whole, part)


def assign(whole: Tree, chosen: np.ndarray, source: Tree) -> None:
    """Copy the `chosen` entries from a record of the same shape."""
    for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(source), strict=True):
        target[chosen] = values[chosen]


def put(target: np.ndarray, rows: slice | Indices, values: np.ndarray) -> np.ndarray:
    """Write rows of one array. Where widths differ, as for traces, NaN pads."""
    if target.shape[1:] != values.shape[1:]:
        shape = np.maximum(target.shape[1:], values.shape[1:])
        target = _widen(target, shape)
        values = _widen(values, shape)
    target[rows] = values
    return target


def _widen(values: np.ndarray, shape: np.ndarray) -> np.ndarray:
    missing = [(0, 0)] + [(0, extra) for extra in shape - values.shape[1:]]
    return np.pad(values, missing, constant_values=np.nan) if np.any(missing) else values
