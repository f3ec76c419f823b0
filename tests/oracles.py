"""Slow, plain NumPy and SciPy versions of what jaxfit computes."""

import array
import contextlib
import functools
import warnings

import numpy as np
import scipy.optimize
import scipy.stats

from benchmarks.workloads import w1
from jaxfit import FitWarning

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def small(series=8, **options):
    """W1 with 128 points. Tests share this length, as each new one compiles again."""
    return w1(series, 128, **options)


def untraceable(f):
    """The same function, which insists on plain numbers."""

    @functools.wraps(f)
    def called(x, *params):
        return f(x, *array.array("d", params))

    return called


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def design(t, omega):
    waves = [wave(w * t) for w in omega for wave in (np.sin, np.cos)]
    return np.column_stack([np.ones_like(t), t, *waves])


def textbook(t, y, omega):
    """The SSE, its hand-derived gradient, and the coefficients."""
    X = design(t, omega)
    b = np.linalg.lstsq(X, y)[0]
    r = y - X @ b
    partials = [
        -2 * np.sum(r * t * (C * np.cos(w * t) - D * np.sin(w * t)))
        for w, C, D in zip(omega, b[2::2], b[3::2], strict=True)
    ]
    return r @ r, np.array(partials), b


def differences(function, x, step=1e-6):
    """Central differences, with the variable on the last axis."""
    ways = step * np.eye(len(x))
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in ways], axis=-1)


def least_squares(residuals, start, **options):
    """SciPy's minimum of the unreduced problem, and the covariance as its curve_fit gives it."""
    found = scipy.optimize.least_squares(residuals, start, "3-point", **TIGHT, **options)
    variance = 2 * found.cost / (len(found.fun) - len(start))
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


def assert_covariances_agree(found, expected, tolerance=1e-5):
    """Compare as correlations, since an entry near zero has no relative accuracy."""
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scale, expected / scale, atol=tolerance, rtol=0)


def brute_force_sse(t, y, low, high):
    """The lowest SSE of one sinusoid on a line: a dense grid, then a bounded polish."""
    grid = np.linspace(low, high, 4000)
    best = np.argmin([textbook(t, y, [w])[0] for w in grid])
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return scipy.optimize.minimize_scalar(
        lambda w: textbook(t, y, [w])[0], bounds=around, options={"xatol": 1e-12}
    ).fun


def hubers_covariance(residuals, best, weight, lengths):
    """Follow the manual's formula, for series of these lengths whose residuals lie end to end."""
    left, slopes = residuals(best), differences(residuals, best)
    reach = [
        1.8 * scipy.stats.t.fit(x, fdf=3, floc=0)[2] / len(x) ** 0.25
        for x in np.split(left, np.cumsum(lengths)[:-1])
    ]
    h = np.repeat(reach, lengths)
    slope = np.mean(((left + h) * weight(left + h) - (left - h) * weight(left - h)) / (2 * h))
    pulls = np.sum((left * weight(left)) ** 2) / (len(left) - len(best))
    relative = weight(left) / weight(left).mean()
    return pulls / slope**2 * np.linalg.inv(slopes.T * relative @ slopes)
