"""Turn LLVM's text into this processor's machine code, and run that."""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxfit.compilers.fused.driver import BLOCKS, Argument
from jaxfit.compilers.fused.launch import Interface, Kernel, Memory, Target
from jaxfit.compilers.fused.memory import CELL_BYTES

# Four doubles fill a register of AVX2, or two of NEON. Eight lanes spill, and run no faster.
TARGET = Target(platform="cpu", lanes=4, most_scratch=2**19)

_CACHE_LINE = 64

_this_thread = threading.local()


def compiled(modules: Iterable[str]) -> list[bytes]:
    """Return an object file for each module. LLVM holds no GIL, so the next is traced meanwhile.

    The text is optimised already, so none of LLVM's passes is run.
    """
    import llvmlite.binding as llvm

    # The LLVM thread waits for the GIL after each call, so make as many of the calls here as can
    # be.
    machine = _machine()
    header = f'target triple = "{machine.triple}"\ntarget datalayout = "{machine.target_data}"\n'

    def object_file(text: str) -> bytes:
        text = header + text
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            return machine.emit_object(module)

    with futures.ThreadPoolExecutor(1, thread_name_prefix="jaxfit") as llvm_thread:
        return list(llvm_thread.map(object_file, modules))


def loaded(code: list[bytes], interface: Interface, device: jax.Device) -> Kernel:
    """Map the object files into memory."""
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    for part in code:
        engine.add_object_file(llvm.ObjectFileRef.from_data(part))
    engine.finalize_object()
    # A call through ctypes lets go of the GIL.
    function = ctypes.CFUNCTYPE(None, ctypes.c_int64)(engine.get_function_address("kernel"))
    return Kernel(interface, functools.partial(_HostMemory, interface, function, engine))


class _HostMemory(Memory):
    """The kernel reads and writes the arrays where they lie."""

    def __init__(
        self, interface: Interface, function: Callable[[int], None], owner: object
    ) -> None:
        self._interface = interface
        self._function = function
        self._in_use = [owner]

    def given(self, array: np.ndarray) -> tuple[int, tuple[int, ...]]:
        return self.receiving(array), array.strides

    def receiving(self, array: np.ndarray, *, is_zero: bool = False) -> int:
        self._in_use.append(array)
        return array.ctypes.data

    def fetch(self, array: np.ndarray) -> np.ndarray:
        return array

    def run(self, table: Int[np.ndarray, "arguments"]) -> None:
        sizes, cell = self._interface.sizes, self._interface.lanes * CELL_BYTES
        workspace = _workspace(sizes.workspace * cell + _CACHE_LINE)
        workspace[: BLOCKS * sizes.block * cell + _CACHE_LINE] = 0  # An idle lane then reads row 0.
        address = workspace.ctypes.data
        table[Argument.WORKSPACE] = address + -address % _CACHE_LINE
        self._function(table.ctypes.data)


def _workspace(size: int) -> np.ndarray:
    """Return this thread's workspace. It is kept, as new pages cost more than a short call."""
    if len(getattr(_this_thread, "workspace", ())) < size:
        _this_thread.workspace = np.empty(size, np.uint8)
    return _this_thread.workspace


def _machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
        opt=1,
        jit=True,
    )
