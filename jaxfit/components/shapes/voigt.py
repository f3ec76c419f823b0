"""A Gaussian convolved with a Lorentzian."""

import functools
import math
from types import ModuleType
from typing import Any

import numpy as np

from jaxfit.components.model import Component
from jaxfit.components.shapes.peaks import FOUR_LOG_2, PseudoVoigt
from jaxfit.io.arrays import namespace
from jaxfit.solver.faddeeva import faddeeva_by, integral_by
from jaxfit.solver.types import Numbers

_DEGREE = 14
_BISECTIONS = 52
# Keeps the Gaussian part of a pure Lorentzian from being zero, as a share of the squared width.
_LEAST_GAUSSIAN = 1e-10


class Voigt(Component):
    """`height Re w(z) / Re w(z_0)`, where w is Faddeeva's function and `z_0` is z at the `center`.

    `fwhm` is the full width of the whole peak, and `fraction fwhm` that of its Lorentzian part. So
    a `fraction` of 0 is a Gaussian, and 1 a Lorentzian. Its `area` and `gaussian_fwhm` are derived.
    Several come out in order of `center`.

    >>> Voigt()(np.array([5.0, 6.0]), height=8, center=5, fwhm=2, fraction=0.3).round(5)
    array([8., 4.])
    """

    parameters = PseudoVoigt.parameters
    limits = PseudoVoigt.limits
    ordered_by = "center"
    sizes = ("gaussian_fwhm",)

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        center, fwhm, fraction = nonlinear
        return [_profile(xp, (t - center) / fwhm, fraction, _gaussian_share(fraction))]

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        center, fwhm, fraction = nonlinear
        scale = math.sqrt(FOUR_LOG_2) / _gaussian_share(fraction)
        from_center = integral_by(xp, scale * ((t - center) / fwhm), scale * fraction / 2)
        return 0.5 + from_center / math.sqrt(math.pi)

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        share = _gaussian_share(values["fraction"])
        scale = math.sqrt(FOUR_LOG_2) / share
        top, _ = faddeeva_by(namespace(scale), 0 * scale, scale * values["fraction"] / 2)
        return {
            "area": values["height"] * values["fwhm"] * math.sqrt(math.pi) / (scale * top),
            "gaussian_fwhm": share * values["fwhm"],
        }


def _profile(xp: ModuleType, u: Numbers, lorentzian: Numbers, gaussian: Numbers) -> Numbers:
    """Return a peak of height 1, given the full widths of its parts."""
    scale = math.sqrt(FOUR_LOG_2) / gaussian
    damping = scale * lorentzian / 2
    return faddeeva_by(xp, scale * u, damping)[0] / faddeeva_by(xp, 0 * damping, damping)[0]


def _gaussian_share(fraction: Numbers) -> Numbers:
    """Return the width of the Gaussian part that makes the whole width 1."""
    total = 0.0
    for coefficient in _coefficients():
        total = total * (2 * fraction - 1) + coefficient
    return abs((1 - fraction) * total + _LEAST_GAUSSIAN) ** 0.5


@functools.cache
def _coefficients() -> list[float]:
    """Expand `gaussian^2 / (1 - fraction)` in falling powers of `2 fraction - 1`."""

    def ratio(u: Any) -> Any:
        fraction = (u + 1) / 2
        gaussian = np.full(u.shape, 0.5)
        for k in range(2, _BISECTIONS):
            gaussian += np.where(_profile(np, 0.5, fraction, gaussian) < 0.5, 1, -1) / 2**k
        return gaussian**2 / (1 - fraction)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))[::-1].tolist()
