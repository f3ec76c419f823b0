"""The errors of amplitudes, phases and periods, whose gradients have closed forms."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.results import propagation
from jaxfit.results.fields import Measured
from jaxfit.search.periods.model import Periodic
from jaxfit.solver.estimates import Estimates

_LEAST = 1e-150  # The smallest size whose square keeps its digits.


class Waves(NamedTuple):
    """Each pair `(C, D)` as `amplitude (cos, sin)` of its phase."""

    cos: Float[np.ndarray, "*batch sinusoids"]
    sin: Float[np.ndarray, "*batch sinusoids"]
    amplitude: Float[np.ndarray, "*batch sinusoids"]
    places: Int[np.ndarray, "sinusoids"]
    """Of each C in the covariance. Its D follows."""

    @classmethod
    def of(cls, fit: Estimates, powers: int) -> "Waves":
        """Take the pairs that follow a trend of `powers` terms."""
        C = fit.coefficients[..., powers::2]
        D = fit.coefficients[..., powers + 1 :: 2]
        amplitude = np.sqrt(C * C + D * D)
        if not _LEAST < amplitude.min(initial=1) <= amplitude.max(initial=1) < 1 / _LEAST:
            amplitude = np.abs(C + 1j * D)  # Slower, but its squares cannot overflow.
        places = np.arange(fit.params.shape[-1] + powers, fit.covariance.shape[-1], 2)
        return cls(cos=C / amplitude, sin=D / amplitude, amplitude=amplitude, places=places)

    def total_variance(self, fit: Estimates) -> Float[np.ndarray, "*batch sinusoids"]:
        """Return the variance of C plus that of D."""
        first = fit.covariance.shape[-1] - 2 * len(self.places)
        variances = fit.covariance.diagonal(0, -2, -1)
        return variances[..., first::2] + variances[..., first + 1 :: 2]

    def amplitude_error(self, fit: Estimates) -> Float[np.ndarray, "*batch sinusoids"]:
        """Follow `d amplitude = cos dC + sin dD`."""
        gradient = [(self.places, self.cos), (self.places + 1, self.sin)]
        return np.sqrt(propagation.variance(gradient, fit.covariance))

    def phase_error(
        self, fit: Estimates, model: Periodic, centre: Float[np.ndarray, "*batch"]
    ) -> Float[np.ndarray, "*batch sinusoids"]:
        """Follow `d phase = (cos dD - sin dC) / amplitude - k centre d omega`, for harmonic k.

        The last term is there because the phase is reported `centre` before the fit's own origin.
        """
        p = fit.params.shape[-1]
        gradient = [(self.places, -self.sin), (self.places + 1, self.cos)]
        if p:
            component, order = harmonic_numbers(p + len(model.fixed), model.harmonics)
            lever = (component < p) * order * centre[..., None]
            # A fixed frequency has no error, and its own C stands in for it with a derivative of
            # zero.
            gradient.append(
                (np.where(component < p, component, self.places), -lever * self.amplitude)
            )
        return np.sqrt(propagation.variance(gradient, fit.covariance)) / self.amplitude


@functools.cache
def harmonic_numbers(components: int, harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the component and the harmonic number of each sinusoid."""
    component, below = np.divmod(np.arange(components * harmonics), harmonics)
    return component, below + 1


def period_of(omega: Measured) -> Measured:
    """Follow `d period / period = -d omega / omega`."""
    period = math.tau / omega.value
    return Measured(period, period * (omega.stderr / omega.value))
