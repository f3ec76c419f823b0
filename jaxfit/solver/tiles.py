"""The points of a group of series, visited a tile at a time.

A tile has a fixed size while their count is data, so one compiled program serves every length,
and nothing larger than a tile is ever held.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.solver.types import Count, Predictors, Samples, Tree, choose

MEMBER_AXIS = "members"

PAIR = 2
"""The points in a fused kernel's tile. The processor works on one while it waits for the other."""


class Points(NamedTuple):
    """One tile. A weight is one over a standard deviation."""

    t: Predictors
    y: Samples
    weight: Samples


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tiles:
    """A way to `read(member, tile)` of the series that share their nonlinear parameters."""

    read: Callable[[Count | int, Count | int], Points]
    members: int = 1
    count: Count | None = None
    """The number of tiles in each member, or None if each member is known to be one tile."""

    @classmethod
    def of(cls, points: Points) -> "Tiles":
        """Take one series whole."""
        return cls(read=lambda *_: points)

    @classmethod
    def in_pairs(cls, points: Points, length: Count) -> "Tiles":
        """Take the first `length` points of one series, a `PAIR` at a time."""

        def read(member: Count | int, tile: Count | int) -> Points:
            first = tile * PAIR
            pair = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first, PAIR, allow_negative_indices=False),
                points,
            )
            is_there = lax.concatenate([np.ones(1, bool), jnp.reshape(first + 1 < length, 1)], 0)
            return pair._replace(weight=choose(is_there, pair.weight, 0))

        return cls(read=read, count=lax.div(length + 1, np.int32(PAIR)))

    def each(self, function: Callable[..., Tree], *of_members: object) -> Tree:
        """Call `function(member, *own)` for each member. Only a real group has an axis of them."""
        if self.members == 1:
            return function(0, *of_members)
        members = jnp.arange(self.members, dtype=jnp.int32)
        return jax.vmap(function, axis_name=MEMBER_AXIS)(members, *of_members)

    def total(self, values: Array) -> Array:
        """Add up what `each` returned."""
        return values if self.members == 1 else jnp.sum(values, axis=0, dtype=values.dtype)

    def largest(self, values: Array) -> Array:
        """Return the largest of what `each` returned."""
        return values if self.members == 1 else jnp.max(values, axis=0)

    def fold(self, member: Count | int, add: Callable[[Tree, Points], Tree], empty: Tree) -> Tree:
        """Add up a member's tiles: `total = add(total, tile)`, beginning from `empty`."""
        if self.count is None:
            return add(empty, self.read(member, 0))
        first = jnp.zeros_like(self.count)
        return lax.fori_loop(first, self.count, lambda i, x: add(x, self.read(member, i)), empty)


def entry(array: Array, index: Count | int) -> Array:
    """Return `array[index]` for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Count | int, value: Array) -> Array:
    """Return the array with `array[index]` replaced, in place where XLA can."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
