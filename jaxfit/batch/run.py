"""Do a job on every chunk of a batch, and gather its results in the caller's order."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from typing import TypeAlias

import jax
import numpy as np

from jaxfit.batch import blas
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.gathering import Gathered
from jaxfit.batch.options import Options
from jaxfit.batch.plan import Task, group_codes, is_brief, padded_lengths, plan
from jaxfit.batch.progress import progress_bar
from jaxfit.batch.remote import Remote
from jaxfit.batch.starts import Starts
from jaxfit.batch.workers import Outcome, Threads, Work, most_threads, noting_progress, without_mesh
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.solver.types import Tree

Job: TypeAlias = Callable[[Chunk, Starts | None], Iterable[tuple[Chunk, Tree]]]
"""Yields parts of a chunk, each with a record of arrays that begin `(#rows, #members)`."""
_Done: TypeAlias = tuple[list[tuple[np.ndarray, Tree]], float]
"""Each part's series and record, and how far the job has already moved the progress bar."""


def map_chunks(
    job: Job[Tree],
    batch: Batch,
    options: Options,
    given: Starts | None = None,
    *,
    model: BatchModel | None = None,
    effort: float = 1,
) -> Tree:
    """Return the job's record for the whole batch. `given` has a row for each series.

    The chunks suit the `model`, if there is one. `effort` is the work, counted in plain fits.
    """
    pad = model is None or model.traits.pointwise
    # Python runs one call at a time anyway, and a user's ODE solver may not be thread-safe.
    threads = model is None or not model.runs_in_python
    lengths = padded_lengths(batch.y.lengths) if pad else np.maximum(batch.y.lengths, 1)
    groups = group_codes(options.groups, batch.shape)

    gathered: Gathered[Tree] = Gathered(batch.shape)

    def keep(done: _Done[Tree]) -> None:
        parts, noted = done
        advance(sum(gathered.add(series, record) for series, record in parts) - noted)

    def load(task: Task) -> Callable[[], _Done[Tree] | None]:
        """Read a task's data, and return its work. A local thread gathers its own results."""
        chunk = batch.take(task.series, task.length).with_huge_cells_infinite()
        starts = given and given.of_groups(task.series)
        # A remote worker has neither the bar nor the gathered results.
        if options.executor is not None:
            return functools.partial(_by_series, job, chunk, starts, None)
        return lambda: keep(_by_series(job, chunk, starts, advance))

    results: Generator[_Done[Tree] | None]
    limit: contextlib.AbstractContextManager = contextlib.nullcontext()
    if options.executor is None and (is_brief(lengths, effort) or not threads):
        results = (load(task)() for task in plan(lengths, groups, 1, effort))
    else:
        remote = None if options.executor is None else Remote(options.executor)
        count = remote.count if remote else most_threads()
        tasks = plan(lengths, groups, count, effort)
        if not remote and len(tasks) > 1:
            limit = blas.on_one_thread()
        workers = remote or Threads(min(count, len(tasks)))
        results = _completed(workers, [functools.partial(load, task) for task in tasks])
    with limit, progress_bar(batch.size, options.progress) as advance, contextlib.closing(results):
        for done in filter(None, results):
            keep(done)
    return gathered.whole()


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


def _by_series(
    job: Job[Tree], chunk: Chunk, given: Starts | None, advance: Callable[[float], object] | None
) -> _Done[Tree]:
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        without_mesh(),
        noting_progress(advance) as noted,
    ):
        return [(part.series, record) for part, record in job(chunk, given)], sum(noted)
