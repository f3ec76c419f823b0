"""Losses other than least squares, and the linear coefficients that minimise them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.types import Coefficients, Samples, Scalar, epsilon

# rho(z) for z = (residual / f_scale)^2, as in scipy.optimize.least_squares.
ROBUST_LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
POISSON = "poisson"

_MAX_REWEIGHTINGS = 100


class Robust(NamedTuple):
    """A robust loss on weighted residuals."""

    rho: Callable[[Array], Array]
    scale: Scalar
    highest_floor: float = 1.0

    def total(self, residual: Samples, y: Samples) -> Scalar:
        """Return the robust counterpart of the sum of squares."""
        return self.scale**2 * jnp.sum(self.rho((residual / self.scale) ** 2))

    def as_squares(
        self, residual: Samples, y: Samples, floor: Scalar | None
    ) -> tuple[Samples, Samples]:
        """Return weights and residuals of the sum of squares with this slope and curvature.

        Each point's curvature is kept above `floor` times its slope. A floor of 1 is iteratively
        reweighted least squares, which always descends; a floor near 0 is Newton's method.
        None asks for the curvature that the covariance is to come from.
        """
        least = epsilon(residual) ** 0.5 if floor is None else floor
        z = (residual / self.scale) ** 2
        slope_of = jax.grad(lambda z: jnp.sum(self.rho(z)))
        slope, twice_z_bend = jax.jvp(slope_of, (z,), (2 * z,))
        weight = jnp.sqrt(jnp.maximum(slope + twice_z_bend, least * slope))
        return weight, slope * residual / weight


class Poisson(NamedTuple):
    """The deviance of counts, of which `unit` are 1 here and `typical` is the mean.

    Where the expected count is nearly zero or less, its variance is held at a tiny value. The loss
    is then finite everywhere, and a stiff spring keeps the model from going negative.
    """

    unit: Scalar
    typical: Scalar
    highest_floor: float = 1e8

    def total(self, residual: Samples, y: Samples) -> Scalar:
        """Return the deviance, in the units of a sum of squares."""
        expected = y - residual
        least = self._least_variance(y)
        counted = jnp.where(y > 0, y, 1)
        above = jnp.maximum(expected, least)
        excess = jnp.where(expected > least, -residual, least - y) / counted
        ratio = jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(above / counted))
        each = jnp.where(y > 0, y * (excess - ratio), above - least / 2)
        below = jnp.minimum(expected, least)
        spring = (below - least) * (below + least - 2 * y) / (2 * least)
        return 2 * jnp.sum(each + spring) / self.unit

    def as_squares(
        self, residual: Samples, y: Samples, floor: Scalar | None
    ) -> tuple[Samples, Samples]:
        """As in `Robust`, where a floor of 1 is Fisher's information, and None is exactly that."""
        least = self._least_variance(y)
        variance = jnp.maximum(y - residual, least)
        bend = (
            1 if floor is None else jnp.maximum(jnp.where(variance > least, y / variance, 1), floor)
        )
        weight = jnp.sqrt(bend / (variance * self.unit))
        return weight, residual / (variance * self.unit * weight)

    def _least_variance(self, y: Samples) -> Samples:
        eps = epsilon(y)
        return self.typical * jnp.where(y > 0, eps**0.8, eps**0.5).astype(y.dtype)


Loss: TypeAlias = Robust | Poisson


class _Reweighting(NamedTuple):
    coefficients: Coefficients
    total: Scalar
    floor: Scalar
    remaining: Array


def robust_coefficients(
    start: Coefficients,
    reweighted: Callable[[Coefficients, Scalar], tuple[Coefficients, Scalar]],
    total: Callable[[Coefficients], Scalar],
    highest_floor: float,
) -> Coefficients:
    """Minimise the `total` loss, from the least-squares coefficients.

    `reweighted(coefficients, floor)` returns those that minimise `Loss.as_squares`, and the
    squared distance that they move the residuals. At the `highest_floor` a step is sure to descend.
    """
    eps = epsilon(start)

    def improve(state: _Reweighting) -> _Reweighting:
        trial, distance = reweighted(state.coefficients, state.floor)
        after = total(trial)
        better = (after <= state.total * (1 + 16 * eps)) | (state.floor == highest_floor)
        return _Reweighting(
            coefficients=jnp.where(better, trial, state.coefficients),
            total=jnp.where(better, after, state.total),
            floor=jnp.where(better, state.floor / 4, jnp.minimum(state.floor * 16, highest_floor)),
            remaining=jnp.where(distance > eps**1.25 * state.total, state.remaining - 1, 0),
        )

    state = _Reweighting(
        coefficients=start,
        total=total(start),
        floor=jnp.ones((), start.dtype),
        remaining=jnp.int32(_MAX_REWEIGHTINGS),
    )
    return lax.while_loop(lambda state: state.remaining > 0, improve, state).coefficients
