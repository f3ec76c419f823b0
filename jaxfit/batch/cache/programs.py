"""Find compiled programs in memory or on disk, or else make them."""

import collections
import pickle
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxfit.batch.cache import disk
from jaxfit.batch.cache.fingerprint import fingerprint
from jaxfit.batch.workers import (
    check_cancelled,
    check_not_forked,
    current_device,
    interruptibly,
)
from jaxfit.compilers.fused import card, cpu
from jaxfit.compilers.fused.graph import NotFusableError
from jaxfit.compilers.fused.launch import Kernel, Signature
from jaxfit.compilers.fused.source import KernelSource
from jaxfit.compilers.xla import compiling

Made = TypeVar("Made")

MAX_BYTES = 512 * 2**20
"""The memory that all cached programs may hold, which is some 25 of XLA's solvers."""

# Besides its code, each entry keeps a trace and an engine: 0.2 MB, in five mappings.
_MOST_ENTRIES = 256

# Python runs one thread at a time, so programs are traced in turn and the first compiles sooner.
_tracing = threading.RLock()


class _Entry(NamedTuple):
    program: Any
    size: int
    """The bytes that the program's code holds."""


class _Cache:
    """Compiled programs, least recently used first, and the time spent waiting for them."""

    def __init__(self) -> None:
        self.entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
        self.seconds = 0.0
        self.making: dict[Hashable, threading.Lock] = {}
        self._lookup = threading.Lock()
        self._since = 0.0

    def get(self, key: Hashable, make: Callable[[], _Entry]) -> Any:
        check_not_forked()
        with self._lookup:
            if (entry := self.entries.get(key)) is not None:
                self.entries.move_to_end(key)
                return entry.program
            if not self.making:
                self._since = time.perf_counter()
            lock = self.making.setdefault(key, threading.Lock())
        return interruptibly(lambda: self._add(key, make, lock))

    def _add(self, key: Hashable, make: Callable[[], _Entry], lock: threading.Lock) -> Any:
        try:
            with lock:  # Threads that need the same program must not each compile it.
                check_cancelled()
                entry = self.entries.get(key) or make()
                with self._lookup:
                    self.entries[key] = entry
                    self._trim()
            return entry.program
        finally:
            with self._lookup:
                if self.making.pop(key, None) and not self.making:
                    self.seconds += time.perf_counter() - self._since

    def _trim(self) -> None:
        held = sum(entry.size for entry in self.entries.values())
        while len(self.entries) > _MOST_ENTRIES or (held > MAX_BYTES and len(self.entries) > 1):
            held -= self.entries.popitem(last=False)[1].size


_cache = _Cache()


def compile_seconds() -> float:
    """Return the time that this process has spent loading, tracing and compiling programs."""
    return _cache.seconds


def is_compiling() -> bool:
    """Whether any thread is waiting for a program."""
    return bool(_cache.making)


def kernel(signature: Signature) -> Kernel | str:
    """Return the fused kernel for this thread's device, or the reason that there can be none."""
    device = current_device()
    back_end = cpu if device.platform == "cpu" else card

    def make() -> _Entry:
        common = signature.common
        described = signature._replace(common=(common.structure, common.shapes))  # type: ignore[arg-type]
        key = _key_on_disk((described, back_end.TARGET), device)
        made = disk.load(key, pickle.loads)
        if made is None:
            source = KernelSource(signature, back_end.TARGET)
            try:
                made = back_end.compiled(_in_turn(source.modules())), source.interface
            except NotFusableError as refusal:
                made = str(refusal)
            disk.save(key, lambda: pickle.dumps(made))
        if isinstance(made, str):
            return _Entry(made, 0)
        return _Entry(back_end.loaded(*made, device), sum(map(len, made[0])))

    return _cache.get((signature, device), make)


def call(function: Callable[..., Made], *arguments: PyTree) -> Made:
    """Run a module-level function of pytrees by XLA, and wait. Its result stays on the device.

    The arrays are data. All else in the arguments selects the program.
    """
    check_cancelled()
    arrays, structure = jax.tree.flatten(arguments)
    program = _find(function, structure, arrays, current_device())
    with jax.enable_x64(True):
        return jax.block_until_ready(program(*arrays))


def _find(function: Callable, structure: PyTree, arrays: list, device: jax.Device) -> Compiled:
    shapes = tuple([(x.shape, x.dtype) for x in arrays])

    def make() -> _Entry:
        key = _key_on_disk((function, structure, shapes, compiling.CPU_OPTIONS), device)
        program = disk.load(key, lambda data: compiling.from_bytes(data, device))
        if program is None:
            program = compiling.compile_for(device, flat(function, structure), arrays, _tracing)
            disk.save(key, lambda: compiling.as_bytes(program))
        return _Entry(*program)

    return _cache.get((function, structure, device, shapes), make)


def _in_turn(modules: Iterator[str]) -> Iterator[str]:
    with _tracing:
        yield from modules


def _key_on_disk(computation: object, device: jax.Device) -> disk.Key | None:
    described = fingerprint(computation)
    return disk.Key(described.digest, device) if described.is_portable else None


def flat(function: Callable[..., Made], structure: PyTree) -> Callable[..., Made]:
    """Return the function as a function of arrays, so that its program names no class of ours."""
    return lambda *arrays: function(*structure.unflatten(arrays))
