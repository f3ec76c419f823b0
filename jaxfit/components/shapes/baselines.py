"""Slow curves for others to stand on."""

import dataclasses
import math
from types import ModuleType

import numpy as np

from jaxfit.batch.options import check_count
from jaxfit.components.model import Component
from jaxfit.components.parameters import Parameter
from jaxfit.solver.types import Numbers

MAX_DEGREE = 20
# At `d` spans from zero, the powers cancel to about `d^-degree` of their size.
_MOST_CANCELLING = 100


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
