"""The fused kernel: beside SciPy, XLA and C, from a fresh process, and on a card.

`JAXFIT_W1_C` names a C file with `fit(n, t, y, starts, omega)`, which takes a count and four arrays
of doubles.
"""

import compileall
import contextlib
import ctypes
import functools
import itertools
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.optimize

import jaxfit
from benchmarks import batches, peers
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, process, race, timed
from benchmarks.scaling import private_megabytes
from benchmarks.workloads import w1
from jaxfit.batch.workers import on_cpu
from jaxfit.compilers.fused import cpu

ROOT = Path(__file__).parents[1]
FUSED = "spots spots_poisson ivim dose_response spectral_map qpcr peaks w1 w1_search"
# The SciPy loop is timed on so many series, spread over the batch.
SAMPLE = 200

# It fits its job once for each line that it reads.
WORKER = """
import pickle, sys, warnings, numpy as np, jaxfit
from benchmarks import batches, workloads

warnings.simplefilter("ignore")
name = sys.argv[1]
if name.startswith("w1"):
    work = workloads.w1(10_000 if name == "w1" else 1000)
    options = {"n": 2, "period_range": (2, 50)} if name == "w1_search" else {"omega": work.start}
    call = lambda: jaxfit.fit_sinusoids(work.t, work.y, **options)
else:
    call = getattr(batches, name)().with_jaxfit
for line in sys.stdin:
    fit = None if line.strip() == "ready" else call()
    answer = None
    if line.strip() == "answer":
        answer = np.asarray(fit.sse).tolist(), list(map(str, np.asarray(fit.status)))
    sys.stdout.buffer.write(pickle.dumps(answer))
    sys.stdout.flush()
"""

PLATE = """
import contextlib, sys, warnings, numpy as np
from {module} import curve_fit

warnings.simplefilter("ignore")
plate = np.load(sys.argv[1])
x, y, p0 = plate["x"], plate["y"], plate["p0"]

def f(x, slope, bottom, top, midpoint):
    return bottom + (top - bottom) / (1 + np.exp(slope * ({distance})))

{fit}
sse = np.sum((f(x, *np.transpose(popt)[..., None]) - y) ** 2, axis=1)
assert np.median(sse / (y.var(axis=1) * len(x))) < 0.01
"""
IN_LOGS = "np.log(x) - np.log(midpoint)"
AS_A_BATCH = "popt, pcov = curve_fit(f, x, y, p0)"
IN_A_LOOP = """
popt = p0.copy()
for i in range(len(y)):
    with contextlib.suppress(RuntimeError):
        popt[i], pcov = curve_fit(f, x, y[i], p0[i])
"""


@contextlib.contextmanager
def fitter(name, compiler):
    """Yield a function that fits a job with this `JAXFIT_COMPILER`, in a process of its own."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"JAXFIT_CACHE": "off", "JAXFIT_COMPILER": compiler}
    command = [sys.executable, "-c", WORKER, name]
    with subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) as child:

        def fit(request=b""):
            child.stdin.write(request + b"\n")
            child.stdin.flush()
            return pickle.load(child.stdout)

        fit(b"ready")
        yield fit


def scipy_seconds_for_each(name):
    if name == "w1":
        work = w1(SAMPLE)
        starts = peers.full_starts(work)
        return race([lambda: peers.scipy_loop(work.t, work.y, starts)])[0][1] / SAMPLE
    if not hasattr(batches, name):
        return None
    job = getattr(batches, name)()
    sample = job.every(len(job.y) // SAMPLE)
    return timed(sample.with_scipy)[1] / len(sample.y)


def beside_xla(name):
    with fitter(name, "") as fused, fitter(name, "xla") as xla:
        firsts = timed(fused)[1], timed(xla)[1]
        (sse, status), (other, other_status) = (map(np.array, x(b"answer")) for x in (fused, xla))
        (_, seconds), (_, xla_seconds) = race([fused, xla], 7)
    differs = ~np.isclose(sse, other, rtol=1e-6, equal_nan=True) | (status != other_status)
    if differs.mean() > 0.005:
        raise AssertionError(f"{name}: the compilers differ in {differs.mean():.1%} of the series")
    each, peer = seconds / len(sse), scipy_seconds_for_each(name)
    warm = f"{each * 1e6:.3g}", f"{peer / each:.0f}" if peer else "", f"{xla_seconds / seconds:.1f}"
    return [f"`{name}`", *warm, *(f"{x:.1f}" for x in firsts), f"{differs.mean():.2%}"]


def warm_and_first(names=FUSED):
    warm = "us a series", "times as fast as SciPy", "as XLA"
    header = "job", *warm, "first call (s)", "XLA's (s)", "other SSE or status"
    print_table(header, [beside_xla(name) for name in names.split()])


def beside_c():
    """Compare processor times on W1."""
    if not (source := os.environ.get("JAXFIT_W1_C")):
        return print("Skipped: JAXFIT_W1_C names no C file.\n")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "w1.so")
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["gcc", *flags, source, "-o", built], check=True)
        fit = ctypes.CDLL(built).fit
    work = w1()
    omega = np.empty_like(work.start)
    arrays = [ctypes.c_void_p(x.ctypes.data) for x in (work.t, work.y, work.start, omega)]
    ways = [
        lambda: jaxfit.fit_sinusoids(work.t, work.y, omega=work.start),
        lambda: fit(len(omega), *arrays),
    ]
    (found, own), (_, peer) = race(ways, rounds=10, clock=time.process_time)
    if np.mean(np.abs(found.omega - omega) < 1e-5) < 0.99:
        raise AssertionError("jaxfit and the C file disagree")
    each = f"{peer / len(omega) * 1e6:.1f} us"
    print(f"W1 takes {own / peer:.2f} times the processor time of the C file's {each}.\n")


def fresh_processes(rounds=5):
    """Each script is timed beside a peer that runs just before it, and the median round counts."""

    def ours(distance=IN_LOGS):
        return PLATE.format(module="jaxfit", distance=distance, fit=AS_A_BATCH)

    loop = PLATE.format(module="scipy.optimize", distance=IN_LOGS, fit=IN_A_LOOP)
    new_model = ours("np.log(x / midpoint)")
    # The scripts of each size share a cache, which begins empty.
    scripts = {
        384: {"the first time": ours(), "again": ours(), "a new model": new_model, "SciPy": loop},
        None: {"the first time": ours(), "again": ours()},
    }
    job = batches.qpcr()
    runs = {}
    for _, (count, texts) in itertools.product(range(rounds), scripts.items()):
        with tempfile.TemporaryDirectory() as folder:
            plate = Path(folder, "plate.npz")
            np.savez(plate, x=job.x, y=job.y[:count], p0=job.p0[:count])
            peer = ("`import jax`", "import jax") if count else ("SciPy's script", loop)
            for name, text in texts.items():
                base, own = (
                    timed(lambda x=x: process("-c", x, plate, cache=folder))[1]  # noqa: B023
                    for x in (peer[1], text)
                )
                key = f"{count or len(job.y):,}", name, peer[0]
                runs.setdefault(key, []).append((own / base, own))
    middle = {key: sorted(found)[rounds // 2] for key, found in runs.items()}
    rows = [[*key, f"{own:.1f}", f"{ratio:.2f}"] for key, (ratio, own) in middle.items()]
    print_table(["qPCR curves", "script", "peer", "seconds", "over the peer's"], rows)


def one_at_a_time():
    """A loop over 100 curves of the plate that SciPy can fit, with either `curve_fit`."""
    job = batches.qpcr().every(50)
    rows = np.flatnonzero(np.isfinite(job.with_scipy()).all(axis=1))[:100]

    def loop(curve_fit):
        return np.array([curve_fit(job.f, job.x, job.y[i], job.p0[i])[0] for i in rows])

    loop(jaxfit.curve_fit)
    ways = [lambda: loop(jaxfit.curve_fit), lambda: loop(scipy.optimize.curve_fit)]
    (found, ours), (expected, theirs) = race(ways, 9)
    if np.mean(np.isclose(found, expected, rtol=1e-3, atol=1e-4)) < 0.98:
        raise AssertionError("one call in a loop: jaxfit and SciPy disagree")
    print(f"One call in a loop takes {ours * 10:.2f} ms, {ours / theirs:.1f} times SciPy's time.\n")


def as_ready_made(job):
    """Spots with a width along each axis."""
    model = jaxfit.models.Gaussian2D() + jaxfit.models.Polynomial(0)
    fwhm = np.sqrt(8 * np.log(2))
    return job._replace(f=model, p0=job.p0[:, [0, 1, 2, 3, 3, 4]] * [1, 1, 1, fwhm, fwhm, 1])


def share_of_the_host():
    """The processor time of a whole call, less that within the kernel."""
    if not on_cpu():
        return
    in_kernel, run = [], cpu._HostMemory.run

    def noted(*arguments):
        in_kernel.append(timed(lambda: run(*arguments), time.thread_time)[1])

    def outside(job):
        in_kernel.clear()
        return (timed(job.with_jaxfit, time.process_time)[1] - sum(in_kernel)) / len(job.y)

    rows = []
    with mock.patch.object(cpu._HostMemory, "run", noted):
        for count in (40_000, 400_000):
            job = batches.spots(count=count)
            least = [min(outside(x) for _ in range(9)) for x in (as_ready_made(job), job)]
            rows.append([f"{count:,}", *(f"{x * 1e6:.2f}" for x in least)])
    print_table(["spots", "the host's us a series: ready-made", "a user's function"], rows)


def million_spots():
    job = batches.spots(count=10**6)
    for name, own in (("a user's function", job), ("a ready-made model", as_ready_made(job))):
        first = timed(own.with_jaxfit)[1]
        ((fit, seconds),) = race([own.with_jaxfit], 5)
        sample = own.every(5000)
        if not np.allclose(fit.sse[::5000], sample.objective(sample.with_scipy()), rtol=1e-6):
            raise AssertionError("a million spots: jaxfit and SciPy disagree")
        rate = f"{1 / seconds:.2f} million a second"
        print(f"A million spots as {name}: {rate}, after a first call of {first:.1f} s.")


def many_models():
    """Memory after every so many models, each of which compiles. Linux only."""
    x = np.linspace(0, 4, 30)
    rows = []
    with mock.patch.dict(os.environ, JAXFIT_CACHE="off"):
        for count in range(1, 501):
            rate = 1 + count / 1000
            jaxfit.curve_fit(lambda x, a, k: a * np.exp(-rate * k * x), x, 3 * np.exp(-x / 2))  # noqa: B023
            if count == 1 or count % 125 == 0:
                mappings = len(Path("/proc/self/maps").read_text().splitlines())
                rows.append([count, f"{private_megabytes():.0f}", mappings])
    print_table(["models", "MB", "mappings"], rows)


PARTS = {
    "compilers": warm_and_first,
    "c": beside_c,
    "fresh": fresh_processes,
    "one": one_at_a_time,
    "host": share_of_the_host,
    "million": million_spots,
    "models": many_models,
}

if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    compileall.compile_dir(Path(jaxfit.__file__).parent, quiet=1)  # As pip did for JAX.
    for part in sys.argv[1:] or PARTS:
        if part in ("compilers", "fresh", "one") and not DATA.is_dir():
            print(f"Skipped {part}: {DATA} is absent.")
        else:
            PARTS.get(part, functools.partial(warm_and_first, part))()
