"""Suit a ready-made model to the spacing of its data, and to their distance from x = 0."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxfit.api.arguments import broadcast_together
from jaxfit.api.curve_data import CurveData
from jaxfit.api.parameters import Parameters
from jaxfit.components.centred import Centred
from jaxfit.components.model import Component, Model
from jaxfit.components.parameters import Parameter
from jaxfit.io.arrays import (
    Indices,
    Rows,
    as_floats,
    distinct_rows,
    namespace,
    one_if_alike,
    spread,
)
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.io.containers import is_traced
from jaxfit.io.matching import sigmas_for
from jaxfit.tracing.running import on_jax_arrays

# The points whose x is read at a time, which bounds the memory.
_SLAB_POINTS = 2**20


class Centring(NamedTuple):
    """The model that is fitted in place of the caller's, and the parameters that go with it."""

    model: Centred
    parameters: Parameters


def above_nyquist(model: Model, data: CurveData, groups: Indices | None) -> CurveData:
    """Keep the periods that a search is to find above Nyquist's, where x lies on a grid.

    Any shorter period gives the same values there as one that is longer.
    """
    given = data.parameters
    periods = [x.prefix + name for _, x in model._components() for name in x.periods]
    places = list(map(given.map.names.index, periods))
    if not (places := [j for j in places if given.lacking[j]]) or not _has_one_x(data):
        return data
    from jaxfit.search.periods.sampling import FrequencyRange, find_band

    bands = (find_band(chunk, FrequencyRange()) for chunk in _slabs(data.batch))
    shortest = math.tau / np.concatenate([band.nyquist for band in bands])
    shortest = _least_in_group(shortest, groups)[:, None] * np.isin(
        range(len(given.lacking)), places
    )
    # Bounds that lie wholly beyond Nyquist's period are taken as meant.
    is_raised = (shortest > 0) & (shortest > given.lower) & (shortest < given.upper)
    lower = one_if_alike(np.where(is_raised, shortest, given.lower))
    start = np.maximum(distinct_rows(given.start), lower)
    parameters = dataclasses.replace(given, lower=lower, start=spread(start, given.start.shape))
    return data._replace(parameters=parameters)


def centring(model: Model, data: CurveData, groups: Indices | None) -> Centring | None:
    """Count x from each series' first point, in splines and wherever zero is too far away."""
    given = data.parameters
    splines = [x for x in model._seen_directly if x.spans_x]
    shapes = [x for x in model._seen_directly if x.reach < math.inf and _can_shift(x, given)]
    if splines and not _has_one_x(data):
        raise ValueError(f"{splines[0]} needs a range of x; expected one x and one quantity")
    if not (shapes or splines) or not _has_one_x(data):
        return None
    first, last = _ends(data.batch)
    xp = namespace(first)
    with np.errstate(all="ignore"):
        spans_away = xp.fmax(first, -last) / (last - first)
    is_far = (spans_away > min((x.reach for x in shapes), default=np.inf)) & (spans_away < np.inf)
    if xp is np and not is_far.any():  # An x that is traced may turn out to lie anywhere.
        shapes = []
    if not (shapes or splines):
        return None
    shared = given.map.named(given.map.where(lambda one: one.shared))
    framed = [name for x in shapes for name in x._shifting] + [n for x in splines for n in x.names]
    if any(name in shared for name in framed):
        first, last = _least_in_group(first, groups), -_least_in_group(-last, groups)
    elif not splines:
        first = xp.where(is_far, first, 0)
    centred = Centred(model, tuple(shape.names[0] for shape in shapes + splines))
    frame = [xp.nan_to_num(x) for x in (first, last - first)][: len(centred.frame)]
    return Centring(centred, _with_frame(given, centred, frame))


def _can_shift(shape: Component, given: Parameters) -> bool:
    """Whether the caller's starts, bounds and ties for a component hold at any origin."""
    places = {name: given.map.names.index(name) for name in shape.names}
    own = {name: given.map.parameters[j] for name, j in places.items()}
    shifting = [own[name] for name in shape._shifting]
    in_ties = set().union(*map(given.ties.sources, given.ties.formulas))
    if any(not one.free or one.name in in_ties for one in shifting):
        return False
    if any(one.tied for one in own.values()):
        return False
    if any(one.shared for one in shifting) and not all(x.shared or x.fixed for x in own.values()):
        return False
    if is_traced((given.lower, given.upper)):
        return False
    columns = [places[one.name] for one in shifting]
    bounds = np.abs([x[..., columns] for x in np.broadcast_arrays(given.lower, given.upper)])
    # A shift only multiplies a single linear parameter by a positive number.
    keeps_its_sign = len(shape.linear_names) == 1
    return bool(np.all(np.isinf(bounds) | (keeps_its_sign & (bounds == 0))))


def _with_frame(
    given: Parameters, model: Centred, frame: list[Float[np.ndarray, "#series"]]
) -> Parameters:
    """Add the frame as last parameters, which are fixed, and state the starts at its origin."""

    def appended(table: np.ndarray, columns: list) -> np.ndarray:
        for column in columns:
            xp, (table, column) = broadcast_together(
                distinct_rows(table), namespace(column).reshape(column, (-1, 1))
            )
            table = xp.concatenate([table, column[:, :1]], axis=1)
        return table

    origin, added = frame[0], len(frame)
    start = distinct_rows(given.start)
    xp = namespace(start, origin)
    with np.errstate(all="ignore"):
        if xp is np:
            restated = model.restated(start, -origin)
        else:
            each = on_jax_arrays(
                model.restated_each, list(xp.asarray(start).T), xp.asarray(-origin)
            )
            restated = xp.stack(xp.broadcast_arrays(*each), axis=-1)
    is_usable = xp.isfinite(restated) & (restated != 0) & given.started[None]
    start = appended(xp.where(is_usable, restated, start), frame)
    every = (*given.map.parameters, *(Parameter(name, fixed=True) for name in model.frame))
    return dataclasses.replace(
        given,
        map=dataclasses.replace(given.map, parameters=every),
        start=spread(start, (len(given.start), len(every))),
        lower=appended(given.lower, [-np.inf] * added),
        upper=appended(given.upper, [np.inf] * added),
        ties=dataclasses.replace(given.ties, names=model.names),
        started=np.append(given.started, [False] * added),
        lacking=np.append(given.lacking, [False] * added),
    )


def _has_one_x(data: CurveData) -> bool:
    return data.terms.form == "plain" and data.batch.predictor_names is None


def _slabs(batch: Batch) -> list[Chunk]:
    """Return the series' x in parts, as just one series if they all share it."""
    length = max(int(distinct_rows(batch.y.lengths).max()), 1)
    rows = np.arange(1 if batch.shares_times else batch.size)[:, None]
    size = max(_SLAB_POINTS // length, 1)
    only_x = dataclasses.replace(batch, y=cast("Rows", batch.t), sigma=sigmas_for(None, batch.y))
    chunks = (only_x.take(some, length) for some in np.split(rows, range(size, len(rows), size)))
    return list(chunks)


def _ends(batch: Batch) -> tuple[Float[Any, "#series"], Float[Any, "#series"]]:
    """Return the least and the greatest x of each series."""
    t = cast("Rows", batch.t)
    if is_traced(t.values):
        rows = lax.stop_gradient(as_floats(t.values).reshape(-1, t.values.shape[-1]))
        return jnp.nanmin(rows, axis=1), jnp.nanmax(rows, axis=1)
    slabs = [chunk.t[:, 0] for chunk in _slabs(batch)]
    first, last = (
        np.concatenate([end.reduce(x, axis=1) for x in slabs]) for end in (np.fmin, np.fmax)
    )
    return first, last


def _least_in_group(values: Float[np.ndarray, "#series"], groups: Indices | None) -> np.ndarray:
    if groups is None or len(values) == 1:
        return values
    least = np.full(groups.max() + 1, np.nan)
    np.fmin.at(least, groups, values)
    return least[groups]
