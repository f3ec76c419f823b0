"""Strict JAX settings, a compile cache that the workers share, and common fixtures."""

import gc
import os
import shutil
import sys
import tempfile

import hypothesis
import jax
import numpy as np
import pytest

import jaxfit
from benchmarks.datasets import DATA
from jaxfit.batch.cache import disk, programs
from jaxfit.compilers.fused.source import KernelSource
from jaxfit.compilers.xla import compiling

os.environ["MPLBACKEND"] = "agg"
QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
}
# These are for what the tests jit by themselves. jaxfit's programs set their own level.
FLAGS = QUICK_TO_COMPILE | {x: y for x, y in compiling.CPU_OPTIONS.items() if "emitters" in x}
os.environ.setdefault("XLA_FLAGS", " ".join(f"--{x}={str(y).lower()}" for x, y in FLAGS.items()))
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
# Tracing makes many objects that live long, and looking them over took 6% of the time.
gc.set_threshold(50_000, 20, 100)


def pytest_configure(config):
    """Workers and subprocesses inherit the folder, which is never the user's own."""
    if not os.environ.get("JAXFIT_TEST_CACHE"):
        folder = os.environ["JAXFIT_TEST_CACHE"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAXFIT_CACHE"] = os.environ["JAXFIT_TEST_CACHE"]


@pytest.fixture(autouse=True, scope="session")
def quick_compiler():
    """Halve the time spent compiling. Yields what that replaces."""
    usual = compiling.CPU_OPTIONS, programs._cache
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "CPU_OPTIONS", usual[0] | QUICK_TO_COMPILE)
        patch.setattr(programs, "_cache", programs._Cache())
        yield usual


@pytest.fixture(autouse=True)
def usual_compiler(request, quick_compiler):
    """Serve the tests that are marked as needing `optimised` programs."""
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("optimised"):
            patch.setattr(compiling, "CPU_OPTIONS", quick_compiler[0])
            patch.setattr(programs, "_cache", quick_compiler[1])
        yield


@pytest.fixture(autouse=True, scope="session")
def names_for_examples(doctest_namespace):
    doctest_namespace.update(np=np, jaxfit=jaxfit)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip(f"the reference data are not at {DATA}; set JAXFIT_DATA")
    return DATA


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Any part of the reference data may be absent."""
    try:
        return (yield)
    except FileNotFoundError as error:
        if str(DATA) in str(error):
            pytest.skip(f"this part of the reference data is absent: {error}")
        raise


@pytest.fixture(params=["fused", "xla"])
def each_compiler(request, monkeypatch):
    """Run a test as it would by default, and again with every fit compiled by XLA."""
    monkeypatch.setenv("JAXFIT_COMPILER", "xla" if request.param == "xla" else "")
    return request.param


@pytest.fixture
def by_xla(monkeypatch):
    monkeypatch.setenv("JAXFIT_COMPILER", "xla")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that is compiled, or loaded from the disk.

    The test begins with nothing in memory, whatever has run before it.
    """
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    jax.clear_caches()
    seen, load = [], disk.load

    def noted(*arguments):
        program = load(*arguments)
        seen.extend([program] if program else [])
        return program

    monkeypatch.setattr(disk, "load", noted)
    modules = KernelSource.modules
    monkeypatch.setattr(KernelSource, "modules", lambda self: seen.append(self) or modules(self))

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
