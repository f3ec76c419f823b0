"""Ready-made models: one component, a sum of them, or a convolution with a response."""

import abc
import collections
import dataclasses
import functools
import inspect
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfit.components.derivation import Derivation
from jaxfit.components.parameters import Parameter
from jaxfit.components.response import Response, blurred
from jaxfit.solver.types import Numbers
from jaxfit.tracing.running import on_jax_arrays
from jaxfit.tracing.tracers import apply, holds_numpy_tracers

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


class _ModelClass(abc.ABCMeta):
    """Catches `Gaussian + Gaussian`, in which neither class has been called."""

    def __add__(cls, other: object) -> None:
        refuse_class("a part of the model", cls)

    __mul__ = __add__


class Model(metaclass=_ModelClass):
    """A function `f(x, *params)` that knows its parameters. Models combine with `+` and `*`.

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
        return self._value_of(self, x, *params)

    def __add__(self, other: Callable) -> "Model":
        return Sum((*self._parts, *as_model(other)._parts)) if callable(other) else NotImplemented

    def __radd__(self, other: Callable | int) -> "Model":
        if isinstance(other, int) and other == 0:  # That is where `sum` begins.
            return self
        return as_model(other) + self if callable(other) else NotImplemented

    def __mul__(self, other: Callable) -> "Model":
        return Product(self, as_model(other)) if callable(other) else NotImplemented

    def __rmul__(self, other: Callable) -> "Model":
        return as_model(other) * self if callable(other) else NotImplemented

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

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        """Return what each linear parameter multiplies, given the `values` of the others."""
        raise NotImplementedError

    @property
    def _has_columns(self) -> bool:
        """Whether it knows its linear parameters. If not, it is traced as any function is."""
        return True

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        """Return the model's values, given those of its parameters."""
        return sum(values[name] * one for name, one in self._columns(xp, x, values).items())

    def _value_of(self, term: "Model", x: ArrayLike, *params: Any) -> Any:
        """Evaluate the model itself, or one of its `_terms`, at all of the model's parameters."""
        if holds_numpy_tracers([x, *params]):
            return apply(functools.partial(self._value_of, term), (x, *params))
        is_for_jax = any(isinstance(one, jax.Array) for one in jax.tree.leaves((x, params)))
        xp = jnp if is_for_jax else np
        x = 1.0 * xp.asarray(x)
        with np.errstate(over="ignore"):
            value = term._curve(xp, x, dict(zip(self.names, params, strict=True)))
        return value + xp.zeros_like(x) if np.ndim(value) == 0 else value

    @property
    def _terms(self) -> list["Model"]:
        """The models that add up to it."""
        return [self]

    @property
    def _label(self) -> str:
        """Its name as a term of a sum."""
        return "*".join(shape._label for _, shape in self._components())

    def _among(self, parts: tuple["Model", ...]) -> "Model":
        """Return the model as it acts in a sum of these parts."""
        return self

    @abc.abstractmethod
    def _components(self) -> Iterator[tuple[str, "Component"]]:
        """Yield each with a key for its convolutions. Those with equal keys can trade places."""

    @property
    @abc.abstractmethod
    def _recipe(self) -> tuple:
        """Its kind and its arguments, as a file holds them. It is empty if that would take code."""

    @property
    def _parts(self) -> tuple["Model", ...]:
        return (self,)

    @property
    def _seen_directly(self) -> list["Component"]:
        """The components that are given x as it is. A convolution counts it from its start."""
        return [shape for _, shape in self._components()]

    @property
    def _is_built_in(self) -> bool:
        """Whether none of its shapes is a user's own class."""
        return all(type(x).__module__.startswith("jaxfit.") for _, x in self._components())

    @property
    def _lists_peaks(self) -> bool:
        """Whether a part of it is `Peaks`, whose results are best read peak by peak."""
        return any(part._lists_peaks for part in self._parts if part is not self)

    @property
    def _has_free_count(self) -> bool:
        """Whether a part of it is `Peaks` with `n="auto"`."""
        return any(getattr(part, "n", None) == "auto" for part in self._parts)

    @property
    def _integrates(self) -> bool:
        """Whether it has a differential equation, and every value depends on its own time alone."""
        return False

    @property
    def _quantities(self) -> int:
        """The length of the axis along which it gives several quantities, or zero if none."""
        return max(shape._quantities for _, shape in self._components())

    @property
    def _linear(self) -> tuple[str, ...]:
        """The parameters in which it is jointly linear."""
        return tuple(x.prefix + name for _, x in self._components() for name in x.linear_names)

    @property
    def _presets(self) -> dict[str, float]:
        """The starts that need no search."""
        return {}

    @property
    def _limits(self) -> Limits:
        return {
            x.prefix + name: pair for _, x in self._components() for name, pair in x.limits.items()
        }

    @property
    def _derivation(self) -> Derivation:
        names = tuple(self._derived(dict.fromkeys(self.names, np.ones(()))))
        return Derivation(parameters=self.names, names=names, function=self._derived)

    def _derived(self, values: Values) -> dict[str, np.ndarray]:
        each = [
            (shape.prefix, shape.derived(shape._own(values))) for _, shape in self._components()
        ]
        return {prefix + name: x for prefix, derived in each for name, x in derived.items()}

    def _check_names(self) -> None:
        names = [
            *self.names,
            *(x.prefix + name for _, x in self._components() for name in x._extras),
        ]
        for name, count in collections.Counter(names).items():
            if not name.isidentifier():
                raise ValueError(f"a parameter is named {name!r}; expected a prefix such as 'a_'")
            if count > 1:
                raise ValueError(
                    f"two components both have {name!r}; expected a prefix for each, as in "
                    "Gaussian('a_') + Gaussian('b_')"
                )


@dataclasses.dataclass(frozen=True, repr=False)
class Component(Model):
    """One term of a model: its parameters, its columns, and what is derived from it.

    The `prefix` goes before the names of its parameters.
    """

    prefix: str = ""

    limits: ClassVar[Limits] = {}
    """The bounds that its parameters have by their nature."""
    ordered_by: ClassVar[str | None] = None
    """The nonlinear parameter by which several of its kind are sorted."""
    periods: ClassVar[tuple[str, ...]] = ()
    """The parameters that have aliases on a grid of x."""
    sizes: ClassVar[tuple[str, ...]] = ()
    """The derived quantities that cannot be negative."""
    spans_x: ClassVar[bool] = False
    """Whether its curve depends on the range of x."""
    follows_peaks: ClassVar[bool] = False
    """Whether it acts only through the peaks that it is added to."""

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str):
            raise TypeError(f"prefix is {self.prefix!r}; expected text such as 'a_'")
        self._check_names()

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Each has a name, and is linear or not."""

    @abc.abstractmethod
    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        """Return what each linear parameter multiplies. `xp` is `numpy` or `jax.numpy`."""

    def share_of_area(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        """Return the share of a peak's `area` that lies below `t`."""
        raise ValueError(
            f"the area of {self} is not known; expected ready-made peaks beside Shirley, or a "
            "function that has its own step"
        )

    def derived(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return what else users read of it, from its parameters by name. Errors follow."""
        return {}

    def upright(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the values to change, if others give the same curve and suit their names."""
        return {}

    def shifted(self, values: dict[str, np.ndarray], shift: np.ndarray) -> dict[str, np.ndarray]:
        """Given the values of a curve in `x - shift`, return those that differ for it in x."""
        return {}

    @property
    def reach(self) -> float:
        """Data that lie more spans than this from zero are fitted in a centred x."""
        return math.inf

    @property
    def _shifting(self) -> list[str]:
        """The parameters that depend on where x is zero."""
        ones = {one.name: np.ones(()) for one in self.parameters}
        return [self.prefix + name for name in self.shifted(ones, np.ones(()))]

    @property
    def predictors(self) -> int | None:
        """How many it takes, or None if it ignores them."""
        return 1

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.prefix + one.name for one in self.parameters)

    @property
    def linear_names(self) -> tuple[str, ...]:
        """Without the prefix, in the order of the columns."""
        return tuple(one.name for one in self.parameters if one.linear)

    @property
    def nonlinear_names(self) -> tuple[str, ...]:
        """Without the prefix, in the order in which `columns` takes them."""
        return tuple(one.name for one in self.parameters if not one.linear)

    def __repr__(self) -> str:
        kind, *arguments = self._recipe
        return f"{kind}({', '.join(repr(x) for x in arguments if x != '')})"

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        nonlinear = (values[self.prefix + name] for name in self.nonlinear_names)
        if (origin := values.get(f"{self.names[0]} origin")) is not None:  # See `Centred`.
            x = x - origin
        return dict(zip(self._linear, self.columns(xp, x, *nonlinear), strict=True))

    def _components(self) -> Iterator[tuple[str, "Component"]]:
        yield "", self

    @property
    def _recipe(self) -> tuple:
        return type(self).__name__, self.prefix

    @property
    def _quantities(self) -> int:
        return 0

    @property
    def _label(self) -> str:
        return self.prefix.rstrip("_") or type(self).__name__.lower()

    @property
    def _is_a_peak(self) -> bool:
        return {"height", "center"} <= {one.name for one in self.parameters}

    @property
    def _kind(self) -> Hashable:
        """Components of one kind can trade places."""
        return type(self)

    @property
    def _extras(self) -> list[str]:
        return list(self.derived({one.name: np.ones(()) for one in self.parameters}))

    def _own(self, values: Values) -> dict[str, Numbers]:
        return {one.name: values[self.prefix + one.name] for one in self.parameters}


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Model):
    """A sum of models."""

    parts: tuple[Model, ...]

    def __post_init__(self) -> None:
        self._check_names()
        if len({shape.predictors for _, shape in self._components()} - {None}) > 1:
            raise ValueError(
                f"{self} mixes one predictor with two; expected only spots and Polynomial(0)"
            )

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.names)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def __reduce__(self) -> tuple[object, ...]:
        return functools.reduce, (operator.add, self.parts)

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        total: dict[str, Numbers] = {}
        for part in self._acting:
            for name, column in part._columns(xp, x, values).items():
                total[name] = total[name] + column if name in total else column
        return total

    @functools.cached_property
    def _acting(self) -> tuple[Model, ...]:
        return tuple(part._among(self.parts) for part in self.parts)

    def _components(self) -> Iterator[tuple[str, Component]]:
        for part in self.parts:
            yield from part._components()

    @property
    def _seen_directly(self) -> list[Component]:
        return [shape for part in self.parts for shape in part._seen_directly]

    @property
    def _recipe(self) -> tuple:
        return _recipe_of("Added", self.parts)

    @property
    def _has_columns(self) -> bool:
        return all(part._has_columns for part in self.parts)

    @property
    def _integrates(self) -> bool:
        others = [part for part in self.parts if not part._integrates]
        are_plain = all(isinstance(part, Component) and part._has_columns for part in others)
        return are_plain and len(others) < len(self.parts)

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        return sum(part._curve(xp, x, values) for part in self._acting)

    @property
    def _terms(self) -> list[Model]:
        return [term for part in self._acting for term in part._terms]

    @property
    def _limits(self) -> Limits:
        return {name: x for part in self.parts for name, x in part._limits.items()}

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
        _refuse_free_count(self.model)
        if any(shape.predictors == 2 for _, shape in self._components()):
            raise ValueError(f"{self.model} has two predictors; expected one, to convolve along")

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return *self.model.names, f"{self.prefix}shift"

    def __repr__(self) -> str:
        return f"({self.model}).convolved(...)"

    def __reduce__(self) -> tuple[object, ...]:
        return Model.convolved, (self.model, self.response.values, self.prefix)

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        columns = self.model._columns(xp, x - x[0], values)
        return dict(zip(columns, self._seen(xp, x, values, columns.values()), strict=True))

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        return self._seen(xp, x, values, [self.model._curve(xp, x - x[0], values)])[0]

    def _seen(
        self, xp: ModuleType, x: Numbers, values: Values, curves: Iterable[Numbers]
    ) -> list[Numbers]:
        kernel = self.response.shifted(xp, x, values[self.names[-1]])
        return [
            blurred(xp, xp.broadcast_to(xp.asarray(one, x.dtype), x.shape), kernel)
            for one in curves
        ]

    def _components(self) -> Iterator[tuple[str, Component]]:
        for setting, shape in self.model._components():
            yield f"{setting} {self.names[-1]}", shape

    @property
    def _seen_directly(self) -> list[Component]:
        return []

    @property
    def _recipe(self) -> tuple:
        return _recipe_of("Convolved", [self.model], self.response.values, self.prefix)

    @property
    def _has_columns(self) -> bool:
        return self.model._has_columns

    @property
    def _terms(self) -> list[Model]:
        return [dataclasses.replace(self, model=term) for term in self.model._terms]

    @property
    def _limits(self) -> Limits:
        return self.model._limits

    @property
    def _presets(self) -> dict[str, float]:
        return self.model._presets | {self.names[-1]: 0.0}


@dataclasses.dataclass(frozen=True, repr=False)
class Product(Model):
    """The product of two models."""

    left: Model
    right: Model

    def __post_init__(self) -> None:
        self._check_names()
        _refuse_free_count(self.left, self.right)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return self.left.names + self.right.names

    def __repr__(self) -> str:
        return " * ".join(
            f"({x})" if isinstance(x, Sum) else repr(x) for x in (self.left, self.right)
        )

    def __reduce__(self) -> tuple[object, ...]:
        return operator.mul, (self.left, self.right)

    @property
    def _has_columns(self) -> bool:
        return False

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        return self.left._curve(xp, x, values) * self.right._curve(xp, x, values)

    def _components(self) -> Iterator[tuple[str, Component]]:
        for factor in (self.left, self.right):
            for setting, shape in factor._components():
                yield f"{setting} {factor.names}", shape

    @property
    def _seen_directly(self) -> list[Component]:
        return self.left._seen_directly + self.right._seen_directly

    @property
    def _recipe(self) -> tuple:
        return _recipe_of("Multiplied", (self.left, self.right))

    @property
    def _limits(self) -> Limits:
        return {**self.left._limits, **self.right._limits}

    @property
    def _presets(self) -> dict[str, float]:
        return self.left._presets | self.right._presets


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Custom(Component):
    """Your own `function(x, *params)` as a model, which adds to the others and finds its starts.

    Adding a function to a model does the same. A saved file cannot hold it.

    Args:
        function: It names its parameters, and is written as for `curve_fit`.
        prefix: Goes before those names.

    >>> from jaxfit.models import Custom, Polynomial
    >>> model = Custom(lambda x, size, rate: size * np.sqrt(rate * x), "root_") + Polynomial(0)
    >>> model.names
    ('root_size', 'root_rate', 'c0')
    >>> model([1.0, 4.0], 2, 4, 1)
    array([5., 9.])
    """

    function: Callable = print

    def __init__(self, function: Callable, prefix: str = "") -> None:
        if not callable(function):
            raise TypeError(f"function is {function!r}; expected a function of (x, *params)")
        refuse_class("a part of the model", function)
        object.__setattr__(self, "function", function)
        if not self.parameters:
            raise ValueError(
                f"{self} names no parameter; expected one such as f(x, height, center)"
            )
        super().__init__(prefix)

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        every = inspect.signature(self.function).parameters.values()
        return tuple(Parameter(x.name) for x in every if x.kind <= x.POSITIONAL_OR_KEYWORD)[1:]

    @property
    def predictors(self) -> None:
        return None

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return []

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Custom({name}{f', {self.prefix!r}' if self.prefix else ''})"

    def __reduce__(self) -> tuple[object, ...]:
        return Custom, (self.function, self.prefix)

    @property
    def _has_columns(self) -> bool:
        return False

    @property
    def _kind(self) -> Hashable:
        return id(self.function)

    @property
    def _recipe(self) -> tuple:
        return ()

    @property
    def _label(self) -> str:
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() and not self.prefix else super()._label

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        params = [values[name] for name in self.names]
        return self.function(x, *params) if xp is np else on_jax_arrays(self.function, x, *params)


def as_model(function: Callable) -> Model:
    """Make a component of a plain function."""
    return function if isinstance(function, Model) else Custom(function)


def refuse_class(role: str, model: object) -> None:
    """Name the mend if a model's class stands in the place of an instance."""
    if isinstance(model, type):
        raise TypeError(
            f"{role} is the class {model.__name__}; expected an instance, so call it: "
            f"{model.__name__}()"
        )


def _refuse_free_count(*models: Model) -> None:
    if any(model._has_free_count for model in models):
        raise ValueError("Peaks has n='auto', which is for sums; expected a number for n here")


def _recipe_of(kind: str, parts: Iterable[Model], *others: object) -> tuple:
    recipes = [part._recipe for part in parts]
    return (kind, *recipes, *others) if all(recipes) else ()
