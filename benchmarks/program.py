"""The batch program beside a bare one, under a user's `jit`, and on a million spots."""

import os
import sys
import warnings

import jax
import numpy as np

import jaxfit
from benchmarks import bare, batches
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, race, timed
from benchmarks.workloads import SPAN, w1

# The bare program's columns, how many they are, and the places of its parameters among the job's.
SHAPES = {
    "spots": (bare.spot, 2, [1, 2, 3]),
    "qpcr": (bare.sigmoid, 2, [0, 3]),
    "peaks": (bare.two_peaks, 3, [1, 2, 4, 5]),
}


def ways(name):
    """Return jaxfit's call and the bare program's. Both give each series' SSE."""
    if name == "w1":
        work = w1()
        centred = work.t - SPAN / 2
        return (
            lambda: jaxfit.fit_sinusoids(work.t, work.y, omega=work.start).sse,
            lambda: bare.on_two_threads(bare.two_sinusoids, 6, centred, work.y, work.start),
        )
    job = getattr(batches, name)()
    columns, m, places = SHAPES[name]
    return (
        lambda: job.with_jaxfit().sse,
        lambda: bare.on_two_threads(columns, m, np.array(job.x), job.y, job.p0[:, places]),
    )


def beside_the_bare_program():
    rows = []
    for name in ["spots", "peaks", "w1", *["qpcr"] * DATA.is_dir()]:
        calls = ways(name)
        (ours, first), (theirs, bare_first) = map(timed, calls)
        if np.mean(ours > 1.001 * theirs) > 0.001:
            raise AssertionError(f"{name}: jaxfit ends above the bare program")
        (_, warm), (_, bare_warm) = race(calls, 7)
        times = f"{warm / len(ours) * 1e6:.1f}", f"{warm / bare_warm:.2f}"
        firsts = f"{first:.1f}", f"{first / bare_first:.1f}"
        rows.append([f"`{name}`", *times, *firsts, f"{np.mean(theirs > 1.001 * ours):.1%}"])
    header = "job, us a series, over the bare program's, first call (s), over its, it ends above"
    print_table(header.split(", "), rows)


def under_jit():
    rows = []
    for name in ["spots", "peaks", *["qpcr"] * DATA.is_dir()]:
        job = getattr(batches, name)()
        plain = job.with_jaxfit
        jitted = jax.jit(lambda y, p0, job=job: job._replace(y=y, p0=p0).with_jaxfit())

        def inside(job=job, jitted=jitted):
            with jax.enable_x64(True):
                return jax.block_until_ready(jitted(job.y, job.p0))

        (expected, _), (found, first) = timed(plain), timed(inside)
        if np.mean(np.isclose(found.sse, expected.sse, rtol=1e-3)) < 0.99:
            raise AssertionError(f"{name}: the fit under jit and the plain one disagree")
        (_, outer), (_, inner) = race([plain, inside], 7)
        rows.append([f"`{name}`", f"{inner / outer:.2f}", f"{first:.1f}"])
    print_table(["job", "time under `jit`, over the plain call's", "first call (s)"], rows)


def million_spots():
    job = batches.spots(count=10**6)
    job.with_jaxfit()
    ((fit, seconds),) = race([job.with_jaxfit])
    sample = job.every(2000)
    if not np.allclose(fit.sse[::2000], sample.objective(sample.with_scipy()), rtol=1e-6):
        raise AssertionError("a million spots: jaxfit and SciPy disagree")
    print(f"A million spots, from host arrays to results: {1 / seconds:.2f} million a second.\n")


PARTS = {"bare": beside_the_bare_program, "jit": under_jit, "million": million_spots}

if __name__ == "__main__":
    os.environ["JAXFIT_CACHE"] = "off"  # A first call is to compile.
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
