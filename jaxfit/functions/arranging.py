"""Show a model that looks across its points exactly those that each series has."""

import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk, HostPredictors
from jaxfit.solver.columns import matmul
from jaxfit.solver.terms import Terms
from jaxfit.solver.types import Predictors, Scalar


def present(t: HostPredictors) -> Bool[np.ndarray, "*shape"]:
    """Find the points that have all their predictors."""
    return ~functools.reduce(np.logical_or, map(np.isnan, jax.tree.leaves(t)))


def lengths_of(chunk: Chunk) -> Int[np.ndarray, "rows members"]:
    """Count the points that each member's model is shown. One with no values needs none."""
    return present(chunk.predictors).sum(axis=-1) * ~np.isnan(chunk.y).all(axis=-1)


def unpadded(
    chunk: Chunk, covariance: Float[np.ndarray, "n n"] | None, takes: Callable[[int], bool]
) -> Iterator[tuple[Indices, Chunk, Float[np.ndarray, "n n"] | None]]:
    """Yield rows whose members have the same lengths, with their points moved to the front.

    With a `covariance` they also have the same gaps. Their values are then made independent, and
    the matrix which does that comes with them. A model keeps its gaps unless it `takes` the length.
    """
    seen = present(chunk.predictors)
    lengths = lengths_of(chunk)
    used = seen & ~np.isnan(chunk.y)
    keys = np.sort(lengths, axis=1)
    if covariance is not None:
        keys = np.packbits(np.concatenate([seen.any(axis=1), used.any(axis=1)], axis=1), axis=1)
    for rows in _alike(keys):
        part = chunk.pick(rows)
        order = np.arange(chunk.length)[None, None]
        distinct = np.unique(lengths[rows][lengths[rows] > 0]).tolist()
        if distinct and distinct != [chunk.length] and all(map(takes, distinct)):
            order = np.argsort(~seen[rows], axis=-1, kind="stable")[..., : distinct[-1]]
            arrays = part.predictors, part.y, np.broadcast_to(part.sigma, part.y.shape)
            to_front = functools.partial(np.take_along_axis, indices=order, axis=-1)
            predictors, y, sigma = jax.tree.map(to_front, arrays)
            part = part._replace(predictors=predictors, y=y, sigma=sigma)
        if covariance is None:
            yield rows, part, None
            continue
        pattern = used[rows[0]].any(axis=0)
        if np.any(used[rows].any(axis=-1, keepdims=True) & (used[rows] != pattern)):
            raise ValueError("sigma is a covariance matrix; expected a group's gaps to be the same")
        whitening = _whitening(covariance, pattern)
        places = order[0, 0]
        whitening = whitening[np.ix_(places, places)]
        y = np.where(finite := np.isfinite(part.y), part.y, 0) @ whitening.T
        yield rows, part._replace(y=np.where(finite, y, part.y)), whitening


def spread_about_mean(chunk: Chunk, covariance: Float[np.ndarray, "n n"] | None) -> np.ndarray:
    """Return the SSE of the best constant, by weighted or generalised least squares."""
    if covariance is None:
        weights = np.nan_to_num(0 * chunk.y + chunk.sigma**-2.0)  # A missing point has none.
        total = np.nansum(weights * chunk.y, axis=-1, keepdims=True)
        mean = total / weights.sum(axis=-1, keepdims=True)
        return np.nansum(weights * (chunk.y - mean) ** 2, axis=-1)
    y = np.where(present(chunk.predictors), chunk.y, np.nan).reshape(-1, chunk.length)
    spread = np.empty(len(y))
    for rows in _alike(np.packbits(np.isnan(y), axis=1)):
        whitening = _whitening(covariance, ~np.isnan(y[rows[0]]))
        values = np.nan_to_num(y[rows]) @ whitening.T
        ones = whitening.sum(axis=1)
        spread[rows] = np.sum((values - np.outer(values @ ones / (ones @ ones), ones)) ** 2, axis=1)
    return spread.reshape(chunk.series.shape)


def sum_of_squares(
    residuals: Float[np.ndarray, "rows n"],
    used: Bool[np.ndarray, "rows n"],
    covariance: Float[np.ndarray, "n n"] | None,
) -> Float[np.ndarray, "rows"]:
    """Return the SSE of residuals that are zero where they are not `used`."""
    if covariance is None:
        return np.vecdot(residuals, residuals)
    sse = np.empty(len(residuals))
    for rows in _alike(np.packbits(used, axis=1)):
        independent = residuals[rows] @ _whitening(covariance, used[rows[0]]).T
        sse[rows] = np.vecdot(independent, independent)
    return sse


def whitened(function: Callable[..., Terms], whitening: np.ndarray) -> Callable[..., Terms]:
    """Return the terms that go with values which were made independent."""

    def mixed(values: jax.Array) -> jax.Array:
        known = jnp.where(jnp.broadcast_to(whitening.diagonal() > 0, values.shape), values, 0)
        return matmul(known, jnp.asarray(whitening.T, values.dtype))

    return lambda t, params: jax.tree.map(mixed, function(t, params))


def with_lengths(chunk: Chunk, keys: tuple[Hashable, ...] | None) -> Chunk:
    """Return the chunk with its predictors numbered from 1, after each member's length."""
    given = chunk.predictors
    predictors = [given[key] for key in keys or ()] if isinstance(given, dict) else [given]
    lengths = np.broadcast_to(lengths_of(chunk)[..., None].astype(float), chunk.y.shape)
    return chunk._replace(predictors=dict(enumerate([lengths, *predictors])))


def by_length(
    function: Callable[..., Terms], keys: tuple[Hashable, ...] | None, lengths: tuple[int, ...]
) -> Callable[..., Terms]:
    """Return terms that take the predictors of `with_lengths`, and leave out the padding."""

    def shortened(length: int, t: Predictors, params: list[Scalar]) -> Terms:
        predictors = [t[j][:length] for j in range(1, len(t))]
        terms = function(
            predictors[0] if keys is None else dict(zip(keys, predictors, strict=True)), params
        )
        extra = len(t[0]) - length
        return jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, extra)]), terms)

    def terms(t: Predictors, params: list[Scalar]) -> Terms:
        branches = [functools.partial(shortened, length) for length in lengths]
        return lax.switch(jnp.sum(t[0][0] > np.array(lengths)), branches, t, params)

    return terms


def _alike(keys: np.ndarray) -> list[Indices]:
    codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _whitening(covariance: np.ndarray, used: Bool[np.ndarray, "n"]) -> Float[np.ndarray, "n n"]:
    whitening = np.zeros_like(covariance)
    among = np.ix_(used, used)
    whitening[among] = np.linalg.inv(np.linalg.cholesky(covariance[among]))
    return whitening
