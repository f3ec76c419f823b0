"""Turn cleaned series into a solver: choose units, and rule out series that cannot be fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxfit.core.columns import sums
from jaxfit.core.loss import ROBUST_LOSSES, Loss
from jaxfit.core.objective import Objective, Units
from jaxfit.core.series import Series, first_status
from jaxfit.core.status import RUNNING, Status
from jaxfit.core.terms import TermsFunction
from jaxfit.core.types import Count, Params, Scalar, epsilon, power_of_two


class Screening(NamedTuple):
    """Which series can be fitted."""

    members: Int[Array, "*members"]
    """Each series' own status."""
    status: Count
    """The status of the fit that they share."""
    dof: Count


def screen(series: Series, m: int, start: Params, min_dof: int) -> tuple[Series, Screening]:
    """Count the degrees of freedom, and take unusable members out of their group."""
    short = (series.status == RUNNING) & (series.points < m)
    members = jnp.where(short, jnp.int32(Status.TOO_SHORT), series.status)
    usable = members == RUNNING
    dof = jnp.sum(jnp.where(usable, series.points - m, 0), dtype=jnp.int32) - len(start)
    status = first_status(
        (dof < min_dof, Status.TOO_SHORT),
        (~jnp.all(jnp.isfinite(start)), Status.BAD_START),
        otherwise=RUNNING,
    )
    status = jnp.where(jnp.any(usable), status, jnp.int32(Status.EMPTY))
    if series.y.ndim == 2:
        per_member = jax.vmap(lambda keep, x: jnp.where(keep, x, 0))
        kept = (per_member(usable, field) for field in series[1:-1])
        series = Series._make([series.t, *kept, members])
    return series, Screening(members, status, dof)


def scaled_objective(
    terms: TermsFunction,
    series: Series,
    start: Params,
    *,
    loss: str = "linear",
    f_scale: Scalar | float = 1.0,
    stable: bool,
    comparable_columns: bool = False,
) -> Objective:
    """Build the objective in units taken from the data and the start."""
    units = Units(
        power_of_two(start),
        power_of_two(jnp.max(jnp.maximum(series.high, -series.low))),
        power_of_two(jnp.max(series.max_weight)),
    )
    series = series._replace(weight=series.weight * (1 / units.weight))
    robust = None
    if loss != "linear":
        robust = Loss(ROBUST_LOSSES[loss], f_scale / (units.y * units.weight))
    scaled = (series.y * series.weight * (1 / units.y)).ravel()
    data_rounding = epsilon(start) ** 2 * sums([scaled**2])[0]
    return Objective(terms, series, units, data_rounding, robust, stable, comparable_columns)
