"""Plates, spectra, voxels and spots beside the SciPy loop: their minima, and their warm times."""

import sys
import warnings

import numpy as np

import jaxfit
from benchmarks.batches import JOBS, spectral_map
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, race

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


def basins():
    """Whether the spectra that end above SciPy are in minima, and how SciPy's methods differ."""
    job = spectral_map()
    fit = job.with_jaxfit()
    lowered, _ = shares(fit.sse, job.objective(job._replace(p0=fit.popt).with_scipy()))
    print(f"SciPy, started from jaxfit's ends, lowers {lowered:.1%} of the spectra by over 1%.")
    by_dogbox, by_trf = (job.objective(job.with_scipy(method=x)) for x in ("dogbox", "trf"))
    above, below = shares(by_dogbox, by_trf)
    print(f"Its dogbox ends above its trf in {above:.1%}, and below in {below:.1%}.")


OTHERS = {"basins": basins}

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
