"""Robust losses, and the linear coefficients that minimise them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    total: Scalar
    floor: Scalar
    remaining: Array


def robust_coefficients(
    start: Coefficients,
    reweighted: Callable[[Coefficients, Scalar], tuple[Coefficients, Scalar]],
    total: Callable[[Coefficients], Scalar],
) -> Coefficients:
    """Minimise the `total` loss, from the least-squares coefficients.

    `reweighted(coefficients, floor)` returns the step that minimises `Loss.as_squares`, and the
    squared distance that it moves the residuals.
    """
    eps = epsilon(start)

    def improve(state: _Reweighting) -> _Reweighting:
        step, distance = reweighted(state.coefficients, state.floor)
        after = total(state.coefficients + step)
        better = (after <= state.total * (1 + 16 * eps)) | (state.floor == 1)
        return _Reweighting(
            jnp.where(better, state.coefficients + step, state.coefficients),
            jnp.where(better, after, state.total),
            jnp.where(better, state.floor / 4, jnp.minimum(state.floor * 16, 1)),
            jnp.where(distance > eps**1.25 * state.total, state.remaining - 1, 0),
        )

    state = _Reweighting(
        start, total(start), jnp.ones((), start.dtype), jnp.int32(_MAX_REWEIGHTINGS)
    )
    return lax.while_loop(lambda state: state.remaining > 0, improve, state).coefficients
