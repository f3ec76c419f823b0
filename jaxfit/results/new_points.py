"""The noise of a new point, where sigma varies along a series.

A series' profile is the variance of each of its points, as a multiple of `noise_variance`.
A new point takes that of the points beside it.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.io.arrays import Rectangular, is_repeated, one_if_alike, spread
from jaxfit.io.containers import Data
from jaxfit.results.curve import Curve, at_times
from jaxfit.results.fields import Fields
from jaxfit.results.source import Source
from jaxfit.solver.types import Predictors

MOST_STORED = 256
"""A stored result keeps the profile at no more points of each series than this."""
_FIELDS = "profile_x", "profile_variance"


def profiles(source: Source, most: int | None = None) -> Fields:
    """Return the fields `profile_x` and `profile_variance`, or none if sigma does not vary."""
    batch = source.batch
    covariance = source.model.covariance
    is_one_number = isinstance(batch.sigma, Rectangular) and batch.sigma.values.shape[-1] == 1
    if (is_one_number and covariance is None) or not source.rows.size:
        return {}
    rows = source.rows.ravel()
    chunk = batch.take(rows[:, None], max(int(batch.y.lengths[rows].max()), 1))
    t = jax.tree.leaves(chunk.predictors)
    missing = np.isnan(chunk.y[:, 0])
    is_shared = all(map(is_repeated, (*t, chunk.sigma))) and not missing.any()
    some = slice(1 if is_shared else None)
    x = np.stack([one[some, 0] for one in t], axis=-1)
    variance = np.where(missing[some] | np.isnan(x).any(axis=-1), np.nan, chunk.sigma[some, 0] ** 2)
    variance[np.isinf(variance)] = np.nan
    with np.errstate(all="ignore"):
        count = np.count_nonzero(variance > 0, axis=1, keepdims=True)
        variance *= np.nansum(1 / variance, axis=1, keepdims=True) / count
    if covariance is not None:
        variance *= covariance.diagonal()
    if not np.any(np.abs(variance - 1) > 1e-12):
        return {}
    if source.options.halves:  # The imaginary parts follow the real ones.
        half = batch.y.lengths[rows[some], None] // 2
        place = np.arange(chunk.length // 2)
        imaginary = np.take_along_axis(variance, np.minimum(place + half, chunk.length - 1), 1)
        variance = np.where(place < half, variance[:, place] + 1j * imaginary, np.nan)
        x = x[:, place]
    if most is not None and variance.shape[1] > most:
        order = np.argsort(np.where(np.isnan(variance), np.inf, x[..., 0]), axis=1, kind="stable")
        last = np.maximum(np.count_nonzero(~np.isnan(variance), axis=1, keepdims=True) - 1, 0)
        kept = np.take_along_axis(order, np.round(last * np.linspace(0, 1, most)).astype(int), 1)
        x = np.take_along_axis(x, kept[..., None], 1)
        variance = np.take_along_axis(variance, kept, 1)
    fields = expanded({"status": source.rows, "profile_x": x, "profile_variance": variance})
    return {name: fields[name] for name in _FIELDS}


def compacted(table: Fields) -> Fields:
    """Keep a profile that every series has as just one, to store it."""
    rank = table["status"].ndim
    return table | {
        name: one_if_alike(x.reshape(table["status"].size, *x.shape[rank:]))
        for name, x in table.items()
        if name in _FIELDS
    }


def expanded(table: Fields) -> Fields:
    """Undo `compacted`."""
    status = table["status"]
    return table | {
        name: spread(x, (status.size, *x.shape[1:])).reshape(status.shape + x.shape[1:])
        for name, x in table.items()
        if name in _FIELDS
    }


def relative_variance(curve: Curve, table: Fields, t: Data, like: Data) -> Data:
    """Return the profile at `t`, shaped `like` the curve there."""
    points = curve.as_points(t, like, table["profile_x"])
    values = at_times(curve, _at_points, table, points)
    if isinstance(like, list):
        return [np.reshape(*pair) for pair in zip(values, map(np.shape, like), strict=True)]
    return np.reshape(values, np.shape(like))


def _at_points(table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
    arrays = table["profile_x"], table["profile_variance"], *jax.tree.leaves(t)
    rows = 1 if all(map(is_repeated, arrays)) else len(arrays[0])
    each = map(functools.partial(_of_row, arrays), range(rows))
    return spread(np.array(list(each)), arrays[-1].shape)


def _of_row(arrays: tuple[np.ndarray, ...], row: int) -> Float[np.ndarray, "n"]:
    """Interpolate along one predictor. Among several, take the nearest point."""
    x, variance, *t = (values[row] for values in arrays)
    x, variance = (values[~np.isnan(variance)] for values in (x, variance))
    if not len(x):
        return np.full(len(t[0]), np.nan)
    if len(t) == 1:
        distinct, which, counts = np.unique(x[:, 0], return_inverse=True, return_counts=True)
        total = np.zeros(len(distinct), variance.dtype)
        np.add.at(total, which, variance)
        return np.interp(t[0], distinct, total / counts)
    from scipy.spatial import KDTree  # Slow to import.

    span = np.ptp(x, axis=0) + (np.ptp(x, axis=0) == 0)
    return variance[KDTree(x / span).query(np.nan_to_num(np.stack(t, axis=-1) / span))[1]]
