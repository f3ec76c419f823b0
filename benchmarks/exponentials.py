"""10,000 noisy decays through curve_fit, beside a SciPy loop from the same starts."""

import array
import contextlib
import warnings

import numpy as np
import scipy.optimize

import jaxfit
from benchmarks.report import print_machine, print_table, race

SERIES, NOISE = 10_000, 0.02


def double(x, a, fast, b, slow, level):
    return a * np.exp(-fast * x) + b * np.exp(-slow * x) + level


def single(x, a, k, c):
    return a * np.exp(-k * x) + c


def untraceable(x, a, k, c):
    return single(x, *array.array("d", [a, k, c]))


def jacobian(x, a, fast, b, slow, level):
    first, second = np.exp(-fast * x), np.exp(-slow * x)
    return np.array([first, -a * x * first, second, -b * x * second, np.ones_like(x)])


def scipy_loop(f, x, y, start, **options):
    found = np.full((len(y), len(start)), np.nan)
    for i, values in enumerate(y):
        with contextlib.suppress(RuntimeError):
            found[i] = scipy.optimize.curve_fit(f, x, values, start, **options)[0]
    return found


def compare(name, f, points, low, high, start, **options):
    rng, x = np.random.default_rng(0), np.linspace(0, 10, points)
    y = rng.normal([f(x, *p) for p in rng.uniform(low, high, (SERIES, len(start)))], NOISE)
    jaxfit.curve_fit(f, x, y, start)
    results = race(
        [lambda: jaxfit.curve_fit(f, x, y, start)[0], lambda: scipy_loop(f, x, y, start, **options)]
    )
    sse = np.array([np.sum((y - [f(x, *p) for p in popt]) ** 2, axis=1) for popt, _ in results])
    lowest = np.sum(sse <= np.fmin.reduce(sse) * (1 + 1e-6), axis=1)
    ours, theirs = (seconds / SERIES * 1e6 for _, seconds in results)
    return [
        name,
        f"{ours:.1f}",
        f"{theirs:.0f}",
        f"{theirs / ours:.2f}",
        "{:,}, {:,}".format(*lowest),
    ]


def main():
    print_machine()
    warnings.simplefilter("ignore")
    one = 128, [1, 0.3, -1], [3, 2, 1], [1, 1, 0]
    two = 256, [1, 2, 1, 0.2, -1], [3, 5, 3, 0.6, 1], [1, 3, 1, 0.3, 0]
    rows = [
        compare("`a * np.exp(-k * x) + c`, 128 points", single, *one),
        compare("the same on plain numbers, which cannot be traced", untraceable, *one),
        compare(
            "two exponentials, 256 points; SciPy has the Jacobian",
            double,
            *two,
            jac=jacobian,
            col_deriv=True,
        ),
    ]
    print_table(["model", "jaxfit (us)", "SciPy (us)", "times as fast", "at the lowest SSE"], rows)


if __name__ == "__main__":
    main()
