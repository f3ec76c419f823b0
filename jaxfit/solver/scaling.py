"""Scale a group before it is fitted, and rule out the series that cannot be fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.active_set import Box
from jaxfit.solver.evaluation import Scales
from jaxfit.solver.model import Frame, Outline, Traits
from jaxfit.solver.series import Extent, Moments, find_extent, find_moments, first_status
from jaxfit.solver.status import RUNNING, Status
from jaxfit.solver.tiles import MEMBER_AXIS, Tiles
from jaxfit.solver.types import Count, Params, Scalar, choose, epsilon, power_of_two


class Series(NamedTuple):
    """What is known of each member before it is fitted."""

    extent: Extent
    moments: Moments
    frame: Frame[Scalar]


class Start(NamedTuple):
    """Where a fit begins, and the bounds that it keeps to."""

    params: Params
    lower: Params
    upper: Params
    box: Box | None = None
    """The bounds of the coefficients. Those of a trend are for plain powers of `t - origin`."""
    series: Count | None = None
    """The series' place in its batch, which selects the keys of a random rule."""


class Scaling(NamedTuple):
    """What a fit needs to know of its points, in the units of `scales`."""

    series: Series
    scales: Scales
    start: Start
    status: Count
    """`RUNNING`, or the reason why the group cannot be fitted."""
    dof: Count
    data_rounding: Scalar
    """The weighted sum of squares of the data's last bits."""
    typical: Scalar
    """The mean of the data, where that is positive."""
    ridge: Float[Array, "m"] | None
    """Stands in for the squared length of each masked column, which is zero."""
    stiffness: Params | None
    """Stands in for the curvature along each masked parameter, which is zero."""


def scaling_of(outline: Outline, tiles: Tiles, start: Start, *, counts: bool = False) -> Scaling:
    """Take the scales from the points and the start. If they are `counts`, none may be negative."""
    traits = outline.traits
    m = outline.m
    dtype = start.params.dtype
    shared = int(outline.shared.sum()) if tiles.members > 1 else 0
    counted = np.ones(m + len(start.params), bool) if outline.masked is None else ~outline.masked
    per_member = counted[: m - shared].sum(dtype=np.int32)
    per_group = counted[m - shared :].sum(dtype=np.int32)

    def of_member(member: Count) -> Series:
        return _series_of(traits, tiles, member, per_member, per_group, one_clock=shared > 0)

    series = tiles.each(of_member)
    if counts:
        series = _without_negative_counts(series)
    extent, moments, frame = series
    usable = extent.status == RUNNING
    dof = tiles.total(choose(usable, extent.points - per_member, 0)) - per_group
    status = first_status(
        (~tiles.largest(usable), Status.EMPTY),
        (dof < traits.min_dof, Status.TOO_SHORT),
        (~jnp.all(lax.is_finite(start.params)), Status.BAD_START),
        otherwise=RUNNING,
    )

    def largest(values: Scalar) -> Scalar:
        return tiles.largest(choose(usable, values, 0)).astype(dtype)

    size = lax.max(extent.high - frame.level, frame.level - extent.low)
    scales = Scales(
        params=power_of_two(start.params),
        y=power_of_two(largest(size)),
        weight=power_of_two(largest(extent.max_weight)),
    )
    relative_weight = (extent.max_weight / scales.weight) ** 2
    squares = moments.total_weight * ((moments.mean - frame.level) / scales.y) ** 2
    squares += moments.spread * (moments.scale / scales.y) ** 2
    squares = tiles.total(choose(usable, squares * relative_weight, 0))
    typical = largest(moments.mean) / scales.y
    ridge = stiffness = None
    if outline.masked is not None:  # The filler only has to be about as large as the real entries.
        filler = (outline.masked * largest(moments.total_weight * relative_weight)).astype(dtype)
        ridge, stiffness = jnp.split(filler, [m])
    return Scaling(
        series=series,
        scales=scales,
        start=_scaled(start, traits, frame, scales),
        status=status,
        dof=dof,
        data_rounding=(epsilon(start.params) ** 2 * squares).astype(dtype),
        typical=choose(typical > 0, typical, 1),
        ridge=ridge,
        stiffness=stiffness,
    )


def _scaled(start: Start, traits: Traits, frame: Frame[Scalar], scales: Scales) -> Start:
    """Convert a start and its bounds to what the objective solves for."""

    def of_coefficients(bound: Array) -> Array:
        return (frame.into(bound, traits.powers) / scales.y).astype(scales.y.dtype)

    return Start(
        # A start that is not finite is already marked `BAD_START`, and the model never sees it.
        params=choose(lax.is_finite(start.params), start.params / scales.params, 1),
        lower=start.lower / scales.params,
        upper=start.upper / scales.params,
        box=jax.tree.map(of_coefficients, start.box),
    )


def _without_negative_counts(series: Series) -> Series:
    extent = series.extent
    negative = (extent.status == RUNNING) & (extent.low < 0)
    status = choose(negative, np.int32(Status.BAD_COUNTS), extent.status)
    return series._replace(extent=extent._replace(status=status))


def _series_of(
    traits: Traits,
    tiles: Tiles,
    member: Count,
    per_member: Count,
    per_group: Count,
    *,
    one_clock: bool,
) -> Series:
    """Describe a member, given its own count of estimates and the count that its group shares."""
    extent = find_extent(tiles, member)
    moments = find_moments(tiles, member, extent)
    zero = jnp.zeros_like(extent.low)
    frame = Frame(origin=zero, reach=zero + 1, level=zero)
    faults = [(extent.points < per_member, Status.TOO_SHORT)]
    if traits.origin is not None:
        frame = _frame(traits, extent, moments, one_clock=one_clock)
        flat = (extent.low == extent.high) & (extent.points > per_member + per_group)
        faults.append((flat, Status.CONSTANT))
    status = first_status((extent.status != RUNNING, extent.status), *faults, otherwise=RUNNING)
    return Series(extent=extent._replace(status=status), moments=moments, frame=frame)


def _frame(traits: Traits, extent: Extent, moments: Moments, *, one_clock: bool) -> Frame[Scalar]:
    """Choose the frame that conditions the model best."""
    zero = jnp.zeros_like(extent.low)
    origins = {"mean": moments.mean_time, "first": extent.earliest}
    origin = origins.get(str(traits.origin), zero)
    if one_clock:  # Members that share a shape take the mean of their origins.
        points = choose(extent.status == RUNNING, extent.points, 0).astype(origin.dtype)
        moment, total = lax.psum((choose(points > 0, points * origin, 0), points), MEMBER_AXIS)
        origin = moment / jnp.maximum(total, 1)
    reach = lax.max(extent.latest - origin, origin - extent.earliest)
    return Frame(
        origin=origin,
        reach=choose(extent.latest > extent.earliest, reach, 1),
        level=extent.low / 2 + extent.high / 2 if traits.powers else zero,
    )
