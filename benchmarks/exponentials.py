"""10,000 noisy double exponentials through curve_fit, beside a SciPy loop from the same starts."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfit
from benchmarks.report import print_machine, print_table, race

SERIES, NOISE = 10_000, 0.02


def model(xp, x, a, fast, b, slow, level):
    return a * xp.exp(-fast * x) + b * xp.exp(-slow * x) + level


def jacobian(x, a, fast, b, slow, level):
    first, second = np.exp(-fast * x), np.exp(-slow * x)
    return np.array([first, -a * x * first, second, -b * x * second, np.ones_like(x)])


def scipy_loop(x, y, start, **options):
    found = np.full((len(y), len(start)), np.nan)
    for i, values in enumerate(y):
        try:
            found[i] = scipy.optimize.curve_fit(
                functools.partial(model, np), x, values, start, **options
            )[0]
        except RuntimeError:
            continue
    return found


def main():
    print_machine()
    warnings.simplefilter("ignore")
    rng, x, start = np.random.default_rng(0), np.linspace(0, 10, 256), [1, 3, 1, 0.3, 0]
    truth = rng.uniform([1, 2, 1, 0.2, -1], [3, 5, 3, 0.6, 1], (SERIES, 5))
    y = rng.normal(model(np, x, *truth.T[:, :, None]), NOISE)
    ways = {
        "jaxfit.curve_fit": lambda: jaxfit.curve_fit(functools.partial(model, jnp), x, y, start)[0],
        "SciPy loop": lambda: scipy_loop(x, y, start),
        "SciPy loop, analytic Jacobian": lambda: scipy_loop(
            x, y, start, jac=jacobian, col_deriv=True
        ),
    }
    results = race(ways.values())
    sse = np.array([np.sum((y - model(np, x, *p.T[:, :, None])) ** 2, axis=1) for p, _ in results])
    successes = np.sum(sse <= np.fmin.reduce(sse) * (1 + 1e-6), axis=1)
    rows = [
        [name, f"{seconds / SERIES * 1e6:.0f}", f"{seconds / results[0][1]:.1f}", f"{count:,}"]
        for name, (_, seconds), count in zip(ways, results, successes, strict=True)
    ]
    print_table(["way", "us a series", "time / jaxfit's", "at the lowest SSE"], rows)


if __name__ == "__main__":
    main()
