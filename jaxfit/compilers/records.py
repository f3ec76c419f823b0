"""Carry a record of small arrays as one vector: each argument of a program costs microseconds."""

import dataclasses
import functools
import itertools
import math
from typing import Generic

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfit.solver.types import Tree


@dataclasses.dataclass(frozen=True)
class RecordLayout(Generic[Tree]):
    """How a record lies in a vector of floats."""

    structure: PyTree
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, like: Tree) -> "RecordLayout[Tree]":
        """Lay out records like this one."""
        leaves, structure = jax.tree.flatten(like)
        return cls(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))

    @functools.cached_property
    def places(self) -> list[slice]:
        """The slice of the vector that holds each array."""
        ends = list(itertools.accumulate(math.prod(shape) for shape, _ in self.shapes))
        return list(map(slice, [0, *ends], ends))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.places[-1].stop if self.shapes else 0

    @property
    def example(self) -> Tree:
        """A record of shapes and types, to trace a function with."""
        return self.structure.unflatten([jax.ShapeDtypeStruct(*x) for x in self.shapes])

    def records(self, vectors: Float[np.ndarray, "rows size"]) -> Tree:
        """Return the record of many rows. Its float arrays are views of the vectors."""
        rows = len(vectors)
        leaves = []
        for place, (shape, dtype) in zip(self.places, self.shapes, strict=True):
            values = vectors[:, place]
            if len(shape) != 1:
                values = values.reshape((rows, *shape))
            leaves.append(values if dtype.char == "d" else values.astype(dtype))
        return self.structure.unflatten(leaves)


def as_vector(record: object) -> Float[np.ndarray, "size"]:
    """Lay out a record of NumPy's arrays as one vector."""
    return np.concatenate([(), *jax.tree.leaves(record)], axis=None, dtype=float)


def fits_in_floats(values: np.ndarray) -> bool:
    """Whether float64 holds these values exactly."""
    small = values.dtype.kind in "iu" and np.all(np.abs(values.astype(float)) < 2**53)
    return bool(small or values.dtype.kind in "fb")
