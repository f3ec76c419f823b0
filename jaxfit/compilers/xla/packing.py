"""Hold a record as one vector inside a program, so that XLA moves it by one operation."""

import dataclasses
import math
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.compilers.records import RecordLayout
from jaxfit.solver.types import STATIC, Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A record as a vector of JAX's widest floats, or one for each of many rows."""

    values: Float[Any, "*rows size"]
    layout: RecordLayout[Tree] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, record: Tree) -> "Packed[Tree]":
        """Pack a record inside a program."""
        return cls(pack(record), RecordLayout.of(record))

    def unpack(self) -> Tree:
        """Return one record, inside a program."""
        return unpack(self.layout, self.values)

    def unpack_rows(self, count: int) -> Tree:
        """Copy the records of the first rows to the host."""
        return self.layout.records(np.asarray(self.values)[:count].copy())


def unpack(layout: RecordLayout[Tree], vector: Float[Array, "size"]) -> Tree:
    """Return a record inside a program."""
    shapes = layout.shapes
    flat = lax.split(vector, [math.prod(shape) for shape, _ in shapes]) if shapes else []
    pairs = zip(flat, shapes, strict=True)
    leaves = [lax.reshape(_converted(x, dtype), shape) for x, (shape, dtype) in pairs]
    return layout.structure.unflatten(leaves)


def pack(record: object) -> Float[Array, "size"]:
    """Pack a record inside a program."""
    widest = jnp.result_type(float)
    leaves = [
        _converted(lax.reshape(x, (x.size,)), widest) for x in jax.tree.leaves(record) if x.size
    ]
    return lax.concatenate(leaves, 0) if leaves else jnp.zeros(0)


def _converted(values: Array, dtype: np.dtype) -> Array:
    """Convert a dtype.

    Without float64, a 32-bit integer keeps its bits, as a float would round it.
    """
    if values.dtype == dtype:
        return values
    if values.dtype.itemsize == dtype.itemsize == 4:
        return lax.bitcast_convert_type(values, dtype)
    return lax.convert_element_type(values, dtype)
