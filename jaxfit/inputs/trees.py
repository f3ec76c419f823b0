"""Pick, join and fill the rows of every array in a record."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxfit.inputs.arrays import Indices, as_slice

Tree = TypeVar("Tree")


def pick(tree: Tree, rows: slice | np.ndarray) -> Tree:
    """Take some rows, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def join(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Put the rows of several records together."""
    return jax.tree.map(lambda *xs: np.concatenate(xs, axis) if xs[1:] else xs[0], *trees)


def blank(like: Tree, size: int) -> Tree:
    """Return `size` rows of zeros."""
    return jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape[1:]), leaf.dtype), like)


def store(whole: Tree, rows: Indices, part: Tree) -> Tree:
    """Write `part` into these rows of `whole`. Where widths differ, as for traces, NaN pads."""
    where = as_slice(rows)

    def put(target: np.ndarray, values: np.ndarray) -> np.ndarray:
        if target.shape[1:] != values.shape[1:]:
            shape = np.maximum(target.shape[1:], values.shape[1:])
            target, values = _widen(target, shape), _widen(values, shape)
        target[where] = values
        return target

    return jax.tree.map(put, whole, part)


def _widen(values: np.ndarray, shape: np.ndarray) -> np.ndarray:
    missing = [(0, 0)] + [(0, extra) for extra in shape - values.shape[1:]]
    return np.pad(values, missing, constant_values=np.nan) if np.any(missing) else values
