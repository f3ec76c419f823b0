"""Run tasks on all cores and devices, with a bounded number in flight."""

import collections
import contextlib
import functools
import itertools
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import TypeAlias, TypeVar

import jax

Outcome = TypeVar("Outcome")
Work: TypeAlias = Callable[[], Outcome]

# A card fits a chunk several times as fast as a thread can read it and report its estimates.
_THREADS_FOR_A_CARD = 8

_this_thread = threading.local()
_forks = {"jax_had_started": False, "is_child": False}


def _before_fork() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask.
    _forks["jax_had_started"] = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_child=lambda: _forks.update(is_child=_forks["jax_had_started"]),
    )


def check_not_forked() -> None:
    """Refuse to run in a fork, which has none of JAX's threads and would wait on them for ever."""
    if _forks["is_child"]:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it. Pass all "
            "the series to one call, which uses every core, or make the pool with "
            'multiprocessing.get_context("spawn").'
        )


def check_cancelled() -> None:
    """Abandon the current task if its caller was interrupted or has failed."""
    if getattr(_this_thread, "cancelled", None) and _this_thread.cancelled.is_set():
        raise futures.CancelledError


def note_progress(series: float) -> None:
    """Advance the progress bar from within a long task, by a number of series or a fraction."""
    for listener in getattr(_this_thread, "listeners", ()):
        listener(series)


@contextlib.contextmanager
def noting_progress(advance: Callable[[float], object] | None) -> Iterator[list[float]]:
    """Pass this thread's `note_progress` on to a bar, and yield a list of what was noted."""
    noted: list[float] = []
    _this_thread.listeners = (advance, noted.append) if advance else ()
    try:
        yield noted
    finally:
        _this_thread.listeners = ()


def local_devices() -> list[jax.Device]:
    """Return the devices that JAX would use."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def on_cpu() -> bool:
    """Whether this thread's task runs on a CPU, and not on an accelerator."""
    return current_device().platform == "cpu"


def current_device() -> jax.Device:
    """Return the device that this thread's task runs on."""
    return getattr(_this_thread, "device", None) or local_devices()[0]


def without_mesh() -> contextlib.AbstractContextManager:
    """Set the caller's mesh aside. Each of the host's programs runs on one device."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def interruptibly(work: Work[Outcome]) -> Outcome:
    """Do work that never yields to Python, such as compiling, so that Ctrl-C still returns."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    pool = futures.ThreadPoolExecutor(1, thread_name_prefix="jaxfit")
    future = pool.submit(work)
    pool.shutdown(wait=False)
    while not futures.wait([future], 0.25).done:  # Windows needs the timeout to deliver Ctrl-C.
        pass
    return future.result()


def most_threads() -> int:
    """Return how many threads keep the local cores or devices busy."""
    devices = local_devices()
    # A spare thread prepares the next chunk while the others wait for theirs.
    if on_cpu():
        return max(cores() + 1, len(devices))
    return max(min(cores(), _THREADS_FOR_A_CARD * len(devices)), 2 * len(devices))


class Threads:
    """Threads over the local cores and devices. A compiled program runs without the GIL."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._free_devices: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in itertools.islice(itertools.cycle(local_devices()), count):
            self._free_devices.put(device)
        self._cancelled = threading.Event()
        try:
            self._pool = _idle_pool(count, os.getpid()).pop()
        except IndexError:
            self._pool = futures.ThreadPoolExecutor(count, thread_name_prefix="jaxfit")

    def submit(self, load: Callable[[], Work[Outcome]]) -> futures.Future[Outcome]:
        """Start a task. `load` reads its data and returns the work to do on them."""
        return self._pool.submit(self._run, load)

    def close(self) -> None:
        """Stop what still runs, without waiting for it. Idle threads serve the next call."""
        self._cancelled.set()
        if self._free_devices.qsize() == self.count:
            _idle_pool(self.count, os.getpid()).append(self._pool)
        else:
            self._pool.shutdown(wait=False, cancel_futures=True)
        del self._pool  # A traceback may hold this object, which must not keep the threads alive.

    def _run(self, load: Callable[[], Work[Outcome]]) -> Outcome:
        _this_thread.cancelled = self._cancelled
        _this_thread.device = device = self._free_devices.get()
        try:
            return load()()
        finally:
            self._free_devices.put(device)


@functools.lru_cache(maxsize=1)
def _idle_pool(threads: int, process: int) -> collections.deque[futures.ThreadPoolExecutor]:
    """Hold at most one pool between calls. Any other ends its threads as it is dropped.

    The arguments are only the key: a pool serves neither another count of threads nor a fork.

    glibc keeps what a thread frees in that thread's arena, and a new thread may be given another.
    With new threads for each call, a loop over long series would hold their memory many times over.
    """
    return collections.deque(maxlen=1)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
