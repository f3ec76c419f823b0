"""Call compiled programs, which are found in memory or on disk, or else made."""

import collections
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxfit.engine.cache import disk
from jaxfit.engine.cache.compiling import Effort, compile_for
from jaxfit.engine.cache.fingerprint import fingerprint
from jaxfit.engine.workers import (
    check_cancelled,
    check_not_forked,
    cores,
    current_device,
    interruptibly,
)

Made = TypeVar("Made")

_CACHE_SIZE = 512


class _Cache:
    """Compiled programs, least recently used first, and the time spent waiting for them."""

    def __init__(self) -> None:
        self.programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self.seconds = 0.0
        self._lookup = threading.Lock()
        self._making: dict[Hashable, threading.Lock] = {}
        self._since = 0.0

    def get(self, key: Hashable, make: Callable[[], Made]) -> Made:
        check_not_forked()
        with self._lookup:
            if (program := self.programs.get(key)) is not None:
                self.programs.move_to_end(key)
                return program
            if not self._making:
                self._since = time.perf_counter()
            lock = self._making.setdefault(key, threading.Lock())
        return interruptibly(lambda: self._add(key, make, lock))

    def _add(self, key: Hashable, make: Callable[[], Made], lock: threading.Lock) -> Made:
        try:
            with lock:  # Threads that need the same program must not each compile it.
                check_cancelled()
                program = self.programs.get(key) or make()
                with self._lookup:
                    self.programs[key] = program
                    if len(self.programs) > _CACHE_SIZE:
                        self.programs.popitem(last=False)
            return program
        finally:
            with self._lookup:
                if self._making.pop(key, None) and not self._making:
                    self.seconds += time.perf_counter() - self._since


_cache = _Cache()


def compile_seconds() -> float:
    """Return the time that this process has spent loading, tracing and compiling programs."""
    return _cache.seconds


def call(function: Callable, *arguments: PyTree) -> list[np.ndarray]:
    """Run a module-level function of pytrees, and return the arrays of its result in order.

    The arrays are data. All else in the arguments selects the program.
    """
    check_cancelled()
    arrays, structure = jax.tree.flatten(arguments)
    program = _find(function, structure, arrays, current_device())
    with jax.enable_x64(True):
        return [np.asarray(result) for result in program(*arrays)]


def find_all(function: Callable, calls: Sequence[tuple[Effort, PyTree]]) -> list[Compiled]:
    """Return a program for each tuple of arguments, made on all cores. Only their shapes count.

    Each takes the arrays of its arguments, and uses up the last, which it rewrites in place.
    """
    device = current_device()

    def find(call: tuple[Effort, PyTree]) -> Compiled:
        effort, arguments = call
        arrays, structure = jax.tree.flatten(arguments)
        return _find(function, structure, arrays, device, in_place=True, effort=effort)

    with futures.ThreadPoolExecutor(cores(), thread_name_prefix="jaxfit") as pool:
        return list(pool.map(find, calls))


def remembered(key: Hashable, make: Callable[[], Made]) -> Made:
    """Keep a set of programs under one key, which is quicker to look up than they all are."""
    return _cache.get(key, make)


def _find(
    function: Callable,
    structure: PyTree,
    arrays: list,
    device: jax.Device,
    *,
    in_place: bool = False,
    effort: Effort = Effort.REORDERING,
) -> Compiled:
    shapes = tuple([(x.shape, x.dtype) for x in arrays])

    def make() -> Compiled:
        described = fingerprint((function, structure, shapes, int(effort)))
        if described.is_portable and (program := disk.load(described.digest, device)):
            return program
        program = compile_for(
            device,
            flat(function, structure),
            arrays,
            in_place=in_place,
            effort=effort,
            has_user_code=described.is_traced,
        )
        if described.is_portable:
            disk.save(described.digest, device, program)
        return program

    return _cache.get((function, structure, device, shapes, effort), make)


def flat(function: Callable, structure: PyTree) -> Callable[..., list[jax.Array]]:
    """Return the function as one of arrays, whose program names none of the caller's classes."""
    return lambda *arrays: jax.tree.leaves(function(*structure.unflatten(arrays)))
