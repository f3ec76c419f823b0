"""Put the records of a batch's parts together, in the caller's order."""

import math
from typing import Generic

import jax
import numpy as np
from jaxtyping import Int

from jaxfit.io import trees
from jaxfit.io.arrays import as_slice, spread
from jaxfit.solver.types import Tree


class Gathered(Generic[Tree]):
    """An array that is the same for every series stays one entry, broadcast."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._size = math.prod(shape)
        self._arrays: list[np.ndarray] = []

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
        self._arrays = self._arrays or list(map(self._room_for, parts))
        where = as_slice(places)
        for i, (whole, part) in enumerate(zip(self._arrays, parts, strict=True)):
            if len(whole) == 1:
                if part.shape == whole.shape and part.tobytes() == whole.tobytes():
                    continue
                whole = whole.repeat(self._size, axis=0)
            self._arrays[i] = trees.put(whole, where, part)
        return len(places)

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
