"""Carry a record of small arrays as one vector: each argument of a program costs microseconds."""

import dataclasses
import functools
import itertools
import math
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxfit.solver.types import STATIC, Tree


@dataclasses.dataclass(frozen=True)
class Packing(Generic[Tree]):
    """How a record lies in a vector of JAX's widest floats."""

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

    def unpack(self, packed: Float[Array, "size"]) -> Tree:
        """Return the record, inside a program."""
        flat = (
            lax.split(packed, [math.prod(shape) for shape, _ in self.shapes]) if self.shapes else []
        )
        pairs = zip(flat, self.shapes, strict=True)
        leaves = [lax.reshape(_converted(x, dtype), shape) for x, (shape, dtype) in pairs]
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A record as a vector, or one for each of many rows."""

    values: Float[Any, "*rows size"]
    packing: Packing[Tree] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, record: Tree) -> "Packed[Tree]":
        """Pack a record inside a program."""
        return cls(pack(record), Packing.of(record))

    def unpack(self) -> Tree:
        """Return one record, inside a program."""
        return self.packing.unpack(self.values)

    def unpack_rows(self, count: int) -> Tree:
        """Copy the records of the first rows to the host."""
        return self.packing.unpack_rows(np.asarray(self.values)[:count].copy())


def pack(record: object) -> Float[Array, "size"]:
    """Pack a record inside a program."""
    widest = jnp.result_type(float)
    leaves = [
        _converted(lax.reshape(x, (x.size,)), widest) for x in jax.tree.leaves(record) if x.size
    ]
    return lax.concatenate(leaves, 0) if leaves else jnp.zeros(0)


def _converted(values: Array, dtype: np.dtype) -> Array:
    """Without float64, an integer of 32 bits is only kept whole as its bits."""
    if values.dtype == dtype:
        return values
    if values.dtype.itemsize == dtype.itemsize == 4:
        return lax.bitcast_convert_type(values, dtype)
    return lax.convert_element_type(values, dtype)


def pack_on_host(record: object) -> Float[np.ndarray, "size"]:
    """Pack a record of NumPy's arrays."""
    return np.concatenate([(), *jax.tree.leaves(record)], axis=None, dtype=float)


def packs_exactly(values: np.ndarray) -> bool:
    """Whether float64 holds these values."""
    small = values.dtype.kind in "iu" and np.all(np.abs(values.astype(float)) < 2**53)
    return bool(small or values.dtype.kind in "fb")
