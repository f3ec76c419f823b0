"""Call compiled programs, which are found in memory or on disk, or else made."""

import collections
import threading
import time
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxfit.engine.cache import disk
from jaxfit.engine.cache.compiling import compile_for
from jaxfit.engine.cache.fingerprint import fingerprint
from jaxfit.engine.workers import check_cancelled, current_device, interruptibly

_CACHE_SIZE = 256


class _Cache:
    """Compiled programs, least recently used first, and the time spent making them."""

    def __init__(self) -> None:
        self.programs: collections.OrderedDict[Hashable, Compiled] = collections.OrderedDict()
        self.seconds = 0.0
        self._lookup = threading.Lock()
        self._compiling = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Compiled]) -> Compiled:
        with self._lookup:
            if (program := self.programs.get(key)) is not None:
                self.programs.move_to_end(key)
                return program
        return interruptibly(lambda: self._add(key, make))

    def _add(self, key: Hashable, make: Callable[[], Compiled]) -> Compiled:
        with self._compiling:  # Threads that need the same program must not each compile it.
            check_cancelled()
            began = time.perf_counter()
            known = self.programs.get(key)
            program = known or make()
            self.seconds += 0 if known else time.perf_counter() - began
            with self._lookup:
                self.programs[key] = program
                if len(self.programs) > _CACHE_SIZE:
                    self.programs.popitem(last=False)
        return program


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
    shapes = tuple((x.shape, x.dtype) for x in arrays)
    device = current_device()

    def make() -> Compiled:
        described = fingerprint((function, structure, shapes))
        if described.is_portable and (program := disk.load(described.digest, device)):
            return program
        program = compile_for(device, flat(function, structure), arrays)
        if described.is_portable:
            disk.save(described.digest, device, program)
        return program

    program = _cache.get((function, structure, device, shapes), make)
    with jax.enable_x64(True):
        return [np.asarray(result) for result in program(*arrays)]


def flat(function: Callable, structure: PyTree) -> Callable[..., list[jax.Array]]:
    """Return the function as one of arrays, whose program names none of the caller's classes."""
    return lambda *arrays: jax.tree.leaves(function(*structure.unflatten(arrays)))
