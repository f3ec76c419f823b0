"""Compile a function for a device. The options only change how fast it compiles and runs."""

import contextlib
import threading
from collections.abc import Callable

import jax
from jax.stages import Compiled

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
if jax.__version_info__ < (0, 11):  # Its other code generator compiles in half the time.
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# Python runs one thread at a time, so programs are traced in turn and the first compiles sooner.
_lowering = threading.RLock()


def compile_for(device: jax.Device, function: Callable, arrays: list) -> Compiled:
    """Compile a function of these arrays."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # Newer than JAX 0.10.
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    jitted = jax.jit(function, in_shardings=sharding, out_shardings=sharding)
    with _lowering, jax.enable_x64(True), jax.disable_jit(False):
        lowered = jitted.lower(*arrays)
    if device.platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Another XLA may lack an option.
            return lowered.compile(CPU_OPTIONS)
    return lowered.compile()
