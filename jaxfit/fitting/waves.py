"""Describe sinusoids, steady or damped, from their coefficients and frequencies."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.engine.contract import Estimates
from jaxfit.results.fields import Measured


class Spread(NamedTuple):
    """The direction and length of each pair `(C, D)`, and its variance: along it and in all."""

    cos: Float[np.ndarray, "*batch sinusoids"]
    sin: Float[np.ndarray, "*batch sinusoids"]
    amplitude: Float[np.ndarray, "*batch sinusoids"]
    radial: Float[np.ndarray, "*batch sinusoids"]
    total: Float[np.ndarray, "*batch sinusoids"]
    angular: Float[np.ndarray, "*batch sinusoids"]
    """The variance of the phase."""


def spread(estimates: Estimates, powers: int) -> Spread:
    """Propagate the covariance of the pairs that follow a trend of `powers` terms."""
    C, D = (estimates.coefficients[..., powers + k :: 2] for k in (0, 1))
    amplitude, covariance = np.abs(C + 1j * D), estimates.covariance
    cos, sin = C / amplitude, D / amplitude
    first = estimates.params.shape[-1] + powers
    own, beside = covariance.diagonal(0, -2, -1), covariance.diagonal(1, -2, -1)
    CC, CD, DD = own[..., first::2], beside[..., first::2], own[..., first + 1 :: 2]
    radial, total = cos * (cos * CC + sin * (2 * CD)) + sin * sin * DD, CC + DD
    return Spread(cos, sin, amplitude, radial, total, (total - radial) / amplitude**2)


def period_of(omega: Measured) -> Measured:
    """Return `2 pi / omega`."""
    period = math.tau / omega.value
    return Measured(period, period * (omega.stderr / omega.value))
