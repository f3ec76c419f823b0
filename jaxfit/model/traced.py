"""A user's function as a model that the engine can run."""

import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.core.columns import as_matrix
from jaxfit.core.model import Model, Traits
from jaxfit.core.terms import Terms
from jaxfit.core.types import STATIC, LooseParams, Predictors, Scalar
from jaxfit.engine.cache import programs
from jaxfit.engine.cache.staging import Staged, stage
from jaxfit.engine.plan import bucket
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.chunk import Chunk, HostPredictors
from jaxfit.model import arranging
from jaxfit.model.tracing import derivatives
from jaxfit.model.tracing.linearity import dependence
from jaxfit.model.tracing.pointwise import is_pointwise, literals
from jaxfit.model.tracing.quicker import quickened
from jaxfit.model.user import SampledModel

# Lengths that no other axis of a model is likely to have.
_PROBE_LENGTHS = (1009, 1013)
# One call of `terms_at`'s program takes this many points.
_SAMPLED_POINTS = 2**14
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
    min_dof: int
    held: tuple[int, ...] = ()
    """The places of the parameters that stay at their start."""
    covariance: Float[np.ndarray, "n n"] | None = None
    bounded: bool = False
    _traces: dict[int, Staged] = dataclasses.field(default_factory=dict, init=False)
    _sized: dict[int, Model] = dataclasses.field(default_factory=dict, init=False)
    _ragged: dict[tuple, "TracedModel"] = dataclasses.field(default_factory=dict, init=False)

    is_often_new = True

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_traces": {}, "_sized": {}, "_ragged": {}}  # Programs do not pickle.

    @functools.cached_property
    def traits(self) -> Traits:
        return Traits(min_dof=self.min_dof, pointwise=self.pointwise, inexact=self.inexact)

    @functools.cached_property
    def pointwise(self) -> bool:
        """See `Traits`."""
        if self.covariance is not None or not all(map(self.takes, _PROBE_LENGTHS)):
            return False
        first, second = map(self.staged, _PROBE_LENGTHS)
        own = self.staged(self._some_length)
        is_alike = literals(first) == literals(second) == literals(own)
        return is_alike and is_pointwise(first, _PROBE_LENGTHS[0])

    @functools.cached_property
    def inexact(self) -> bool:
        """Whether it has to be differentiated by differences."""
        length = self._some_length
        with jax.enable_x64(True):
            examples = _examples(self.keys, length, self.p, self.dtype)
            return not derivatives.can_differentiate(self.staged(length), *examples)

    def takes(self, length: int) -> bool:
        """Whether the model can be traced at this length. Some are tied to that of their data."""
        try:
            self.staged(length)
        except Exception:
            return False
        return True

    def staged(self, length: int) -> Staged:
        """Return the trace at this length."""
        if length not in self._traces:
            with _tracing, jax.enable_x64(True):
                examples = _examples(self.keys, length, self.p, self.dtype)
                self._traces[length] = stage(self.function, *examples, scalars_as_data=False)
        return self._traces[length]

    def recall(self, length: int) -> None:
        """Share traces with earlier pointwise models that were the same, as tracing takes a while.

        That takes two lengths to tell: at 60 points, `/ len(x)` is the same as `/ 60`.
        """
        lengths = length, _PROBE_LENGTHS[0]
        if not all(map(self.takes, lengths)):
            return
        identity = tuple(self.staged(x).identity for x in lengths)
        known = _known_traces((identity, self.keys, self.dtype))
        self._traces.update(known | self._traces)
        if self.pointwise:
            known.update(self._traces)
            vars(self)["_traces"] = known

    def sized(self, length: int) -> Model:
        if length not in self._sized:
            staged = self.staged(length)
            kinks = derivatives.has_kinks(staged)
            traits = dataclasses.replace(
                self.traits, has_kinks=kinks, steep=derivatives.is_steep(staged)
            )
            self._sized[length] = _StagedModel(staged=staged, held=self.held, known_traits=traits)
        return self._sized[length]

    def known_as(self, function: Callable[[Predictors, list[Scalar]], Terms]) -> "TracedModel":
        """Return the model of a function that is known to be the same, with all that was traced."""
        other = copy.copy(self)
        vars(other).update(vars(self), function=function)
        return other

    def width(self, p: int) -> int:
        return len(self.staged(self._some_length).result.columns)

    def dependence(self, p: int) -> np.ndarray:
        return _dependence(self.staged(self._some_length), p, self.held)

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
        sized = self.sized(length)
        terms = np.empty((sized.width(self.p) + 1, len(each), n))
        for first in range(0, len(each), size):
            some = np.minimum(np.arange(first, first + size), len(each) - 1)
            times = jax.tree.map(lambda x, some=some: x[some // count % len(x)], t)
            (values,) = programs.call(_terms_of_each, sized, times, each[some])
            terms[:, first : first + size] = values[:, : len(each) - first, :n]
        return terms.reshape(-1, rows, count, n)

    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, SampledModel, Chunk]]:
        if self.pointwise:
            yield np.arange(len(chunk.y)), self, chunk
            return
        for rows, part, whitening in arranging.unpadded(chunk, self.covariance, self.takes):
            model = self
            lengths = arranging.lengths_of(part)
            if whitening is not None:
                model = self._calling(arranging.whitened(self.function, whitening), self.keys)
            elif len(distinct := tuple(np.unique(lengths[lengths > 0]).tolist())) > 1 and all(
                map(self.takes, distinct)
            ):
                if distinct not in self._ragged:
                    function = arranging.by_length(self.function, self.keys, distinct)
                    keys = tuple(range(1 + len(self.keys or [None])))
                    self._ragged[distinct] = self._calling(function, keys)
                model = self._ragged[distinct]
                part = arranging.with_lengths(part, self.keys)
            yield rows, model, part

    @property
    def _some_length(self) -> int:
        return next(iter(self._traces), _PROBE_LENGTHS[0])

    def _calling(self, function: Callable, keys: tuple[Hashable, ...] | None) -> "TracedModel":
        other = dataclasses.replace(self, function=function, keys=keys, covariance=None)
        vars(other).update(pointwise=False, inexact=self.inexact)
        return other


@functools.lru_cache(maxsize=64)
def _known_traces(key: Hashable) -> dict[int, Staged]:
    return {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _StagedModel(Model):
    staged: Staged
    held: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    known_traits: Traits = dataclasses.field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return self.known_traits

    def width(self, p: int) -> int:
        return len(self.staged.result.columns)

    def dependence(self, p: int) -> np.ndarray:
        return _dependence(self.staged, p, self.held)

    def idle(self, p: int) -> np.ndarray | None:
        return np.isin(np.arange(-self.width(p), p), self.held) if self.held else None

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        each = [jax.lax.stop_gradient(x) if j in self.held else x for j, x in enumerate(params)]
        if self.traits.inexact:
            return derivatives.by_differences(self.staged, t, each)
        varying = [False] * len(self.staged.numbers) + [True] * len(jax.tree.leaves((t, each)))
        return self.staged(
            t, each, rewrite=lambda jaxpr: quickened(derivatives.guarded(jaxpr), varying)
        )


def stacked(terms: Terms, t: Predictors) -> Float[jax.Array, "m+1 n"]:
    """Return the columns, and then the offset."""
    like = jax.tree.leaves(t)[0]
    last = jax.numpy.zeros_like(like) if terms.offset is None else terms.offset
    return jax.numpy.concatenate([as_matrix(terms.columns, like), last[None]])


def _terms_of_each(model: Model, t: Predictors, params: jax.Array) -> jax.Array:
    def of_one(t: Predictors, params: jax.Array) -> jax.Array:
        return stacked(model.terms(t, list(params)), t)

    return jax.vmap(of_one, out_axes=1)(t, params)


def _dependence(staged: Staged, p: int, held: tuple[int, ...]) -> np.ndarray:
    found = dependence(staged, p)
    found[:, list(held)] = False
    return found


def _examples(
    keys: tuple[Hashable, ...] | None, length: int, p: int, dtype: str
) -> tuple[Any, list]:
    time, scalar = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((length,), ()))
    return time if keys is None else dict.fromkeys(keys, time), [scalar] * p
