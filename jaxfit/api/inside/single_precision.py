"""Restate a problem exactly, so that the seven digits of float32 go where they are needed.

Times far from zero are counted from the first of them, a high baseline is taken from the values, and
the weights are scaled so that no square underflows. The estimates are moved back afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.model import SeparableModel
from jaxfit.solver.series import usable
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import Coefficients, Params, Scalar, holds_tracers, power_of_two

# Numbers are far from zero if they lie this many times their range from it, which wastes four bits.
_FAR = 16
# Narrowing may move a time by this share of the mean spacing, which no feature in the data is finer than.
_MOST_MOVE = 0.01


def origin_of(t: Float[Any, "*batch n"]) -> Float[Any, "*batch 1"]:
    """Return a float32 number near each series' times if they are far from zero, and else zero."""
    xp, t = (jnp, lax.stop_gradient(t)) if holds_tracers(t) else (np, t)
    is_known = xp.isfinite(t)
    first = xp.where(is_known, t, np.inf).min(axis=-1, keepdims=True)
    last = xp.where(is_known, t, -np.inf).max(axis=-1, keepdims=True)
    is_far = (xp.maximum(first, -last) > _FAR * (last - first)) & (first < last)
    return xp.where(is_far, first, 0).astype(np.float32).astype(t.dtype)


def refuse_lost_digits(t: Any) -> None:
    """Refuse a predictor that is known in float64, if float32 would move its points."""
    for x in jax.tree.leaves(t):
        if holds_tracers(x) or x.dtype == np.float32 or not (origin := origin_of(x)).any():
            continue
        x = np.where(np.isfinite(x), x, origin).astype(float)
        moves = np.abs(x - x.astype(np.float32)).max(axis=-1, keepdims=True)
        spacing = np.ptp(x, axis=-1, keepdims=True) / x.shape[-1]
        if (is_lost := (origin != 0) & (moves > _MOST_MOVE * spacing)).any():
            raise ValueError(
                f"a predictor lies near {origin[is_lost][0]:.6g} with points {spacing[is_lost][0]:.2g} "
                f"apart, and float32 would move them by {moves[is_lost][0]:.2g}; expected it counted "
                "from an origin near the data, or float64 values with jax_enable_x64"
            )


def baseline_of(
    model: SeparableModel, points: Points, start: Params
) -> tuple[Coefficients, Scalar] | None:
    """Return coefficients that give one series' level by a constant column, and that level.

    Both are zero unless the values lie far from zero. The subtraction then rounds nothing.
    """
    is_fixed = ~model.dependence(len(start))[:-1].any(axis=1)
    if model.traits.origin is not None or not is_fixed.any():
        return None
    low, high = _range_of(points)
    level = jnp.where(jnp.maximum(low, -high) > _FAR * (high - low), low, 0)
    columns = model.terms(points.t, list(start)).columns
    baseline, taken = [], jnp.zeros_like(level)
    for column, may_be_constant in zip(columns, is_fixed, strict=True):
        share = jnp.zeros_like(level)
        if may_be_constant:
            serves = jnp.all(column == column[0]) & (column[0] != 0) & (taken == 0) & (low < high)
            share, taken = jnp.where(serves, level / column[0], 0), jnp.where(serves, level, taken)
        baseline.append(share)
    return jnp.stack(baseline), taken


def size_of_residuals(points: Points) -> Scalar:
    """Return a power of two near the largest weighted value of one series."""
    sizes: Array = jnp.where(usable(points), abs(points.y) * points.weight, 0)
    return power_of_two(sizes.max())


def _range_of(points: Points) -> tuple[Scalar, Scalar]:
    used = usable(points)
    return jnp.where(used, points.y, jnp.inf).min(), jnp.where(used, points.y, -jnp.inf).max()
