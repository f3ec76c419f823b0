"""Carry a record of small arrays as one vector: each argument of a program costs microseconds."""

import dataclasses
import functools
import itertools
import math
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxfit.core.types import Tree


@dataclasses.dataclass(frozen=True)
class Packing(Generic[Tree]):
    """How a record lies in a vector of float64, which holds counts and float32 exactly."""

    structure: PyTree
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, like: Tree) -> "Packing[Tree]":
        """Lay out records like this one."""
        leaves, structure = jax.tree.flatten(like)
        return cls(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))

    @functools.cached_property
    def places(self) -> list[slice]:
        """Where each array lies."""
        ends = list(itertools.accumulate(math.prod(shape) for shape, _ in self.shapes))
        return list(map(slice, [0, *ends], ends))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.places[-1].stop if self.shapes else 0

    @property
    def like(self) -> Tree:
        """The record's shapes."""
        return self.structure.unflatten([jax.ShapeDtypeStruct(*x) for x in self.shapes])

    def unpack(self, packed: Float[Array, "size"]) -> Tree:
        """Return the record, inside a program."""
        flat = (lax.slice(packed, (x.start,), (x.stop,)) for x in self.places)
        pairs = zip(flat, self.shapes, strict=True)
        leaves = [
            lax.reshape(lax.convert_element_type(x, dtype), shape) for x, (shape, dtype) in pairs
        ]
        return self.structure.unflatten(leaves)

    def unpack_rows(self, packed: Float[np.ndarray, "rows size"]) -> Tree:
        """Return the record of many rows. Its floats are views."""
        rows = len(packed)
        leaves = []
        for place, (shape, dtype) in zip(self.places, self.shapes, strict=True):
            values = packed[:, place]
            if len(shape) != 1:
                values = values.reshape((rows, *shape))
            leaves.append(values if dtype.char == "d" else values.astype(dtype))
        return self.structure.unflatten(leaves)


def pack(record: object) -> Float[Array, "size"]:
    """Pack a record inside a program."""
    leaves = (lax.convert_element_type(leaf, jnp.float64) for leaf in jax.tree.leaves(record))
    return lax.concatenate([lax.reshape(leaf, (leaf.size,)) for leaf in leaves if leaf.size], 0)


def pack_on_host(record: object) -> Float[np.ndarray, "size"]:
    """Pack a record of NumPy's arrays."""
    return np.concatenate([(), *jax.tree.leaves(record)], axis=None, dtype=float)


def packs_exactly(values: np.ndarray) -> bool:
    """Whether float64 holds these values."""
    small = values.dtype.kind in "iu" and np.all(np.abs(values.astype(float)) < 2**53)
    return bool(small or values.dtype.kind in "fb")
