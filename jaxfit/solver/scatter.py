"""The scatter of the residuals under a robust loss, from which errors and criteria follow.

With `psi(r) = r rho'(r)`, the pull of a point, the estimates have the covariance

    mean(psi^2) / mean(psi')^2 inv(J'J)

(Huber's formula). SciPy's `pcov` is that only if the loss is all but least squares. Here each row
of J is weighted by `rho' / mean(rho')`, so that an outlier gives no information either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfit.solver.loss import Robust
from jaxfit.solver.types import Count, Flag, Samples, Scalar, choose

SumOverPoints = Callable[[Callable[[Samples], list[Samples]]], list[Scalar]]
"""Adds up some functions of the weighted residuals, over the points of a series."""

# The size of the noise is that of Student's t with so many degrees of freedom. Up to a quarter of
# the points may then be outliers of any size.
_STUDENT_DOF = 3.0
# The size is found by Newton's method in the logarithm of its square, with so many steps of at most
# this length. The start is close, so a fixed count serves.
_NEWTON_STEPS = 4
_LONGEST_STEP = 2.0
# For normal noise, the squared size is this many times the geometric mean of the squared residuals.
_OVER_GEOMETRIC_MEAN = 2.4
# A fit draws a few residuals to zero, where a narrow loss bends most. So psi' is a difference over
# `_REACH size / n^(1/4)` on each side. This value gave the best coverage in simulations.
_REACH = 1.8
# The mean of psi' is kept above this share of the mean weight. It is negative far from a minimum.
_LEAST_SLOPE = 0.05
# A trapezoid rule in log(r) for means over a normal r, which is as fine as any `f_scale` needs.
_NODES = np.geomspace(1e-4, 6, 32)
_CHANCES = _NODES * np.exp(-(_NODES**2) / 2)
_CHANCES /= _CHANCES.sum()


class Variances(NamedTuple):
    """What a fit's errors are scaled by. In least squares, all three are the noise's variance."""

    of_inverse: Any
    """The factor on the inverse of the curvature."""
    dispersion: Any
    """How far the objective rises when an estimate moves by its standard error."""
    of_point: Any
    """The variance of the normal noise that would give least squares the same errors."""


class Scatter(NamedTuple):
    """Sums over the points of a series. The sums of a group's members add up."""

    points: Any
    weights: Any
    """The sum of rho'."""
    squared_pulls: Any
    slopes: Any
    """The sum of psi'."""

    def variances(self, freedom: Any, xp: Any = jnp) -> Variances:
        """Return Huber's variances, given the degrees of `freedom` of the pulls."""
        slope = xp.maximum(self.slopes, _LEAST_SLOPE * self.weights) / self.points
        dispersion = self.squared_pulls / freedom / slope
        return Variances(
            of_inverse=dispersion / slope * self.weights / self.points,
            dispersion=dispersion,
            of_point=dispersion / slope,
        )


def scatter_of(
    loss: Robust, total: SumOverPoints, points: Count, unit: Scalar, is_stated: Flag
) -> tuple[Scatter, Scalar, Scalar]:
    """Return the scatter of a series, its deviance under Student's t, and the size of its noise.

    If the noise `is_stated`, its deviation is `unit`. The scatter is then that of normal noise.
    """
    n = jnp.maximum(points, 1).astype(loss.scale.dtype)
    unit = unit.astype(n.dtype)
    size = choose(is_stated, unit, _size_of_noise(total, n))
    reach = _REACH * size * lax.rsqrt(jnp.sqrt(n))

    def of_points(residual: Samples) -> list[Samples]:
        return [
            loss.weight(residual),
            loss.pull(residual) ** 2,
            (loss.pull(residual + reach) - loss.pull(residual - reach)) / (2 * reach),
            jnp.log1p((residual / size) ** 2 / _STUDENT_DOF),
        ]

    *seen, logarithms = total(of_points)
    normal = (n * x for x in _means_over_normal_noise(loss, unit))
    sums = (choose(is_stated, *pair) for pair in zip(normal, seen, strict=True))
    deviance = 2 * n * jnp.log(size / unit) + (_STUDENT_DOF + 1) * logarithms
    return Scatter(points.astype(n.dtype), *sums), deviance, size


def _size_of_noise(total: SumOverPoints, n: Scalar) -> Scalar:
    """Solve `sum(z / (dof + z)) = n / (dof + 1)`, with `z = (r / size)^2`."""
    least = jnp.finfo(n.dtype).eps ** 2  # The data are about 1, so an exact fit leaves this.
    (logarithms,) = total(lambda residual: [jnp.log(residual**2 + least)])

    def step(_: Count, square: Scalar) -> Scalar:
        def of_points(residual: Samples) -> list[Samples]:
            share = 1 - _STUDENT_DOF * square / (_STUDENT_DOF * square + residual**2 + least)
            return [share, share * (1 - share)]

        shares, slope = total(of_points)
        change = (shares - n / (_STUDENT_DOF + 1)) / slope
        return square * jnp.exp(jnp.clip(change, -_LONGEST_STEP, _LONGEST_STEP))

    start = _OVER_GEOMETRIC_MEAN * jnp.exp(logarithms / n)
    return jnp.sqrt(lax.fori_loop(0, _NEWTON_STEPS, step, start))


def _means_over_normal_noise(loss: Robust, deviation: Scalar) -> list[Scalar]:
    """Return the means of rho', psi^2 and psi' over normal noise.

    By Stein's lemma, the mean of psi' is the mean of `r psi / s^2`.
    """
    weight = loss.weight(deviation * _NODES.astype(deviation.dtype))
    chances = _CHANCES.astype(weight.dtype)
    moments = (_CHANCES * _NODES**2 / (_CHANCES @ _NODES**2)).astype(weight.dtype)
    return [
        jnp.sum(chances * weight),
        jnp.sum(moments * weight**2) * deviation**2,
        jnp.sum(moments * weight),
    ]
