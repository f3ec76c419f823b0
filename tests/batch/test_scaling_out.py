"""Executors, clusters, devices and interrupts."""

import concurrent.futures
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit.batch import chunk_solver, plan, workers
from jaxfit.batch.cache import programs
from jaxfit.search.periods import scanner
from tests.api.test_fitting import X, Y
from tests.oracles import quietly, small

pytestmark = pytest.mark.optimised  # As in the other processes.

WORK = small(400)


def fit_work(**options):
    return jaxfit.fit_sinusoids(WORK.t, WORK.y, omega=WORK.start, **options)


@pytest.mark.slow
def test_threads_and_processes_give_the_local_result():
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        assert_array_equal(fit_work(executor=threads).covariance, fit_work().covariance)
    arguments = (lambda t, c: [jnp.exp(-c[0] * t), 1], X, Y, [1])
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(
            jaxfit.fit(*arguments, executor=pool).params, jaxfit.fit(*arguments).params
        )


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_local_result_though_a_worker_is_killed(monkeypatch):
    monkeypatch.setattr(plan, "_TASK_POINTS", 2**12)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
        concurrent.futures.ThreadPoolExecutor(1) as caller,
    ):
        pids = client.run(os.getpid)
        running = caller.submit(fit_work, executor=client)
        while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
            assert not running.done()
        os.kill(pids[busy[0]], signal.SIGKILL)
        assert_array_equal(running.result(timeout=300).covariance, fit_work().covariance)
        assert pids[busy[0]] not in client.run(os.getpid).values()


@pytest.mark.slow
def test_four_devices_all_work_and_give_the_result_of_one(tmp_path):
    code = """
import sys, jax, numpy
jax.config.update("jax_num_cpu_devices", 4)
from jaxfit.batch.cache import programs
from tests.batch.test_scaling_out import fit_work
numpy.save(sys.argv[1], fit_work().omega)
print(len({x for key in programs._cache.entries for x in key if isinstance(x, jax.Device)}))
"""
    command = [sys.executable, "-c", code, tmp_path / "omega.npy"]
    assert (
        subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}).strip() == b"4"
    )
    assert_allclose(np.load(tmp_path / "omega.npy"), fit_work().omega, rtol=1e-12)


def test_the_solver_and_the_scan_lower_for_cuda(monkeypatch, x64, by_xla):
    calls, call = [], programs.call

    def record(function, *arguments):
        calls.append((function, arguments))
        return call(function, *arguments)

    monkeypatch.setattr(programs, "call", record)
    for module in (chunk_solver, scanner):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    found = jaxfit.fit_sinusoids(WORK.t[:2], WORK.y[:2], period_range=(2, 50))
    with quietly():
        jaxfit.fit_sinusoids(WORK.t[0], WORK.y[0], omega=[1, 1 + 1e-7, 2, 3], max_steps=1)
    spectrum = jaxfit.periodogram(np.arange(1000), np.arange(1000) % 7, trend=0)
    monkeypatch.undo()
    assert_allclose(
        found.omega, jaxfit.fit_sinusoids(WORK.t[:2], WORK.y[:2], period_range=(2, 50)).omega
    )
    on_host = jaxfit.periodogram(np.arange(1000), np.arange(1000) % 7, trend=0)
    assert_allclose(spectrum.power, on_host.power, atol=1e-9)
    texts = {}
    for function, arguments in calls:
        arrays, structure = jax.tree.flatten(arguments)
        if structure not in texts:
            program = jax.jit(programs.flat(function, structure))
            texts[structure] = program.trace(*arrays).lower(lowering_platforms=("cuda",)).as_text()
    texts = texts.values()
    names = {getattr(arguments[0], "function", f).__name__ for f, arguments in calls}
    assert names == {"_fit", "peaks", "power"}
    for needed in ("stablehlo.sine", "cusolver", "stablehlo.fft"):
        assert any(needed in text for text in texts)
    assert not any("lapack" in text or "callback" in text for text in texts)


def test_an_interrupt_ends_a_fit_that_would_run_for_days(request, each_compiler):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    endless = {"step": jaxfit.steps.FixedStep(1e-16), "max_steps": 2**30}
    for keeps_path in (True, False):
        with pytest.warns(jaxfit.FitWarning):
            fit_work(**(endless | {"max_steps": 1, "trace": keeps_path}))
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            fit_work(**(endless | {"trace": keeps_path}))
    while any(thread.name.startswith("jaxfit") for thread in threading.enumerate()):
        time.sleep(0.05)
    assert fit_work().converged.all()


def test_a_loop_over_long_series_stays_on_one_thread(monkeypatch):
    """Each thread that fits one may keep its memory."""
    fit_work()  # It leaves several threads idle.
    used = set()
    fit = chunk_solver.ChunkSolver.fit

    def noting_the_thread(*arguments):
        used.add(threading.current_thread())
        return fit(*arguments)

    monkeypatch.setattr(chunk_solver.ChunkSolver, "fit", noting_the_thread)
    t = np.linspace(0, 100, 5000)
    for _ in range(4):
        assert_allclose(jaxfit.fit_sinusoids(t, np.sin(t), omega=[1.001]).omega, 1)
    assert len(used) == 1


def test_idle_threads_end_once_others_take_their_place():
    first = workers.Threads(1)
    thread = first.submit(lambda: threading.current_thread).result()
    first.close()
    workers.Threads(2).close()
    thread.join(60)
    assert not thread.is_alive()


def test_the_threads_of_numpys_blas_are_as_they_were_after_a_fit():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with concurrent.futures.ThreadPoolExecutor(2) as callers:
            assert all(fit.converged.all() for fit in callers.map(lambda _: fit_work(), range(4)))
        assert threadpoolctl.threadpool_info()[: len(before)] == before
