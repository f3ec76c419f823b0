"""A researcher's own jobs, each beside what they would write without jaxfit."""

import compileall
import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize

import jaxfit
from benchmarks import peers
from benchmarks.report import print_machine, print_table, process, race, timed
from benchmarks.workloads import readme, w1

TIDAL_PERIODS = [12.42, 12, 12.66, 11.97, 23.93, 25.82, 24.07, 26.87]
README_SCRIPT = """
import numpy as np, jaxfit

def fit(points):
    t = np.linspace(0, 100, points)
    y = 0.05 * t + np.sin(1.759 * t) + np.random.default_rng(0).normal(0, 0.5, (50, points))
    return jaxfit.fit_sinusoids(t, y)
"""
ONCE = README_SCRIPT + "assert np.all(abs(fit(128).omega - 1.759) < 0.02)"
LENGTHS = (
    README_SCRIPT
    + """
import time
times = [time.perf_counter()]
fit(128)
times.append(time.perf_counter())
for points in (20, 50, 90, 200, 333, 1000, 2500, 5000):
    found = fit(points).omega
    assert points < 57 or np.all(abs(found - 1.759) < 0.02)  # Fewer points alias it.
times.append(time.perf_counter())
print((times[2] - times[1]) / (times[1] - times[0]))
"""
)


def faster(job, ours, theirs, agree, rounds=3):
    """A row of the table, from two warm functions whose answers must agree."""
    ours()
    (found, a), (expected, b) = race([ours, theirs], rounds)
    if not agree(found, expected):
        raise AssertionError(f"{job}: jaxfit and its peer disagree")
    ratio = f"{b / a:.1f} times as fast" if a < b else f"{a / b:.2f} times its time"
    return [job, f"{a * 1e3:.3g} ms", f"{b * 1e3:.4g} ms", ratio]


def same_omega(omega, other):
    return peers.agreement(omega, other) > 0.999


def from_starts():
    work = w1()
    starts = peers.full_starts(work)
    return faster(
        "W1, beside the SciPy loop",
        lambda: jaxfit.fit_sinusoids(work.t, work.y, omega=work.start).omega,
        lambda: peers.scipy_loop(work.t, work.y, starts),
        same_omega,
    )


def without_starts():
    t, y = readme(5000)
    return faster(
        "the README's call on 5,000 x 128, beside `rfft` and the SciPy loop",
        lambda: jaxfit.fit_sinusoids(t, y).omega,
        lambda: peers.scipy_loop(t, y, peers.fft_starts(t, y)),
        same_omega,
    )


def fixed_periods(series, points, periods, noise):
    rng, t = np.random.default_rng(0), np.arange(points, dtype=float)
    y = rng.normal(10, 1, (series, points)) + np.sin(2 * np.pi * t / periods[0] + 1)

    def ours():
        fit = jaxfit.fit_sinusoids(t, y, fixed_periods=periods, noise=noise)
        return (fit.coefficients, fit.sse, fit.stderr.coefficients, fit.amplitude, fit.phase), fit

    def agree(answer, expected):
        found, fit = answer
        white = ~fit.coloured  # The peer's errors are those of white noise.
        pairs = zip(found, expected, strict=True)
        return white.mean() > 0.99 and all(
            np.allclose(a[white], b[white], rtol=1e-7, atol=1e-9) for a, b in pairs
        )

    return faster(
        f"{len(periods)} fixed, {series:,} x {points:,}, {noise}, beside `pinv` and products",
        ours,
        lambda: peers.fixed_periods(t, y, periods),
        agree,
        rounds=10,
    )


def one_series():
    t, (y,) = readme(1)
    (start,) = peers.fft_starts(t, y[None])

    def ours():
        fit = jaxfit.fit_sinusoids(t, y, omega=start[2:3])
        return fit.omega[0], fit.stderr.omega[0]

    def theirs():
        popt, pcov = scipy.optimize.curve_fit(
            peers.model, t, y, start, jac=peers.jacobian, col_deriv=True
        )
        return popt[2], np.sqrt(pcov[2, 2])

    job = "one sinusoid on 128 points, beside SciPy with its Jacobian"
    return faster(job, ours, theirs, lambda a, b: np.allclose(a, b, rtol=1e-4), rounds=500)


def fresh_processes(rounds=3):
    """Each is a multiple of an import of JAX that runs just before it, in the median round."""
    jobs = {
        "a script with the README's call on 50 series, the first time ever": ["-c", ONCE],
        "the same script again": ["-c", ONCE],
        "`jaxfit fit` on a small file, the second time": ["-m", "jaxfit", "fit", "small.csv"],
    }
    compileall.compile_dir(Path(jaxfit.__file__).parent, quiet=1)  # As pip did for JAX.
    runs = {job: [] for job in jobs}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            t, y = readme(5)
            np.savetxt(Path(folder, "small.csv"), np.column_stack([t, y.T]), delimiter=",")
            for job, words in jobs.items():
                words = [str(Path(folder, x)) if x == "small.csv" else x for x in words]
                if "fit" in words:
                    process(*words, cache=folder)
                base = timed(lambda: process("-c", "import jax", cache=folder))[1]
                own = timed(lambda words=words: process(*words, cache=folder))[1]
                runs[job].append((own / base, own, base))
    for job, found in runs.items():
        ratio, own, base = sorted(found)[rounds // 2]
        yield [job, f"{own:.2f} s", f"{base:.2f} s", f"{ratio:.2f} times `import jax`"]
    cost = statistics.median(float(process("-c", LENGTHS, cache="off")) for _ in range(3))
    yield ["eight more lengths from 20 to 5,000, with no cache", "", "", f"{cost:.2f} first calls"]


JOBS = {
    "w1": lambda: [from_starts()],
    "search": lambda: [without_starts()],
    "fixed": lambda: [
        fixed_periods(*sizes, noise)
        for sizes in ((200_000, 24, [24]), (2000, 8760, TIDAL_PERIODS))
        for noise in ("auto", "white")
    ],
    "one": lambda: [one_series()],
    "fresh": fresh_processes,
}

if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    rows = [row for name in sys.argv[1:] or JOBS for row in JOBS[name]()]
    print_table(["job", "jaxfit", "peer", "result"], rows)
