"""Peaks whose two sides differ."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxfit.components.model import POSITIVE, Component, Limits
from jaxfit.components.parameters import Parameter
from jaxfit.components.shapes.peaks import FOUR_LOG_2, Gaussian, PseudoVoigt, normal_cdf
from jaxfit.io.arrays import namespace
from jaxfit.solver.faddeeva import faddeeva_by
from jaxfit.solver.types import Numbers

# An exponential alone has a skewness of 2. At this one, the tail is 17 of the Gaussian's sigmas.
_MOST_SKEWNESS = 1.99
# Below this skewness the formula's terms cancel, so the peak is blended with a Gaussian.
_LEAST_SKEWNESS = 1e-4
_MOST_ANGLE = math.atanh((_MOST_SKEWNESS / 2) ** (1 / 3))
# Series of this degree give the apex and the width to 1e-9.
_DEGREE = 32
_BISECTIONS = 60


class SplitVoigt(Component):
    """A `PseudoVoigt` of width `left_fwhm` below its `center`, and of `right_fwhm` above it.

    Its `area` is derived, and so is its `fwhm`, which is the mean of the two. Several come out in
    order of `center`.

    >>> SplitVoigt()(np.array([4.0, 5.0, 7.0]), 8, 5, left_fwhm=2, right_fwhm=4, fraction=0.5)
    array([4., 8., 4.])
    """

    parameters = (
        Parameter("height", linear=True),
        *map(Parameter, ("center", "left_fwhm", "right_fwhm", "fraction")),
    )
    limits: ClassVar[Limits] = {"left_fwhm": POSITIVE, "right_fwhm": POSITIVE, "fraction": (0, 1)}
    ordered_by = "center"
    sizes = ("fwhm",)

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        center, left, right, fraction = nonlinear
        return PseudoVoigt().columns(xp, t, center, xp.where(t < center, left, right), fraction)

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        center, left, right, fraction = nonlinear
        fwhm = xp.where(t < center, left, right)
        symmetric = PseudoVoigt().share_of_area(xp, t, center, fwhm, fraction)
        return (left + fwhm * (2 * symmetric - 1)) / (left + right)

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        width = {"fwhm": (values["left_fwhm"] + values["right_fwhm"]) / 2}
        return PseudoVoigt().derived(values | width) | width


class TailedGaussian(Component):
    """A Gaussian convolved with `exp(-x / tail)`. Its apex has the `height` and the `center`.

    `fwhm` is the full width of the whole peak. Its `skewness`, the third standardised moment, lies
    within 1.99 of zero, and is negative for a tail to the left. Its `area`, `gaussian_fwhm` and
    `tail` are derived. Several come out in order of `center`.

    >>> TailedGaussian()(np.array([3.0, 5.0, 7.0]), height=8, center=5, fwhm=2, skewness=1).round(2)
    array([0.19, 8.  , 1.43])
    """

    # The skewness is fitted in place of the tail, since a short tail only shifts and widens a peak.
    parameters: ClassVar = *Gaussian.parameters, Parameter("skewness")
    limits: ClassVar[Limits] = {"fwhm": POSITIVE, "skewness": (-_MOST_SKEWNESS, _MOST_SKEWNESS)}
    ordered_by = "center"
    sizes = ("gaussian_fwhm",)

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        center, fwhm, skewness = nonlinear
        tail = _Tail(xp, skewness)
        density = _density(xp, tail.position((t - center) / fwhm), tail.length)
        (gaussian,) = Gaussian().columns(xp, t, center, fwhm)
        return [tail.blended(gaussian, density / tail.top)]

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        center, fwhm, skewness = nonlinear
        tail = _Tail(xp, skewness)
        z = tail.position((t - center) / fwhm)
        before = normal_cdf(xp, z) - tail.length * _density(xp, z, tail.length)
        gaussian = Gaussian().share_of_area(xp, t, center, fwhm)
        return tail.blended(gaussian, 0.5 + tail.side * (before - 0.5))

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        tail = _Tail(namespace(values["skewness"]), values["skewness"])
        sigma = values["fwhm"] / tail.fwhm
        return {
            "area": tail.blended(
                Gaussian().derived(values)["area"], values["height"] * sigma / tail.top
            ),
            "gaussian_fwhm": tail.blended(values["fwhm"], math.sqrt(2 * FOUR_LOG_2) * sigma),
            "tail": tail.blended(0, tail.side * tail.length * sigma),
        }


class _Tail:
    """The tailed Gaussian of one skewness, with an area of 1 and in units of its Gaussian's sigma.

    With `skewness = 2 tanh(angle)^3`, the tail's `length` is `sinh(angle)`.
    """

    def __init__(self, xp: ModuleType, skewness: Numbers) -> None:
        self.side = xp.where(skewness < 0, -1.0, 1.0)
        size = self.side * skewness
        self._weight = xp.where(size < _LEAST_SKEWNESS, size / _LEAST_SKEWNESS, 1)
        angle = xp.arctanh(xp.cbrt(xp.where(size < _LEAST_SKEWNESS, _LEAST_SKEWNESS, size) / 2))
        self.length = xp.sinh(angle)
        self.apex, self.fwhm = (_chebyshev(x, 2 * angle / _MOST_ANGLE - 1) for x in _series())
        self.top = _normal(xp, self.apex)  # The apex lies on the Gaussian that was convolved.

    def position(self, u: Numbers) -> Numbers:
        """Turn distances from the apex, in full widths, into those from the Gaussian's centre."""
        return self.apex + self.side * self.fwhm * u

    def blended(self, of_gaussian: Numbers, of_tailed: Numbers) -> Numbers:
        """Return the tailed peak's value, unless the skewness is all but zero."""
        return self._weight * of_tailed + (1 - self._weight) * of_gaussian


def _normal(xp: ModuleType, z: Numbers) -> Numbers:
    return xp.exp(-z * z / 2) / math.sqrt(math.tau)


def _density(xp: ModuleType, z: Numbers, length: Numbers) -> Numbers:
    """Return `exp(-z^2 / 2) erfcx(y) / (2 length)`, with `y = (1 / length - z) / sqrt(2)`.

    Where y is negative, `erfcx(y) = 2 exp(y^2) - erfcx(-y)` keeps every factor in range.
    """
    y = (1 / length - z) / math.sqrt(2)
    is_in_tail = y < 0
    core = xp.exp(-z * z / 2) * faddeeva_by(xp, 0.0 * y, xp.where(is_in_tail, -y, y))[0]
    decay = xp.exp(xp.where(is_in_tail, (0.5 / length - z) / length, 0))
    return xp.where(is_in_tail, 2 * decay - core, core) / (2 * length)


def _chebyshev(coefficients: list[float], u: Numbers) -> Numbers:
    """Sum a series of Chebyshev's polynomials by Clenshaw's recurrence."""
    last, before_last = 0.0, 0.0
    for coefficient in coefficients[:0:-1]:
        last, before_last = coefficient + 2 * u * last - before_last, last
    return coefficients[0] + u * last - before_last


@functools.cache
def _series() -> list[list[float]]:
    """Expand the apex and the full width as functions of the angle, since neither has a formula."""

    def apex_and_fwhm(u: np.ndarray) -> np.ndarray:
        length = np.sinh((u + 1) / 2 * _MOST_ANGLE)

        def density(z: np.ndarray) -> np.ndarray:
            return _density(np, z, length)

        apex = _bisected(lambda z: density(z) < _normal(np, z), 0 * u, 3 + 0 * u)
        half = density(apex) / 2
        left = _bisected(lambda z: density(z) < half, apex - 5, apex)
        right = _bisected(lambda z: density(z) > half, apex, apex + 3 + length)
        return np.stack([apex, right - left], axis=1)

    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    return np.polynomial.chebyshev.chebfit(nodes, apex_and_fwhm(nodes), _DEGREE).T.tolist()


def _bisected(is_below: Callable, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = np.where(is_below(middle), [middle, high], [low, middle])
    return low
