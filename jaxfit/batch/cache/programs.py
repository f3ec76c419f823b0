"""Call compiled programs, which are found in memory or on disk, or else made."""

import collections
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxfit.batch.cache import compiling, disk
from jaxfit.batch.cache.fingerprint import fingerprint
from jaxfit.batch.workers import (
    check_cancelled,
    check_not_forked,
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


def call(function: Callable[..., Made], *arguments: PyTree) -> Made:
    """Run a module-level function of pytrees, and wait for its result, which stays on the device.

    The arrays are data. All else in the arguments selects the program.
    """
    check_cancelled()
    arrays, structure = jax.tree.flatten(arguments)
    program = _find(function, structure, arrays, current_device())
    with jax.enable_x64(True):
        return jax.block_until_ready(program(*arrays))


def _find(function: Callable, structure: PyTree, arrays: list, device: jax.Device) -> Compiled:
    shapes = tuple([(x.shape, x.dtype) for x in arrays])

    def make() -> Compiled:
        described = fingerprint((function, structure, shapes, compiling.CPU_OPTIONS))
        if described.is_portable and (program := disk.load(described.digest, device)):
            return program
        program = compiling.compile_for(device, flat(function, structure), arrays)
        if described.is_portable:
            disk.save(described.digest, device, program)
        return program

    return _cache.get((function, structure, device, shapes), make)


def flat(function: Callable[..., Made], structure: PyTree) -> Callable[..., Made]:
    """Return the function as one of arrays, whose program names none of the caller's classes."""
    return lambda *arrays: function(*structure.unflatten(arrays))
