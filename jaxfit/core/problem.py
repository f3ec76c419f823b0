"""Set up the objective: choose frames and units, and rule out series that cannot be fitted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfit.core.elimination import Route
from jaxfit.core.loss import POISSON, ROBUST_LOSSES, Loss, Poisson, Robust
from jaxfit.core.model import Frame, Model, Trended
from jaxfit.core.objective import Objective, Series, Units
from jaxfit.core.series import find_extent, find_moments, first_status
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
) -> Problem:
    """Survey the series, and build the objective in units taken from them and from the start."""
    p, m, dtype = len(start), model.width(len(start)), start.dtype
    shared = int(model.shared(p)[p:].sum()) * (tiles.members > 1)
    idle = model.idle(p)
    counted = np.ones(m + p, bool) if idle is None else ~idle
    own, common = (x.sum(dtype=np.int32) for x in (counted[: m - shared], counted[m - shared :]))
    series = tiles.each(lambda member: _survey(model, tiles, member, own, common, shared))
    extent, moments, frame = series
    if loss == POISSON:
        negative = (extent.status == RUNNING) & (extent.low < 0)
        extent = extent._replace(
            status=choose(negative, np.int32(Status.BAD_COUNTS), extent.status)
        )
        series = series._replace(extent=extent)
    usable = extent.status == RUNNING
    dof = tiles.total(choose(usable, extent.points - own, 0)) - common
    status = first_status(
        (~tiles.largest(usable), Status.EMPTY),
        (dof < model.min_dof, Status.TOO_SHORT),
        (~jnp.all(lax.is_finite(start)), Status.BAD_START),
        otherwise=RUNNING,
    )
    size = lax.max(extent.high - frame.level, frame.level - extent.low)
    sizes = (tiles.largest(choose(usable, x, 0)).astype(dtype) for x in (size, extent.max_weight))
    units = Units(power_of_two(start), *map(power_of_two, sizes))
    squares = moments.total_weight * ((moments.mean - frame.level) / units.y) ** 2
    squares += moments.spread * (moments.scale / units.y) ** 2
    squares = tiles.total(choose(usable, squares * (extent.max_weight / units.weight) ** 2, 0))
    robust: Loss | None = None
    if loss == POISSON:
        typical = tiles.largest(choose(usable, moments.mean, 0)).astype(dtype) / units.y
        robust = Poisson(units.y, choose(typical > 0, typical, 1))
    elif loss != "linear":
        robust = Robust(ROBUST_LOSSES[loss], f_scale / (units.y * units.weight))
    rounding = (epsilon(start) ** 2 * squares).astype(dtype)
    ridge = stiffness = None
    if idle is not None:  # Any number will do that is about the size of the others.
        weight = choose(usable, moments.total_weight * (extent.max_weight / units.weight) ** 2, 0)
        ridge, stiffness = jnp.split((idle * tiles.largest(weight)).astype(dtype), [m])
    route = Route(m, stable, model.comparable_columns, dtype, shared, ridge)
    partials = Partials.of(model.dependence(p))
    objective = Objective(model, tiles, series, units, rounding, robust, route, partials, stiffness)
    return Problem(objective, status, dof)


def _survey(
    model: Model, tiles: Tiles, member: Count, own: Count, common: Count, shared: int
) -> Series:
    """Survey a member that has `own` coefficients, and `common` estimates with its group."""
    extent = find_extent(tiles, member)
    moments, zero = find_moments(tiles, member, extent), jnp.zeros_like(extent.low)
    frame, faults = Frame(zero, zero + 1, zero), [(extent.points < own, Status.TOO_SHORT)]
    if isinstance(model, Trended):
        origin = moments.mean_time if model.centred else extent.earliest
        if shared:  # One shape needs one clock.
            points = choose(extent.status == RUNNING, extent.points, 0).astype(origin.dtype)
            moment, total = lax.psum((choose(points > 0, points * origin, 0), points), MEMBER_AXIS)
            origin = moment / jnp.maximum(total, 1)
        reach = lax.max(extent.latest - origin, origin - extent.earliest)
        level = extent.low / 2 + extent.high / 2 if model.powers else zero
        frame = Frame(origin, choose(extent.latest > extent.earliest, reach, 1), level)
        flat = (extent.low == extent.high) & (extent.points > own + common)
        faults.append((flat, Status.CONSTANT))
    status = first_status((extent.status != RUNNING, extent.status), *faults, otherwise=RUNNING)
    return Series(extent._replace(status=status), moments, frame)
