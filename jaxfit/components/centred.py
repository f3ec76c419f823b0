"""A ready-made model whose decays, waves and polynomials count x from an origin near the data.

At a Julian date `exp(-x / lifetime)` underflows, and the powers of x are all but one column. The
same curves in `x - origin` have neither fault, and differ only in their linear parameters.
A spline also counts from the origin, over the span of the data.
"""

import dataclasses
import functools
from collections.abc import Iterator
from types import ModuleType

import numpy as np
from jaxtyping import Inexact

from jaxfit.components.model import Component, Limits, Model, Values
from jaxfit.solver.types import Numbers

_ORIGIN, _SPAN = "_origin_of_x", "_span_of_x"


@dataclasses.dataclass(frozen=True, repr=False)
class Centred(Model):
    """The `model` with the parameters of a `frame`, which are held at values for each series."""

    model: Model
    centred: tuple[str, ...]
    """The first parameter of each component that counts from the origin."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return *self.model.names, *self.frame

    @functools.cached_property
    def frame(self) -> tuple[str, ...]:
        """The origin, and the span too if a component needs it."""
        has_span = any(x.spans_x and x.names[0] in self.centred for _, x in self._components())
        return (_ORIGIN, _SPAN) if has_span else (_ORIGIN,)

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
        frame = {"origin": values[_ORIGIN], "span": values.get(_SPAN, 1.0)}
        return {**values, **{f"{x} {key}": frame[key] for x in self.centred for key in frame}}

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        return self.model._columns(xp, x, self._with_origins(values))

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        return self.model._curve(xp, x, self._with_origins(values))

    @property
    def _terms(self) -> list[Model]:
        return [Centred(term, self.centred) for term in self.model._terms]

    def _components(self) -> Iterator[tuple[str, Component]]:
        return self.model._components()

    @property
    def _has_columns(self) -> bool:
        return self.model._has_columns

    @property
    def _integrates(self) -> bool:
        return self.model._integrates

    @property
    def _lists_peaks(self) -> bool:
        return self.model._lists_peaks

    @property
    def _presets(self) -> dict[str, float]:
        return self.model._presets

    @property
    def _limits(self) -> Limits:
        return self.model._limits

    @property
    def _recipe(self) -> tuple:
        return ()
