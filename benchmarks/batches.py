"""Batches from several fields, with the models, starts and bounds that their researchers write."""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special

import jaxfit
from benchmarks.datasets import DATA

INF = np.inf


class Job(NamedTuple):
    """`curve_fit(f, x, y, p0, bounds=bounds, loss=loss)`. The peer is a loop of SciPy's."""

    f: Callable
    x: np.ndarray
    y: np.ndarray
    p0: np.ndarray
    bounds: tuple = (-INF, INF)
    loss: str = "linear"

    def every(self, step):
        """Take some of the series, each with its own row of starts and bounds."""
        shape = len(self.y), np.shape(self.p0)[-1]
        p0, *bounds = (np.broadcast_to(x, shape)[::step] for x in (self.p0, *self.bounds))
        x = self.x[::step] if self.has_own_x else self.x
        return self._replace(x=x, y=self.y[::step], p0=p0, bounds=tuple(bounds))

    @property
    def has_own_x(self):
        return getattr(self.x, "ndim", 1) == 2

    def with_jaxfit(self, **options):
        options |= {"bounds": self.bounds, "loss": self.loss}
        return jaxfit.curve_fit(self.f, self.x, self.y, self.p0, return_fit=True, **options)

    def under_jit(self):
        """Return a call of the same fit, as part of a program of the user's."""
        jitted = jax.jit(lambda y, p0: self._replace(y=y, p0=p0).with_jaxfit())

        def call():
            with jax.enable_x64(True):
                return jax.block_until_ready(jitted(self.y, self.p0))

        return call

    def with_scipy(self, **options):
        """Return each series' estimates, or NaN where SciPy raises."""
        job = self.every(1)
        popt = np.full(job.p0.shape, np.nan)
        for i, (x, y, p0, *bounds) in enumerate(
            zip(*job._series(), job.p0, *job.bounds, strict=True)
        ):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
                if self.loss == "linear":
                    popt[i], _ = scipy.optimize.curve_fit(
                        self.f, x, y, p0, bounds=bounds, **options
                    )
                else:
                    popt[i] = scipy.optimize.least_squares(
                        self._residuals, p0, bounds=bounds, args=(x, y), **options
                    ).x
        return popt

    def objective(self, popt):
        """Return each series' SSE or deviance at these estimates."""
        each = zip(popt, *self._series(), strict=True)
        with np.errstate(all="ignore"):
            return np.array([np.sum(self._residuals(*one) ** 2) for one in each])

    def _series(self):
        return self.x if self.has_own_x else [self.x] * len(self.y), self.y

    def _residuals(self, params, x, y):
        expected = self.f(x, *params)
        if self.loss == "linear":
            return expected - y
        deviance = 2 * scipy.special.kl_div(y, np.maximum(expected, 1e-12))
        return np.sign(expected - y) * np.sqrt(np.maximum(deviance, 0))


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


def tofts():
    """Contrast-enhanced MRI: reference curves, with simulated noise."""
    seconds, artery, *tissues = pd.read_csv(DATA / "mri/tofts.csv").to_numpy().T
    t = seconds / 60

    def f(t, ktrans, ve, vp):
        washout = np.exp(-ktrans / ve * t)
        return vp * artery + ktrans * (t[1] - t[0]) * np.convolve(artery, washout)[: len(t)]

    y = np.random.default_rng(0).normal(np.tile(tissues, (400, 1)), 0.02)
    return Job(f, t, y, np.array([0.2, 0.2, 0.02]), ([1e-5, 0.01, 0], [1, 1, 1]))


def lifetimes():
    """Fluorescence lifetimes behind an instrument's response: simulated photon counts."""
    t = np.arange(256) * 10 / 256
    rng = np.random.default_rng(0)
    response = np.exp(-(((t - 1) / 0.12) ** 2))
    response /= response.sum()

    def f(t, a1, tau1, a2, tau2, background):
        decay = a1 * np.exp(-t / tau1) + a2 * np.exp(-t / tau2)
        return np.convolve(decay, response)[: len(t)] + background

    truth = rng.normal([95, 0.4, 35, 2.5, 0.3], [8, 0.04, 8, 0.2, 0], (1000, 5))
    y = rng.poisson([f(t, *p) for p in truth]).astype(float)
    bounds = [0, 0.05, 0, 1, 0], [INF, 1, INF, 8, INF]
    return Job(f, t, y, each(y.max(1), 0.5, y.max(1) / 3, 2, 0.5), bounds, "poisson")


def spots(side=5, loss="linear", count=40_000):
    """Single molecules: simulated photon counts in small boxes."""

    def f(xy, a, x0, y0, s, background):
        return a * np.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * s * s)) + background

    rng = np.random.default_rng(0)
    xy = tuple(np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2)
    truth = each(200, *rng.uniform(-0.5, 0.5, (2, count)), side / 5, 10)
    p0 = truth * rng.uniform(0.8, 1.2, truth.shape) * [1, 0, 0, 1, 1]
    return Job(f, xy, rng.poisson(f(xy, *truth.T[..., None])).astype(float), p0, loss=loss)


def spots_poisson():
    return spots(loss="poisson")


def peaks():
    """Two overlapping peaks on a constant, in 256 points: simulated."""

    def f(x, a1, c1, w1, a2, c2, w2, level):
        return a1 * np.exp(-(((x - c1) / w1) ** 2)) + a2 * np.exp(-(((x - c2) / w2) ** 2)) + level

    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 256)
    truth = rng.normal([3, 4, 0.8, 2, 6.5, 1, 1], 0.05, (4000, 7))
    y = rng.normal(f(x, *truth.T[..., None]), 0.1)
    return Job(f, x, y, np.tile([3, 4.2, 1, 2, 6.3, 0.8, 1], (len(y), 1)))


JOBS = {
    job.__name__: job
    for job in (qpcr, dose_response, spectral_map, ivim, tofts, lifetimes, spots, spots_poisson)
}
