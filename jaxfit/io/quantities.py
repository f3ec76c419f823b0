"""Lay the rows of several quantities end to end, so that each block of them is one series.

Each point then has two predictors: its time, and the number of its quantity.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.io import arrays
from jaxfit.io.arrays import Ragged, Rectangular, Rows
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import QUANTITY, TIME
from jaxfit.io.containers import Axis, Data, is_traced
from jaxfit.io.labels import axes_of, points_last
from jaxfit.io.xdata import shape_of


def read_blocks(xdata: Data, ydata: Data, sigma: Data, count: int, time_unit: str) -> Batch:
    """Read `ydata` that is `(..., count, times)`, or a list of such blocks of any lengths."""
    ydata = points_last(xdata, ydata)
    axes = axes_of(ydata)
    if _is_list_of_blocks(ydata) and len({len(row) for block in ydata for row in block}) > 1:
        shape: tuple[int, ...] = (len(ydata),)
        _check_count({len(block) for block in ydata}, count, "a block of ydata")
        xdata, ydata, sigma = (_by_quantity(x, len(ydata), count) for x in (xdata, ydata, sigma))
        rows = Batch.of_values(ydata, "ydata")
        if _depth(sigma) == 1 and len(sigma) == count:
            sigma = np.tile(sigma, shape)[:, None]
    else:
        if isinstance(ydata, list | tuple) and not is_traced(ydata) and _depth(ydata) > 1:
            with contextlib.suppress(ValueError):  # Each quantity may have times of its own.
                ydata = np.ma.array(ydata, float)
        rows = Batch.of_values(ydata, "ydata")
        shape = rows.shape[:-1]
        _check_count(set(rows.shape[-1:]) or {1}, count, "ydata")
        if isinstance(rows.y, Rectangular):
            blocks = rows.y.values.shape
            xdata, sigma = _for_blocks("xdata", xdata, blocks), _for_blocks("sigma", sigma, blocks)
        elif _depth(sigma) == 1:
            sigma = np.asarray(sigma)[:, None]
    rows = rows.with_sigma(sigma).with_predictors(xdata, time_unit)
    if isinstance(rows.t, dict):
        raise TypeError("xdata is a dict; expected the times at which the quantities were observed")
    batch = _end_to_end(rows.on_one_clock(np.arange(rows.size) // count), shape, count)
    return dataclasses.replace(batch, axes=axes and [*axes[: len(shape)], Axis(None, None)])


def of_points(f: Callable, count: int) -> Callable:
    """Turn a function that gives every quantity at each time into one of the two predictors."""

    def selected(t: dict, *params: Any) -> Any:
        every, which = f(t[TIME], *params), t[QUANTITY].round() % count  # A search varies both.
        where = jnp.where if isinstance(every, jax.Array) else np.where
        return sum(where(which == k, every[..., k, :], 0) for k in range(count))

    return selected


def as_predictors(t: Data, count: int) -> dict[str, Data]:
    """Return the two predictors of every quantity at these times."""
    if arrays.is_list_of_series(t):
        each = [as_predictors(one, count) for one in t]
        return {key: [one[key] for one in each] for key in (QUANTITY, TIME)}
    times = np.atleast_1d(t)
    return {QUANTITY: np.arange(count).repeat(times.shape[-1]), TIME: np.tile(times, count)}


def _is_list_of_blocks(given: Data) -> bool:
    return isinstance(given, list | tuple) and _depth(given) == 3 and not is_traced(given)


def _depth(given: Data) -> int:
    """Count the axes of nested lists, which may differ in length."""
    return 1 + _depth(given[0]) if isinstance(given, list | tuple) and given else np.ndim(given)


def _by_quantity(given: Data, blocks: int, count: int) -> Data:
    """Turn an entry for each block into one for each of its rows."""
    if _depth(given) < 2 or len(given) != blocks:
        return given
    return [row for one in given for row in (one if _depth(one) > 1 else [one] * count)]


def _check_count(found: set[int], count: int, name: str) -> None:
    if wrong := found - {count}:
        raise ValueError(
            f"the model observes {count} quantities, and {name} has {min(wrong)}; expected the "
            "shape (..., quantities, times), or a frame with a column for each quantity"
        )


def _for_blocks(name: str, given: Data, blocks: tuple[int, ...]) -> Data:
    """Give a plain array the axes of the blocks, if it has a row for each block or quantity."""
    if given is None or axes_of(given) is not None or isinstance(given, dict):
        return given
    *batch, count, times = blocks
    shape = shape_of(given)
    xp = arrays.namespace(given)
    if name == "sigma" and shape == (count,):
        _refuse_if(count == times, name, shape, "each quantity", "each time", "[:, None]", "[None]")
        return xp.broadcast_to(xp.asarray(given)[:, None], (*batch, count, 1))
    if name == "sigma" and shape[-1:] == (1,):
        return xp.broadcast_to(xp.asarray(given), (*batch, count, 1))
    if batch and shape == (*batch, times):
        _refuse_if(
            batch == [count], name, shape, "each series", "each quantity", "[:, None]", "[None]"
        )
        return (np.asarray(given) if isinstance(given, list) else given)[..., None, :]
    return np.asarray(given) if isinstance(given, list) and not is_traced(given) else given


def _refuse_if(is_ambiguous: bool, name: str, shape: tuple, *readings: str) -> None:
    one, other, for_one, for_other = readings
    if is_ambiguous:
        raise ValueError(
            f"{name} has shape {shape}, which can be read in two ways; expected {name}{for_one} if "
            f"it goes by {one}, or {name}{for_other} if it goes by {other}"
        )


def _end_to_end(rows: Batch, shape: tuple[int, ...], count: int) -> Batch:
    """Join each `count` consecutive series. Shorter ones are first padded with missing points."""
    length = int(rows.y.lengths.max())

    def joined(one: Rows) -> Rectangular:
        if isinstance(one, Ragged):
            values = one.take(np.arange(rows.size), length)
        else:
            values = arrays.as_floats(one.first_row if one.is_shared else one.values)
        xp = arrays.namespace(values)
        if values.ndim == 1:
            return arrays.broadcast(
                Rectangular(xp.tile(xp.broadcast_to(values, length), count)), shape
            )
        return Rectangular(
            xp.broadcast_to(values, (*values.shape[:-1], length)).reshape(*shape, -1)
        )

    numbers = Rectangular(np.arange(float(count)).repeat(length))
    assert not isinstance(rows.t, dict)
    origin = rows.origin.reshape(-1)[::count].reshape(shape)
    return dataclasses.replace(
        rows,
        t={QUANTITY: arrays.broadcast(numbers, shape), TIME: joined(rows.t)},
        y=joined(rows.y),
        sigma=joined(rows.sigma),
        origin=origin,
        epoch=origin,
        shift=np.zeros(math.prod(shape)),
        labels={},
        units=(None,),
        counted=(TIME,) * len(rows.counted),
    )
