"""Do a job on every chunk of a batch, and gather its results in the caller's order."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Int

from jaxfit.engine.contract import Starts
from jaxfit.engine.options import Options
from jaxfit.engine.plan import Task, group_codes, padded_lengths, plan
from jaxfit.engine.remote import Remote
from jaxfit.engine.workers import Outcome, Threads, Work, progress_bar
from jaxfit.inputs import trees
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.inputs.trees import Tree

Job: TypeAlias = Callable[[Chunk, Starts | None], Iterable[tuple[Chunk, Tree]]]
"""Yields parts of a chunk, each with a record of arrays that begin `(rows, #members)`."""


def map_chunks(
    job: Job[Tree],
    batch: Batch,
    options: Options,
    given: Starts | None = None,
    *,
    pad: bool = True,
    effort: int = 1,
) -> Tree:
    """Return the job's record for the whole batch. `given` has a row for each series."""
    lengths = padded_lengths(batch.y.lengths) if pad else np.maximum(batch.y.lengths, 1)
    workers = Threads() if options.executor is None else Remote(options.executor)
    tasks = plan(lengths, group_codes(options.groups, batch.shape), workers.count, effort)

    def load(task: Task) -> Callable[[], list[tuple[np.ndarray, Tree]]]:
        starts = given and given.of_groups(task.series)
        return functools.partial(_by_series, job, batch.take(task.series, task.length), starts)

    gathered = None
    results = _completed(workers, [functools.partial(load, task) for task in tasks])
    with progress_bar(batch.size, options.progress) as advance, contextlib.closing(results):
        for parts in results:
            for series, record in parts:
                gathered = trees.store(gathered or trees.blank(record, batch.size), series, record)
                advance(len(series))
    return jax.tree.map(lambda array: array.reshape(batch.shape + array.shape[1:]), gathered)


def _completed(
    workers: Threads | Remote, loads: Sequence[Callable[[], Work[Outcome]]]
) -> Generator[Outcome]:
    """Yield each task's result as it ends."""
    waiting = iter(loads)
    running: set[futures.Future[Outcome]] = set()
    try:
        while True:
            for load in itertools.islice(waiting, 2 * workers.count - len(running)):
                running.add(workers.submit(load))
            if not running:
                return
            # Without a timeout, Windows would not deliver Ctrl-C to this thread.
            for future in futures.wait(running, 0.25, futures.FIRST_COMPLETED).done:
                running.remove(future)
                yield future.result()
    finally:
        for future in running:
            future.cancel()
        workers.close()


def _by_series(job: Job[Tree], chunk: Chunk, given: Starts | None) -> list[tuple[np.ndarray, Tree]]:
    def flat(series: Int[np.ndarray, "rows members"], values: np.ndarray) -> np.ndarray:
        if series.shape[1] == 1:
            return values[:, 0]
        return np.broadcast_to(values, series.shape + values.shape[2:])[series >= 0]

    with jax.enable_x64(True):
        parts = [(part.series, record) for part, record in job(chunk, given)]
    return [jax.tree.map(functools.partial(flat, part[0]), part) for part in parts]
