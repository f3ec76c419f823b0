"""Read what `curve_fit` is told of its parameters: starts, bounds, and which are held or shared."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.api.arguments import bounded_starts, feasible, read_bounds
from jaxfit.engine.starts import Starts
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.containers import Data
from jaxfit.model.derivation import Derivation
from jaxfit.model.parameters import ParameterMap, Places
from jaxfit.model.ready import Model
from jaxfit.model.ties import Ties


class CountError(TypeError, ValueError):
    """`p0` does not suit the function. Programs catch SciPy's kind of error, or jaxfit's."""


class Request(NamedTuple):
    """The arguments of `curve_fit` that go by parameter, as they were given."""

    p0: Data
    bounds: Data
    fixed: Mapping[str, Data] | None
    tied: Mapping[str, Callable] | None
    shared: Iterable[str] | None
    names: tuple[str, ...] = ()
    """This and the rest come from a model that knows its parameters, and finds its own starts."""
    limits: Mapping[str, tuple[Data, Data]] | None = None
    presets: Mapping[str, Data] | None = None
    """The starts of some that `p0` leaves out."""
    derivation: Derivation | None = None
    model: Model | None = None

    def for_model(self, model: Model) -> "Request":
        """Add what a ready-made model says of itself."""
        return self._replace(
            names=model.names,
            limits=model._limits,
            presets=model._presets,
            derivation=model._derivation,
            model=model,
        )


class Arguments(NamedTuple):
    """A start and bounds for every series, with a fixed parameter's value as its start."""

    map: ParameterMap
    """Nothing is yet known to be linear."""
    starts: Starts
    ties: Ties
    whole: dict[int, int]
    """Those that are fixed at one integer, by place."""
    limits: tuple[Float[np.ndarray, "series p"], Float[np.ndarray, "series p"]]
    """The bounds as they were given. Those of the `starts` leave out what is not free."""
    started: Bool[np.ndarray, "p"]
    """Those whose starts the caller has given."""
    lacking: Bool[np.ndarray, "p"]
    """Those whose starts the model is to find."""
    derivation: Derivation | None
    model: Model | None

    @classmethod
    def of(cls, f: Callable, request: Request, batch: Batch) -> "Arguments":
        """Read the arguments, which may go by position or by name."""
        p0 = request.p0
        if hasattr(p0, "iloc") and set(p0.keys()) & set(
            request.names or own_names(f)
        ):  # Labelled by parameter.
            p0 = dict(p0.items())
        by_name = p0 is None or isinstance(p0, Mapping)
        listed = None if by_name else batch.per_series("p0", p0)
        count = None if listed is None else listed.shape[1]
        parameters = ParameterMap.of(request.names or _names(f, count))
        p = len(parameters.names)
        if count not in (None, p):
            raise CountError(f"p0 has {count} entries; expected one for each of {parameters.names}")
        limits = read_bounds(_sides(request.bounds, parameters, batch), batch, p)
        if request.limits:
            limits = _narrowed(
                limits, read_bounds(_sides(request.limits, parameters, batch), batch, p)
            )
        lower, upper = limits
        start = feasible(lower, upper) if listed is None else listed
        if by_name and request.presets:
            start = _filled(start, "p0", request.presets, parameters, batch).clip(lower, upper)
        if by_name and p0:
            start = _filled(start, "p0", p0, parameters, batch)
        if request.fixed is not None:
            start = _filled(start, "fixed", request.fixed, parameters, batch)
        fixed = {parameters.place(name, "fixed"): x for name, x in (request.fixed or {}).items()}
        ties = Ties.of(request.tied, parameters)
        if held := [*fixed, *ties.places]:
            is_held = np.isin(np.arange(p), held)
            lower = np.where(is_held, -np.inf, lower)
            upper = np.where(is_held, np.inf, upper)
            # A tied parameter only keeps a place with the solver, where any number will do.
            start = np.where(np.isin(np.arange(p), ties.places), 1.0, start)
        parameters = parameters.marked(
            bounded=np.flatnonzero(
                np.any(np.isfinite(lower) | np.isfinite(upper), axis=0)
            ).tolist(),
            fixed=fixed,
            tied=ties.places,
            shared=_shared_places(request.shared, parameters),
        )
        _check_ties(ties, parameters)
        try:
            starts = bounded_starts("p0", start, lower, upper)
        except ValueError as error:
            raise ValueError(f"Initial guess is outside of provided bounds: {error}") from None
        whole = {place: value for place, value in fixed.items() if isinstance(value, int)}
        started = np.array([not by_name or name in (p0 or ()) for name in parameters.names])
        is_preset = np.array([name in (request.presets or ()) for name in parameters.names])
        return cls(
            map=parameters,
            starts=starts,
            ties=ties,
            whole=whole,
            limits=limits,
            started=started,
            lacking=~(started | is_preset) & bool(request.names),
            derivation=request.derivation,
            model=request.model,
        )

    def with_integers(self, f: Callable) -> Callable:
        """Pass the parameters that are fixed at an integer as just that, as for `range(n)`."""
        if not (whole := self.whole):
            return f
        return lambda x, *params: f(x, *(whole.get(j, one) for j, one in enumerate(params)))

    def holding(self, f: Callable) -> Callable:
        """Also pass each tied parameter as its formula gives it."""
        ties = self.ties
        tied = (lambda x, *params: f(x, *ties.applied(params))) if ties.formulas else f
        return self.with_integers(tied)


def _shared_places(shared: Iterable[str] | None, parameters: ParameterMap) -> Places:
    names = [shared] if isinstance(shared, str) else () if shared is None else shared
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise TypeError(f"shared is {shared!r}; expected a list of parameter names")
    return tuple(parameters.place(name, "shared") for name in names)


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


def _names(function: Callable, count: int | None) -> tuple[str, ...]:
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
        return _names(function, None)
    except ValueError:
        return ()


def _sides(bounds: Data, parameters: ParameterMap, batch: Batch) -> Data:
    """Turn a dict of pairs, or a pair of dicts, into a pair of arrays."""
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] is {pair!r}; expected a pair (lower, upper)")
        bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return bounds

    def side(given: Data, default: float) -> Data:
        if not isinstance(given, Mapping):
            return given
        known = {name: default if x is None else x for name, x in given.items()}
        unbounded = np.full((batch.size, len(parameters.names)), default)
        filled = _filled(unbounded, "bounds", known, parameters, batch)
        return filled.reshape(*batch.shape, -1)

    return side(bounds[0], -np.inf), side(bounds[1], np.inf)


def _filled(
    table: Float[np.ndarray, "series p"],
    argument: str,
    given: Data,
    parameters: ParameterMap,
    batch: Batch,
) -> Float[np.ndarray, "series p"]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} is {given!r}; expected a dict by parameter name")
    table = np.array(table)
    for name, value in given.items():
        place = parameters.place(name, argument)
        table[:, place] = batch.one_each(f"{argument}[{name!r}]", value)
    return table


def _narrowed(
    given: tuple[np.ndarray, np.ndarray], natural: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Keep to both, unless the caller's bounds lie wholly outside the model's own."""
    lower = np.maximum(given[0], natural[0])
    upper = np.minimum(given[1], natural[1])
    return np.where(lower < upper, lower, given[0]), np.where(lower < upper, upper, given[1])
