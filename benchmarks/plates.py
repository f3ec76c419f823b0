"""Plates, spectra and voxels, with the models, starts and bounds that their researchers write."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.optimize

import jaxfit
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, race, timed

INF = np.inf


class Job(NamedTuple):
    """`curve_fit(f, x, y, p0, bounds=bounds)`. The peer is a loop of SciPy's."""

    f: Callable
    x: np.ndarray
    y: np.ndarray
    p0: np.ndarray
    bounds: tuple = (-INF, INF)

    def every(self, step):
        """Take some of the series, each with its own row of starts and bounds."""
        shape = len(self.y), np.shape(self.p0)[-1]
        p0, *bounds = (np.broadcast_to(x, shape)[::step] for x in (self.p0, *self.bounds))
        x = self.x[::step] if self.x.ndim == 2 else self.x
        return Job(f=self.f, x=x, y=self.y[::step], p0=p0, bounds=tuple(bounds))

    def with_jaxfit(self):
        return jaxfit.curve_fit(
            self.f, self.x, self.y, self.p0, bounds=self.bounds, return_fit=True
        )

    def with_scipy(self, **options):
        """Return each series' SSE, or NaN where SciPy raises."""
        job = self.every(1)
        sse = np.full(len(job.y), np.nan)
        each = zip(np.broadcast_to(job.x, job.y.shape), job.y, job.p0, *job.bounds, strict=True)
        for i, (x, y, p0, *bounds) in enumerate(each):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
                popt, _ = scipy.optimize.curve_fit(self.f, x, y, p0, bounds=bounds, **options)
                sse[i] = np.sum((self.f(x, *popt) - y) ** 2)
        return sse


def table(name):
    """Read a file with a series in each row, and x in the header."""
    frame = pd.read_csv(DATA / name, index_col=0)
    return frame.columns.to_numpy(float), frame.to_numpy()


def each(*values):
    """Give every series its own row of parameters."""
    return np.column_stack(np.broadcast_arrays(*values))


def amplification(x, slope, bottom, top, midpoint):
    return bottom + (top - bottom) / (1 + np.exp(slope * (np.log(x) - np.log(midpoint))))


def qpcr():
    x, y = table("plates/qpcr.csv")
    return Job(amplification, x, y, each(-8, y.min(1), y.max(1), x[np.diff(y).argmax(1)] + 0.5))


def dose_response():
    def f(dose, bottom, top, ic50, hill):
        return bottom + (top - bottom) / (1 + (dose / ic50) ** hill)

    x, y = pd.read_csv(DATA / "plates/dose_response.csv").to_numpy().T[1:].reshape(2, -1, 7)
    p0 = each(y.min(1).clip(0.01, 0.99), y.max(1).clip(0.51, 1.49), np.median(x, 1), 1)
    return Job(f, x, y, p0, (each(0, 0.5, x[:, 0] / 100, 0.1), each(1, 1.5, x[:, -1] * 100, 10)))


def spectral_map():
    def line(x, centre, width, fraction):
        u = ((x - centre) / width) ** 2
        return fraction / (1 + u) + (1 - fraction) * np.exp(-np.log(2) * u)

    def f(x, a1, c1, w1, fraction, a2, c2, w2, b0, b1):
        return a1 * line(x, c1, w1, fraction) + a2 * line(x, c2, w2, 1.0) + b0 + b1 * (x - 357)

    x, y = table("spectra/map.csv")
    top = y.max(1)
    at = x[y.argmax(1)]
    bounds = [0, 354, 0.05, 0, 0, 352, 0.05, -INF, -INF], [INF, 360, 2, 1, INF, 362, 8, INF, INF]
    return Job(f, x, y, each(top, at, 0.3, 0.5, top / 10, at, 1.5, 3, 0), bounds)


def ivim():
    """Diffusion MRI: reference tissues, with simulated Rician noise."""

    def f(b, s0, fraction, fast, slow):
        return s0 * (fraction * np.exp(-b * fast) + (1 - fraction) * np.exp(-b * slow))

    b = np.array([0, 1, 2, 5, 10, 20, 30, 50, 75, 100, 150, 250, 350, 400, 550, 700, 850, 1000.0])
    tissues = np.tile(pd.read_csv(DATA / "mri/ivim_tissues.csv", index_col=0), (1000, 1))
    noise = np.random.default_rng(0).normal(0, 1 / 30, (2, len(tissues), len(b)))
    y = np.hypot(f(b, 1, *tissues.T[..., None]) + noise[0], noise[1])
    return Job(f, b, y, np.array([1, 0.1, 0.01, 0.001]), ([0.7, 0, 0.005, 0], [1.3, 1, 0.2, 0.005]))


JOBS = {job.__name__: job for job in (qpcr, dose_response, ivim, spectral_map)}


def shares(sse, other):
    return f"{np.mean(sse > 1.01 * other):.1%}", f"{np.mean(sse < 0.99 * other):.1%}"


def row(name):
    job = JOBS[name]().every(5 if name == "ivim" else 1)
    job.with_jaxfit()
    [(fit, seconds)] = race([job.with_jaxfit])
    sse, peer = timed(job.with_scipy)
    runaways = np.count_nonzero(fit.status == jaxfit.Status.RUNAWAY)
    ends = np.count_nonzero(np.isnan(sse)), runaways, f"{fit.evaluations.mean():.1f}"
    return [f"`{name}`", f"{len(sse):,}", *shares(fit.sse, sse), *ends, f"{peer / seconds:.0f}"]


def basins():
    """Whether the spectra that end above SciPy are in minima, and how SciPy's methods differ."""
    job = spectral_map()
    fit = job.with_jaxfit()
    usual = job.with_scipy()
    lowered, _ = shares(fit.sse, job._replace(p0=fit.popt).with_scipy())
    print(f"SciPy, started from jaxfit's ends, lowers {lowered} of the spectra by over 1%.")
    print(
        "Its dogbox ends above its trf in {}, and below in {}.".format(
            *shares(job.with_scipy(method="dogbox"), usual)
        )
    )


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    if not DATA.is_dir():
        sys.exit(print(f"Skipped: {DATA} is absent."))
    header = "job, series, above SciPy, below, SciPy raises, runaway, evaluations, times as fast"
    print_table(header.split(", "), [row(name) for name in sys.argv[1:] or JOBS])
    if not sys.argv[1:]:
        basins()
