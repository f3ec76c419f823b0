"""Find the quickest way to run a user's function, and check it against real numbers."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.batch import choice
from jaxfit.batch.blocks import Blocks, map_rows
from jaxfit.batch.cache.staging import Staged
from jaxfit.batch.starts import Starts
from jaxfit.functions import trace_cache
from jaxfit.functions.arranging import present
from jaxfit.functions.trace_cache import Entry, Traces
from jaxfit.functions.traced import TracedModel, stacked
from jaxfit.functions.user import UserTerms
from jaxfit.io.arrays import Indices, distinct_rows
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import HostPredictors
from jaxfit.solver.tiles import PAIR
from jaxfit.solver.types import Predictors, is_inside_jax
from jaxfit.tracing.as_fitted import AsFitted
from jaxfit.tracing.branches import UntraceableError
from jaxfit.tracing.obstacles import Obstacle, obstacle_of, untraced_inside_jax
from jaxfit.tracing.running import through_numpy

_SAMPLE = 128
# A longer series takes longer to fit than to trace, and its values would be a lot to keep.
_MOST_CACHED_POINTS = 2**16
_AGREEMENT = {"float64": 1e-10, "float32": 1e-3}


class Probe(NamedTuple):
    """One series' predictors, and parameters at which to try a function: its start, and nearby."""

    t: HostPredictors
    params: Float[np.ndarray, "tries p"]
    lower: Float[np.ndarray, "p"]
    upper: Float[np.ndarray, "p"]

    @classmethod
    def at_start(cls, batch: Batch, starts: Starts) -> "Probe":
        """Take a longest series that has a start. Inside JAX, ones stand in for its numbers."""
        if is_inside_jax():
            t = jax.tree.map(lambda _: np.ones(batch.y.lengths[0]), batch.t)
            ones = np.ones(starts.params.shape[1])
            return cls(t=t, params=ones[None], lower=-np.inf * ones, upper=np.inf * ones)
        place = int(np.argmax(distinct_rows(batch.y.lengths)))
        if not np.isfinite(starts.params[place]).all():
            place = int(np.argmax((1 + batch.y.lengths) * np.isfinite(starts.params).all(axis=1)))
        t = jax.tree.map(lambda x: np.array(x[0, 0]), batch.series(place).predictors)
        start = starts.params[place]
        start = np.where(np.isfinite(start), start, np.where(start < 0, -1.0, 1.0))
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


class Tracing(NamedTuple):
    """What came of tracing a user's code."""

    model: TracedModel | None
    width: int
    """The number of columns that the code gives."""
    obstacle: Obstacle = Obstacle()
    """Why there is no model."""
    needs_verifying: bool = False
    """Whether the trace may part from the code, away from where it was checked."""
    trusts_converged: bool = False
    """Whether only a fit that has failed can show that. So it is for our own shapes, which keep no
    state, and have one formula for NumPy and JAX.
    """
    is_recalled: bool = False
    """Whether it is an earlier call's, which the code has only been found to agree with."""
    may_have_changed: bool = False
    """Whether that code is the user's own, and may read anything."""

    def has_a_stale_threshold(self) -> bool:
        """Trace the code again to see. A threshold shows in no values but those beyond it."""
        kept = self.model
        if kept is None or not (self.may_have_changed and kept.has_thresholds):
            return False
        fresh = dataclasses.replace(kept, traces=Traces())
        return not (fresh.takes(kept.length) and fresh.staged().identity == kept.staged().identity)


def trace(
    model: TracedModel, probe: Probe, lengths: Indices, *, shares_times: bool, key: Hashable = None
) -> Tracing:
    """Trace a function of JAX's as it is. Give any other tracers, or else the real times.

    The `model` holds the user's terms, for series of these `lengths`. `recall` can find the result
    by any `key`. An error that the function raises on real numbers is its own, and goes on.
    """
    terms = cast("UserTerms", model.function)
    short = probe.compacted()
    whole = short.length == probe.length
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for tried in (short,) if whole else (short, probe):
            if _is_for_jax(terms, tried) and model.takes(tried.length):
                model = _at_real_lengths(dataclasses.replace(model, length=tried.length), lengths)
                if key is not None and model.iterates and not model.pointwise:
                    trace_cache.keep(key, Entry.by_snapshot(terms, model.traces, tried.length))
                return Tracing(model, model.width(model.p))
        expected = _real_values(terms, short)
        width = len(expected[0]) - 1
        obstacles: list[Exception] = []
        for adapted in _ways(terms, short.t if shares_times and whole else None):
            way = dataclasses.replace(model, function=adapted, length=short.length, traces=Traces())
            try:
                way.staged()
                _check(way := way.sharing_traces(), short, expected)
            except Exception as error:  # Whatever stops a trace, Python can still run the function.
                obstacles.append(error)
                continue
            if key is not None and not obstacles and short.length <= _MOST_CACHED_POINTS:
                holds_for = functools.partial(_gives, expected, short)
                trace_cache.keep(key, Entry(way.traces, holds_for, short.length))
            return Tracing(way, width, needs_verifying=True)
    return Tracing(None, width, obstacle=obstacle_of(obstacles[0]))


def trace_inside_jax(model: TracedModel) -> Tracing:
    """Trace a function for this call alone. It may close over tracers, so no cache keeps it."""
    terms = cast("UserTerms", model.function)
    errors = []
    for way in (terms, *_ways(terms, None)):
        model = dataclasses.replace(model, function=way, is_inside_jax=True, traces=Traces())
        try:
            return Tracing(model, model.width(model.p))
        except Exception as error:
            errors.append(error)
    if type(errors[1]) is ValueError:  # It is the function's own, or is about the shape it returns.
        raise errors[1]
    raise untraced_inside_jax(errors[1]) from errors[1]


def trace_ready_made(model: TracedModel, key: Hashable, may_recall: bool) -> Tracing:
    """Return a model that gives its own columns to JAX, and that its `key` describes in full."""
    entry = trace_cache.find(key) if may_recall else None
    if entry is None:
        trace_cache.keep(key, Entry(model.traces))
    else:
        model = dataclasses.replace(model, traces=entry.traces)
    # On real numbers it also checks its predictors, as a convolution does their spacing.
    return Tracing(
        model,
        0,
        needs_verifying=True,
        trusts_converged=model.is_built_in and model.pointwise,
        is_recalled=entry is not None,
    )


def key_of(model: TracedModel, *functions: AsFitted | None, detail: Hashable = ()) -> Hashable:
    """Return the key by which a later call may find the traces of a user's functions."""
    if model.dtype != "float64":  # The SSE is then too rough to tell two functions apart by.
        return None
    codes: list = [f and getattr(f, "__code__", type(f.function)) for f in functions]
    return *codes, model.keys, model.p, model.length, detail


def recall(model: TracedModel, key: Hashable) -> Tracing | None:
    """Return what `trace` gave for this key, if the model's terms still give the same values."""
    terms = cast("UserTerms", model.function)
    entry = None if key is None else trace_cache.find(key)
    if entry is None or entry.holds_for is None or not entry.holds_for(terms):
        return None
    if entry.is_for_jax:
        model = dataclasses.replace(model, length=entry.length, traces=entry.traces)
        return Tracing(model, model.width(model.p))
    adapted = next(_ways(terms, None))
    model = dataclasses.replace(model, function=adapted, length=entry.length, traces=entry.traces)
    width = model.width(model.p)
    return Tracing(model, width, needs_verifying=True, is_recalled=True, may_have_changed=True)


def _at_real_lengths(model: TracedModel, lengths: Indices) -> TracedModel:
    """Let a function of JAX's be cut into tiles only if it is the same at every series' length."""
    others = set(np.unique(distinct_rows(lengths)).tolist()) - {0, model.length}
    if others and model.pointwise and not model.whole and not model.is_alike_at(others):
        model.traces.facts["pointwise"] = False
        return model
    return model.sharing_traces()


def _gives(expected: list[np.ndarray], probe: Probe, terms: UserTerms) -> bool:
    try:
        with np.errstate(all="ignore"):
            values = _real_values(terms, probe)
    except Exception:
        return False
    return [x.tobytes() for x in values] == [x.tobytes() for x in expected]


def _ways(terms: UserTerms, shared: HostPredictors | None) -> Iterator[UserTerms]:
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
    some = np.arange(probe.length)
    if model.pointwise:  # A sample of one size needs one program, and checks this claim as well.
        some = np.linspace(0, probe.length - 1, _SAMPLE).astype(int)
    # A kernel is checked on the very trace that it will fit.
    obstacle = model.obstacle(len(some))
    tile = PAIR if model.pointwise and choice.may_fuse(obstacle) else len(some)
    tries = probe.params[: len(expected)].astype(model.dtype)
    t = jax.tree.map(lambda x: np.tile(x[some].astype(model.dtype), len(tries)), probe.t)
    rows = jax.tree.map(lambda x: x.reshape(-1, tile), t), tries.repeat(len(some) // tile, axis=0)
    blocks = Blocks(function=_values, size=1, capacity=1)
    (found,) = map_rows(blocks, model.staged(tile), rows, obstacle)
    found = found.swapaxes(0, 1).reshape(-1, len(tries), len(some)).swapaxes(0, 1)
    for traced, real in zip(found, expected, strict=True):
        real = real[:, some]
        scale = np.max(np.abs(real), axis=1, keepdims=True, where=np.isfinite(real), initial=0)
        tolerance = _AGREEMENT[model.dtype]
        if not np.allclose(traced, real, tolerance, tolerance * scale, equal_nan=True):
            raise UntraceableError("its trace gives other values than it does on real numbers")


def _values(staged: Staged, row: tuple[Predictors, jax.Array]) -> jax.Array:
    t, params = row
    return stacked(staged(t, list(params)), t)
