"""One argument of a fit (t, y or sigma) seen as rows, without copying it.

Inside JAX the rows may be a tracer, which has a shape but no values and no strides.
"""

import dataclasses
import functools
import math
from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int, Shaped

from jaxfit.io.containers import Data, as_array, is_traced

Indices: TypeAlias = Int[np.ndarray, "rows"]
Table: TypeAlias = dict[str, Shaped[np.ndarray, "rows"]]
"""Columns under names that users chose or will read."""


@dataclasses.dataclass(frozen=True)
class Rectangular:
    """Rows of one length; possibly a broadcast, masked or memory-mapped array."""

    values: Shaped[np.ndarray, "*batch n"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.values.shape[:-1]

    @functools.cached_property
    def lengths(self) -> Indices:
        """The length of each row."""
        return spread(np.array(self.values.shape[-1]), (math.prod(self.shape),))

    @property
    def is_shared(self) -> bool:
        """Whether all the rows are one row, broadcast."""
        return is_repeated(self.values, len(self.shape))

    @property
    def first_row(self) -> Shaped[np.ndarray, "n"]:
        """The only row, if the rows are shared."""
        return self.values[(0,) * (self.values.ndim - 1)]

    def take(self, rows: Indices, length: int) -> Float[np.ndarray, "rows length"]:
        """Return these rows as floats, padded with NaN. A shared row stays shared."""
        if self.is_shared:
            picked = as_floats(self.first_row[None])
        elif len(self.shape) == 1:
            picked = as_floats(self.values[as_slice(rows)])
        else:
            picked = as_floats(self.values[np.unravel_index(rows, self.shape)])
        missing = length - picked.shape[1]
        if missing:
            picked = np.pad(picked, ((0, 0), (0, missing)), constant_values=np.nan)
        return picked if len(picked) == len(rows) else np.broadcast_to(picked, (len(rows), length))


@dataclasses.dataclass(frozen=True)
class SharedTracer(Rectangular):
    """One traced row for a whole batch. Broadcasting it would hide that the series share it."""

    batch_shape: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.batch_shape

    @property
    def is_shared(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Ragged:
    """Rows of different lengths, end to end in one array."""

    values: Shaped[np.ndarray, "points"]
    lengths: Indices
    starts: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.lengths.shape

    def take(self, rows: Indices, length: int) -> Float[np.ndarray, "rows length"]:
        """Return these rows as floats, padded with NaN."""
        position = np.arange(length)
        inside = position < self.lengths[rows, None]
        padded = np.full(inside.shape, np.nan)
        padded[inside] = as_floats(self.values[(self.starts[rows, None] + position)[inside]])
        return padded


Rows: TypeAlias = Rectangular | Ragged


def as_rows(name: str, given: Data) -> Rows:
    """Read an array-like, or a list of 1-D array-likes of any lengths."""
    if isinstance(given, np.ndarray) and given.dtype == object and given.ndim == 1:
        given = list(given) if len(given) and np.ndim(given[0]) else given
    if is_traced(given) or not is_list_of_series(given):
        return Rectangular(as_array(name, given))
    rows = [as_array(f"{name}[{i}]", row) for i, row in enumerate(given)]
    for i, row in enumerate(rows):
        if row.ndim != 1:
            raise ValueError(f"{name}[{i}] has shape {row.shape}; expected a 1-D array")
    if len({row.dtype.kind in "mM" for row in rows if len(row)}) > 1:
        raise TypeError(f"{name} mixes datetimes and numbers; expected one kind in every series")
    lengths = np.array([len(row) for row in rows])
    # An empty list is float64 by default, which would not join with datetimes.
    filled = [row for row in rows if len(row)] or rows
    values = (np.ma if any(map(np.ma.isMaskedArray, rows)) else np).concatenate(filled)
    return Ragged(values=values, lengths=lengths, starts=np.cumsum(lengths) - lengths)


def is_list_of_series(given: Data) -> bool:
    """Whether this is a list of 1-D array-likes."""
    if not isinstance(given, list | tuple) or not given:
        return False
    first = given[0]  # One entry of a list is enough to show its depth.
    return (
        np.ndim(first[0]) == 0 if isinstance(first, list | tuple) and first else np.ndim(first) == 1
    )


def broadcast(rows: Rectangular, shape: tuple[int, ...]) -> Rectangular:
    """Repeat shared rows over a batch shape, without copying. Masks do not broadcast."""
    if isinstance(rows.values, Tracer) and math.prod(rows.shape) == 1:
        np.broadcast_to(np.empty(rows.shape), shape)  # It raises if there are too many axes.
        return SharedTracer(rows.values.reshape(-1), shape)
    masked = np.ma.isMaskedArray(rows.values) and rows.values.dtype.kind not in "mM"
    values = namespace(rows.values).atleast_1d(as_floats(rows.values) if masked else rows.values)
    return Rectangular(spread(values, (*shape, values.shape[-1])))


def as_floats(values: np.ndarray) -> Float[np.ndarray, "*shape"]:
    """Convert to float64, with NaN for masked entries."""
    if isinstance(values, Tracer):  # It keeps its precision.
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    floats = values.astype(float, copy=False)
    return floats if type(floats) is np.ndarray else np.asarray(np.ma.filled(floats, np.nan))


def namespace(*arrays: Data) -> ModuleType:
    """Return NumPy, or `jax.numpy` if any array is a tracer."""
    return jnp if is_traced(arrays) else np


def spread(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return `np.broadcast_to(values, shape)`, sooner if there is little to do."""
    if values.shape == shape:
        return values
    if isinstance(values, Tracer):
        return jnp.broadcast_to(values, shape)
    if values.size == 1 and values.ndim <= len(shape) and not values.dtype.hasobject:
        return np.ndarray(shape, values.dtype, values.tobytes(), 0, (0,) * len(shape))
    return np.broadcast_to(values, shape)


def is_repeated(values: np.ndarray, axes: int = 1) -> bool:
    """Whether the first axes only repeat one row, as `spread` makes them do.

    This is how every record holds what its series share. The array keeps its full shape, so code
    that does not care need not know, and takes the memory of one row, as those strides are zero.
    """
    return not (isinstance(values, Tracer) or any(values.strides[:axes]))


def distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Return just the first row if the others only repeat it."""
    return rows[:1] if is_repeated(rows) else rows


def one_if_alike(rows: np.ndarray) -> np.ndarray:
    """Return just the first row if all are equal."""
    if len(rows) < 2 or is_repeated(rows):
        return rows[:1]
    same = np.array_equal(rows[0], rows[-1], equal_nan=True)
    if same and np.all((rows == rows[0]) | (np.isnan(rows) & np.isnan(rows[0]))):
        return rows[:1]
    return rows


def as_slice(rows: Indices) -> slice | Indices:
    """Return a slice if the rows are consecutive, so that indexing by them copies nothing."""
    if len(rows) == 1 or (len(rows) and (rows[1:] - rows[:-1] == 1).all()):
        return slice(rows[0], rows[-1] + 1)
    return rows


def bucket(sizes: np.ndarray | int, per_octave: int) -> np.ndarray:
    """Round up to one of `per_octave` evenly spaced sizes in each octave."""
    sizes = np.maximum(sizes, 1)
    spacing = np.maximum(2 ** np.floor(np.log2(sizes)).astype(int) // per_octave, 1)
    return -(-sizes // spacing) * spacing


def shaped_like(rows: Rows, padded: Float[np.ndarray, "series n"]) -> Rows:
    """Lay padded rows out as some others are."""
    if isinstance(rows, Rectangular):
        return Rectangular(padded.reshape(rows.values.shape))
    inside = np.arange(padded.shape[1]) < rows.lengths[:, None]
    return dataclasses.replace(rows, values=padded[inside])
