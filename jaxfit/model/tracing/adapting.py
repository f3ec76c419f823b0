"""Find the quickest way to run a user's function, and check it against real numbers."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.core.types import Predictors
from jaxfit.engine.cache import programs
from jaxfit.engine.cache.staging import Staged
from jaxfit.engine.starts import Starts
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import HostPredictors
from jaxfit.model.arranging import present
from jaxfit.model.traced import TracedModel, stacked
from jaxfit.model.tracing.branches import UntraceableError
from jaxfit.model.tracing.obstacles import why
from jaxfit.model.tracing.running import through_numpy
from jaxfit.model.user import UserTerms

Own = TypeVar("Own", bound=UserTerms)

_SAMPLE = 128
_AGREEMENT = {"float64": 1e-10, "float32": 1e-3}


class Probe(NamedTuple):
    """One series' predictors, and parameters at which to try a function: its start, and nearby."""

    t: HostPredictors
    params: Float[np.ndarray, "tries p"]
    lower: Float[np.ndarray, "p"]
    upper: Float[np.ndarray, "p"]

    @classmethod
    def at_start(cls, batch: Batch, starts: Starts) -> "Probe":
        """Take a longest series that has a start."""
        finite = np.isfinite(starts.params)
        place = int(np.argmax((1 + batch.y.lengths) * finite.all(axis=1)))
        t = jax.tree.map(lambda x: np.array(x[0, 0]), batch.series(place).predictors)
        start = starts.params[place]
        start = np.where(finite[place], start, np.where(start < 0, -1.0, 1.0))
        return cls(t=t, params=start[None], lower=starts.lower[place], upper=starts.upper[place])

    def with_neighbours(self, held: tuple[int, ...] = ()) -> "Probe":
        """Add parameters near the start."""
        (start,) = self.params
        moves = _moves(len(start)).copy()
        moves[:, list(held)] = 0
        nearby = start + moves * np.where(start == 0, 1, np.abs(start))
        return self._replace(params=np.vstack([start, np.clip(nearby, self.lower, self.upper)]))

    def compacted(self) -> "Probe":
        """Leave out the points that lack a predictor, unless all do."""
        there = present(self.t)
        if there.all() or not there.any():
            return self
        return self._replace(t=jax.tree.map(lambda x: x[there], self.t))

    @property
    def length(self) -> int:
        """The number of points."""
        return len(jax.tree.leaves(self.t)[0])


@functools.cache
def _moves(p: int) -> Float[np.ndarray, "2 p"]:
    """Return a few percent up, and a few down, with no pattern that a model could share."""
    return np.random.default_rng(0).uniform(0.02, 0.1, (2, p)) * [[1], [-1]]


class Adapted(NamedTuple, Generic[Own]):
    """Terms that JAX can trace, as a model with its first `length`; or else how many columns."""

    terms: Own
    model: TracedModel | None
    length: int
    width: int
    obstacle: str = ""
    """Why the function cannot be traced, and what to change."""
    evidence: "Evidence | None" = None
    """If stand-ins alone have traced it, the values that the trace was checked against."""
    by_stand_ins: bool = False
    """If so, the trace may part from the function away from the probe."""


class Evidence(NamedTuple):
    """What a function gave on real numbers."""

    probe: Probe
    values: list[Float[np.ndarray, "m+1 n"]]

    def holds_for(self, terms: UserTerms) -> bool:
        """Whether a function gives the very same."""
        try:
            with np.errstate(all="ignore"):
                values = _real_values(terms, self.probe)
        except Exception:
            return False
        return [x.tobytes() for x in values] == [x.tobytes() for x in self.values]


def adapt(
    terms: Own, make: Callable[[Own], TracedModel], probe: Probe, *, shares_times: bool
) -> Adapted[Own]:
    """Trace a function of JAX's as it is. Give any other stand-ins, or else the real times.

    An error that it raises on real numbers is its own, and is passed on.
    """
    short = probe.compacted()
    plain = make(terms)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        whole = short.length == probe.length
        for tried in (short,) if whole else (short, probe):
            if _is_for_jax(terms, tried) and plain.takes(tried.length):
                plain.recall(tried.length)
                return Adapted(terms=terms, model=plain, length=tried.length, width=0)
        expected = _real_values(terms, short)
        obstacles = []
        for adapted in _ways(terms, short.t if shares_times and whole else None):
            model = make(adapted)
            try:
                _check(model, short, expected)
            except Exception as error:  # Whatever stops a trace, Python can still run the function.
                obstacles.append(error)
            else:
                evidence = None if obstacles else Evidence(probe=short, values=expected)
                return Adapted(
                    terms=adapted,
                    model=model,
                    length=short.length,
                    width=0,
                    evidence=evidence,
                    by_stand_ins=True,
                )
    return Adapted(
        terms=terms,
        model=None,
        length=short.length,
        width=len(expected[0]) - 1,
        obstacle=why(obstacles[0]),
    )


def _ways(terms: Own, shared: HostPredictors | None) -> Iterator[Own]:
    """Leave ever more of the numbers real: the arrays that the function makes, and the times."""
    for t in [None] if shared is None else [None, shared]:
        for fills_arrays in (True, False):
            yield terms.adapted(functools.partial(through_numpy, fills_arrays=fills_arrays), t)


def _is_for_jax(terms: UserTerms, probe: Probe) -> bool:
    """Whether the function calls JAX, or needs its arrays. Its trace is then what it means."""
    from_jax: list[bool] = []

    def call() -> None:
        result = terms.raw(jax.tree.map(np.copy, probe.t), probe.params[-1].copy())
        from_jax.extend(isinstance(x, jax.Array) for x in jax.tree.leaves(result))

    try:
        jax.make_jaxpr(call)()  # Inside a trace, JAX's functions compile nothing.
    except Exception as error:
        return isinstance(error, AttributeError | TypeError)
    return any(from_jax)


def _real_values(terms: UserTerms, probe: Probe) -> list[Float[np.ndarray, "m+1 n"]]:
    def at(params: np.ndarray) -> np.ndarray:
        return np.array(terms.on_host(jax.tree.map(np.copy, probe.t))(params.copy()), float)

    values = [at(probe.params[0])]
    with contextlib.suppress(Exception):  # The function need not be defined away from its start.
        for params in probe.params[1:]:
            values.append(at(params))
    return values


def _check(model: TracedModel, probe: Probe, expected: list[np.ndarray]) -> None:
    """Raise unless the model can be traced, and gives what the function does on real numbers."""
    model.staged(probe.length)
    model.recall(probe.length)
    some = np.arange(probe.length)
    if model.pointwise:  # A sample of one size needs one program, and checks this claim as well.
        some = np.linspace(0, probe.length - 1, _SAMPLE).astype(int)
    t = jax.tree.map(lambda x: x[some].astype(model.dtype), probe.t)
    for params, real in zip(probe.params.astype(model.dtype), expected, strict=False):
        (traced,) = programs.call(_values, model.staged(len(some)), t, params)
        real = real[:, some]
        scale = np.max(np.abs(real), axis=1, keepdims=True, where=np.isfinite(real), initial=0)
        tolerance = _AGREEMENT[model.dtype]
        if not np.allclose(traced, real, tolerance, tolerance * scale, equal_nan=True):
            raise UntraceableError("its trace gives other values than it does on real numbers")


def _values(staged: Staged, t: Predictors, params: jax.Array) -> jax.Array:
    return stacked(staged(t, list(params)), t)
