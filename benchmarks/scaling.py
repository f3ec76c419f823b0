"""Stragglers, ten times the series, a million series from disk, and a million points."""

import multiprocessing
import resource
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import jaxfit
from benchmarks.report import print_machine, print_table, race, timed
from benchmarks.workloads import w1


def stragglers():
    """With a fixed step, a faint series has so little curvature that it crawls."""
    t = np.linspace(0, 100, 256)
    y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, (10_000, len(t)))
    slow = np.where(np.arange(len(y))[:, None] % 100 == 0, y / 7, y)
    epsilon = 0.45 * jaxfit.fit_sinusoids(t, np.sin(t), omega=[1.0]).stable_epsilon()
    options = {"omega": [1.005], "step": jaxfit.steps.FixedStep(epsilon), "max_steps": 10**5}
    (_, a), (fit, b) = race([lambda y=x: jaxfit.fit_sinusoids(t, y, **options) for x in (y, slow)])
    print(
        f"With 1% of series taking {fit.steps[::100].mean() / np.median(fit.steps):.0f} times the "
        f"steps, the batch takes {b / a:.2f} times as long ({fit.converged.mean():.0%} converged)."
    )


def ten_times():
    works = w1(10_000), w1(100_000)
    (_, a), (fit, b) = race(
        [lambda w=w: jaxfit.fit_sinusoids(w.t, w.y, omega=w.start) for w in works]
    )
    print(
        f"100,000 series take {b / a:.1f} times as long as 10,000 "
        f"({fit.converged.mean():.0%} converged)."
    )


def private_megabytes():
    """Resident memory that no file backs. Linux only."""
    fields = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["RssAnon"].split()[0]) / 1e3


def owned_bytes(arrays):
    """Count each buffer once: some fields are views of others, or one entry broadcast."""
    owners = {}
    for array in arrays:
        while isinstance(array.base, np.ndarray):
            array = array.base
        owners[id(array)] = array.nbytes
    return sum(owners.values())


def million_series():
    work, readings = w1(10_000, even=True), []

    def watch():
        while True:
            readings.append(private_megabytes())
            time.sleep(0.01)

    with tempfile.TemporaryDirectory() as folder:
        with open(Path(folder, "y"), "wb") as file:
            for _ in range(100):
                file.write(work.y.tobytes())
        y = np.memmap(Path(folder, "y"), float, "r", shape=(10**6, 256))
        start, before = np.tile(work.start, (100, 1)), private_megabytes()
        threading.Thread(target=watch, daemon=True).start()
        fit, seconds = timed(lambda: jaxfit.fit_sinusoids(work.t, y, omega=start))
    results = owned_bytes(fit._table.values()) / 1e6
    return (
        f"A million memory-mapped series take {seconds:.0f} s, and "
        f"{max(readings) - before - results:.0f} MB (compiling included) beyond {results:.0f} MB "
        f"of results ({fit.converged.mean():.0%} converged)."
    )


def long_series(points, even):
    rng = np.random.default_rng(0)
    t = np.arange(points) if even else np.sort(rng.uniform(0, points, points))
    y = np.sin(0.777 * t) + rng.normal(0, 3, points)
    [(fit, seconds)] = race([lambda: jaxfit.fit_sinusoids(t, y)], rounds=2)
    return [
        f"{points:,}",
        "even" if even else "uneven",
        f"{seconds:.2f}",
        f"{seconds / (points * np.log2(points)) * 1e9:.0f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}",
        f"{abs(fit.omega[0] - 0.777) / fit.stderr.omega[0]:.1f}",
    ]


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    rows = [in_own_process(long_series, n, even) for even in (True, False) for n in (10**5, 10**6)]
    print_machine()
    print_table(
        ["points", "times", "seconds", "ns / (N log2 N)", "peak GB", "error / stderr"], rows
    )
    print(in_own_process(million_series))
    stragglers()
    ten_times()


if __name__ == "__main__":
    main()
