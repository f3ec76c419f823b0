"""Plates, spectra, voxels and spots beside the SciPy loop: warm, and from a fresh process."""

import compileall
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize

import jaxfit
from benchmarks.batches import JOBS, qpcr, spectral_map
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, process, race, timed

# The peer is timed on every so many series, which takes it a few seconds.
STRIDES = {
    "qpcr": 4,
    "dose_response": 4,
    "spectral_map": 2,
    "ivim": 23,
    "tofts": 2,
    "lifetimes": 2,
    "spots": 10,
    "spots_poisson": 40,
}
# The share of series that may end over 1% above SciPy. These two have many local minima.
OTHER_MINIMA = {"dose_response": 0.03, "spectral_map": 0.06}

PLATE = """
import sys, numpy as np
from {module} import curve_fit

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


def shares(objective, other):
    return np.mean(objective > 1.01 * other), np.mean(objective < 0.99 * other)


def warm(name):
    job = JOBS[name]()
    sample = job.every(STRIDES[name])
    job.with_jaxfit()
    (fit, seconds), (popt, peer) = race([job.with_jaxfit, sample.with_scipy])
    above, below = shares(sample.objective(fit.popt[:: STRIDES[name]]), sample.objective(popt))
    if above > OTHER_MINIMA.get(name, 0.01):
        raise AssertionError(f"{name}: {above:.1%} of the series end above SciPy")
    ratio = (peer / len(sample.y)) / (seconds / len(job.y))
    ends = f"{above:.1%}", f"{below:.1%}", f"{np.isnan(popt).any(axis=1).mean():.1%}"
    work = f"{fit.evaluations.mean():.1f}", f"{seconds * 1e3:.0f}", f"{ratio:.0f}"
    return [f"`{name}`", f"{len(job.y):,}", *ends, *work]


def one_at_a_time():
    """A loop over 100 curves of the plate that SciPy can fit, with either `curve_fit`."""
    job = qpcr().every(50)
    rows = np.flatnonzero(np.isfinite(job.with_scipy()).all(axis=1))[:100]

    def loop(curve_fit):
        return np.array([curve_fit(job.f, job.x, job.y[i], job.p0[i])[0] for i in rows])

    loop(jaxfit.curve_fit)
    ways = [lambda: loop(jaxfit.curve_fit), lambda: loop(scipy.optimize.curve_fit)]
    (found, ours), (expected, theirs) = race(ways, 5)
    if np.mean(np.isclose(found, expected, rtol=1e-3, atol=1e-4)) < 0.98:
        raise AssertionError("one call in a loop: jaxfit and SciPy disagree")
    print(f"One call in a loop takes {ours * 10:.2f} ms, {ours / theirs:.1f} times SciPy's time.\n")


def fresh_processes(rounds=3):
    """Each is a multiple of an import of JAX that runs just before it, in the median round."""

    def script(distance):
        return PLATE.format(module="jaxfit", distance=distance, fit=AS_A_BATCH)

    scripts = {
        "the first time ever": script(IN_LOGS),
        "the same script again": script(IN_LOGS),
        "a new model, the cache being in use": script("x / midpoint - 1"),
        "a new model, with a number of parameters that is also new": script(IN_LOGS)
        .replace("midpoint):", "midpoint, drift=0):")
        .replace("return bottom", "return drift * x + bottom")
        .replace("y, p0)", "y, np.pad(p0, ((0, 0), (0, 1))))"),
        "the SciPy loop": PLATE.format(
            module="scipy.optimize",
            distance=IN_LOGS,
            fit="popt = [curve_fit(f, x, *one, maxfev=10**5)[0] for one in zip(y, p0)]",
        ),
    }
    compileall.compile_dir(Path(jaxfit.__file__).parent, quiet=1)  # As pip did for JAX.
    job = qpcr()
    runs = {name: [] for name in scripts}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            plate = Path(folder, "plate.npz")
            np.savez(plate, x=job.x, y=job.y[:384], p0=job.p0[:384])
            for name, text in scripts.items():
                base = timed(lambda: process("-c", "import jax", cache=folder))[1]
                own = timed(lambda text=text, plate=plate: process("-c", text, plate, cache=folder))
                runs[name].append((own[1] / base, own[1]))
    middle = {name: sorted(found)[rounds // 2] for name, found in runs.items()}
    rows = [[name, f"{own:.1f}", f"{ratio:.2f}"] for name, (ratio, own) in middle.items()]
    print_table(["a script that fits 384 qPCR curves", "seconds", "times `import jax`"], rows)


def basins():
    """Whether the spectra that end above SciPy are in minima, and how SciPy's methods differ."""
    job = spectral_map()
    fit = job.with_jaxfit()
    lowered, _ = shares(fit.sse, job.objective(job._replace(p0=fit.popt).with_scipy()))
    print(f"SciPy, started from jaxfit's ends, lowers {lowered:.1%} of the spectra by over 1%.")
    by_dogbox, by_trf = (job.objective(job.with_scipy(method=x)) for x in ("dogbox", "trf"))
    above, below = shares(by_dogbox, by_trf)
    print(f"Its dogbox ends above its trf in {above:.1%}, and below in {below:.1%}.")


OTHERS = {"one": one_at_a_time, "fresh": fresh_processes, "basins": basins}

if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    if not DATA.is_dir():
        sys.exit(print(f"Skipped: {DATA} is absent."))
    names = sys.argv[1:] or [*JOBS, *OTHERS]
    if rows := [warm(name) for name in names if name in JOBS]:
        header = "job, series, above SciPy, below, SciPy raises, evaluations, ms, times as fast"
        print_table(header.split(", "), rows)
    for name in names:
        if name in OTHERS:
            OTHERS[name]()
