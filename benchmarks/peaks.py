"""Spectra whose peaks are not known: their count, their cost, and the choice between models."""

import sys
import warnings

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

import jaxfit
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, process, race, timed
from jaxfit.models import Exponential, Gaussian, Peaks, Polynomial, Spline

MODEL = Peaks(Gaussian) + Polynomial(1)
FRESH = """
import numpy as np, jaxfit
from jaxfit.models import Gaussian, Peaks, Polynomial
x = np.arange(800.0)
y = np.random.default_rng(0).normal(Gaussian()(x % 40, 2, 20, 12), 0.05)
jaxfit.curve_fit(Peaks(Gaussian, 20) + Polynomial(0), x, y)
"""
GOLD = f"""
import numpy as np, jaxfit
from jaxfit.models import Peaks, Polynomial, Shirley, Voigt
x, y = np.loadtxt({str(DATA / "spectra/gold.csv")!r}, delimiter=",", skiprows=1).T
fit = jaxfit.curve_fit(Peaks(Voigt) + Shirley() + Polynomial(0), x, y, return_fit=True)
print(fit.n_peaks, "lines,", np.diff(fit.peaks().center).round(3), "eV apart")
"""
CONDITIONS = (
    "smoothed noise",
    "raw counts",
    "0.2 counts a bin",
    "lines skewed by a tenth",
    "a curved baseline",
    "a shoulder",
)


def count_under(condition, series, seed):
    """Return the share of spectra, of 1 to 4 lines in 256 points, whose count is right."""
    rng, x = np.random.default_rng(seed), np.arange(256.0)
    counts = rng.integers(1, 5, series)
    is_there = rng.permuted(np.arange(5) < counts[:, None], axis=1)[..., None]
    shifts, heights, fwhms = (rng.uniform(*r, (series, 5, 1)) for r in ((-4, 4), (0.5, 2), (6, 14)))
    u = (x - np.arange(35, 230, 45)[:, None] - shifts) / fwhms
    if condition == "lines skewed by a tenth":
        u = u / (1 + 0.1 * np.sign(u))
    lines = np.sum(is_there * heights * 0.5 ** (4 * u**2), axis=1)
    noise = rng.normal(0, 0.02, lines.shape)
    y, model, loss = lines + noise, Peaks(Gaussian) + Polynomial(0), "linear"
    if condition == "smoothed noise":
        y = lines + 3 * scipy.ndimage.gaussian_filter1d(noise, 1.5)
    elif condition == "raw counts":
        y = rng.poisson(1000 * lines + 10)
    elif condition == "0.2 counts a bin":
        y, loss = rng.poisson(8 * lines + 0.2), "poisson"
    elif condition == "a curved baseline":
        y, model = y + 2 * np.exp(-x / 120) + np.sin(x / 70), Peaks(Gaussian) + Spline(8)
    elif condition == "a shoulder":
        y, counts = gaussians(x, 0, 0, 2, 100, 14, 0.5, 114, 14) + noise, 2
    return np.mean(jaxfit.curve_fit(model, x, y, loss=loss, return_fit=True).n_peaks == counts)


def conditions():
    for condition in CONDITIONS:
        print(f"With {condition}, the count is right in {count_under(condition, 1000, 0):.1%}.")


def gold():
    ways = [lambda x=x: process("-c", x, cache="off") for x in ("import jax", GOLD)]
    (_, base), (output, fresh) = race(ways, 3)
    print(f"Gold: {output.decode().strip()}; {fresh:.1f} s, {fresh / base:.1f} times import jax.")


def simulated(count=1000):
    """Spectra of 3 to 12 Gaussians on a line, two widths apart or more, and each one's centres."""
    rng, x = np.random.default_rng(0), np.arange(512.0)
    y, centres = rng.normal(0.3 + 4e-4 * x, 0.02, (count, len(x))), []
    for row in y:
        n = rng.integers(3, 13)
        places = rng.choice(np.arange(30, 490, 26), n, replace=False)
        centres.append(np.sort(places + rng.uniform(-3, 3, n)))
        heights, fwhms = rng.uniform([0.3, 4], [2, 10], (n, 2)).T
        row += gaussians(x, 0, 0, *np.c_[heights, centres[-1], fwhms].ravel())
    return x, y, centres


def gaussians(x, c0, c1, *peaks):
    heights, centres, fwhms = np.reshape(peaks, (-1, 3)).T
    return c0 + c1 * x + np.exp(-4 * np.log(2) * ((x[:, None] - centres) / fwhms) ** 2) @ heights


def by_scipy(x, y):
    places, found = scipy.signal.find_peaks(y, prominence=0.2, width=2)
    peaks = np.c_[found["prominences"], x[places], found["widths"]]
    return scipy.optimize.curve_fit(gaussians, x, y, [np.median(y), 0, *peaks.ravel()])[0]


def by_lmfit(x, y, sigma):
    """Return the centres and the SSE of Gaussians on a line, started from `find_peaks`."""
    from lmfit.models import GaussianModel, LinearModel

    places, found = scipy.signal.find_peaks(y, prominence=0.03, width=2)
    model, starts = LinearModel(), {"intercept": np.median(y), "slope": 0}
    sigmas = found["widths"] * np.gradient(x)[places] / np.sqrt(8 * np.log(2))
    for i, (height, centre, width) in enumerate(
        zip(found["prominences"], x[places], sigmas, strict=True)
    ):
        model += GaussianModel(prefix=f"p{i}_")
        area = height * width * np.sqrt(2 * np.pi)
        starts |= {f"p{i}_amplitude": area, f"p{i}_center": centre, f"p{i}_sigma": width}
    fit = model.fit(y, model.make_params(**starts), x=x, weights=1 / sigma)
    return np.array([fit.params[f"p{i}_center"].value for i in range(len(places))]), fit.chisqr


def counts(stride=10):
    x, y, centres = simulated()
    ways = [
        lambda: jaxfit.curve_fit(MODEL, x, y, return_fit=True),
        lambda: [by_scipy(x, one) for one in y[::stride]],
    ]
    (fit, ours), (_, theirs) = race(ways, 3)
    found = dict(list(fit.peaks().groupby("series").center))
    right = [
        len(found.get(i, ())) == len(true) and np.abs(found[i] - true).max() < 1
        for i, true in enumerate(centres)
    ]
    print(
        f"Right in {np.mean(right):.1%}; {ours:.2f} s, {theirs * stride / ours:.1f} times as fast."
    )
    noise = np.random.default_rng(1).normal(0.3 + 4e-4 * x, 0.02, y.shape)
    none = jaxfit.curve_fit(MODEL, x, noise, return_fit=True).n_peaks == 0
    print(f"Pure noise has no peak in {none.mean():.1%}.")


def powder():
    x, y, sigma = np.loadtxt(DATA / "spectra/powder.csv", delimiter=",", skiprows=1).T
    fit = jaxfit.curve_fit(MODEL, x, y, sigma=sigma, return_fit=True)
    centres, sse = by_lmfit(x, y, sigma)
    off = np.abs(fit.peaks().center.to_numpy()[:, None] / centres - 1).min(axis=0)
    print(
        f"Powder: {fit.status}, {fit.n_peaks} peaks, SSE {fit.sse:.0f}. lmfit has {len(centres)} "
        f"and {sse:.0f}, and each of its centres is within {off.max():.2%} of one of ours."
    )


def in_a_row(count, series=1):
    """Return the fit of so many peaks, with 40 points to each."""
    x = np.arange(40.0 * count)
    peaks = np.ravel([(1 + i % 3, 20 + 40 * i, 12) for i in range(count)])
    y = np.random.default_rng(0).normal(gaussians(x, 0.3, 0, *peaks), 0.05, (series, len(x)))
    return lambda: jaxfit.curve_fit(Peaks(Gaussian, count) + Polynomial(0), x, y)


def growth():
    def seconds(script):
        return timed(lambda: process("-c", script, cache="off"))[1]

    base, fresh = min(seconds("import jax") for _ in range(3)), seconds(FRESH)
    print(f"Twenty peaks from a fresh process: {fresh:.1f} s, {fresh / base:.1f} times import jax.")
    (_, ten), (_, twenty) = race([in_a_row(10), in_a_row(20)], 5)
    print(f"Warm, twenty peaks take {twenty / ten:.1f} times as long as ten.")


def choice(series=500):
    x = np.linspace(0, 10, 128)
    models = {"one": Exponential(), "two": Exponential("a_") + Exponential("b_")}
    clean = [models["one"](x, 2, 2)] * series + [models["two"](x, 1, 0.5, 1, 3)] * series
    best = jaxfit.select(models, x, np.random.default_rng(0).normal(clean, 0.02)).best
    print(f"select is right in {np.mean(best == np.repeat(list(models), series)):.1%}.")


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("counts", "conditions", "gold", "powder", "growth", "choice"):
        globals()[name]()
