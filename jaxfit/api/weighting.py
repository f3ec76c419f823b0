"""Estimate the noise of each of several quantities, by fitting and reweighting in turn."""

import dataclasses
import functools
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxfit.api.function_problem import CurveFitCall
from jaxfit.batch.plan import group_codes
from jaxfit.io.arrays import Indices, Rectangular
from jaxfit.results import propagation, residuals
from jaxfit.results.function import CurveFit, FunctionCurve
from jaxfit.results.source import Source
from jaxfit.results.warning import silenced
from jaxfit.search.lack_of_fit import MEDIAN_OF_A_SQUARED_NORMAL
from jaxfit.solver.loss import ROBUST_LOSSES

# A series' weights are settled once a round changes none by more than this share. That moves the
# estimates by far less than their errors.
_SETTLED = 0.02
# This limit ends a series whose weights never settle.
_MOST_ROUNDS = 8
# No quantity's noise is taken to be below this share of its size, which is an integrator's error.
_LEAST_NOISE = 1e-6


def with_noise_of_each_quantity(call: CurveFitCall) -> CurveFitCall:
    """Return the call with a sigma for each quantity. Over a series' points, their product is 1.

    A quantity's variance is its SSE over its points less their leverage, as in restricted maximum
    likelihood. Otherwise a fit could pass through one quantity's points, and give that quantity
    all the weight. The members of a group pool their estimates.
    """
    batch, count = call.data.batch, call.data.quantities
    y = batch.y.take(np.arange(batch.size), int(batch.y.lengths[0])).reshape(batch.size, count, -1)
    groups = group_codes(batch.grouped(call.options.groups), batch.shape)
    with np.errstate(all="ignore"):
        points = _pooled(np.isfinite(y).sum(axis=-1), groups)
        size = np.sqrt(_pooled(np.sum(y**2, axis=-1, where=np.isfinite(y)), groups) / points)
        size = np.where((size > 0) & (size < np.inf), size, 1)
        sigma = _normalised(size, points)
    options = dataclasses.replace(
        call.options, noise="white", trace=False, trace_coefficients=False
    )
    rough = dataclasses.replace(call, options=options)
    is_open = np.ones(batch.size, bool)
    for _ in range(_MOST_ROUNDS):
        with silenced():
            fit = _weighted(rough, sigma).fit()
        assert fit._source is not None
        find = functools.partial(_squares_and_dof, fit._source, count)
        sums = residuals.over_slabs(fit._source, fit._table, find).reshape(batch.size, 2, count)
        with np.errstate(all="ignore"):
            squares, dof = _pooled(np.nan_to_num(sums), groups).swapaxes(0, 1)
            noise = np.maximum(sigma * np.sqrt(squares / np.maximum(dof, 1)), _LEAST_NOISE * size)
            is_open &= squares.any(axis=1)
            found = np.where(is_open[:, None], _normalised(noise, points), sigma)
        is_open &= np.any((np.abs(found / sigma - 1) > _SETTLED) & (points > 0), axis=1)
        sigma = found
        if not is_open.any():
            break
        rough = _from_the_end_of(fit, rough)
    return _weighted(call, sigma)


def _squares_and_dof(source: Source, count: int, slab: residuals.Slab) -> np.ndarray:
    """Return each quantity's weighted SSE, and the degrees of freedom that the fit leaves it."""
    weight, weighted = (x.reshape(len(x), count, -1) for x in slab.weighted)
    curve, fields, points = source.curve, slab.fields, np.count_nonzero(weight, axis=-1)

    def moved(change: np.ndarray) -> np.ndarray:
        return source.values(curve.moved(fields, change), slab.chunk).reshape(weight.shape)

    variance = propagation.variance_of(moved, curve.root(fields))
    share = np.sum(variance * weight**2, axis=-1, where=weight > 0)
    share = np.where(np.isfinite(share) & share.any(axis=1, keepdims=True), share, points)
    # The leverages add up to the number of parameters, of which a group's members share some.
    layout = cast("FunctionCurve", curve).parameters
    own = len(layout.where(lambda one: one.can_be_eliminated))
    squares = np.sum(weighted**2, axis=-1)
    if source.options.loss in ROBUST_LOSSES:
        middle = np.ma.median(np.ma.array(weighted**2, mask=weight == 0), axis=-1)
        squares = points * np.ma.filled(middle, 0) / MEDIAN_OF_A_SQUARED_NORMAL
    return np.stack([squares, points - own * share / share.sum(axis=1, keepdims=True)], axis=1)


def _pooled(values: np.ndarray, groups: Indices | None) -> np.ndarray:
    if groups is None:
        return values
    totals = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(totals, groups, values)
    return totals[groups]


def _normalised(
    sigma: Float[np.ndarray, "series quantities"], points: np.ndarray
) -> Float[np.ndarray, "series quantities"]:
    """Make the geometric mean 1, so that the SSE gives the likelihood as it does unweighted."""
    mean = np.vecdot(np.log(sigma), points) / np.maximum(points.sum(axis=1), 1)
    return sigma / np.exp(mean)[:, None]


def _weighted(call: CurveFitCall, sigma: Float[np.ndarray, "series quantities"]) -> CurveFitCall:
    batch = call.data.batch
    each = sigma.repeat(batch.y.lengths[0] // sigma.shape[1], axis=1).reshape(*batch.shape, -1)
    batch = dataclasses.replace(batch, sigma=Rectangular(each))
    return dataclasses.replace(call, data=call.data._replace(batch=batch))


def _from_the_end_of(fit: CurveFit, call: CurveFitCall) -> CurveFitCall:
    given = call.data.parameters
    start = np.clip(fit.popt.reshape(given.start.shape), given.lower, given.upper)
    parameters = dataclasses.replace(given, start=start, lacking=np.zeros_like(given.lacking))
    return dataclasses.replace(call, data=call.data._replace(parameters=parameters), search=False)
