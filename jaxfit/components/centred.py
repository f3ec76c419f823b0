"""A ready-made model whose decays, waves and polynomials count x from an origin near the data.

At a Julian date `exp(-x / lifetime)` underflows, and the powers of x are all but one column. The
same curves in `x - origin` have neither fault, and differ only in their linear parameters.
"""

import dataclasses
import functools
from collections.abc import Iterator
from types import ModuleType

import numpy as np
from jaxtyping import Inexact

from jaxfit.components.model import Component, Limits, Model, Values
from jaxfit.solver.types import Numbers

ORIGIN = "_origin_of_x"


@dataclasses.dataclass(frozen=True, repr=False)
class Centred(Model):
    """The `model` with one more parameter, the origin, which is held at a value for each series."""

    model: Model
    centred: tuple[str, ...]
    """The first parameter of each component that counts from the origin."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return *self.model.names, ORIGIN

    def restated(
        self, params: Inexact[np.ndarray, "*batch p"], shift: np.ndarray
    ) -> Inexact[np.ndarray, "*batch p"]:
        """Given the parameters of curves in `x - shift`, return those of the same curves in x."""
        restated = self.restated_each(list(np.moveaxis(params, -1, 0)), shift)
        return np.stack(np.broadcast_arrays(*restated), axis=-1)

    def restated_each(self, params: list[Numbers], shift: Numbers) -> list[Numbers]:
        """Do the same for a list with an entry for each parameter. They may be traced."""
        values = dict(zip(self.model.names, params, strict=True))
        for _, shape in self._components():
            if shape.names[0] in self.centred:
                changed = shape.shifted(shape._own(values), shift)
                values |= {shape.prefix + name: x for name, x in changed.items()}
        return list(values.values())

    def _with_origins(self, values: Values) -> Values:
        return {**values, **{f"{name} origin": values[ORIGIN] for name in self.centred}}

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        return self.model._columns(xp, x, self._with_origins(values))

    def _curves(self, xp: ModuleType, x: Numbers, values: Values) -> list[Numbers]:
        return self.model._curves(xp, x, self._with_origins(values))

    def _components(self) -> Iterator[tuple[str, Component]]:
        return self.model._components()

    @property
    def _has_columns(self) -> bool:
        return self.model._has_columns

    @property
    def _integrates(self) -> bool:
        return self.model._integrates

    @property
    def _limits(self) -> Limits:
        return self.model._limits

    @property
    def _recipe(self) -> tuple:
        return ()
