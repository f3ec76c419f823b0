"""The ratio to the SciPy loop across lengths, numbers of sinusoids and kinds of sampling."""

import itertools
import warnings

import numpy as np

import jaxfit
from benchmarks.peers import agreement, full_starts, scipy_loop
from benchmarks.report import print_machine, print_table, race
from benchmarks.workloads import SPAN, w1

SERIES = {32: 20_000, 256: 10_000, 4096: 1000}
SCIPY_SHARE = 10


def cell(points, sinusoids, even):
    top = min(2.2, 0.9 * np.pi * points / SPAN)  # Below Nyquist, even with 32 points.
    edges = np.linspace(0.1 * top, top, sinusoids + 1)
    bands = np.column_stack([edges[:-1], edges[:-1] + 0.5 * np.diff(edges)])
    work = w1(SERIES[points], points, bands=bands, even=even)
    some = slice(len(work.y) // SCIPY_SHARE)
    part = work._replace(t=work.t if even else work.t[some], y=work.y[some], start=work.start[some])
    starts = full_starts(part)
    (fit, ours), (omega, theirs) = race(
        [
            lambda: jaxfit.fit_sinusoids(work.t, work.y, omega=work.start),
            lambda: scipy_loop(part.t, part.y, starts),
        ],
        rounds=4,
    )
    return f"{theirs * SCIPY_SHARE / ours:.0f} ({agreement(omega, fit.omega[some]):.0%})"


def main():
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    counts = (1, 2, 5)
    rows = [
        [
            points,
            "shared, even" if even else "own, uneven",
            *(cell(points, k, even) for k in counts),
        ]
        for points, even in itertools.product(SERIES, (True, False))
    ]
    print("SciPy's time over jaxfit's (and the share with omega within 1e-6 of SciPy's):\n")
    print_table(["points", "times", "1 sinusoid", "2 sinusoids", "5 sinusoids"], rows)


if __name__ == "__main__":
    main()
