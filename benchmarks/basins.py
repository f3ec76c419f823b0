"""Where fits end from plausible starts, beside SciPy's from the same: with and without bounds."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import erf

import jaxfit
from benchmarks.report import print_machine, print_table

SERIES = 100
# A start is off by a factor of up to this much. That of a position is off by a share of the span.
FACTOR = 2.0
SHIFT = 0.15


class Case(NamedTuple):
    """`kinds` has a letter for each parameter: a scale, a position, or one that starts at zero."""

    f: object
    x: np.ndarray
    truth: tuple
    kinds: str
    noise: float = 0.02
    """As a share of the range of the values, or if `relative` of each value."""
    relative: bool = False


def logistic(x, low, height, middle, slope):
    return low + height / (1 + np.exp(-slope * (x - middle)))


def hill(x, bottom, top, ec50, n):
    return bottom + (top - bottom) / (1 + (ec50 / x) ** n)


def gompertz(x, top, rate, lag):
    return top * np.exp(-np.exp(-rate * (x - lag)))


def richards(x, top, rate, middle, shape):
    return top / (1 + shape * np.exp(-rate * (x - middle))) ** (1 / shape)


def gaussian(x, height, centre, width, level):
    return height * np.exp(-(((x - centre) / width) ** 2) / 2) + level


def lorentzian(x, height, centre, width, level):
    return height / (1 + ((x - centre) / width) ** 2) + level


def two_peaks(x, a, centre_a, width_a, b, centre_b, width_b):
    return gaussian(x, a, centre_a, width_a, 0) + gaussian(x, b, centre_b, width_b, 0)


def skewed_peak(x, height, centre, width, skew):
    return gaussian(x, height, centre, width, 0) * (1 + erf(skew * (x - centre) / width / 2**0.5))


def tailed_peak(x, area, centre, width, rate):
    rise = 1 + erf((x - centre - rate * width**2) / width / 2**0.5)
    return area * rate / 2 * np.exp(rate * (centre - x) + (rate * width) ** 2 / 2) * rise


def fano(x, height, centre, width, q):
    u = (x - centre) / width
    return height * (q + u) ** 2 / (1 + u**2)


def sphere(q, scale, radius, background):
    u = q * radius
    return scale * (3 * (np.sin(u) - u * np.cos(u)) / u**3) ** 2 + background


def slit(x, height, width, level):
    return height * (np.sin(x / width) * width / x) ** 2 + level


def two_decays(x, a, fast, b, slow):
    return a * np.exp(-fast * x) + b * np.exp(-slow * x)


def stretched(x, a, lifetime, power, level):
    return a * np.exp(-((x / lifetime) ** power)) + level


def absorption(x, dose, uptake, clearance):
    return dose * (np.exp(-clearance * x) - np.exp(-uptake * x))


def damped_wave(x, a, rate, omega, phase):
    return a * np.exp(-rate * x) * np.sin(omega * x + phase)


def inhibited_enzyme(x, top, half, inhibition):
    return top * x / (half + x + x**2 / inhibition)


LINE = np.linspace(0.1, 10, 96)
CASES = {
    case.f.__name__: case
    for case in (
        Case(logistic, LINE, (1, 5, 5.8, 2.8), "zsps"),
        Case(hill, np.geomspace(0.01, 100, 24), (10, 100, 2, 1.5), "ssss", 0.04),
        Case(gompertz, LINE, (4, 1.2, 4), "ssp"),
        Case(richards, LINE, (4, 1.5, 5, 0.7), "ssps"),
        Case(gaussian, LINE, (5, 4.6, 0.7, 1), "spsz"),
        Case(lorentzian, LINE, (5, 4.6, 0.5, 1), "spsz"),
        Case(two_peaks, LINE, (5, 3.5, 0.7, 3, 6, 0.9), "spssps"),
        Case(skewed_peak, LINE, (3, 4.6, 1.2, 4), "spsz", 0.01),
        Case(tailed_peak, LINE, (5, 3.5, 0.5, 0.8), "spss"),
        Case(fano, LINE, (1, 5, 0.5, 2), "spss"),
        Case(sphere, np.geomspace(1e-3, 0.2, 96), (100, 100, 0.01), "sss", 0.03, True),
        Case(slit, LINE, (5, 0.8, 0.1), "sss", 0.01),
        Case(two_decays, LINE, (3, 2.5, 1, 0.3), "ssss", 0.005),
        Case(stretched, LINE, (3, 2, 0.7, 0.5), "sssz", 0.01),
        Case(absorption, LINE, (5, 1.5, 0.3), "sss"),
        Case(damped_wave, LINE, (3, 0.3, 2, 0.5), "sssz"),
        Case(inhibited_enzyme, LINE, (5, 1, 4), "sss"),
    )
}


def draw(case, bounded):
    """Return the series, their sigma, a start for each, and the bounds."""
    rng = np.random.default_rng(0)
    clean = case.f(case.x, *case.truth)
    sigma = case.noise * (clean if case.relative else np.full(len(clean), np.ptp(clean)))
    y = rng.normal(clean, sigma, (SERIES, len(clean)))
    kinds = np.array(list(case.kinds))
    truth = np.array(case.truth, float)
    off = rng.uniform(-1, 1, (SERIES, len(truth)))
    moved = np.where(kinds == "p", truth + SHIFT * np.ptp(case.x) * off, truth * FACTOR**off)
    lower = np.select([kinds == "s", kinds == "p"], [0, case.x.min()], -20 * truth)
    upper = np.where(kinds == "p", case.x.max(), 20 * truth)
    return (
        y,
        sigma,
        np.where(kinds == "z", 0, moved),
        (lower, upper) if bounded else (-np.inf, np.inf),
    )


def scipys_sse(case, y, sigma, p0, bounds):
    try:
        popt, _ = scipy.optimize.curve_fit(case.f, case.x, y, p0, sigma, bounds=bounds)
    except RuntimeError:
        return np.inf
    return np.nan_to_num(np.sum(((case.f(case.x, *popt) - y) / sigma) ** 2), nan=np.inf)


def above_and_below(case, bounded):
    """Return the shares of series whose SSE differs from SciPy's by over 1%."""
    y, sigma, p0, bounds = draw(case, bounded)
    fit = jaxfit.curve_fit(case.f, case.x, y, p0, sigma, bounds=bounds, return_fit=True)
    ours = np.nan_to_num(fit.sse, nan=np.inf)
    theirs = np.array(
        [scipys_sse(case, one, sigma, start, bounds) for one, start in zip(y, p0, strict=True)]
    )
    return np.mean(ours > 1.01 * theirs), np.mean(theirs > 1.01 * ours)


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    rows = []
    for name in sys.argv[1:] or CASES:
        shares = [x for bounded in (False, True) for x in above_and_below(CASES[name], bounded)]
        rows.append([f"`{name}`", *(f"{x:.0%}" for x in shares)])
    print_table(["model", "above SciPy", "below", "with bounds: above", "below"], rows)
