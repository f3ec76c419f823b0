"""Losses other than least squares, and the sums of squares that stand in for them."""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.solver.evaluation import Scales
from jaxfit.solver.logarithm import log
from jaxfit.solver.types import Count, Samples, Scalar, epsilon

# rho(z) for z = (residual / f_scale)^2, as in scipy.optimize.least_squares.
ROBUST_LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
POISSON = "poisson"

# The least variance of a count grows with the series' mean, up to a mean of this many.
_MANY_COUNTS = 100


class Weighting(enum.IntEnum):
    """The ways in which an evaluation under a loss can weight its points."""

    FOR_ERRORS = 0
    """By the curvature of SciPy's covariance, or for counts by Fisher's information."""
    FLOORED = 1
    """By each point's own curvature, kept above a floor so that the step is safe."""
    NONE = 2
    """Not at all. Least squares gives the first coefficients."""


class Weights(NamedTuple):
    """A `Weighting`, with its floor. Both may be data in a program."""

    kind: Count | int
    floor: Scalar | float = 1.0
    """The least curvature of a point, as a multiple of its slope. Only `FLOORED` reads it."""


FOR_ERRORS = Weights(Weighting.FOR_ERRORS.value)
REWEIGHTED = Weights(Weighting.FLOORED.value, floor=1.0)
"""Iteratively reweighted least squares, which weights each point of a robust loss by rho'."""


class Robust(NamedTuple):
    """A robust loss on weighted residuals."""

    rho: Callable[[Array], Array]
    scale: Scalar

    def of_points(self, residual: Samples, y: Samples) -> Samples:
        """Return the robust counterpart of each squared residual."""
        return self.scale**2 * self.rho((residual / self.scale) ** 2)

    def weight(self, residual: Samples) -> Samples:
        """Return rho', which is 1 for a small residual and falls toward 0 for an outlier."""
        return jax.grad(lambda z: jnp.sum(self.rho(z)))((residual / self.scale) ** 2)

    def pull(self, residual: Samples) -> Samples:
        """Return psi: the residual that would move a least-squares fit as far."""
        return residual * self.weight(residual)

    def as_squares(
        self, residual: Samples, y: Samples, weights: Weights = FOR_ERRORS
    ) -> tuple[Samples, Samples]:
        """Return weights and residuals of the sum of squares with this slope and curvature.

        A floor of 1 on the curvature always descends, and a floor near 0 is Newton's method.
        """
        is_floored = weights.kind == Weighting.FLOORED.value
        least = jnp.where(is_floored, weights.floor, epsilon(residual) ** 0.5)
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
    resolution: Scalar | None = None
    """If given, the least variance that a count is weighted by."""

    def of_points(self, residual: Samples, y: Samples) -> Samples:
        """Return each point's deviance, in the units of a squared residual."""
        expected = y - residual
        least = self._least_variance(y)
        counted = jnp.where(y > 0, y, 1)
        above = jnp.maximum(expected, least)
        excess = jnp.where(expected > least, -residual, least - y) / counted
        # This is `log1p(excess)`: the last term restores what the quotient has lost to rounding.
        quotient = above / counted
        ratio = log(quotient) + jnp.where(excess > -0.5, (excess - (quotient - 1)) / quotient, 0)
        each = jnp.where(y > 0, y * (excess - ratio), above - least / 2)
        below = jnp.minimum(expected, least)
        spring = (below - least) * (below + least - 2 * y) / (2 * least)
        return (each + spring) * (2 / self.unit)

    def as_squares(
        self, residual: Samples, y: Samples, weights: Weights = FOR_ERRORS
    ) -> tuple[Samples, Samples]:
        """Return weights and residuals of the sum of squares with this slope and curvature."""
        least = self._least_variance(y)
        variance = jnp.maximum(y - residual, least)
        bend = jnp.maximum(jnp.where(variance > least, y / variance, 1), weights.floor)
        resolved = variance if self.resolution is None else jnp.maximum(variance, self.resolution)
        is_floored = weights.kind == Weighting.FLOORED.value
        weight = jnp.sqrt(jnp.where(is_floored, bend, 1) / (resolved * self.unit))
        return weight, residual / (variance * self.unit * weight)

    def _least_variance(self, y: Samples) -> Samples:
        eps = epsilon(y)
        # Beside a huge peak, it must still be far below one count.
        typical = jnp.minimum(self.typical, _MANY_COUNTS / self.unit)
        return typical * jnp.where(y > 0, eps**0.8, eps**0.5).astype(y.dtype)


Loss: TypeAlias = Robust | Poisson


def loss_of(name: str, f_scale: Scalar | float, scales: Scales, typical: Scalar) -> Loss | None:
    """Return a loss in these units, or None for least squares."""
    if name == POISSON:
        return Poisson(unit=scales.y, typical=typical)
    if name in ROBUST_LOSSES:
        return Robust(rho=ROBUST_LOSSES[name], scale=f_scale / (scales.y * scales.weight))
    return None
