"""Turn LLVM's text into PTX, and run that on an NVIDIA card with a thread for each row."""

import functools
import importlib.util
import threading
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxfit.compilers.fused.driver import Argument
from jaxfit.compilers.fused.launch import Interface, Kernel, Memory, Target

# The driver reserves a thread's own memory for every thread that the card could hold, so 4 KB
# take 1 GB of the largest card.
TARGET = Target(platform="cuda", lanes=1, most_scratch=2**9)

# The card's driver translates this for any card since 2017.
_ARCHITECTURE = "sm_70"
# Small blocks spread even a small batch over the whole card.
_THREADS_IN_A_BLOCK = 64

_this_thread = threading.local()


@functools.cache
def can_launch() -> bool:
    """Whether the extra `cuda` is installed."""
    return all(map(importlib.util.find_spec, ("cuda", "cuda.core", "cuda.bindings")))


def compiled(modules: Iterable[str]) -> list[bytes]:
    """Return one file of PTX."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(_ARCHITECTURE)
    first, *others = modules
    with llvm.create_context() as context, llvm.parse_assembly(first, context) as module:
        for text in others:
            module.link_in(llvm.parse_assembly(text, context))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return [machine.emit_assembly(module).encode()]


def loaded(code: list[bytes], interface: Interface, device: jax.Device) -> Kernel:
    """Have the card's driver translate PTX."""
    from cuda.core import Device, ObjectCode

    number = device.local_hardware_id
    Device(number).set_current()
    function = ObjectCode.from_ptx(*code).get_kernel("kernel")
    return Kernel(interface, functools.partial(_CardMemory, function, number))


class _CardMemory(Memory):
    """Each array has a copy on the card, which is released with this object."""

    def __init__(self, function: object, number: int) -> None:
        from cuda.core import Device

        self._function = function
        self._device = Device(number)
        self._device.set_current()
        # With a stream for each thread, one chunk is copied while another is fitted.
        streams = vars(_this_thread).setdefault("streams", {})
        if number not in streams:
            streams[number] = self._device.create_stream()
        self._stream = streams[number]
        self._copies: dict[int, tuple[np.ndarray, Any]] = {}

    def given(self, array: np.ndarray) -> tuple[int, tuple[int, ...]]:
        distinct = array[tuple(slice(None if step else 1) for step in array.strides)]
        dense = distinct if distinct.flags.forc else np.ascontiguousarray(distinct)
        address = self.receiving(dense)
        self._driver("cuMemcpyHtoDAsync", address, dense.ctypes.data, dense.nbytes)
        steps = zip(array.strides, dense.strides, strict=True)
        return address, tuple(new if old else 0 for old, new in steps)

    def receiving(self, array: np.ndarray, *, is_zero: bool = False) -> int:
        buffer = self._device.allocate(max(array.nbytes, 1), stream=self._stream)
        self._copies[id(array)] = array, buffer
        if is_zero:
            self._driver("cuMemsetD8Async", int(buffer.handle), 0, array.nbytes)
        return int(buffer.handle)

    def fetch(self, array: np.ndarray) -> np.ndarray:
        _, buffer = self._copies[id(array)]
        self._driver("cuMemcpyDtoHAsync", array.ctypes.data, int(buffer.handle), array.nbytes)
        self._stream.sync()
        return array

    def run(self, table: Int[np.ndarray, "arguments"]) -> None:
        from cuda.core import LaunchConfig, launch

        blocks = -(-int(table[Argument.ROWS]) // _THREADS_IN_A_BLOCK)
        config = LaunchConfig(grid=blocks, block=_THREADS_IN_A_BLOCK)
        launch(self._stream, config, self._function, np.int64(self.given(table)[0]))
        self._stream.sync()

    def _driver(self, name: str, *arguments: int) -> None:
        from cuda.bindings import driver

        (status,) = getattr(driver, name)(*arguments, self._stream.handle)
        if status != driver.CUresult.CUDA_SUCCESS:
            raise RuntimeError(f"the card's driver answers {name} with {status!r}")
