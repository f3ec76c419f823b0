"""Fits that are given no starts: NIST's problems, real jobs and five peaks; and lmfit's own."""

import functools
import sys
import warnings

import numpy as np

import jaxfit
from benchmarks import nist
from benchmarks.batches import JOBS
from benchmarks.datasets import DATA
from benchmarks.plates import STRIDES, shares
from benchmarks.report import print_machine, print_table, race
from jaxfit.models import Gaussian, Polynomial

FIVE_PEAKS = Gaussian("a_") + Gaussian("b_") + Gaussian("c_") + Gaussian("d_") + Gaussian("e_")


def reaches_the_certified_sse(name, **options):
    problem = nist.read(name)
    f = nist.models(np)[name]
    fit = jaxfit.curve_fit(f, problem.x, problem.y, search=True, return_fit=True, **options)
    certified = np.sum((f(problem.x, *problem.values) - problem.y) ** 2)
    return fit.sse <= certified * (1 + 1e-6)


def certified():
    missed = [name for name in nist.models(np) if not reaches_the_certified_sse(name)]
    print(f"{27 - len(missed)} of NIST's 27 problems reach the certified SSE. Missed: {missed}\n")


def real_job(name):
    job = JOBS[name]()
    sample = job.every(STRIDES[name])

    def ours():
        return jaxfit.curve_fit(
            job.f, job.x, job.y, bounds=job.bounds, search=True, return_fit=True
        )

    ours()
    (fit, seconds), (popt, peer) = race([ours, sample.with_scipy])
    above, below = shares(sample.objective(fit.popt[:: STRIDES[name]]), sample.objective(popt))
    if above > 0.02:
        raise AssertionError(f"{name}: {above:.1%} of the series end above SciPy")
    ratio = (peer / len(sample.y)) / (seconds / len(job.y))
    ends = f"{above:.1%}", f"{below:.1%}", f"{fit.ambiguous.mean():.1%}"
    return [f"`{name}`", f"{len(job.y):,}", *ends, f"{seconds:.2f}", f"{ratio:.1f}"]


def real_jobs():
    header = ["job", "series", "above SciPy", "below", "ambiguous", "seconds", "times as fast"]
    print_table(header, map(real_job, ["qpcr", "dose_response", "spectral_map", "ivim"]))


def five_peaks_map(series, points=256):
    """Each peak is about one width from the next. Return x, y and the true parameters."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 100, points)
    height = rng.uniform(2, 10, (series, 5))
    center = rng.normal([25, 36, 50, 60, 73], 1.5, (series, 5))
    fwhm = rng.uniform(7, 13, (series, 5))
    peaks = np.stack([height, center, fwhm], axis=-1).reshape(series, -1)
    truth = np.hstack([peaks, rng.normal([1, 0], [0.3, 0.003], (series, 2))])
    return x, rng.normal((FIVE_PEAKS + Polynomial(1))(x, *truth.T[..., None]), 0.1), truth


def five_peaks(series=10_000, stride=50):
    import lmfit.models

    model = FIVE_PEAKS + Polynomial(1)
    x, y, truth = five_peaks_map(series)
    peer = lmfit.models.LinearModel()
    for prefix in "abcde":
        peer += lmfit.models.GaussianModel(prefix=f"{prefix}_")

    def with_lmfit(y, truth):
        starts = {"intercept": truth[-2], "slope": truth[-1]}
        for k, (height, center, fwhm) in zip("abcde", truth[:-2].reshape(5, 3), strict=True):
            sigma = fwhm / np.sqrt(8 * np.log(2))
            amplitude = height * sigma * np.sqrt(2 * np.pi)
            starts |= {f"{k}_amplitude": amplitude, f"{k}_center": center, f"{k}_sigma": sigma}
        return peer.fit(y, peer.make_params(**starts), x=x).chisqr

    jaxfit.curve_fit(model, x, y[:2000], return_fit=True)
    jaxfit.curve_fit(model, x, y, truth, return_fit=True)
    ways = [
        lambda: jaxfit.curve_fit(model, x, y, return_fit=True),
        lambda: jaxfit.curve_fit(model, x, y, truth, return_fit=True),
        lambda: np.array(list(map(with_lmfit, y[::stride], truth[::stride]))),
    ]
    (found, seconds), (started, from_truth), (sse, theirs) = race(ways, 1)
    rows = [
        [
            name,
            f"{np.mean(fit.sse[::stride] <= 1.01 * sse):.1%}",
            f"{np.mean(fit.sse <= 1.01 * started.sse):.1%}",
            f"{own:.1f}",
            f"{theirs * stride / own:.1f}",
        ]
        for name, fit, own in (("no starts", found, seconds), ("the truth", started, from_truth))
    ]
    header = ["from", "as low as lmfit", "as low as from the truth", "seconds", "times as fast"]
    print_table(header, rows)


def lmfit_batch(series=1000):
    """lmfit's own models and parameters, by its loop and by `curve_fit`."""
    from lmfit import models

    x = np.linspace(0, 10, 200)
    rng = np.random.default_rng(0)
    peak = {"amplitude": 4, "center": 4, "sigma": 0.6}
    pair = models.GaussianModel() + models.LorentzianModel(prefix="b_") + models.LinearModel()
    rows = []
    for name, model, starts in (
        ("Gaussian", models.GaussianModel(), peak),
        ("Voigt on a constant", models.VoigtModel() + models.ConstantModel(), peak | {"c": 1}),
        ("two tied peaks on a line", pair, peak | {"b_center": 6, "slope": 0.1, "intercept": 1}),
    ):
        params = model.make_params(**starts)
        if "b_sigma" in params:
            params["b_sigma"].set(expr="1.5 * sigma")
            params["b_amplitude"].set(3, min=0)
        drawn = [{k: v * rng.uniform(0.9, 1.1) for k, v in starts.items()} for _ in range(series)]
        y = rng.normal([model.eval(params, x=x, **one) for one in drawn], 0.05)
        ours = functools.partial(jaxfit.curve_fit, model, x, y, params, return_fit=True)
        ours()

        def loop(model=model, y=y, params=params):
            return np.array([model.fit(one, params, x=x).chisqr for one in y[::10]])

        (fit, seconds), (sse, peer) = race([ours, loop])
        if np.mean(fit.sse[::10] > sse * (1 + 1e-6)) > 0.01:
            raise AssertionError(f"{name}: over 1% of the series end above lmfit")
        rows.append([name, f"{seconds * 1e3:.0f}", f"{10 * peer / seconds:.0f}"])
    print_table([f"{series:,} series of 200 points", "ms", "times as fast as lmfit's loop"], rows)


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    parts = {"lmfit": lmfit_batch, "peaks": five_peaks}
    if DATA.is_dir():
        parts = {"nist": certified, "jobs": real_jobs} | parts
    for name in sys.argv[1:] or parts:
        parts[name]()
