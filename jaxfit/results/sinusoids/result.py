"""The result of fitting sinusoids."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.public import public
from jaxfit.results.descriptors import Derived, Field
from jaxfit.results.residuals import over_slabs
from jaxfit.results.result import Fit
from jaxfit.results.sinusoids import significance
from jaxfit.results.sinusoids.curve import SinusoidCurve


@public
class Alternatives(NamedTuple):
    """Other minima that the search found, lowest SSE first. NaN fills unused places."""

    period: Float[np.ndarray, "*batch alternatives free"]
    sse: Float[np.ndarray, "*batch alternatives"]


@public
class SinusoidFit(Fit):
    """A trend plus `amplitude * sin(k * omega * (t - epoch) + phase)` for each harmonic k.

    `params` holds the free `omega`. `coefficients` holds the trend, in rising powers of
    `t - epoch`, and then `C` and `D` of each sinusoid in turn.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01])
    >>> result.period.round(3), result.amplitude.round(3)
    (array([6.283, 3.142]), array([1., 1.]))
    """

    _curve: SinusoidCurve
    _curve_type = SinusoidCurve

    omega = Field("The angular frequency of each component: free ones, then fixed ones.")
    period = Field("`2 pi / omega`.")
    frequency = Field("`1 / period`.")
    amplitude = Field("One entry for each sinusoid: by component, with harmonics inside.")
    phase = Field("In (-pi, pi], at `epoch`.")
    C = Field("The coefficient of each sine.")
    D = Field("The coefficient of each cosine.")
    A = Field("The trend at `epoch`; 0 if there is none.")
    B = Field("The slope of the trend at `epoch`; 0 if there is none.")
    epoch = Field("The time from which the formula counts.")
    n_components = Field("The number of components, free and fixed, that the series has.")
    unresolved = Field(
        "For each component, whether the data cannot tell it from another, or from zero or "
        "Nyquist. The estimates and errors of the other components still hold."
    )
    false_alarm = Field(
        "The chance that noise would fit as well as the last component found, anywhere in "
        "the searched range. NaN if nothing was searched for."
    )

    @Derived
    def p_value(self) -> np.ndarray:
        """For each fixed period, the F test of dropping it with its harmonics; else NaN."""
        return significance.p_values(self._table, self._curve.powers, self._curve.harmonics)

    @Derived
    def snr(self) -> np.ndarray:
        """Each amplitude over the mean amplitude of the residuals' spectrum around it."""
        if not math.prod(self.shape):
            return np.nan * self._table["amplitude"]
        find = functools.partial(significance.signal_to_noise, harmonics=self._curve.harmonics)
        return over_slabs(self._require_data("snr"), self._table, find)

    @property
    def alternatives(self) -> Alternatives | None:
        """The runners-up, if there was a search."""
        if "alternative_sse" not in self._table:
            return None
        return Alternatives(self._table["alternative_period"], self._table["alternative_sse"])
