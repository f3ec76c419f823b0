"""Restate a problem exactly, so that the seven digits of float32 go where they are needed.

Times far from zero are counted from the first of them, a high baseline is taken from the values,
and the weights are scaled so that no square underflows. The estimates are moved back afterwards.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxfit.functions.staged import StagedModel
from jaxfit.solver.columns import MAX_FUSED_WIDTH
from jaxfit.solver.model import SeparableModel
from jaxfit.solver.series import Extent
from jaxfit.solver.types import (
    Coefficients,
    Flag,
    Params,
    Predictors,
    Samples,
    Scalar,
    epsilon,
    holds_tracers,
    power_of_two,
)

# Numbers are far from zero if they lie this many times their range from it, which wastes four bits.
_FAR = 16
# Narrowing may move a time by this share of the mean spacing. No feature is finer than the spacing.
_MOST_MOVE = 0.01
# A sum of columns is constant if it varies by at most this many rounding errors.
_ROUNDINGS = 4


class Baseline(NamedTuple):
    """A level to subtract from a series' values, which rounds nothing. It may be zero."""

    level: Scalar
    coefficients: Coefficients
    """The coefficients that give the level, at any parameters."""


def origin_of(t: Float[Any, "*batch n"]) -> Float[Any, "*batch 1"]:
    """Return a float32 number near each series' times if they are far from zero, and else zero."""
    xp, t = (jnp, lax.stop_gradient(t)) if holds_tracers(t) else (np, t)
    if t.dtype.kind == "f":
        is_known = xp.isfinite(t)
        first = xp.where(is_known, t, np.inf).min(axis=-1, keepdims=True)
        last = xp.where(is_known, t, -np.inf).max(axis=-1, keepdims=True)
    else:  # Whole numbers, such as seconds since 1970, have more digits than float32.
        first, last = t.min(axis=-1, keepdims=True), t.max(axis=-1, keepdims=True)
    is_far = (xp.minimum(abs(first), abs(last)) / _FAR > last - first) & (first < last)
    return xp.where(is_far, first, 0).astype(np.float32).astype(t.dtype)


def less(values: Any, origin: Any) -> Any:
    """Subtract an origin. If only the origin is traced, add the values' lower digits afterwards."""
    if holds_tracers(values) or not holds_tracers(origin):
        return values - origin
    narrow = values.astype(np.float32)
    with np.errstate(invalid="ignore"):
        rest = np.nan_to_num(values - narrow, posinf=0, neginf=0)
    # Without the choice between them, XLA would add the two constants first.
    return jnp.where(origin == 0, narrow, narrow - origin) + rest


def refuse_lost_digits(t: Any) -> None:
    """Refuse a predictor that is known in float64, if float32 would move its points."""
    for x in jax.tree.leaves(t):
        is_wide = (
            isinstance(x, np.ndarray) and x.ndim and x.size and x.dtype in (np.float64, np.int64)
        )
        if not (is_wide and (origin := origin_of(x)).any()):
            continue
        x = np.where(np.isfinite(x), x, origin).astype(float)
        moves = np.abs(x - x.astype(np.float32)).max(axis=-1, keepdims=True)
        spacing = np.ptp(x, axis=-1, keepdims=True) / x.shape[-1]
        if (is_lost := (origin != 0) & (moves > _MOST_MOVE * spacing)).any():
            near, apart, by = (each[is_lost][0] for each in (origin, spacing, moves))
            raise ValueError(
                f"a predictor lies near {near:.6g} with points {apart:.2g} apart, and float32 "
                f"would move them by {by:.2g}; expected it counted from an origin near the data, "
                "or float64 values with jax_enable_x64"
            )


def baseline_of(
    model: SeparableModel, t: Predictors, start: Params, extent: Extent
) -> Baseline | None:
    """Find the level of one series' values, if they lie far from zero and the model can carry it.

    A constant column can. So can two that add up to one, as in `low + (high - low) * sigmoid`.
    """
    if not isinstance(model, StagedModel):  # The solver's own frame serves the sinusoids.
        return None
    dependence = model.dependence(len(start))[:-1]
    carriers = [[j] for j in np.flatnonzero(~dependence.any(axis=1))]
    if len(dependence) <= MAX_FUSED_WIDTH:
        pairs = itertools.combinations(np.flatnonzero(dependence.any(axis=1)), 2)
        carriers += [[i, j] for i, j in pairs if (dependence[i] == dependence[j]).all()]
    if not carriers:
        return None
    low, high = extent.low, extent.high
    is_far = (jnp.maximum(low, -high) > _FAR * (high - low)) & (low < high)
    columns = model.staged(t, list(start)).columns
    found = Baseline(jnp.zeros_like(low), jnp.zeros(len(dependence), low.dtype))
    for places in reversed(carriers):
        total = functools.reduce(jnp.add, [columns[j] for j in places])
        height = jnp.nanmax(total)
        serves = is_far & (height != 0) & _is_flat(total)
        if places[1:]:  # Two columns that are each flat at the start need not be so elsewhere.
            serves &= ~_is_flat(columns[places[0]])
        own = Baseline(low, jnp.where(np.isin(np.arange(len(dependence)), places), low / height, 0))
        found = jax.tree.map(functools.partial(jnp.where, serves), own, found)
    return found


def _is_flat(column: Samples) -> Flag:
    """Whether a column is constant. It is NaN at the points whose times are missing."""
    highest = jnp.nanmax(column)
    return highest - jnp.nanmin(column) <= _ROUNDINGS * epsilon(column) * abs(highest)


def size_of_values(extent: Extent, baseline: Baseline | None) -> Scalar:
    """Return a power of two near the largest weighted value of one series, above its baseline."""
    level = 0 if baseline is None else baseline.level
    return power_of_two(jnp.maximum(extent.high - level, level - extent.low) * extent.max_weight)
