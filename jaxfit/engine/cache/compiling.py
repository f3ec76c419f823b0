"""Compile a function for a device, with the options that suit small fits on a CPU."""

import contextlib
import enum
import gc
import threading
from collections.abc import Callable, Iterable, Iterator

import jax
from jax import Array
from jax.extend import core
from jax.stages import Compiled

from jaxfit.engine.cache.staging import ELEMENTWISE, primitives
from jaxfit.engine.devices import IS_TRIED

# The vector library and the thread pool cost more to call than these small sums take.
_CPU_TUNING: dict = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# XLA's CPU back end vectorises a reduction with many outputs only under one of these sets. The
# second permits reordering sums, which must never happen to a user's own arithmetic. From JAX
# 0.12.1 it also turns `0 * x` and `x - x` into zero, so our code must not rely on those for a NaN.
_OLD_EMITTERS: dict = {"xla_cpu_use_fusion_emitters": False}
_REORDERING: dict = {
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
}
# These take a tenth of the time to compile, and gain nothing in our own loops. A user's model needs
# them, as it may compute something of its predictors alone.
_LOOPS_AS_WRITTEN: dict = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"
}
_refused: list[dict] = []  # Each refusal costs a tenth of a second.
# Python runs one thread at a time, so programs are traced in turn and the first compiles sooner.
_lowering = threading.RLock()

_INLINE = """
    argmax argmin bitcast_convert_type broadcast_in_dim checkpoint closed_call concatenate cond
    custom_jvp_call dot_general dynamic_slice dynamic_update_slice empty gather iota jit le_to lt_to
    pad platform_index reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    remat2 reshape rev scan shift_right_logical slice split squeeze stack transpose unstack while
"""
_CAN_BE_INLINE = ELEMENTWISE | frozenset(_INLINE.split())


class Effort(enum.IntEnum):
    """How hard the compiler works on a program for a CPU."""

    LEAST = 0
    """It compiles about four times as fast, and runs as much slower."""
    FULL = 1
    REORDERING = 2
    """It may also add numbers up in another order, unless it holds a user's code."""


def can_be_one_function(programs: Iterable[core.Jaxpr]) -> bool:
    """Whether `as_one_function` can take these programs' operations."""
    # XLA aborts on what it cannot emit as one function, and that changes between its versions.
    return IS_TRIED and all(primitives(program) <= _CAN_BE_INLINE for program in programs)


def as_one_function(function: Callable[..., Array], *arguments: Array) -> Array:
    """Call the function, and have XLA make a single machine function of it on a CPU.

    Its loops are then real loops, and its scalar steps cost nanoseconds. Otherwise XLA's runtime
    would dispatch each small operation, for more than the operation takes. XLA does this itself
    to its smallest loops. Every argument must be used, however the function is simplified.
    """
    traced = jax.jit(function)
    result = traced(*arguments)
    if can_be_one_function([traced.trace(*arguments).jaxpr.jaxpr]):
        with contextlib.suppress(ImportError):
            from jax.experimental.xla_metadata import set_xla_metadata

            return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return result


def compile_for(
    device: jax.Device,
    function: Callable,
    arrays: list,
    *,
    in_place: bool = False,
    effort: Effort = Effort.FULL,
    has_user_code: bool = True,
) -> Compiled:
    """Compile a function of these arrays. One that works `in_place` uses up the last."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # Newer than JAX 0.10.
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    jitted = jax.jit(
        function,
        in_shardings=sharding,
        out_shardings=sharding,
        donate_argnums=[len(arrays) - 1] * in_place,
    )
    with _lowering, _without_collections(), jax.enable_x64(True), jax.disable_jit(False):
        lowered = jitted.lower(*arrays)
    tuned = device.platform == "cpu" and IS_TRIED
    may_reorder = effort == Effort.REORDERING and not has_user_code
    choices = [_OLD_EMITTERS, _REORDERING if may_reorder else {}]
    loops = {} if has_user_code else _LOOPS_AS_WRITTEN
    # Level 1 compiles faster than the default, and runs faster too.
    level: dict = {"xla_backend_optimization_level": min(int(effort), 1)}
    for options in [x for x in choices if tuned and x not in _refused]:
        try:
            return lowered.compile(_CPU_TUNING | level | loops | options)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
            _refused.append(options)
    return lowered.compile()


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python would look over all that JAX has imported."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
