"""Make one series safe to compute with, and say what is wrong with it if it cannot be fitted."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.columns import sums
from jaxfit.core.status import RUNNING, Status
from jaxfit.core.types import Count, Predictors, Samples, Scalar


class Series(NamedTuple):
    """Finite data, in which a missing point has zero weight."""

    t: Predictors
    y: Samples
    weight: Samples
    points: Count
    low: Scalar
    high: Scalar
    max_weight: Scalar
    status: Count


def clean(t: Predictors, y: Samples, sigma: Samples | Scalar) -> Series:
    """Replace every value that is not finite: even at zero weight it would poison a gradient."""
    sigma = jnp.broadcast_to(sigma, y.shape)
    present = ~jnp.isnan(y) & (sigma < jnp.inf) & ~_anywhere(t, jnp.isnan, y)
    infinite = present & (jnp.isinf(y) | _anywhere(t, jnp.isinf, y))
    bad_sigma = present & (sigma <= 0)
    usable = present & ~infinite & ~bad_sigma
    weight = jnp.where(usable, 1 / jnp.where(usable, sigma, 1), 0)

    points, infinities, bad_sigmas = sums(
        [x.astype(y.dtype) for x in (usable, infinite, bad_sigma)]
    )
    high, negated_low, max_weight = maxima([y, -y, weight], usable)
    status = first_status(
        (infinities > 0, Status.INFINITE),
        (bad_sigmas > 0, Status.BAD_SIGMA),
        (points == 0, Status.EMPTY),
        otherwise=RUNNING,
    )
    t = jax.tree.map(functools.partial(_fill, usable=usable), t)
    y = jnp.where(usable, y, 0)
    return Series(t, y, weight, points.astype(jnp.int32), -negated_low, high, max_weight, status)


def level_values(series: Series, *, shift: bool, parameters: int) -> tuple[Series, Scalar]:
    """Set a constant series aside and, if asked, move the values to zero. Return how far."""
    level = series.low / 2 + series.high / 2 if shift else jnp.zeros_like(series.low)
    constant = (series.low == series.high) & (series.points > parameters)
    status = jnp.where(constant & (series.status == RUNNING), Status.CONSTANT.value, series.status)
    y = jnp.where(series.weight > 0, series.y - level, 0)
    low, high = series.low - level, series.high - level
    return series._replace(y=y, low=low, high=high, status=status), level


def maxima(terms: list[Samples], usable: Array) -> list[Scalar]:
    """Return the largest usable entry of each term (zero if none), outside any derivative."""
    masked = [jnp.where(usable, lax.stop_gradient(term), -jnp.inf) for term in terms]
    lowest = [np.array(-np.inf, term.dtype) for term in terms]
    found = lax.reduce(masked, lowest, lambda a, b: list(map(lax.max, a, b)), (0,))
    return [jnp.where(value > -jnp.inf, value, 0) for value in found]


def first_status(*cases: tuple[Array | bool, int | Array], otherwise: int | Array) -> Count:
    """Return the status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def _anywhere(t: Predictors, test: Callable[[Array], Array], y: Samples) -> Array:
    found = jnp.zeros(y.shape, bool)
    for leaf in jax.tree.leaves(t):
        found |= test(leaf)
    return found


def _fill(predictor: Samples, usable: Array) -> Samples:
    """Put a value of the series' own in each gap, where the model is known to be defined."""
    if not jnp.issubdtype(predictor.dtype, jnp.floating):
        return predictor
    return jnp.where(jnp.isfinite(predictor), predictor, maxima([predictor], usable)[0])
