"""Set up the objective: choose frames and units, and rule out series that cannot be fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.active_set import Box
from jaxfit.core.elimination import GramRoute, StableRoute
from jaxfit.core.evaluation import Units
from jaxfit.core.loss import POISSON, ROBUST_LOSSES, Loss, Poisson, Robust
from jaxfit.core.member import Series
from jaxfit.core.model import Frame, Model, shared_coefficients
from jaxfit.core.objective import Objective
from jaxfit.core.series import Extent, Moments, find_extent, find_moments, first_status
from jaxfit.core.slopes import Partials
from jaxfit.core.status import RUNNING, Status
from jaxfit.core.tiles import MEMBER_AXIS, Tiles
from jaxfit.core.types import Count, Params, Scalar, choose, epsilon, power_of_two


class Problem(NamedTuple):
    """An objective, the status of the fit that its members share, and its degrees of freedom."""

    objective: Objective
    status: Count
    dof: Count


def set_up(
    model: Model,
    tiles: Tiles,
    start: Params,
    *,
    stable: bool,
    loss: str = "linear",
    f_scale: Scalar | float = 1.0,
    box: Box | None = None,
) -> Problem:
    """Survey the series, and build the objective in units taken from them and from the start.

    The `box` is in the caller's units, with any trend in plain powers of `t - origin`.
    """
    p = len(start)
    m = model.width(p)
    dtype = start.dtype
    shared = int(shared_coefficients(model, p).sum()) if tiles.members > 1 else 0
    idle = model.idle(p)
    counted = np.ones(m + p, bool) if idle is None else ~idle
    per_member = counted[: m - shared].sum(dtype=np.int32)
    per_group = counted[m - shared :].sum(dtype=np.int32)

    def survey(member: Count) -> Series:
        return _survey(model, tiles, member, per_member, per_group, one_clock=shared > 0)

    series = tiles.each(survey)
    if loss == POISSON:
        series = _without_negative_counts(series)
    extent, moments, frame = series
    usable = extent.status == RUNNING
    dof = tiles.total(choose(usable, extent.points - per_member, 0)) - per_group
    status = first_status(
        (~tiles.largest(usable), Status.EMPTY),
        (dof < model.traits.min_dof, Status.TOO_SHORT),
        (~jnp.all(lax.is_finite(start)), Status.BAD_START),
        otherwise=RUNNING,
    )

    def largest(values: Scalar) -> Scalar:
        return tiles.largest(choose(usable, values, 0)).astype(dtype)

    size = lax.max(extent.high - frame.level, frame.level - extent.low)
    units = Units(
        params=power_of_two(start),
        y=power_of_two(largest(size)),
        weight=power_of_two(largest(extent.max_weight)),
    )
    # The weighted sum of squares of the data, whose last bits are rounding.
    relative_weight = (extent.max_weight / units.weight) ** 2
    squares = moments.total_weight * ((moments.mean - frame.level) / units.y) ** 2
    squares += moments.spread * (moments.scale / units.y) ** 2
    squares = tiles.total(choose(usable, squares * relative_weight, 0))

    robust: Loss | None = None
    if loss == POISSON:
        typical = largest(moments.mean) / units.y
        robust = Poisson(unit=units.y, typical=choose(typical > 0, typical, 1))
    elif loss != "linear":
        robust = Robust(rho=ROBUST_LOSSES[loss], scale=f_scale / (units.y * units.weight))
    ridge = stiffness = None
    if idle is not None:  # Any number will do that is about the size of the others.
        filler = (idle * largest(moments.total_weight * relative_weight)).astype(dtype)
        ridge, stiffness = jnp.split(filler, [m])
    route = (StableRoute if stable else GramRoute)(
        m=m, comparable=model.traits.comparable_columns, dtype=dtype, shared=shared, ridge=ridge
    )
    objective = Objective(
        model=model,
        tiles=tiles,
        series=series,
        units=units,
        data_rounding=(epsilon(start) ** 2 * squares).astype(dtype),
        loss=robust,
        route=route,
        partials=Partials.of(model.dependence(p)),
        stiffness=stiffness,
        box=None if box is None else _in_frame(box, model, frame, units),
    )
    return Problem(objective=objective, status=status, dof=dof)


def _in_frame(box: Box, model: Model, frame: Frame[Scalar], units: Units) -> Box:
    """Convert bounds to the coefficients that the objective solves for."""

    def converted(bound: Array) -> Array:
        return (frame.into(bound, model.traits.powers) / units.y).astype(units.y.dtype)

    return jax.tree.map(converted, box)


def _without_negative_counts(series: Series) -> Series:
    extent = series.extent
    negative = (extent.status == RUNNING) & (extent.low < 0)
    status = choose(negative, np.int32(Status.BAD_COUNTS), extent.status)
    return series._replace(extent=extent._replace(status=status))


def _survey(
    model: Model,
    tiles: Tiles,
    member: Count,
    per_member: Count,
    per_group: Count,
    *,
    one_clock: bool,
) -> Series:
    """Survey a member, given how many estimates are its own and how many are its group's."""
    extent = find_extent(tiles, member)
    moments = find_moments(tiles, member, extent)
    zero = jnp.zeros_like(extent.low)
    frame = Frame(origin=zero, reach=zero + 1, level=zero)
    faults = [(extent.points < per_member, Status.TOO_SHORT)]
    if model.traits.origin is not None:
        frame = _frame(model, extent, moments, one_clock=one_clock)
        flat = (extent.low == extent.high) & (extent.points > per_member + per_group)
        faults.append((flat, Status.CONSTANT))
    status = first_status((extent.status != RUNNING, extent.status), *faults, otherwise=RUNNING)
    return Series(extent=extent._replace(status=status), moments=moments, frame=frame)


def _frame(model: Model, extent: Extent, moments: Moments, *, one_clock: bool) -> Frame[Scalar]:
    """Choose the frame that conditions the model best."""
    zero = jnp.zeros_like(extent.low)
    origins = {"mean": moments.mean_time, "first": extent.earliest}
    origin = origins.get(str(model.traits.origin), zero)
    if one_clock:  # Members that share a shape take the mean of their origins.
        points = choose(extent.status == RUNNING, extent.points, 0).astype(origin.dtype)
        moment, total = lax.psum((choose(points > 0, points * origin, 0), points), MEMBER_AXIS)
        origin = moment / jnp.maximum(total, 1)
    reach = lax.max(extent.latest - origin, origin - extent.earliest)
    return Frame(
        origin=origin,
        reach=choose(extent.latest > extent.earliest, reach, 1),
        level=extent.low / 2 + extent.high / 2 if model.traits.powers else zero,
    )
