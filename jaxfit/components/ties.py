"""Parameters that follow from others."""

import dataclasses
import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.components.formula import Formula
from jaxfit.components.model import Component, Model
from jaxfit.components.parameters import ParameterMap
from jaxfit.solver.types import Places
from jaxfit.tracing.as_fitted import AsFitted

_STEP = np.finfo(float).eps ** (1 / 3)  # Of a central difference, as a share of its parameter.
# A tie can set these by way of the height, to which they are proportional.
_GO_WITH_HEIGHT = "area", "volume"


@dataclasses.dataclass(frozen=True)
class Ties:
    """A formula for each tied parameter, in an order in which each needs only those before it.

    A derived quantity that a tie reads or sets, such as an area, has a formula among them too.
    """

    names: tuple[str, ...]
    formulas: dict[str, Formula]

    @classmethod
    def of(
        cls, tied: Mapping[str, Callable] | None, parameters: ParameterMap, model: Model | None
    ) -> "Ties":
        """Read the argument `tied`."""
        if tied is None:
            return cls(names=parameters.names, formulas={})
        if not isinstance(tied, Mapping):
            raise TypeError(f"tied is {tied!r}; expected a dict of functions, by parameter name")
        shapes = [shape for _, shape in model._components()] if model else []
        derived = {x.prefix + name: (x, name) for x in shapes for name in x._extras}
        formulas = {}
        for name, function in tied.items():
            formula = Formula.of(function, [*parameters.names, *derived], f"tied[{name!r}]")
            formulas[name] = dataclasses.replace(formula, function=AsFitted(formula.function))
            if name in derived and derived[name][1] in _GO_WITH_HEIGHT:
                if (height := f"{derived[name][0].prefix}height") in tied:
                    raise ValueError(f"tied sets both {name!r} and {height!r}; expected just one")
                formulas[height] = _height_for(*derived[name])
            else:
                parameters.place(name, "tied")
        read = [name for formula in formulas.values() for name in formula.names]
        formulas |= {x: _derived(*derived[x]) for x in read if x in derived and x not in tied}
        needs = {name: formula.names for name, formula in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ValueError(
                f"tied goes round in a circle, {circle}; expected one of these to be free"
            ) from None
        ordered = {name: formulas[name] for name in order if name in formulas}
        return cls(names=parameters.names, formulas=ordered)

    @property
    def places(self) -> Places:
        """Those of the tied parameters."""
        return tuple(j for j, name in enumerate(self.names) if name in self.formulas)

    def seal(self) -> None:
        """Keep each formula as it was fitted."""
        for formula in self.formulas.values():
            if isinstance(formula.function, AsFitted):
                formula.function.seal()

    def sources(self, name: str) -> set[str]:
        """Return the parameters, not tied themselves, from which this one follows."""
        if name not in self.formulas:
            return {name}
        return set().union(*map(self.sources, self.formulas[name].names))

    def applied(self, params: Sequence[Any]) -> list[Any]:
        """Put in the tied values among one series' parameters."""
        values = dict(zip(self.names, params, strict=True))
        for name, formula in self.formulas.items():
            values[name] = formula(values)
        return [values[name] for name in self.names]

    def for_batch(
        self, like: Float[np.ndarray, "*batch all"]
    ) -> Callable[[Float[np.ndarray, "*batch all"]], Float[np.ndarray, "*batch all"]]:
        """Return `applied` as a function of many series' parameters, such as these."""
        functions: dict[str, Callable] = {}

        def applied(params: np.ndarray) -> np.ndarray:
            values = dict(zip(self.names, np.moveaxis(params, -1, 0), strict=True))
            for name, formula in self.formulas.items():
                if name not in functions:
                    functions[name] = formula.for_batch(values, like.shape[:-1])
                has_failed = np.isnan(values.get(name, 0))
                values[name] = np.where(has_failed, np.nan, functions[name](values))
            return np.stack([values[name] for name in self.names], axis=-1)

        applied(like)
        return applied

    def jacobian(self, params: Float[np.ndarray, "all"]) -> Float[np.ndarray, "all all"]:
        """Return how each parameter, by column, moves with each that is not tied, by row."""
        jacobian = np.eye(len(params))
        for j, step in enumerate(np.diag(_STEP * np.where(params == 0, 1, np.abs(params)))):
            change = np.subtract(
                self.applied(list(params + step)), self.applied(list(params - step))
            )
            jacobian[j, self.places] = change[list(self.places)] / (2 * step[j])
        return jacobian


def _derived(shape: Component, quantity: str) -> Formula:
    """Return the formula of one of a component's derived quantities."""

    def function(**values: Any) -> Any:
        return shape.derived(shape._own(values))[quantity]

    return Formula(function, by_position=(), by_keyword=shape.names)


def _height_for(shape: Component, quantity: str) -> Formula:
    """Return the formula of the height that gives a peak its area, or a spot its volume."""
    height = f"{shape.prefix}height"

    def function(size: Any, **others: Any) -> Any:
        return size / shape.derived(shape._own(others | {height: 1.0}))[quantity]

    others = tuple(name for name in shape.names if name != height)
    return Formula(function, by_position=(shape.prefix + quantity,), by_keyword=others)
