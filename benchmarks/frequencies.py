"""Many frequencies of a Kepler star, beside a NumPy loop around nifty-ls."""

import resource
import sys
import warnings

import numpy as np

from benchmarks.datasets import DATA, kepler_star
from benchmarks.report import print_machine, print_table, process, race, timed

LOW, HIGH = 5, 24  # Cycles a day.


def by_loop(t, y, n):
    """Take the highest peak of the residuals, then make three joint Gauss-Newton steps."""
    import nifty_ls

    t, omega, left = t - t.mean(), np.zeros(0), y - y.mean()
    size = int(5 * np.ptp(t) * (HIGH - LOW))

    def linear(omega):
        angle = omega[:, None] * t
        X = np.vstack([np.sin(angle), np.cos(angle), np.ones_like(t)])
        b = np.linalg.solve(X @ X.T, X @ y)
        return X, b, y - b @ X

    for p in range(1, n + 1):
        power = nifty_ls.lombscargle(t, left, fmin=LOW, fmax=HIGH, Nf=size).power
        omega = np.append(omega, 2 * np.pi * np.linspace(LOW, HIGH, size)[np.nanargmax(power)])
        for _ in range(3):
            X, b, left = linear(omega)
            J = np.vstack([t * (b[:p, None] * X[p:-1] - b[p:-1, None] * X[:p]), X])
            omega = omega + np.linalg.solve(J @ J.T, J @ left)[:p]
        left = linear(omega)[2]
    return omega / (2 * np.pi), left @ left


def by_jaxfit(t, y, n):
    import jaxfit

    fit = jaxfit.fit_sinusoids(t, y, n=n, trend=0, period_range=(1 / HIGH, 1 / LOW))
    return fit.frequency, fit.sse


def fresh(way, n):
    """Return the seconds and peak gigabytes of a whole process with no cache."""
    peak, seconds = timed(lambda: process("-m", "benchmarks.frequencies", way, str(n), cache="off"))
    return seconds, float(peak)


def main():
    print_machine()
    (t, y, modes), rows = kepler_star(), []
    for n in (30, 100):
        by_jaxfit(t, y, n)
        warm = race(
            [lambda n=n, way=way: way(t, y, n) for way in (by_jaxfit, by_loop)], 1 + (n < 50)
        )
        for way, ((found, sse), seconds) in zip(("jaxfit", "loop"), warm, strict=True):
            held = np.sum(np.abs(found[:, None] - modes.to_numpy()).min(axis=0) < 0.1 / np.ptp(t))
            cold = f"{fresh(way, n)[0]:.1f}" if n < 50 or way == "jaxfit" else ""
            rows.append([n, way, f"{sse:.2f}", f"{held} of {len(modes)}", f"{seconds:.1f}", cold])
    print_table(["n", "way", "SSE", "published modes", "warm (s)", "fresh, no cache (s)"], rows)
    print(
        "n=200 takes jaxfit {:.0f} s from a fresh process, in {:.2f} GB.".format(
            *fresh("jaxfit", 200)
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not DATA.is_dir():
        print(f"Skipped: {DATA} is absent.")
    elif sys.argv[1:]:
        {"jaxfit": by_jaxfit, "loop": by_loop}[sys.argv[1]](*kepler_star()[:2], int(sys.argv[2]))
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    else:
        main()
