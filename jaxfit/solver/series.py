"""Find a series' extent and moments once, and make each of its tiles safe to compute with."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxfit.solver.columns import sums
from jaxfit.solver.status import RUNNING, Status
from jaxfit.solver.tiles import Points, Tiles
from jaxfit.solver.types import Count, Predictors, Scalar, choose, power_of_two


class Extent(NamedTuple):
    """A series' status, and the count and range of its usable points.

    With none, the range is zero.
    """

    status: Count
    points: Count
    low: Scalar
    high: Scalar
    max_weight: Scalar
    earliest: Scalar
    """The least value of the first predictor."""
    latest: Predictors


class Moments(NamedTuple):
    """Sums with the squared weights, in units of the largest weight and of `scale` for `y`."""

    total_weight: Scalar
    mean_time: Scalar
    mean: Scalar
    spread: Scalar
    """The sum of squares about the mean."""
    scale: Scalar


def usable(points: Points) -> Bool[Array, "n"]:
    """Find the points that a fit uses."""
    finite = map(lax.is_finite, jax.tree.leaves(points))
    return functools.reduce(lax.bitwise_and, finite, points.weight > 0)


def filled(t: Predictors, latest: Predictors) -> Predictors:
    """Replace each missing time by one of the series' own, at which the model is defined."""
    return jax.tree.map(lambda x, filler: choose(lax.is_finite(x), x, filler), t, latest)


def clean(points: Points, latest: Predictors) -> Points:
    """Replace every value that is not finite: even at zero weight it would poison a gradient."""
    used = usable(points)
    return Points(
        filled(points.t, latest), choose(used, points.y, 0), choose(used, points.weight, 0)
    )


def find_extent(tiles: Tiles, member: Count | int) -> Extent:
    """Count the points and find their range."""

    like = tiles.read(0, 0)
    real = like.y.dtype.type
    whole = np.dtype(f"int{8 * real().itemsize}").type
    least = whole(np.iinfo(whole).min)

    def add(totals: list, points: Points) -> list:
        t, y, weight = points = lax.stop_gradient(points)
        times = jax.tree.leaves(t)
        used = usable(points)
        known = (lax.eq(x, x) for x in (y, weight, *times))
        faulty = functools.reduce(lax.bitwise_and, known, weight != 0) & ~used
        infinite = faulty & ~usable(Points(t=t, y=y, weight=jnp.ones_like(y)))
        keys = [_ordered(lax.bitcast_convert_type(x, whole)) for x in (y, weight, *times)]
        # The complement of a key is the key of the negated number.
        terms = [choose(used, key, least) for key in (~keys[0], ~keys[2], *keys)]
        counts = [x.astype(whole) for x in (used, faulty, infinite)]
        return merge(totals, lax.reduce(counts + terms, empty, merge, (0,)))

    def merge(some: list, others: list) -> list[Array]:
        return _pairwise(lax.add)(some[:3], others[:3]) + _pairwise(lax.max)(some[3:], others[3:])

    empty = [whole(0)] * 3 + [least] * (4 + len(jax.tree.leaves(like.t)))
    points, faults, infinities, *keys = tiles.fold(member, add, empty)
    maxima = choose(points > 0, lax.bitcast_convert_type(_ordered(jnp.stack(keys)), real), 0)
    below, before, high, weight, *latest = maxima
    status = first_status(
        (infinities > 0, Status.INFINITE),
        (faults > 0, Status.BAD_SIGMA),
        (points == 0, Status.EMPTY),
        otherwise=RUNNING,
    )
    count = points.astype(jnp.int32)
    return Extent(
        status=status,
        points=count,
        low=-below,
        high=high,
        max_weight=weight,
        earliest=-before,
        latest=jax.tree.unflatten(jax.tree.structure(like.t), latest),
    )


def find_moments(tiles: Tiles, member: Count | int, extent: Extent) -> Moments:
    """Return the weighted mean and spread.

    The sums are about the mid-range, so that little cancels.
    """
    latest = jax.tree.leaves(extent.latest)[0]
    middle = extent.low / 2 + extent.high / 2
    scale = power_of_two(extent.high - middle)
    by_weight = 1 / choose(extent.points > 0, extent.max_weight, 1)
    by_scale = 1 / scale

    def add(totals: list[Array], points: Points) -> list[Array]:
        used = usable(points)
        share = lax.square(choose(used, points.weight * by_weight, 0))
        earlier = choose(used, latest - jax.tree.leaves(points.t)[0], 0)
        y = choose(used, (points.y - middle) * by_scale, 0)
        return _pairwise(lax.add)(totals, sums([share, share * earlier, share * y, share * y * y]))

    total, moment, first, second = tiles.fold(member, add, [middle.dtype.type(0)] * 4)
    by_total = 1 / lax.max(total, total.dtype.type(1))
    mean = middle + first * by_total * scale
    spread = second - first * first * by_total
    return Moments(
        total_weight=total,
        mean_time=latest - moment * by_total,
        mean=mean,
        spread=spread,
        scale=scale,
    )


def first_status(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Count:
    """Return the status of the first case whose condition holds."""

    def code(status: int | Array) -> Array | np.int32:
        return np.int32(status) if isinstance(status, int) else status

    status = code(otherwise)
    for condition, if_so in reversed(cases):
        status = choose(condition, code(if_so), status)
    return jnp.asarray(status)


def _ordered(bits: Array) -> Array:
    """Turn the bits of floats into integers in the same order, or back.

    A maximum of integers vectorises, and one of floats, with its rule for NaN, does not.
    """
    return choose(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _pairwise(operation: Callable) -> Callable[[list[Array], list[Array]], list[Array]]:
    return lambda some, others: list(map(operation, some, others))
