"""Slow curves for others to stand on."""

import dataclasses
import math
from types import ModuleType

import numpy as np

from jaxfit.batch.options import check_count
from jaxfit.components.model import Component, Model, Values
from jaxfit.components.parameters import Parameter
from jaxfit.components.peaks import of_each
from jaxfit.solver.types import Numbers

MAX_DEGREE = 20
# At `d` spans from zero, the powers cancel to about `d^-degree` of their size.
_MOST_CANCELLING = 100
MAX_COEFFICIENTS = 100
_CUBIC = 3


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Polynomial(Component):
    """`c0 + c1 x + c2 x^2 + ...`. `Polynomial(0)` is a constant.

    Args:
        degree: The highest power, up to 20.

    >>> Polynomial(2)([0.0, 10.0], c0=1, c1=2, c2=3)
    array([  1., 321.])
    """

    degree: int = 0

    def __init__(self, degree: int, prefix: str = "") -> None:
        check_count("degree", degree, 0, MAX_DEGREE)
        object.__setattr__(self, "degree", int(degree))
        super().__init__(prefix)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"c{k}", linear=True) for k in range(self.degree + 1))

    @property
    def predictors(self) -> int | None:
        return 1 if self.degree else None

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return [1.0, *(t**k for k in range(1, self.degree + 1))]

    def shifted(self, values: dict[str, np.ndarray], shift: np.ndarray) -> dict[str, np.ndarray]:
        return {
            f"c{j}": sum(
                math.comb(k, j) * (-shift) ** (k - j) * values[f"c{k}"]
                for k in range(j + 1, self.degree + 1)
            )
            + values[f"c{j}"]
            for j in range(self.degree)
        }

    @property
    def reach(self) -> float:
        return _MOST_CANCELLING ** (1 / self.degree) if self.degree else math.inf

    @property
    def _recipe(self) -> tuple:
        return type(self).__name__, self.degree, self.prefix


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Spline(Component):
    """A cubic spline with even knots over the range of x, with the coefficients `s0`, `s1`, ...

    It includes a constant. A fit takes the range of each series' x, and its curve is level beyond
    that range. A direct call takes the range of the x that it is given.

    Args:
        n: The number of coefficients, up to 100. Up to 4, the spline is one polynomial.

    >>> Spline(5)([0.0, 5.0, 10.0], 1, 2, 3, 4, 5)
    array([2., 3., 4.])
    """

    n: int = 4
    spans_x = True

    def __init__(self, n: int, prefix: str = "") -> None:
        check_count("n", n, 1, MAX_COEFFICIENTS)
        object.__setattr__(self, "n", int(n))
        super().__init__(prefix)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"s{k}", linear=True) for k in range(self.n))

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        """Return B-splines of `t`, which goes from 0 to 1 over the range."""
        if (degree := self.n - 1) < _CUBIC:
            return [math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(self.n)]
        distances = (xp.abs(t * (self.n - _CUBIC) + 1 - k) for k in range(self.n))
        return [(xp.maximum(2 - d, 0) ** 3 - 4 * xp.maximum(1 - d, 0) ** 3) / 6 for d in distances]

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        first, span = (values.get(f"{self.names[0]} {key}") for key in ("origin", "span"))
        if first is None or span is None:  # Only `Centred` holds a range.
            first, span = xp.nanmin(x), xp.nanmax(x) - xp.nanmin(x)
        t = xp.clip((x - first) / xp.where(span > 0, span, 1), 0, 1)
        return dict(zip(self.names, self.columns(xp, t), strict=True))

    @property
    def _recipe(self) -> tuple:
        return type(self).__name__, self.n, self.prefix


@dataclasses.dataclass(frozen=True, repr=False)
class Shirley(Component):
    """A background that follows the running area of the ready-made peaks that it is added to.

    It is `shirley` times their area below x. If `shirley` is negative, it is `-shirley` times their
    area above x. So a peak of area A raises one side by `abs(shirley) A`.

    >>> from jaxfit.models import Lorentzian
    >>> model = Lorentzian() + Shirley()
    >>> model(np.array([-1e9, 1e9]), height=1, center=0, fwhm=2 / np.pi, shirley=0.1).round(6)
    array([0. , 0.1])
    """

    _peaks: tuple[Component, ...] = dataclasses.field(default=(), kw_only=True)

    parameters = (Parameter("shirley"),)
    follows_peaks = True

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return []

    def _among(self, parts: tuple[Model, ...]) -> Model:
        terms = [term for part in parts for term in part._terms]
        peaks = (x for x in terms if isinstance(x, Component) and x._is_a_peak)
        return dataclasses.replace(self, _peaks=tuple(peaks))

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        """Return a step for each peak. The peak's height multiplies it, as it does the peak."""
        if not self._peaks:
            raise ValueError(
                "Shirley has no peaks to follow; expected a sum such as Peaks(Voigt) + Shirley()"
            )
        coefficient = values[self.names[0]]
        below = of_each(_area_below, self._peaks, xp, x, values)
        whole = of_each(_area, self._peaks, xp, 0.0, values)
        return {
            f"{peak.prefix}height": coefficient * (part - xp.where(coefficient < 0, total, 0))
            for peak, part, total in zip(self._peaks, below, whole, strict=True)
        }

    @property
    def _presets(self) -> dict[str, float]:
        return {self.names[0]: 0.0}


def _area(peak: Component, xp: ModuleType, x: Numbers, *nonlinear: Numbers) -> Numbers:
    """Return the whole area of a peak whose height is 1."""
    values = dict(zip(peak.nonlinear_names, nonlinear, strict=True))
    return peak.derived(values | {"height": np.ones(())})["area"]


def _area_below(peak: Component, xp: ModuleType, x: Numbers, *nonlinear: Numbers) -> Numbers:
    return peak.share_of_area(xp, x, *nonlinear) * _area(peak, xp, x, *nonlinear)


class PowerLaw(Component):
    """`amplitude x^exponent`. Several come out in order of `exponent`.

    >>> PowerLaw()([1.0, 4.0], amplitude=8, exponent=-0.5)
    array([8., 4.])
    """

    parameters = Parameter("amplitude", linear=True), Parameter("exponent")
    ordered_by = "exponent"

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        (exponent,) = nonlinear
        return [t**exponent]
