"""Fit complex data as their real parts, followed by their imaginary parts."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxfit.io.arrays import Ragged, Rectangular, Rows, is_list_of_series, shaped_like
from jaxfit.io.batch import Batch, by_rows
from jaxfit.io.containers import Data, is_traced
from jaxfit.io.units import unit_of


def is_complex(given: Data) -> bool:
    """Whether an array, or any of a list of series, holds complex numbers."""
    if is_traced(given):  # A complex tracer has been refused.
        return False
    return any(map(_has_complex_values, given if is_list_of_series(given) else [given]))


def part_of(part: Callable, given: Data) -> Data:
    """Apply `np.real` or `np.imag` to an array, or to each of a list of series."""
    if is_list_of_series(given):
        return list(map(part, given))
    return part(np.asanyarray(by_rows(given)))


def end_to_end(real: Batch, imaginary: Batch) -> Batch:
    """Follow each series' real parts by its imaginary ones. A point needs both."""
    index = np.arange(real.size)
    n = int(real.y.lengths.max())
    gaps = np.isnan(real.y.take(index, n) + imaginary.y.take(index, n))
    place = np.arange(2 * n)
    order = place + (n - real.y.lengths[:, None]) * (place >= real.y.lengths[:, None])
    lengths = 2 * real.y.lengths
    like = (
        Ragged(values=np.zeros(0), lengths=lengths, starts=np.cumsum(lengths) - lengths)
        if np.ptp(lengths)
        else None
    )

    def joined(first: Rows, second: Rows, gaps: np.ndarray | None = None) -> Rows:
        parts = [
            np.broadcast_to(x.take(index, x.lengths.max()), (real.size, n)) for x in (first, second)
        ]
        both = np.hstack(parts if gaps is None else [np.where(gaps, np.nan, x) for x in parts])
        if like is None:
            return Rectangular(both.reshape(*real.shape, -1))
        return shaped_like(like, np.take_along_axis(both, np.minimum(order, 2 * n - 1), 1))

    t = jax.tree.map(joined, real.t, imaginary.t)
    y = joined(real.y, imaginary.y, gaps)
    sigma = joined(real.sigma, imaginary.sigma)
    return dataclasses.replace(real, t=t, y=y, sigma=sigma)


def _has_complex_values(given: Data) -> bool:
    kind = getattr(getattr(given, "dtype", None), "kind", None)
    return kind == "c" if kind else unit_of(given) is None and np.iscomplexobj(np.asarray(given))
