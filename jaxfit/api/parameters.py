"""Read what `curve_fit` is told of its parameters: starts, bounds, and which are held or shared."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.api.arguments import (
    broadcast_together,
    checked_bounds,
    checked_start,
    feasible,
    sides_of,
)
from jaxfit.batch.starts import Starts
from jaxfit.components.derivation import Derivation
from jaxfit.components.model import Model
from jaxfit.components.parameters import ParameterMap
from jaxfit.components.ties import Ties
from jaxfit.io.arrays import distinct_rows
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data
from jaxfit.public import public
from jaxfit.solver.types import Places, holds_tracers


@public
class CountError(TypeError, ValueError):
    """`p0` does not suit the function. It is SciPy's `TypeError`, and jaxfit's `ValueError`."""


class GivenParameters(NamedTuple):
    """The arguments of `curve_fit` that go by parameter, as they were given."""

    p0: Data
    bounds: Data
    fixed: Mapping[str, Data] | None
    tied: Mapping[str, Callable] | None
    shared: Iterable[str] | None
    names: tuple[str, ...] = ()
    """The names of a ready-made model's parameters.

    The fields below also come from such a model.
    """
    limits: Mapping[str, tuple[Data, Data]] | None = None
    presets: Mapping[str, Data] | None = None
    """The model's own starts, for parameters that `p0` leaves out."""
    derivation: Derivation | None = None
    model: Model | None = None

    def for_model(self, model: Model) -> "GivenParameters":
        """Add what a ready-made model says of itself."""
        return self._replace(
            names=model.names,
            limits=model._limits,
            presets=model._presets,
            derivation=model._derivation,
            model=model,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parameters:
    """A start and bounds for every series. Inside JAX, those may be tracers."""

    map: ParameterMap
    """The parameters' properties. None is marked as linear yet."""
    start: Float[Any, "*#series p"]
    """A fixed parameter has its value as its start."""
    lower: Float[Any, "*#series p"]
    upper: Float[Any, "*#series p"]
    limits: tuple[Float[Any, "*#series p"], Float[Any, "*#series p"]]
    """The bounds as they were given. `lower` and `upper` leave out what is not free."""
    ties: Ties
    integers: dict[int, int]
    """The value of each parameter that is fixed at one integer, by its index."""
    started: Bool[np.ndarray, "p"]
    """Marks the parameters whose starts the caller has given."""
    lacking: Bool[np.ndarray, "p"]
    """Marks the free parameters whose starts the model is to find."""

    @classmethod
    def of(cls, f: Callable, given: GivenParameters, series: Batch) -> "Parameters":
        """Read the arguments, which may go by position or by name."""
        p0 = given.p0
        if hasattr(p0, "iloc") and set(p0.keys()) & set(given.names or own_names(f)):
            p0 = dict(p0.items())  # It is labelled by parameter.
        by_name = p0 is None or isinstance(p0, Mapping)
        listed = None if by_name else series.per_series("p0", p0)
        count = None if listed is None else listed.shape[-1]
        parameters = ParameterMap.of(given.names or names_of(f, count))
        names = parameters.names
        if count not in (None, len(names)):
            raise CountError(f"p0 has {count} entries; expected one for each of {names}")
        limits = _read_bounds(given.bounds, parameters, series)
        if given.limits:
            limits = _narrowed(limits, _read_bounds(given.limits, parameters, series))
        lower, upper = limits
        start = feasible(lower, upper) if listed is None else listed
        if by_name and given.presets:
            start = _filled(start, "p0", given.presets, parameters, series)
            xp, arrays = broadcast_together(start, lower, upper)
            start = xp.clip(*arrays)
        p0 = _by_name(p0, "p0", parameters) if by_name and p0 else p0
        given = given._replace(
            fixed=None if given.fixed is None else _by_name(given.fixed, "fixed", parameters)
        )
        if by_name and p0:
            start = _filled(start, "p0", p0, parameters, series)
        if given.fixed is not None:
            start = _filled(start, "fixed", given.fixed, parameters, series)
        fixed = {parameters.place(name, "fixed"): x for name, x in (given.fixed or {}).items()}
        ties = Ties.of(given.tied, parameters, given.model)
        held = [*fixed, *ties.places]
        lower = _with_columns(lower, dict.fromkeys(held, -np.inf))
        upper = _with_columns(upper, dict.fromkeys(held, np.inf))
        # A tied parameter only holds a place in the solver's vector, where any number will do.
        start = _with_columns(start, dict.fromkeys(ties.places, 1.0))
        parameters = parameters.marked(
            bounded=set(_bounded(lower, upper)) - set(held),
            fixed=fixed,
            tied=ties.places,
            shared=_shared_places(given.shared, parameters),
        )
        _check_ties(ties, parameters)
        start = checked_start(
            "Initial guess is outside of provided bounds: p0", start, lower, upper
        )
        _, (start, _) = broadcast_together(start, series.per_series("p0", np.zeros(len(names))))
        started = np.array([not by_name or name in (p0 or ()) for name in names])
        is_known = [j in held or name in (given.presets or ()) for j, name in enumerate(names)]
        return cls(
            map=parameters,
            start=start,
            lower=lower,
            upper=upper,
            limits=limits,
            ties=ties,
            integers={place: value for place, value in fixed.items() if isinstance(value, int)},
            started=started,
            lacking=~(started | is_known) & bool(given.names),
        )

    @functools.cached_property
    def starts(self) -> Starts:
        """The starts and bounds, as the host's solver takes them."""
        return Starts.at(self.start, self.lower, self.upper)

    def with_integers(self, f: Callable) -> Callable:
        """Pass a parameter that is fixed at an integer as an `int`, so that `range(n)` works."""
        if not (integers := self.integers):
            return f
        return lambda x, *params: f(x, *(integers.get(j, one) for j, one in enumerate(params)))

    def holding(self, f: Callable) -> Callable:
        """Also pass each tied parameter as its formula gives it."""
        ties = self.ties
        tied = (lambda x, *params: f(x, *ties.applied(params))) if ties.formulas else f
        return self.with_integers(tied)


def _shared_places(shared: Iterable[str] | None, parameters: ParameterMap) -> Places:
    names = [shared] if isinstance(shared, str) else () if shared is None else shared
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise TypeError(f"shared is {shared!r}; expected a list of parameter names")
    return tuple(
        parameters.place(x, "shared") for name in names for x in parameters.matching(name, "shared")
    )


def _check_ties(ties: Ties, parameters: ParameterMap) -> None:
    """Refuse a tied parameter that is also fixed, or is shared though it cannot be."""
    common = parameters.named(parameters.where(lambda one: one.shared or one.fixed))
    for one in (parameters.parameters[place] for place in ties.places):
        if one.fixed:
            raise ValueError(f"fixed and tied both name {one.name!r}; expected at most one to")
        if one.shared and (others := sorted(ties.sources(one.name) - set(common))):
            raise ValueError(
                f"shared names {one.name!r}, which is tied to {others[0]!r}; expected that to be "
                "shared too"
            )
    if ties.places and not parameters.where(lambda one: one.free):
        raise ValueError("fixed and tied name every parameter; expected at least one to fit")


def names_of(function: Callable, count: int | None) -> tuple[str, ...]:
    """Read the names from the signature. `count` is the length of `p0`, if that was given."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
    rest = next((p.name for p in parameters if p.kind == p.VAR_POSITIONAL), None)
    names = [p.name for p in positional]
    if count is None and not names:
        raise ValueError("f does not name its parameters; expected p0, to say how many there are")
    count = len(names) if count is None else count
    required = sum(p.default is p.empty for p in positional)
    if count < max(required, 1) or (count > len(names) and rest is None):
        raise CountError(f"p0 has {count} entries; expected one for each of {tuple(names)}")
    return (*names, *(f"{rest}_{j}" for j in range(count - len(names))))[:count]


def own_names(function: Callable) -> tuple[str, ...]:
    """Return the names of a function's parameters, if its signature has them."""
    try:
        return names_of(function, None)
    except ValueError:
        return ()


def _read_bounds(bounds: Data, parameters: ParameterMap, series: Batch) -> tuple[Any, Any]:
    """Read a dict of pairs, a pair of dicts, or a pair of anything that goes by position."""
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] is {pair!r}; expected a pair (lower, upper)")
        bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
    p = len(parameters.names)

    def side(given: Data, default: float) -> Float[Any, "*#series p"]:
        if not isinstance(given, Mapping):
            return _one_if_repeated(series.per_series("bounds", given))
        known = {
            name: x for name, x in _by_name(given, "bounds", parameters).items() if x is not None
        }
        unbounded = _one_if_repeated(series.per_series("bounds", np.full(p, default)))
        return _filled(unbounded, "bounds", known, parameters, series)

    lower, upper = sides_of("bounds", bounds)
    return checked_bounds("bounds", side(lower, -np.inf), side(upper, np.inf), p)


def _one_if_repeated(rows: Any) -> Any:
    """Keep what all the series share as one row, so that checking it takes no time."""
    return distinct_rows(rows) if isinstance(rows, np.ndarray) and rows.ndim else rows


def _bounded(lower: Any, upper: Any) -> list[int]:
    """Return the indices of the parameters with a finite bound.

    If bounds are traced, that is all.
    """
    p = lower.shape[-1]
    if holds_tracers((lower, upper)):
        return list(range(p))
    is_finite = np.isfinite(lower) | np.isfinite(upper)
    return np.flatnonzero(is_finite.reshape(-1, p).any(axis=0)).tolist()


def _by_name(given: Data, argument: str, parameters: ParameterMap) -> dict[str, Data]:
    """Replace each pattern by its names. A name that is given in full prevails over any pattern."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} is {given!r}; expected a dict by parameter name")
    patterns = [key for key in given if key not in parameters.names]
    matched = {name: given[key] for key in patterns for name in parameters.matching(key, argument)}
    return matched | {key: value for key, value in given.items() if key not in patterns}


def _filled(
    table: Float[Any, "*#series p"],
    argument: str,
    given: Data,
    parameters: ParameterMap,
    series: Batch,
) -> Float[Any, "*#series p"]:
    """Put in the values that an argument gives by name."""
    columns = {
        parameters.place(name, argument): _one_if_repeated(
            series.one_each(f"{argument}[{name!r}]", value)
        )
        for name, value in given.items()
    }
    return _with_columns(table, columns)


def _with_columns(
    table: Float[Any, "*#series p"], columns: dict[int, Any]
) -> Float[Any, "*#series p"]:
    if not columns:
        return table
    each = [columns[j] if j in columns else table[..., j] for j in range(table.shape[-1])]
    xp, (_, *each) = broadcast_together(table[..., 0], *each)
    return xp.stack(each, axis=-1)


def _narrowed(given: tuple[Any, Any], natural: tuple[Any, Any]) -> tuple[Any, Any]:
    """Keep to the caller's bounds and the model's own, unless the two do not overlap."""
    xp, (low, high, least, most) = broadcast_together(*given, *natural)
    lower, upper = xp.maximum(low, least), xp.minimum(high, most)
    return xp.where(lower < upper, lower, low), xp.where(lower < upper, upper, high)
