"""Put the records of a batch's parts together, in the caller's order."""

import math
import threading
from typing import Generic

import jax
import numpy as np
from jaxtyping import Int

from jaxfit.io import trees
from jaxfit.io.arrays import Indices, as_slice, spread
from jaxfit.solver.types import Tree


class Gathered(Generic[Tree]):
    """The record of the whole batch, as it is filled in.

    An array that is the same for every series stays one entry, and is broadcast. Threads may add
    parts at once. Each array has a lock of its own, so their copying overlaps.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._size = math.prod(shape)
        self._arrays: list[np.ndarray] = []
        self._first = threading.Lock()
        self._locks: list[threading.Lock] = []

    def add(self, series: Int[np.ndarray, "rows members"], record: Tree) -> int:
        """Take in arrays that begin `(#rows, #members)`, and return the number of series."""
        parts, self._structure = jax.tree.flatten(record)
        if self._size == 1:
            self._arrays = [x[0] for x in parts]
            return 1
        if series.shape[1] == 1:
            places = series[:, 0]
            parts = [x[:, 0] for x in parts]
        else:
            places = series[there := series >= 0]
            parts = [spread(x, series.shape + x.shape[2:])[there] for x in parts]
        with self._first:
            self._locks = self._locks or [threading.Lock() for _ in parts]
            self._arrays = self._arrays or list(map(self._room_for, parts))
        where = as_slice(places)
        for i, (lock, part) in enumerate(zip(self._locks, parts, strict=True)):
            with lock:
                self._arrays[i] = self._with_part(self._arrays[i], where, part)
        return len(places)

    def _with_part(self, whole: np.ndarray, where: slice | Indices, part: np.ndarray) -> np.ndarray:
        if len(whole) == 1:
            if part.shape == whole.shape and part.tobytes() == whole.tobytes():
                return whole
            whole = whole.repeat(self._size, axis=0)
        return trees.put(whole, where, part)

    def whole(self) -> Tree:
        """Return the record, with the batch shape in front."""
        if not self._shape:
            return jax.tree.unflatten(self._structure, [x[0, ...] for x in self._arrays])
        full = (spread(x, (self._size, *x.shape[1:])) for x in self._arrays)
        return jax.tree.unflatten(
            self._structure, [x.reshape(self._shape + x.shape[1:]) for x in full]
        )

    def _room_for(self, part: np.ndarray) -> np.ndarray:
        if len(part) == 1:
            return part.copy()
        # Copying is quickest in the part's own order.
        along_rows = part.strides[0] == part.itemsize
        return np.empty((self._size, *part.shape[1:]), part.dtype, "F" if along_rows else "C")
