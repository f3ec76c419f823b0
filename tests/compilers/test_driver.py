"""The loop over rows: its lanes, its pauses and its notes, and the launch on a card."""

import ctypes
import shutil
import subprocess
import sys
import types
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit.batch.cache import programs
from jaxfit.compilers.fused import card, cpu
from jaxfit.compilers.fused.driver import Argument
from jaxfit.compilers.fused.launch import ByRow, Call
from jaxfit.compilers.fused.source import KernelSource
from jaxfit.solver.stages import Turn
from tests.compilers.running import BACK_ENDS, call, kernel_of, signature_of
from tests.compilers.test_elementary import OF_NUMPY
from tests.oracles import quietly


class Collatz(NamedTuple):
    """Counts the steps from a number down to 1."""

    first: jax.Array

    def begin(self):
        return self.first

    def blank(self):
        return np.int64(0), np.int32(0)

    def advance(self, first, state):
        n = jax.numpy.where(state[1] == 0, first, state[0])
        n = jax.numpy.where(n % 2 == 0, n // 2, 3 * n + 1)
        return Turn(
            state=(n, state[1] + 1), kept=True, done=n == 1, pauses=(n == 16) & (first == 3), note=n
        )

    def finish(self, first, state):
        return {"first": first, "last": state[0], "steps": state[1]}


def path_from(n):
    path = [n // 2 if n % 2 == 0 else 3 * n + 1]
    return path if path == [1] else path + path_from(path[0])


@pytest.fixture(scope="module", params=BACK_ENDS)
def collatz(request):
    return kernel_of(Collatz, [np.arange(1)], request.param, has_stages=True)


@pytest.mark.parametrize("count", [1, 2, 4, 5, 8, 203])
def test_every_row_runs_to_its_own_end(collatz, count):
    first = np.arange(4, 4 + count)
    found = call(collatz, [first], most_turns=1000).result
    assert_array_equal(found["first"], first)
    assert_array_equal(found["steps"], [len(path_from(n)) for n in first])


def test_a_row_that_pauses_goes_on_from_its_state_and_each_turn_is_noted(collatz):
    first, states = np.arange(2, 30), None
    paths = {n: [] for n in first}
    while len(first):
        stint = call(collatz, [first], most_turns=7, resumed=states, keeps_notes=True)
        for n, noted in zip(first, stint.notes.reshape(7, -1).T, strict=True):
            paths[n] += noted[noted > 0].tolist()
        assert states is not None or paths[3] == [10, 5, 16]
        running = stint.result["last"] != 1
        first, states = first[running], stint.states()[running]
    assert paths == {n: path_from(n) for n in paths}


def test_arrays_are_read_where_they_lie_in_any_order():
    x = np.arange(35.0).reshape(7, 5)
    kernel = kernel_of(lambda row: row + 1, [x])
    unaligned = np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(7, 5)
    for rows in (np.asfortranarray(x), x[::-2, ::-1], np.broadcast_to(x[2], x.shape), unaligned):
        assert_array_equal(call(kernel, [rows]).result, rows + 1)


X = np.linspace(0, 4, 30)


def fit_decays(**options):
    y = np.random.default_rng(0).normal(3 * np.exp(-X / 2) + 1, 0.05, (9, 30))
    y[0] = 4 - X + 0.01 * (X - 2) ** 3  # This one needs the stable solver.
    with quietly():
        return jaxfit.curve_fit(
            lambda x, a, k, c: a * np.exp(-k * x) + c, X, y, return_fit=True, **options
        )


def test_the_solver_gives_the_same_in_one_lane(monkeypatch):
    expected = fit_decays()
    monkeypatch.setattr(cpu, "TARGET", cpu.TARGET._replace(lanes=1))
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    found = fit_decays()
    assert_allclose(found.popt[1:], expected.popt[1:], rtol=1e-10)
    assert_allclose(found.sse, expected.sse, rtol=1e-4)
    assert_array_equal(found.evaluations[1:], expected.evaluations[1:])


@pytest.fixture
def assemble(tmp_path):
    """Assemble a signature's PTX by NVIDIA's own tool."""
    wheels = (Path(x, "nvidia/cuda_nvcc/bin") for x in sys.path)
    found = (shutil.which("ptxas", path=x) for x in [*wheels, None])
    if not (ptxas := next(filter(None, found), None)):
        pytest.skip("NVIDIA's ptxas is not installed")

    def run(signature):
        (tmp_path / "kernel.ptx").write_bytes(
            *card.compiled(KernelSource(signature, card.TARGET).modules())
        )
        command = [ptxas, "-arch=sm_80", "-O1", "kernel.ptx", "-o", "kernel.cubin"]
        subprocess.run(command, cwd=tmp_path, check=True)
        return (tmp_path / "kernel.cubin").read_bytes()

    return run


@pytest.mark.parametrize("options", [{}, {"loss": "cauchy", "dtype": "float32"}], ids=str)
def test_the_solvers_ptx_assembles(options, assemble, monkeypatch):
    signatures, find = set(), programs.kernel
    monkeypatch.setattr(programs, "kernel", lambda x: signatures.add(x) or find(x))
    fit_decays(**options)
    solvers = [x for x in signatures if x.has_stages]
    assert len(solvers) > 1
    for signature in solvers:
        assert b".text.kernel" in assemble(signature)


def test_no_elementary_function_needs_a_library_on_a_card(assemble):
    def each(x):
        binary = jax.lax.pow, jax.lax.atan2, jax.lax.rem, jax.lax.max
        return [getattr(jax.lax, name)(x) for name in OF_NUMPY], [f(x, x + 1) for f in binary]

    assert b".text.kernel" in assemble(signature_of(each, [np.ones(1)]))


class FakeCard:
    """Stands in for `cuda.core` and for the driver. Its memory is apart from the host's arrays."""

    def __init__(self, run):
        self.buffers, self.launches, self._run = [], [], run
        self.handle = "a stream"
        self.Device = self.create_stream = self.set_current = self.sync = lambda *_: self
        self.from_ptx = self.get_kernel = lambda *_: self
        self.ObjectCode = self.driver = self
        self.LaunchConfig = dict
        self.CUresult = types.SimpleNamespace(CUDA_SUCCESS=0)

    def allocate(self, size, stream):
        self.buffers.append(np.full(size, 0xFF, np.uint8))
        return types.SimpleNamespace(handle=self.buffers[-1].ctypes.data)

    def holds(self, address, size=0):
        return any(0 <= address - x.ctypes.data <= x.size - size for x in self.buffers)

    def cuMemcpyHtoDAsync(self, target, source, size, stream):
        return (not (self.holds(target, size) and ctypes.memmove(target, source, size)),)

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        return (not (self.holds(source, size) and ctypes.memmove(target, source, size)),)

    def cuMemsetD8Async(self, target, value, size, stream):
        return (not (self.holds(target, size) and ctypes.memset(target, value, size)),)

    def launch(self, stream, config, kernel, address):
        (table,) = (x.view(np.int64) for x in self.buffers if x.ctypes.data == address)
        self.launches.append((config, address.dtype, table.copy()))
        self._run(table)


def test_the_launcher_passes_copies_on_the_card_and_a_thread_for_each_row(monkeypatch):
    first = np.arange(4, 400)[::3]
    signature = signature_of(
        lambda n, zeros: Collatz(n + zeros[1]), [first, np.zeros((1, 2), int)], True
    )
    source = KernelSource(signature, cpu.TARGET._replace(lanes=1))
    on_host = cpu.loaded(cpu.compiled(source.modules()), source.interface, None)
    fake = FakeCard(lambda table: on_host.new_memory().run(table))
    for name in ("cuda", "cuda.core", "cuda.bindings"):
        monkeypatch.setitem(sys.modules, name, fake)
    monkeypatch.setattr(card, "_this_thread", types.SimpleNamespace())
    kernel = card.loaded([b""], source.interface, types.SimpleNamespace(local_hardware_id=0))
    rows = [ByRow(first), ByRow(np.broadcast_to(0, (len(first), 2)))]
    stint = Call(kernel, np.zeros(0), rows, len(first), most_turns=200, keeps_notes=True)
    assert_array_equal(stint.result["steps"], [len(path_from(n)) for n in first])
    assert_array_equal(stint.notes.reshape(200, -1)[:5, 0], [2, 1, 0, 0, 0])
    ((config, dtype, table),) = fake.launches
    assert config["block"] * (config["grid"] - 1) < len(first) <= config["block"] * config["grid"]
    assert dtype == np.int64
    addresses = Argument.COMMON, Argument.RESULTS, Argument.PAUSED, Argument.NOTES, Argument.ARRAYS
    assert all(fake.holds(table[place]) for place in addresses)
    assert table[Argument.ARRAYS :].reshape(2, 4)[:, 1::2].tolist() == [[8, 1], [0, 2]]
    fake.cuMemcpyHtoDAsync = lambda *_: ("out of memory",)
    with pytest.raises(RuntimeError, match="cuMemcpyHtoDAsync with 'out of memory'"):
        Call(kernel, np.zeros(0), rows, len(first))
