"""Compile a function of one row into a program over many, and call it."""

import collections
import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Compiled

from jaxfit.engine.workers import check_cancelled, current_device
from jaxfit.inputs.trees import join, pick

Shared = TypeVar("Shared")
Row = TypeVar("Row")
Report = TypeVar("Report")
Kernel: TypeAlias = Callable[[Shared, Row], Report]
"""A module-level function of a pytree that all rows share, and a pytree of one row."""

BLOCK_AXIS = "block"

_CACHE_SIZE = 256
_CPU_BLOCK_POINTS = 2**13
_CPU_MAX_BLOCK = 32
_CPU_CALL_POINTS = 2**17
_ACCELERATOR_CALL_POINTS = 2**20

# Level 1 compiles faster than the default, and runs faster too. The vector library that is turned
# off costs more to call than these small sums take.
_CPU_TUNING: dict = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# XLA's CPU back end vectorises a reduction with many outputs only under one of these sets; the
# first that it knows is used. The second permits reordering sums, and nothing else of fast math.
_CPU_OPTION_SETS: tuple[dict, ...] = (
    {"xla_cpu_use_fusion_emitters": False},
    {
        "xla_cpu_enable_fast_math": True,
        "xla_cpu_fast_math_honor_nans": True,
        "xla_cpu_fast_math_honor_infs": True,
        "xla_cpu_fast_math_honor_division": True,
        "xla_cpu_fast_math_honor_functions": True,
    },
    {},
)


class Layout(NamedTuple):
    """A call takes `capacity` rows and vmaps over `block` of them at a time."""

    block: int
    capacity: int

    @classmethod
    def choose(cls, points: int, *, single: bool) -> "Layout":
        """Size the blocks for rows of this many points, so that they stay in a CPU's cache."""
        if single:
            return cls(1, 1)
        if current_device().platform != "cpu":
            rows = max(_ACCELERATOR_CALL_POINTS // points, 1)
            return cls(rows, rows)
        block = int(np.clip(_CPU_BLOCK_POINTS // points, 1, _CPU_MAX_BLOCK))
        return cls(block, block * int(np.clip(_CPU_CALL_POINTS // (block * points), 1, 64)))


class _Cache:
    """Compiled programs, least recently used first, and the time spent making them."""

    def __init__(self) -> None:
        self.programs: collections.OrderedDict[Hashable, Compiled] = collections.OrderedDict()
        self.seconds = 0.0
        self._lookup = threading.Lock()
        self._compiling = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Compiled]) -> Compiled:
        with self._lookup:
            if key in self.programs:
                self.programs.move_to_end(key)
                return self.programs[key]
        with self._compiling:  # Threads that need the same program must not each compile it.
            check_cancelled()
            began, known = time.perf_counter(), self.programs.get(key)
            program = known or make()
            self.seconds += 0 if known else time.perf_counter() - began
            with self._lookup:
                self.programs[key] = program
                if len(self.programs) > _CACHE_SIZE:
                    self.programs.popitem(last=False)
        return program


_cache = _Cache()


def compile_seconds() -> float:
    """Return the time that this process has spent tracing and compiling programs."""
    return _cache.seconds


def call(
    kernel: Kernel[Shared, Row, Report], layout: Layout, shared: Shared, rows: Row, count: int
) -> Report:
    """Run the kernel on the first `count` rows. Results have `layout.capacity` rows."""
    check_cancelled()
    rows = jax.tree.map(functools.partial(_pad, capacity=layout.capacity), rows)
    arguments = (shared, rows, np.int32(count))
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    device = current_device()
    key: tuple = (kernel, layout, device, structure, shapes)
    program = _cache.get(key, lambda: _compile(over_rows(kernel, layout), arguments, device))
    return program(*arguments)


def map_rows(
    kernel: Kernel[Shared, Row, Report], layout: Layout, shared: Shared, rows: Row
) -> Report:
    """Run the kernel on any number of rows, and return NumPy arrays."""
    total = len(jax.tree.leaves(rows)[0])
    parts = []
    for first in range(0, total, layout.capacity):
        count = min(layout.capacity, total - first)
        some = pick(rows, slice(first, first + count))
        parts.append(pick(call(kernel, layout, shared, some, count), slice(count)))
    return join(parts)


def over_rows(kernel: Kernel[Shared, Row, Report], layout: Layout) -> Callable[..., Report]:
    """Return the traceable program. Its row count is data, so one program serves any batch."""

    def program(shared: Shared, rows: Row, count: jax.Array) -> Report:
        # Under jit the kernel is traced once, though its shapes are asked for first.
        run = jax.jit(jax.vmap(kernel, (None, 0), axis_name=BLOCK_AXIS))
        if layout.block == layout.capacity:
            return run(shared, rows)

        def block(first: jax.Array | int) -> Row:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, layout.block), rows)

        def run_block(i: jax.Array, results: Report) -> Report:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * layout.block)
            found = run(shared, block(i * layout.block))
            return jax.tree.map(lambda whole, part: put(whole, part, axis=0), results, found)

        shapes = run.eval_shape(shared, block(0))
        empty = jax.tree.map(lambda x: jnp.zeros((layout.capacity, *x.shape[1:]), x.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), -(-count // layout.block), run_block, empty)

    return program


def _pad(rows: np.ndarray, capacity: int) -> np.ndarray:
    if len(rows) == capacity:
        return rows
    padded = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def _compile(function: Callable, arguments: tuple, device: jax.Device) -> Compiled:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # Newer than JAX 0.10.
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    lowered = jax.jit(function, in_shardings=sharding, out_shardings=sharding).lower(*arguments)
    if device.platform != "cpu":
        return lowered.compile()
    *preferred, plain = _CPU_OPTION_SETS
    for options in preferred:
        try:
            return lowered.compile(_CPU_TUNING | options)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
    return lowered.compile(plain)
