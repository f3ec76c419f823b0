"""Robust losses, and the linear coefficients that minimise them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.columns import Columns, combine, weigh
from jaxfit.core.elimination import Regression
from jaxfit.core.types import Coefficients, Samples, Scalar, epsilon

# rho(z) for z = (residual / f_scale)^2, as in scipy.optimize.least_squares.
ROBUST_LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
}

_MAX_REWEIGHTINGS = 100


class Loss(NamedTuple):
    """A robust loss on weighted residuals."""

    rho: Callable[[Array], Array]
    scale: Scalar

    def total(self, residual: Samples) -> Scalar:
        """Return the robust counterpart of the sum of squares."""
        return self.scale**2 * jnp.sum(self.rho((residual / self.scale) ** 2))

    def as_squares(self, residual: Samples, floor: Scalar | float) -> tuple[Samples, Samples]:
        """Return weights and residuals of the sum of squares with this slope and curvature.

        Each point's curvature is kept above `floor` times its slope. A floor of 1 is iteratively
        reweighted least squares, which always descends; a floor near 0 is Newton's method.
        """
        z = (residual / self.scale) ** 2
        slope_of = jax.grad(lambda z: jnp.sum(self.rho(z)))
        slope, twice_z_bend = jax.jvp(slope_of, (z,), (2 * z,))
        weight = jnp.sqrt(jnp.maximum(slope + twice_z_bend, floor * slope))
        return weight, slope * residual / weight


class _Reweighting(NamedTuple):
    coefficients: Coefficients
    floor: Scalar
    remaining: Array


def robust_coefficients(
    loss: Loss, columns: Columns, target: Samples, regress: Callable[[Columns, Samples], Regression]
) -> Coefficients:
    """Minimise the loss over the coefficients, starting from least squares."""
    eps = epsilon(target)

    def improve(state: _Reweighting) -> _Reweighting:
        residual = target - combine(columns, state.coefficients)
        weight, working = loss.as_squares(residual, state.floor)
        step = regress(weigh(columns, weight), working).coefficients
        moved = combine(columns, step)
        before = loss.total(residual)
        better = (loss.total(residual - moved) <= before * (1 + 16 * eps)) | (state.floor == 1)
        settled = ~(jnp.sum((weight * moved) ** 2) > eps**1.25 * before)
        return _Reweighting(
            jnp.where(better, state.coefficients + step, state.coefficients),
            jnp.where(better, state.floor / 4, jnp.minimum(state.floor * 16, 1)),
            jnp.where(settled, 0, state.remaining - 1),
        )

    start = regress(columns, target).coefficients
    state = _Reweighting(start, jnp.ones((), target.dtype), jnp.int32(_MAX_REWEIGHTINGS))
    return lax.while_loop(lambda state: state.remaining > 0, improve, state).coefficients
