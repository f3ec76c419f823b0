"""Drive the kernel over a chunk until every row has ended.

Rows run a few passes at a time. Those left are packed together for the next round, so a slow
series holds up no others, and an interrupt is seen between calls. Rows that prove
ill-conditioned start again on the stable route, which is compiled only if some do.
"""

import dataclasses
import functools
import time
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxfit.batch import programs
from jaxfit.batch.arrays import Indices, Table, as_slice
from jaxfit.batch.data import Chunk
from jaxfit.batch.run import store
from jaxfit.core.objective import Evaluation
from jaxfit.core.solver import Log, State
from jaxfit.core.status import ILL_CONDITIONED, RUNNING
from jaxfit.engine.kernel import Model, Row, Shared, Variant, advance, exact_hessian
from jaxfit.engine.options import MAX_STEPS, Options
from jaxfit.engine.rules import as_data
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt

Bounds: TypeAlias = tuple[Any, Any]

_FIRST_PASSES = 10
_SHORT = 2048
_LOG_LENGTH = 64
_CALL_SECONDS = 0.25


@dataclasses.dataclass(frozen=True)
class Driver:
    """Fits chunks with one set of options. `single` says that the batch is just one row."""

    options: Options
    single: bool
    _rules: dict[int, Any] = dataclasses.field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Driver, (self.options, self.single)  # Traced rules do not pickle.

    def fit(
        self,
        model: Model,
        chunk: Chunk,
        start: np.ndarray,
        bounds: Bounds = (-np.inf, np.inf),
        worth_rescue: np.ndarray | bool = True,
    ) -> Table:
        """Fit each row from its start. Only rows `worth_rescue` may take the stable route."""
        rows = as_rows(chunk, start, *bounds)
        # One short series gains nothing from the fast route, and might compile both.
        stable = self.single and rows.y[0].size <= _SHORT
        table = self._finish(self.shared(model, start.shape[-1], stable=stable), rows)
        hard = np.flatnonzero((_of_rows(table["loop_status"]) == ILL_CONDITIONED) & worth_rescue)
        if len(hard):
            shared = self.shared(model, start.shape[-1], stable=True)
            again = self._finish(shared, programs.pick(rows, hard))
            again["evaluations"] += table["evaluations"][hard]
            store(table, again, hard, len(start))
        del table["loop_status"]
        return table

    def stable_epsilon(
        self, model: Model, chunk: Chunk, start: np.ndarray, bounds: Bounds
    ) -> Table:
        """Return 2 over the top curvature at the minimum that the default rule reaches."""
        driver = self.with_default_rule(max_steps=MAX_STEPS, tol=None)
        minimum = driver.fit(model, chunk, start, bounds)["params"]
        rows = as_rows(chunk, minimum, *bounds)
        shared = driver.shared(model, start.shape[-1], stable=True)
        hessians = programs.map_rows(exact_hessian, self.layout(rows), shared, rows)
        top = np.linalg.eigvalsh(np.nan_to_num(hessians)).max(axis=-1, initial=0)
        top = top if chunk.y.ndim == 2 else top[:, None]
        usable = (top > 0) & np.isfinite(minimum).all(axis=-1)
        return {"stable_epsilon": 2 / np.where(usable, top, np.nan)}

    def with_default_rule(self, **changes: Any) -> "Driver":
        """Return a driver for work on the side, with the default rule and no trace."""
        changes |= {"rule": LevenbergMarquardt(), "trace": False, "gradient_tol": 0.0}
        return Driver(dataclasses.replace(self.options, **changes), self.single)

    def shared(self, model: Model, p: int, *, stable: bool) -> Shared:
        """Return the kernel's shared argument."""
        options = self.options
        if p not in self._rules:
            self._rules[p] = as_data(options.rule, p, options.dtype)
        variant = Variant(options.dtype, options.loss, stable, _LOG_LENGTH if options.trace else 0)
        numbers: Any = (
            np.asarray(options.f_scale, options.dtype),
            np.bool_(options.absolute_sigma),
            np.int32(1),
            np.int32(_FIRST_PASSES),
        )
        return Shared(variant, model, self._rules[p], options.limits, *numbers)

    def layout(self, rows: Row) -> programs.Layout:
        """Return the block and call sizes for these rows."""
        return programs.Layout.choose(rows.y[0].size, single=self.single)

    def _finish(self, shared: Shared, rows: Row) -> Table:
        total, layout = len(rows.y), self.layout(rows)
        fresh = blank_state(shared, rows, layout.capacity)
        table: Table = {}
        logs: list[tuple[Indices, Log]] = []
        pending, states, passes = np.arange(total), None, _FIRST_PASSES
        while len(pending):
            least = passes if len(pending) <= layout.block else 1
            limits: Any = {"least_passes": np.int32(least), "passes": np.int32(passes)}
            shared = shared._replace(**limits)
            unfinished, slowest = [], 1e-6
            for first in range(0, len(pending), layout.capacity):
                span = slice(first, first + layout.capacity)
                index, began = pending[span], time.perf_counter()
                state = fresh if states is None else programs.pick(states, span)
                resumed = (programs.pick(rows, as_slice(index)), state)
                state, report, log = programs.call(advance, layout, shared, resumed, len(index))
                report = programs.pick(report, slice(len(index)))
                slowest = max(slowest, time.perf_counter() - began)
                store(table, report, index, total)
                if log is not None:
                    logs.append((index, programs.pick(log, slice(len(index)))))
                running = np.flatnonzero(_of_rows(report["loop_status"]) == RUNNING)
                if len(running):
                    unfinished.append((index[running], programs.pick(state, running)))
            pending, states = programs.join(unfinished) if unfinished else (pending[:0], None)
            # Timing only decides where the loop pauses, never what it computes.
            passes = int(np.clip(passes * _CALL_SECONDS / slowest, 1, 3 * passes))
            passes = min(passes, shared.variant.log_length or 2**20)
        if logs:
            table |= self._traces(logs, rows.y.shape[:-1])
        return table

    def _traces(self, logs: list[tuple[Indices, Log]], shape: tuple[int, ...]) -> Table:
        """Join the logs, leaving out the passes that did not move."""
        lengths = np.zeros(shape[0], int)
        places = []
        for index, log in logs:
            moved = np.asarray(log.moved)
            step = lengths[index, None] + np.cumsum(moved, axis=1) - 1
            places.append((index[np.nonzero(moved)[0]], step[moved], moved))
            lengths[index] += moved.sum(axis=1)
        fields = {
            "trace_params": lambda log: log.params,
            "trace_sse": lambda log: log.value,
            "trace_gradient_norm": lambda log: np.linalg.norm(log.gradient, axis=-1),
        }
        if self.options.trace_coefficients:
            fields["trace_coefficients"] = lambda log: log.coefficients
        traces = {}
        for name, field in fields.items():
            trace = np.full((shape[0], max(lengths.max(), 1), *field(logs[0][1]).shape[2:]), np.nan)
            for (row, step, moved), (_, log) in zip(places, logs, strict=True):
                trace[row, step] = field(log)[moved]
            traces[name] = trace if len(shape) == 1 else np.repeat(trace[:, None], shape[1], axis=1)
        return traces


def as_rows(chunk: Chunk, start: np.ndarray, lower: Any, upper: Any) -> Row:
    """Put a chunk together with its starts and bounds. A group takes its first usable member's."""
    lower, upper = (np.broadcast_to(np.asarray(x, float), start.shape) for x in (lower, upper))
    if start.ndim == 3:
        first = np.arange(len(start)), np.argmax(np.isfinite(start).all(axis=-1), axis=1)
        start, lower, upper = start[first], lower[first], upper[first]
    return Row._make([*chunk, start, lower, upper])


def blank_state(shared: Shared, rows: Row, capacity: int) -> State:
    """Return `capacity` states from before the first pass."""
    p = rows.start.shape[-1]
    leaves, structure = jax.tree.flatten(shared.rule)
    rule = structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    shapes = _state_shapes(rule, shared.model.width(p), p, rows.y.shape[1:-1], shared.variant.dtype)
    return jax.tree.map(lambda leaf: np.zeros((capacity, *leaf.shape), leaf.dtype), shapes)


@functools.lru_cache(maxsize=256)
def _state_shapes(rule: Any, m: int, p: int, members: tuple[int, ...], dtype: str) -> State:
    return jax.eval_shape(
        lambda rule: State.blank(rule, Evaluation.blank(m, p, members, dtype)),
        jax.tree.unflatten(*rule),
    )


def _of_rows(values: np.ndarray) -> np.ndarray:
    """Return one entry a row, of something that a group's members share."""
    return values if values.ndim == 1 else values[:, 0]
