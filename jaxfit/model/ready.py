"""Ready-made models: shapes that have names for their parameters, and that add up."""

import abc
import dataclasses
import functools
import inspect
import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfit.model.component import Component, Numbers
from jaxfit.model.derivation import Derivation
from jaxfit.model.response import Response
from jaxfit.model.tracing.stand_ins import apply, holds_stand_ins

Limits: TypeAlias = Mapping[str, tuple[float, float]]
Values: TypeAlias = Mapping[str, Numbers]

POSITIVE = 0.0, math.inf


class _Signature:
    """That of a model's call. The class keeps the signature of its constructor."""

    def __get__(self, model: "Model | None", owner: type) -> Any:
        if model is None:
            return None
        first = inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([first, *(inspect.Parameter(name, kind) for name in model.names)])


class Model(abc.ABC):
    """A function `f(x, *params)` that knows its parameters. Models add with `+`.

    It goes wherever a function does. In `curve_fit` it keeps to its natural limits, finds the
    starts that `p0` leaves out, and reports what is derived from it, such as a peak's area.

    >>> from jaxfit.models import Gaussian, Polynomial
    >>> model = Gaussian("a_") + Polynomial(0)
    >>> model.names
    ('a_height', 'a_center', 'a_fwhm', 'c0')
    >>> model(np.array([4.0, 5.0]), 2, 5, 2, c0=1)
    array([2., 3.])
    """

    __slots__ = ()  # So a trace calls the model itself, and not a copy.
    __signature__ = _Signature()

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, in the order in which a call takes them."""

    def __call__(self, x: ArrayLike, /, *params: Any, **named: Any) -> Any:
        if named or len(params) != len(self.names):
            params = self.__signature__.bind(x, *params, **named).args[1:]
        if holds_stand_ins([x, *params]):
            return apply(self, (x, *params))
        is_for_jax = any(isinstance(one, jax.Array) for one in jax.tree.leaves((x, params)))
        xp = jnp if is_for_jax else np
        x = 1.0 * xp.asarray(x)
        with np.errstate(over="ignore"):
            value = sum(self._curves(xp, x, dict(zip(self.names, params, strict=True))))
        return value + xp.zeros_like(x) if np.ndim(value) == 0 else value

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        return Added((*self._parts, *other._parts))

    def convolved(self, response: ArrayLike, prefix: str = "") -> "Model":
        """Return the model as it is seen through an instrument's measured response.

        That is `sum_j response(x_j - shift) model(x_i - x_j)`, over the `x_j` up to `x_i`. So the
        model's time begins at each point of the response. Add a background afterwards.

        Args:
            response: Its value at each point of x, which must be evenly spaced. It is scaled to a
                sum of 1, and shifted by monotone cubic interpolation.
            prefix: Goes before the name of `shift`, which is in the unit of x and starts at 0.
                To hold it there, pass `fixed={"shift": 0}`.

        >>> from jaxfit.models import Exponential
        >>> seen = Exponential().convolved([0, 1, 1, 0])
        >>> seen(np.arange(4.0), amplitude=8, lifetime=1 / np.log(2), shift=0).round(6)
        array([0., 4., 6., 3.])
        """
        return Convolved(model=self, response=Response.of(response), prefix=prefix)

    @abc.abstractmethod
    def _curves(self, xp: ModuleType, x: Numbers, values: Values) -> list[Numbers]:
        """Return the values of each of the `_shapes`."""

    @abc.abstractmethod
    def _shapes(self) -> Iterator[tuple[str, "Shape"]]:
        """Yield each shape after its setting. Only those in one setting can trade places."""

    @property
    @abc.abstractmethod
    def _recipe(self) -> tuple:
        """Its kind and its arguments, as a file holds them."""

    @property
    def _parts(self) -> tuple["Model", ...]:
        return (self,)

    @property
    def _presets(self) -> dict[str, float]:
        """The starts that need no search."""
        return {}

    @property
    def _limits(self) -> Limits:
        return {x.prefix + name: pair for _, x in self._shapes() for name, pair in x.limits.items()}

    @property
    def _derivation(self) -> Derivation:
        names = tuple(self._derived(dict.fromkeys(self.names, np.ones(()))))
        return Derivation(parameters=self.names, names=names, function=self._derived)

    def _derived(self, values: Values) -> dict[str, np.ndarray]:
        each = [(shape.prefix, shape.derived(shape._own(values))) for _, shape in self._shapes()]
        return {prefix + name: x for prefix, derived in each for name, x in derived.items()}

    def _check_names(self) -> None:
        names = [*self.names, *(x.prefix + name for _, x in self._shapes() for name in x._extras)]
        for name in names:
            if not name.isidentifier():
                raise ValueError(f"a parameter is named {name!r}; expected a prefix such as 'a_'")
            if names.count(name) > 1:
                raise ValueError(
                    f"two components both have {name!r}; expected a prefix for each, as in "
                    "Gaussian('a_') + Gaussian('b_')"
                )


@dataclasses.dataclass(frozen=True, repr=False)
class Shape(Model, Component):
    """One component as a model. The `prefix` goes before the names of its parameters."""

    prefix: str = ""

    limits: ClassVar[Limits] = {}
    """Those that its parameters have by their nature."""

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str):
            raise TypeError(f"prefix is {self.prefix!r}; expected text such as 'a_'")
        self._check_names()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.prefix + one.name for one in self.parameters)

    @property
    def predictors(self) -> int | None:
        """How many it takes, or None if it ignores them."""
        return 1

    def upright(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the values to change, if others give the same curve and suit their names."""
        return {}

    def __repr__(self) -> str:
        kind, *arguments = self._recipe
        return f"{kind}({', '.join(repr(x) for x in arguments if x != '')})"

    def _curves(self, xp: ModuleType, x: Numbers, values: Values) -> list[Numbers]:
        own = self._own(values)
        columns = self.columns(xp, x, *(own[name] for name in self.nonlinear_names))
        terms = [
            own[name] * column for name, column in zip(self.linear_names, columns, strict=True)
        ]
        return [sum(terms)]

    def _shapes(self) -> Iterator[tuple[str, "Shape"]]:
        yield "", self

    @property
    def _recipe(self) -> tuple:
        return type(self).__name__, self.prefix

    @property
    def _extras(self) -> list[str]:
        return list(self.derived({one.name: np.ones(()) for one in self.parameters}))

    def _own(self, values: Values) -> dict[str, Numbers]:
        return {one.name: values[self.prefix + one.name] for one in self.parameters}


@dataclasses.dataclass(frozen=True, repr=False)
class Added(Model):
    """A sum of models."""

    parts: tuple[Model, ...]

    def __post_init__(self) -> None:
        self._check_names()
        if len({shape.predictors for _, shape in self._shapes()} - {None}) > 1:
            raise ValueError(
                f"{self} mixes one predictor with two; expected only spots and Polynomial(0)"
            )

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.names)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _curves(self, xp: ModuleType, x: Numbers, values: Values) -> list[Numbers]:
        return [curve for part in self.parts for curve in part._curves(xp, x, values)]

    def _shapes(self) -> Iterator[tuple[str, Shape]]:
        for part in self.parts:
            yield from part._shapes()

    @property
    def _recipe(self) -> tuple:
        return "Added", *(part._recipe for part in self.parts)

    @property
    def _parts(self) -> tuple[Model, ...]:
        return self.parts

    @property
    def _presets(self) -> dict[str, float]:
        return {name: x for part in self.parts for name, x in part._presets.items()}


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Convolved(Model):
    """See `Model.convolved`."""

    model: Model
    response: Response
    prefix: str

    def __post_init__(self) -> None:
        self._check_names()
        if any(shape.predictors == 2 for _, shape in self._shapes()):
            raise ValueError(f"{self.model} has two predictors; expected one, to convolve along")

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return *self.model.names, f"{self.prefix}shift"

    def __repr__(self) -> str:
        return f"({self.model}).convolved(...)"

    def _curves(self, xp: ModuleType, x: Numbers, values: Values) -> list[Numbers]:
        kernel = self.response.shifted(xp, x, values[self.names[-1]])
        curves = self.model._curves(xp, x - x[0], values)
        return [xp.convolve(xp.broadcast_to(one, x.shape), kernel)[: len(x)] for one in curves]

    def _shapes(self) -> Iterator[tuple[str, Shape]]:
        for setting, shape in self.model._shapes():
            yield f"{setting} {self.names[-1]}", shape

    @property
    def _recipe(self) -> tuple:
        return "Convolved", self.model._recipe, self.response.values, self.prefix

    @property
    def _presets(self) -> dict[str, float]:
        return self.model._presets | {self.names[-1]: 0.0}
