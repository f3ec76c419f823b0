"""Compile a function for a device, and serialise it. The options only change its speed."""

import contextlib
import functools
import pickle
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from jaxfit.solver.jaxprs import equations, opened

CPU_OPTIONS: dict = {
    # This level compiles sooner than the default, and runs no slower.
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # Only products are long enough to be worth a call of the vector library.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # This pass comes before equal expressions are merged, and then keeps them apart.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    # Our own threads fill the cores.
    "xla_cpu_multi_thread_eigen": False,
}
if jax.__version_info__ < (0, 11):  # The older code generator compiles in half the time.
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# XLA does not say what a program holds. A solver of 2,000 equations keeps 20 MB, in 200 mappings.
_BYTES_OF_AN_EQUATION = 10_000


class Program(NamedTuple):
    """A compiled program, and about how much memory it keeps."""

    run: Compiled
    bytes_held: int


def compile_for(
    device: jax.Device, function: Callable, arrays: list, tracing: AbstractContextManager
) -> Program:
    """Compile a function of these arrays. It is traced within the context `tracing`."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # Newer than JAX 0.10.
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    jitted = jax.jit(function, in_shardings=sharding, out_shardings=sharding)
    with tracing, jax.enable_x64(True), jax.disable_jit(False):
        traced = jitted.trace(*arrays)
        lowered = traced.lower()
    size = _BYTES_OF_AN_EQUATION * sum(1 for _ in equations(opened(traced.jaxpr)))
    if device.platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Another XLA may lack an option.
            return Program(lowered.compile(CPU_OPTIONS), size)
    return Program(lowered.compile(), size)


def as_bytes(program: Program) -> bytes | None:
    """Serialise a program, unless JAX's own cache is on, whose programs have no code to save."""
    from jax.experimental.serialize_executable import serialize

    if jax.config.values["jax_compilation_cache_dir"]:
        return None
    return pickle.dumps((*serialize(program.run), program.bytes_held))


def from_bytes(data: bytes, device: jax.Device) -> Program:
    """Load a program that was serialised."""
    from jax.experimental.serialize_executable import deserialize_and_load

    code, given, returned, size = pickle.loads(data)
    if b"lapack_" in code:
        _bind_lapack(device)
    return Program(deserialize_and_load(code, given, returned, device.client, [device]), size)


@functools.cache
def _bind_lapack(device: jax.Device) -> None:
    """Make jaxlib load LAPACK, as it does only on lowering a call. A loaded program would crash."""
    square = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(square).lower(lowering_platforms=(device.platform,))
