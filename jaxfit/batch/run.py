"""Apply a function to every chunk of a batch, and gather its results in the caller's order."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.batch.arrays import Indices, Table, as_slice
from jaxfit.batch.data import Batch, Chunk
from jaxfit.batch.plan import Task, group_codes, padded_lengths, plan
from jaxfit.batch.remote import Remote
from jaxfit.batch.workers import Threads, Work, Workers, completed, progress_bar


@dataclasses.dataclass(frozen=True)
class Run:
    """A batch, and how to work through it."""

    batch: Batch
    groups: Indices | None = None
    executor: Any = None
    progress: bool | None = None

    @classmethod
    def of(cls, batch: Batch, groups: Any, executor: Any, progress: bool | None) -> "Run":
        """Check the caller's arguments."""
        if batch.size == 0:
            raise ValueError(f"y has batch shape {batch.shape}; expected at least one series")
        codes = None if groups is None else group_codes(groups, batch.shape)
        return cls(batch, codes, executor, progress)

    @property
    def single(self) -> bool:
        """Whether there is just one fit to make."""
        return self.batch.size == 1 if self.groups is None else not self.groups.any()

    @property
    def local(self) -> "Run":
        """The same run on this machine, for later, when an executor may have closed."""
        return dataclasses.replace(self, executor=None)


def map_chunks(
    function: Callable[[Chunk, Table], Table],
    run: Run,
    inputs: Table,
    *,
    pad: bool = True,
    effort: int = 1,
) -> Table:
    """Call `function(chunk, its rows of inputs)`, which returns arrays with an entry a series."""
    batch = run.batch
    lengths = padded_lengths(batch.y.lengths) if pad else np.maximum(batch.y.lengths, 1)
    workers: Workers = Threads() if run.executor is None else Remote(run.executor)
    tasks = plan(lengths, run.groups, workers.count, effort)

    def load(task: Task) -> Work:
        own = {name: values[task.series] for name, values in inputs.items()}
        return functools.partial(function, batch.take(task.series, task.length), own)

    gathered: Table = {}
    results = completed(workers, [functools.partial(load, task) for task in tasks])
    with progress_bar(batch.size, run.progress) as advance, contextlib.closing(results):
        for position, table in results:
            index = tasks[position].series
            if index.ndim == 2:
                table = {name: values[index >= 0] for name, values in table.items()}
            rows = index[index >= 0]
            store(gathered, table, rows, batch.size)
            advance(len(rows))
    return {name: array.reshape(batch.shape + array.shape[1:]) for name, array in gathered.items()}


def store(whole: Table, part: Table, rows: Indices, size: int) -> None:
    """Write `part` into these rows of `whole`. Where widths differ, as for traces, NaN pads."""
    where = as_slice(rows)
    for name, values in part.items():
        if name not in whole:
            whole[name] = np.zeros((size, *values.shape[1:]), values.dtype)
        if whole[name].shape[1:] != values.shape[1:]:
            shape = np.maximum(whole[name].shape[1:], values.shape[1:])
            whole[name], values = _widen(whole[name], shape), _widen(values, shape)
        whole[name][where] = values


def _widen(values: np.ndarray, shape: np.ndarray) -> np.ndarray:
    missing = [(0, 0)] + [(0, extra) for extra in shape - values.shape[1:]]
    return np.pad(values, missing, constant_values=np.nan) if np.any(missing) else values
