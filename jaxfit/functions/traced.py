"""A user's function as a model that the engine can run."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.batch import choice
from jaxfit.batch.blocks import Blocks, map_rows
from jaxfit.batch.cache.staging import Staged, stage
from jaxfit.functions import arranging, trace_cache
from jaxfit.functions.staged import StagedModel
from jaxfit.functions.trace_cache import Traces
from jaxfit.functions.user import SampledModel
from jaxfit.io.arrays import Indices, bucket, spread
from jaxfit.io.chunk import Chunk, HostPredictors
from jaxfit.solver.columns import as_matrix
from jaxfit.solver.jaxprs import iterates, primitives
from jaxfit.solver.model import SeparableModel, Traits
from jaxfit.solver.terms import Terms
from jaxfit.solver.tiles import PAIR
from jaxfit.solver.types import LooseParams, Predictors, Scalar
from jaxfit.tracing import derivatives
from jaxfit.tracing.linearity import dependence
from jaxfit.tracing.pointwise import is_pointwise, signature

# No other axis of a model is likely to have this length.
_PROBE_LENGTH = 1009
# These lie on either side of the length of any tile of XLA's, and differ from the probe in parity.
_SHORTEST, _LONGEST = 4, 2**20
# One call of `terms_at`'s program takes this many points.
_SAMPLED_POINTS = 2**14
_COMPARISONS = frozenset(("lt", "le", "gt", "ge", "eq", "ne", "min", "max", "clamp", "sign"))
# A user's code may keep state, so no two threads are in it at once.
_tracing = threading.RLock()


@dataclasses.dataclass(frozen=True)
class TracedModel(SampledModel):
    """A user's terms, which are traced for whichever lengths they turn out to be needed at."""

    function: Callable[[Predictors, list[Scalar]], Terms]
    keys: tuple[Hashable, ...] | None
    """The keys of `t`, if it is a dict."""
    p: int
    dtype: str
    length: int
    """One at which it can be traced."""
    min_dof: int = 0
    held: tuple[int, ...] = ()
    covariance: Float[np.ndarray, "n n"] | None = None
    bounded: bool = False
    optional_terms: bool = False
    whole: bool = False
    """See `Traits`. Such a model is known to be pointwise, which its program does not show."""
    is_built_in: bool = False
    """Whether its points reach only jaxfit's own shapes, which never read their number."""
    is_inside_jax: bool = False
    """If so, each series is taken whole, and JAX keeps the caller's setting for float64."""
    traces: Traces = dataclasses.field(default_factory=Traces)

    @functools.cached_property
    def traits(self) -> Traits:
        return Traits(
            min_dof=self.min_dof,
            pointwise=self.pointwise,
            whole=self.whole,
            iterates=self.iterates and self.mode is not None,
            calls_back=self.mode is None,
            inexact=self.mode is None or self.iterates,
            optional_terms=self.optional_terms,
        )

    @property
    def pointwise(self) -> bool:
        """See `Traits`."""
        if self.is_inside_jax or self.covariance is not None:
            return False
        return self._fact("pointwise", self._is_pointwise)

    def obstacle(self, length: int) -> str | None:
        def of_trace() -> str | None:
            if obstacle := choice.obstacle_of_program(self.staged().jaxpr):
                return obstacle
            fits_pairs = not self.pointwise or self.is_alike_at([PAIR])
            return None if fits_pairs else "the model is another on two points"

        return super().obstacle(length) or self._fact("obstacle", of_trace)

    @property
    def iterates(self) -> bool:
        """See `Traits`."""
        return iterates(self.staged().jaxpr)

    @property
    def has_thresholds(self) -> bool:
        """Whether it compares any of its numbers."""
        return self._fact(
            "thresholds", lambda: bool(primitives(self.staged().jaxpr) & _COMPARISONS)
        )

    @property
    def mode(self) -> derivatives.Mode:
        """How JAX can differentiate it."""

        def find() -> derivatives.Mode:
            with self._precision():
                return derivatives.mode_of(self.staged(), *self._examples(self.length))

        return self._fact("mode", find)

    def takes(self, length: int) -> bool:
        """Whether the model can be traced at this length. Some are tied to that of their data."""
        try:
            self.staged(length)
        except Exception:
            return False
        return True

    def staged(self, length: int | None = None) -> Staged:
        """Return the trace at this length, or at its own."""
        length = self.length if length is None else length
        known = self.traces.by_length
        if length not in known:
            with _tracing, self._precision():
                staged = stage(self.function, *self._examples(length))
            self.traces.check_sender(length, staged)
            known[length] = staged
        return known[length]

    def is_alike_at(self, lengths: Iterable[int]) -> bool:
        """Whether it computes the same at these lengths as at its own, with the same constants."""
        if self.is_built_in and self.pointwise:
            return True
        own = signature(self.staged())
        return all(self.takes(n) and signature(self.staged(n)) == own for n in lengths)

    def sharing_traces(self) -> "TracedModel":
        """Return the model with the traces of any earlier one that was pointwise and the same.

        That takes two lengths to tell: at 60 points, `/ len(x)` is the same as `/ 60`.
        """
        lengths = self.length, _PROBE_LENGTH
        if self.iterates or not all(map(self.takes, lengths)):
            return self
        key = *(self.staged(x).identity for x in lengths), self.keys, self.dtype
        if entry := trace_cache.find(key):
            return dataclasses.replace(self, traces=entry.traces)
        if self.pointwise:
            trace_cache.keep(key, trace_cache.Entry(self.traces))
        return self

    def variant(self, key: Hashable, **changes: Any) -> "TracedModel":
        """Return the model of a function that is made from this one, in the way that `key` says."""
        traces = self.traces.variants.setdefault(key, Traces())
        return dataclasses.replace(self, traces=traces, **changes)

    def sized(self, length: int) -> SeparableModel:
        return StagedModel.of(self.staged(length), self.mode, self.traits, self.held)

    def width(self, p: int) -> int:
        return len(self.staged().result.columns)

    def dependence(self, p: int) -> np.ndarray:
        return dependence(self.staged(), p, self.held)

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        return self.function(t, list(params))

    def terms_at(
        self, t: HostPredictors, params: Float[np.ndarray, "#rows count p"]
    ) -> Float[np.ndarray, "m+1 #rows count n"]:
        rows = max(len(x) for x in jax.tree.leaves((t, params)))
        count = params.shape[1]
        n = jax.tree.leaves(t)[0].shape[1]
        length = int(bucket(max(n, 8), 2)) if self.pointwise else n
        t = jax.tree.map(
            lambda x: np.pad(x.astype(self.dtype), ((0, 0), (0, length - n)), "edge"), t
        )
        each = np.broadcast_to(params, (rows, count, self.p)).reshape(-1, self.p).astype(self.dtype)
        size = max(_SAMPLED_POINTS // length, 1)
        blocks = Blocks(function=_terms_of_one, size=size, capacity=size)
        times = jax.tree.map(lambda x: spread(x[:, None], (rows, count, length)), t)
        times = jax.tree.map(lambda x: x.reshape(-1, length), times)
        (terms,) = map_rows(blocks, self.sized(length), (times, each), self.obstacle(length))
        return terms[..., :n].swapaxes(0, 1).astype(float, order="C").reshape(-1, rows, count, n)

    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, SampledModel, Chunk]]:
        if self.pointwise:
            yield np.arange(len(chunk.y)), self, chunk
            return
        for rows, part, whitening in arranging.unpadded(chunk, self.covariance, self.takes):
            model = self
            lengths = arranging.lengths_of(part)
            distinct = tuple(np.unique(lengths[lengths > 0]).tolist())
            if whitening is not None:
                function = arranging.whitened(self.function, whitening)
                model = self._across_points(Traces(), function=function, length=part.length)
            elif len(distinct) > 1 and all(map(self.takes, distinct)):
                model = self._across_points(
                    self.traces.variants.setdefault(("ragged", distinct), Traces()),
                    function=arranging.by_length(self.function, self.keys, distinct),
                    keys=tuple(range(1 + len(self.keys or [None]))),
                    length=part.length,
                )
                part = arranging.with_lengths(part, self.keys)
            yield rows, model, part

    def _precision(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if self.is_inside_jax else jax.enable_x64(True)

    def _fact(self, name: str, find: Callable[[], Any]) -> Any:
        if name not in self.traces.facts:
            self.traces.facts[name] = find()
        return self.traces.facts[name]

    def _is_pointwise(self) -> bool:
        if self.whole or (self.iterates and not is_pointwise(self.staged(), self.length)):
            return self.whole  # An integrator takes seconds to trace at each further length.
        if self.is_built_in:
            return self.takes(_PROBE_LENGTH) and is_pointwise(
                self.staged(_PROBE_LENGTH), _PROBE_LENGTH
            )
        if not (
            self.is_alike_at([_PROBE_LENGTH])
            and is_pointwise(self.staged(_PROBE_LENGTH), _PROBE_LENGTH)
        ):
            return False
        is_alike_if_short = self.is_alike_at([PAIR]) or self.is_alike_at([_SHORTEST])
        return is_alike_if_short and self.is_alike_at([_LONGEST])

    def _examples(self, length: int) -> tuple[Any, list]:
        time, scalar = (jax.ShapeDtypeStruct(shape, self.dtype) for shape in ((length,), ()))
        return time if self.keys is None else dict.fromkeys(self.keys, time), [scalar] * self.p

    def _across_points(self, traces: Traces, **changes: Any) -> "TracedModel":
        """Return the model of a function that arranges this one's points."""
        traces.facts.update(pointwise=False, mode=self.mode)
        return dataclasses.replace(self, covariance=None, whole=False, traces=traces, **changes)


def stacked(terms: Terms, t: Predictors) -> Float[jax.Array, "m+1 n"]:
    """Return the columns, and then the offset."""
    like = jax.tree.leaves(t)[0]
    last = jax.numpy.zeros_like(like) if terms.offset is None else terms.offset
    return jax.numpy.concatenate([as_matrix(terms.columns, like), last[None]])


def _terms_of_one(model: SeparableModel, row: tuple[Predictors, jax.Array]) -> jax.Array:
    t, params = row
    return stacked(model.terms(t, list(params)), t)
