"""The parameters of a function: their names, starts and bounds, and which of them are held."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.engine.contract import Starts
from jaxfit.engine.plan import group_codes
from jaxfit.fitting.arguments import bounded_starts, read_bounds
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.containers import Data


class CountError(TypeError, ValueError):
    """`p0` does not suit the function. Programs catch SciPy's kind of error, or jaxfit's."""


class Parameters(NamedTuple):
    """A start and bounds for every series, with a held parameter's value as its start."""

    names: tuple[str, ...]
    starts: Starts
    held: tuple[int, ...]
    whole: dict[int, int]
    """Those that are held at one integer, by place."""

    @classmethod
    def of(
        cls,
        f: Callable,
        p0: Data,
        bounds: Data,
        fixed: Mapping[str, Data] | None,
        batch: Batch,
        groups: Data,
    ) -> "Parameters":
        """Read the arguments of `curve_fit`, which may go by position or by name."""
        if hasattr(p0, "iloc") and set(p0.keys()) & set(_own_names(f)):  # Labelled by parameter.
            p0 = dict(p0.items())
        by_name = p0 is None or isinstance(p0, Mapping)
        listed = None if by_name else batch.per_series("p0", p0)
        names = _names(f, None if listed is None else listed.shape[1])
        lower, upper = read_bounds(_sides(bounds, names, batch), batch, len(names))
        start = _feasible(lower, upper) if listed is None else listed
        if by_name and p0:
            start = _filled(start, "p0", p0, names, batch)
        held: tuple[int, ...] = ()
        if fixed is not None:
            start = _filled(start, "fixed", fixed, names, batch)
            held = tuple(j for j, name in enumerate(names) if name in fixed)
            free = ~np.isin(np.arange(len(names)), held)
            lower, upper = np.where(free, lower, -np.inf), np.where(free, upper, np.inf)
            if (codes := group_codes(batch.grouped(groups), batch.shape)) is not None:
                first = np.unique(codes, return_index=True)[1][codes]
                if not np.array_equal(start[:, ~free], start[first][:, ~free], equal_nan=True):
                    raise ValueError(
                        "fixed differs within a group; expected one value for each group"
                    )
        whole = {names.index(k): x for k, x in (fixed or {}).items() if isinstance(x, int)}
        try:
            return cls(names, bounded_starts("p0", start, lower, upper), held, whole)
        except ValueError as error:
            raise ValueError(f"Initial guess is outside of provided bounds: {error}") from None

    @property
    def bounded(self) -> np.ndarray:
        """Whether each parameter has a finite bound in any series."""
        return np.any(np.isfinite(self.starts.lower) | np.isfinite(self.starts.upper), axis=0)

    def holding(self, f: Callable) -> Callable:
        """Pass the parameters that are held at an integer as just that, for `range(n)` and such."""
        if not (whole := self.whole):
            return f
        return lambda x, *params: f(x, *(whole.get(j, own) for j, own in enumerate(params)))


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


def _own_names(function: Callable) -> tuple[str, ...]:
    try:
        return _names(function, None)
    except ValueError:
        return ()


def _sides(bounds: Data, names: tuple[str, ...], batch: Batch) -> Data:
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
        filled = _filled(np.full((batch.size, len(names)), default), "bounds", known, names, batch)
        return filled.reshape(*batch.shape, -1)

    return side(bounds[0], -np.inf), side(bounds[1], np.inf)


def _filled(
    table: Float[np.ndarray, "series p"],
    argument: str,
    given: Data,
    names: tuple[str, ...],
    batch: Batch,
) -> Float[np.ndarray, "series p"]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} is {given!r}; expected a dict by parameter name")
    table = np.array(table)
    for name, value in given.items():
        if name not in names:
            raise ValueError(f"{argument} names {name!r}; expected one of {names}")
        table[:, names.index(name)] = batch.one_each(f"{argument}[{name!r}]", value)
    return table


def _feasible(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return SciPy's default start: 1, moved inside the bounds."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select(
            [below & above, below, above], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
        )
