"""Describe sinusoids, steady or damped, from their coefficients and frequencies."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.engine.contract import Estimates
from jaxfit.results.fields import Measured


class Spread(NamedTuple):
    """The variance of each pair `(C, D)`: along it, which is the amplitude's, and in all."""

    radial: Float[np.ndarray, "*batch sinusoids"]
    total: Float[np.ndarray, "*batch sinusoids"]
    angular: Float[np.ndarray, "*batch sinusoids"]
    """The variance of the phase."""


def spread(estimates: Estimates, powers: int) -> Spread:
    """Propagate the covariance of the pairs that follow a trend of `powers` terms."""
    C, D = (estimates.coefficients[..., powers + k :: 2] for k in (0, 1))
    amplitude, covariance = np.hypot(C, D), estimates.covariance
    cos, sin = C / amplitude, D / amplitude
    at = np.arange(estimates.params.shape[-1] + powers, covariance.shape[-1], 2)
    CC, CD, DD = (covariance[..., at + i, at + j] for i, j in ((0, 0), (0, 1), (1, 1)))
    radial = cos**2 * CC + 2 * cos * sin * CD + sin**2 * DD
    return Spread(radial, CC + DD, (CC + DD - radial) / amplitude**2)


def period_of(omega: Measured) -> Measured:
    """Return `2 pi / omega`."""
    period = math.tau / omega.value
    return Measured(period, period * (omega.stderr / omega.value))
