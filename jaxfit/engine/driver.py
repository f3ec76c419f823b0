"""Drive the kernel over a chunk until every row has ended.

Rows run a few passes at a time. Those left are packed together for the next round, so a slow
series holds up no others, and an interrupt is seen between calls. Rows that prove
ill-conditioned start again on the stable route, which is compiled only if some do.
"""

import dataclasses
import functools
import time

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxfit.core.objective import Evaluation
from jaxfit.core.rule import StepRule
from jaxfit.core.solver import Log, State
from jaxfit.core.status import ILL_CONDITIONED, RUNNING
from jaxfit.engine import programs
from jaxfit.engine.contract import Estimates, Model, Path, Starts, of_group
from jaxfit.engine.kernel import Row, Shared, Variant, advance, exact_hessian
from jaxfit.engine.options import MAX_STEPS, Options
from jaxfit.engine.rules import as_data
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices, as_slice
from jaxfit.inputs.batch import Chunk
from jaxfit.steps.choose import as_rule

_FIRST_PASSES = 10
_SHORT = 2048
_LOG_LENGTH = 64
_CALL_SECONDS = 0.25


@dataclasses.dataclass(frozen=True)
class Driver:
    """Fits chunks with one set of options. `single` says that the batch is just one row."""

    options: Options
    single: bool
    _rules: dict[int, StepRule] = dataclasses.field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[object, ...]:
        # Traced rules and executors do not pickle, and a worker has no use for the groups.
        return Driver, (dataclasses.replace(self.options, groups=None, executor=None), self.single)

    def fit(
        self,
        model: Model,
        chunk: Chunk,
        starts: Starts,
        worth_rescue: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Fit each row from its start. Only rows `worth_rescue` may take the stable route."""
        rows, p = Row.of(chunk, starts), starts.params.shape[1]
        # One short series gains nothing from the fast route, and might compile both.
        stable = self.single and rows.y[0].size <= _SHORT
        ends, estimates = self._finish(self._shared(model, p, stable=stable), rows)
        hard = np.flatnonzero((ends == ILL_CONDITIONED) & worth_rescue)
        if len(hard):
            again = self._finish(self._shared(model, p, stable=True), trees.pick(rows, hard))[1]
            again.evaluations[:] += estimates.evaluations[hard]
            estimates = trees.store(estimates, hard, again)
        return estimates

    def stable_epsilon(
        self, model: Model, chunk: Chunk, starts: Starts
    ) -> Float[np.ndarray, "rows members"]:
        """Return 2 over the top curvature at the minimum that the default rule reaches."""
        driver = self.on_the_side(max_steps=MAX_STEPS, tol=None)
        minimum = driver.fit(model, chunk, starts).params
        rows = Row.of(chunk, dataclasses.replace(starts, params=of_group(minimum)))
        shared = driver._shared(model, minimum.shape[-1], stable=True)
        layout = programs.Layout.choose(rows.y[0].size, single=self.single)
        hessians = programs.map_rows(exact_hessian, layout, shared, rows)
        top = np.linalg.eigvalsh(np.nan_to_num(hessians)).max(axis=-1, initial=0)[:, None]
        return 2 / np.where((top > 0) & np.isfinite(minimum).all(axis=-1), top, np.nan)

    def on_the_side(self, *, max_steps: int, tol: float | None) -> "Driver":
        """Return a driver for work that the caller does not see: by the default rule, untraced."""
        options = dataclasses.replace(
            self.options, step=None, max_steps=max_steps, tol=tol, trace=False, gradient_tol=0.0
        )
        return Driver(options, self.single)

    def _shared(self, model: Model, p: int, *, stable: bool) -> Shared:
        options = self.options
        if p not in self._rules:
            self._rules[p] = as_data(as_rule(options.step), p, options.precision)
        log_length = _LOG_LENGTH if options.trace else 0
        return Shared(
            Variant(options.precision, options.loss, stable, log_length),
            model,
            self._rules[p],
            options.limits,
            np.asarray(options.f_scale, options.precision),
            np.bool_(options.absolute_sigma),
        )

    def _finish(self, shared: Shared, rows: Row) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates."""
        total, layout = len(rows.y), programs.Layout.choose(rows.y[0].size, single=self.single)
        fresh = _blank_state(shared, rows, layout.capacity)
        ends, estimates = np.full(total, RUNNING), None
        logs: list[tuple[Indices, Log]] = []
        pending, states, passes = np.arange(total), None, _FIRST_PASSES
        while len(pending):
            least = passes if len(pending) <= layout.block else 1
            shared = shared._replace(least_passes=np.int32(least), passes=np.int32(passes))
            unfinished, slowest = [], 1e-6
            for first in range(0, len(pending), layout.capacity):
                span = slice(first, first + layout.capacity)
                index, began = pending[span], time.perf_counter()
                state = fresh if states is None else trees.pick(states, span)
                resumed = (trees.pick(rows, as_slice(index)), state)
                state, report, log = programs.call(advance, layout, shared, resumed, len(index))
                state, report, log = trees.pick((state, report, log), slice(len(index)))
                ends[index] = state.status
                slowest = max(slowest, time.perf_counter() - began)
                estimates = trees.store(estimates or trees.blank(report, total), index, report)
                if log is not None:
                    logs.append((index, log))
                running = np.flatnonzero(ends[index] == RUNNING)
                if len(running):
                    unfinished.append((index[running], trees.pick(state, running)))
            pending, states = trees.join(unfinished) if unfinished else (pending[:0], None)
            # Timing only decides where the loop pauses, never what it computes.
            passes = int(np.clip(passes * _CALL_SECONDS / slowest, 1, 3 * passes))
            passes = min(passes, shared.variant.log_length or 2**20)
        assert estimates is not None
        return ends, estimates._replace(path=self._path(logs, total) if logs else None)

    def _path(self, logs: list[tuple[Indices, Log]], total: int) -> Path:
        """Join the logs, leaving out the passes that did not move."""
        lengths, places, entries = np.zeros(total, int), [], []
        for index, log in logs:
            moved = np.asarray(log.moved)
            step = lengths[index, None] + np.cumsum(moved, axis=1) - 1
            places.append((index[np.nonzero(moved)[0]], step[moved]))
            entries.append(trees.pick(log, moved))
            lengths[index] += moved.sum(axis=1)
        (row, step), log = trees.join(places), trees.join(entries)

        def spread(values: np.ndarray | jax.Array) -> np.ndarray:
            trace = np.full((total, 1, max(lengths.max(), 1), *values.shape[1:]), np.nan)
            trace[row, 0, step] = values
            return trace

        linear = spread(log.coefficients) if self.options.trace_coefficients else None
        norms = np.linalg.norm(log.gradient, axis=-1)
        return Path(spread(log.params), spread(log.value), spread(norms), linear)


def _blank_state(shared: Shared, rows: Row, capacity: int) -> State:
    """Return `capacity` states from before the first pass."""
    p, members = rows.start.shape[-1], () if rows.y.shape[1] == 1 else rows.y.shape[1:2]
    leaves, structure = jax.tree.flatten(shared.rule)
    rule = structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    shapes = _state_shapes(rule, shared.model.width(p), p, members, shared.variant.dtype)
    return jax.tree.map(lambda leaf: np.zeros((capacity, *leaf.shape), leaf.dtype), shapes)


@functools.lru_cache(maxsize=256)
def _state_shapes(rule: PyTree, m: int, p: int, members: tuple[int, ...], dtype: str) -> State:
    return jax.eval_shape(
        lambda rule: State.blank(rule, Evaluation.blank(m, p, members, dtype)),
        jax.tree.unflatten(*rule),
    )
