"""Peaks. A dip is a peak of negative height."""

import math
from types import ModuleType
from typing import ClassVar

import numpy as np
from jax import lax

from jaxfit.components.model import POSITIVE, Component, Limits
from jaxfit.components.parameters import Parameter
from jaxfit.solver.types import Numbers

FOUR_LOG_2 = 4 * math.log(2)
# The area of a peak whose height and full width at half maximum are 1.
_GAUSSIAN_AREA = math.sqrt(math.pi / FOUR_LOG_2)
_LORENTZIAN_AREA = math.pi / 2


def normal_cdf(xp: ModuleType, z: Numbers) -> Numbers:
    """Return the share of a standard normal distribution that lies below z."""
    if xp is not np:
        return lax.erfc(-z / math.sqrt(2)) / 2
    from scipy.special import ndtr  # Slow to import.

    return ndtr(z)


class Gaussian(Component):
    """`height exp(-4 ln(2) u^2)`, with `u = (x - center) / fwhm`. Its `area` is derived.

    Several come out in order of `center`.

    >>> Gaussian()(np.array([5.0, 6.0]), height=8, center=5, fwhm=2)
    array([8., 4.])
    """

    parameters: ClassVar = Parameter("height", linear=True), Parameter("center"), Parameter("fwhm")
    limits: ClassVar[Limits] = {"fwhm": POSITIVE}
    ordered_by = "center"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        center, fwhm = nonlinear
        return [xp.exp(-FOUR_LOG_2 * ((t - center) / fwhm) ** 2)]

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        center, fwhm = nonlinear
        return normal_cdf(xp, math.sqrt(2 * FOUR_LOG_2) * (t - center) / fwhm)

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"area": _GAUSSIAN_AREA * values["height"] * values["fwhm"]}


class Lorentzian(Component):
    """`height / (1 + 4 u^2)`, with `u = (x - center) / fwhm`. Its `area` is derived.

    Several come out in order of `center`.

    >>> Lorentzian()(np.array([5.0, 6.0, 8.0]), height=8, center=5, fwhm=2)
    array([8. , 4. , 0.8])
    """

    parameters = Gaussian.parameters
    limits = Gaussian.limits
    ordered_by = "center"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        center, fwhm = nonlinear
        return [1 / (1 + 4 * ((t - center) / fwhm) ** 2)]

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        center, fwhm = nonlinear
        return 0.5 + xp.arctan(2 * (t - center) / fwhm) / math.pi

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"area": _LORENTZIAN_AREA * values["height"] * values["fwhm"]}


class PseudoVoigt(Component):
    """`fraction Lorentzian + (1 - fraction) Gaussian`, both of one `height`, `center` and `fwhm`.

    Its `area` is derived. Several come out in order of `center`.

    >>> PseudoVoigt()(np.array([5.0, 6.0, 7.0]), height=8, center=5, fwhm=2, fraction=0.5)
    array([8.  , 4.  , 1.05])
    """

    parameters: ClassVar = *Gaussian.parameters, Parameter("fraction")
    limits: ClassVar[Limits] = {"fwhm": POSITIVE, "fraction": (0.0, 1.0)}
    ordered_by = "center"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        center, fwhm, fraction = nonlinear
        (lorentzian,) = Lorentzian().columns(xp, t, center, fwhm)
        (gaussian,) = Gaussian().columns(xp, t, center, fwhm)
        return [fraction * lorentzian + (1 - fraction) * gaussian]

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        center, fwhm, fraction = nonlinear
        lorentzian, gaussian = fraction * _LORENTZIAN_AREA, (1 - fraction) * _GAUSSIAN_AREA
        return (
            lorentzian * Lorentzian().share_of_area(xp, t, center, fwhm)
            + gaussian * Gaussian().share_of_area(xp, t, center, fwhm)
        ) / (lorentzian + gaussian)

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        unit = _GAUSSIAN_AREA + values["fraction"] * (_LORENTZIAN_AREA - _GAUSSIAN_AREA)
        return {"area": unit * values["height"] * values["fwhm"]}


class Gaussian2D(Component):
    """A spot, `height exp(-4 ln(2) (u^2 + v^2))`, on a mesh `(x, y)`. Its `volume` is derived.

    Here `u = (x - center_x) / fwhm_x`, and v is the same for y. For a round spot, pass
    `tied={"fwhm_y": lambda fwhm_x: fwhm_x}`. Several come out in order of `center_x`.

    >>> mesh = np.meshgrid([0, 1], [0, 2])
    >>> Gaussian2D()(mesh, height=8, center_x=0, center_y=0, fwhm_x=2, fwhm_y=4)
    array([[8., 4.],
           [4., 2.]])
    """

    parameters = (
        Parameter("height", linear=True),
        *map(Parameter, ("center_x", "center_y", "fwhm_x", "fwhm_y")),
    )
    limits: ClassVar[Limits] = {"fwhm_x": POSITIVE, "fwhm_y": POSITIVE}
    ordered_by = "center_x"
    predictors = 2

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        if t.shape[:1] != (2,):
            raise ValueError(f"x has shape {t.shape}; expected a pair (x, y), such as a mesh")
        center_x, center_y, fwhm_x, fwhm_y = nonlinear
        squared = ((t[0] - center_x) / fwhm_x) ** 2 + ((t[1] - center_y) / fwhm_y) ** 2
        return [xp.exp(-FOUR_LOG_2 * squared)]

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            "volume": _GAUSSIAN_AREA**2 * values["height"] * values["fwhm_x"] * values["fwhm_y"]
        }
