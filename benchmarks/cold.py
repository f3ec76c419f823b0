"""W1 as a whole process with no compile cache, the break-even size, and one small fit."""

import os
import subprocess
import sys

import jaxfit
from benchmarks.peers import full_starts, scipy_loop
from benchmarks.report import print_machine, print_table, race
from benchmarks.workloads import w1

SCRIPTS = {
    "jaxfit": "import jaxfit; found = jaxfit.fit_sinusoids(w.t, w.y, omega=w.start).omega",
    "SciPy": "from benchmarks.peers import *; found = scipy_loop(w.t, w.y, full_starts(w))",
}
SIZES = (100, 10_000)


def process(script, series):
    setup = f"from benchmarks.workloads import w1; w = w1({series})"
    score = "print((abs(found - w.omega).max(axis=1) < 0.01).mean())"
    command = [sys.executable, "-c", f"{setup}; {script}; {score}"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return lambda: float(subprocess.check_output(command, env=environment))


def main():
    print_machine()
    rows, leads = [], []
    for series in SIZES:
        (ours, a), (theirs, b) = race([process(script, series) for script in SCRIPTS.values()])
        rows.append(
            [f"{series:,}", f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}", f"{ours:.1%}, {theirs:.1%}"]
        )
        leads.append(b - a)
    print_table(["series", "jaxfit (s)", "SciPy (s)", "ratio", "recovered"], rows)
    even = SIZES[0] - leads[0] * (SIZES[1] - SIZES[0]) / (leads[1] - leads[0])
    print(f"On a straight line through these, jaxfit breaks even at {round(even, -2):,.0f} series.")

    work = w1(1)
    starts = full_starts(work)
    (_, ours), (_, theirs) = race(
        [
            lambda: jaxfit.fit_sinusoids(work.t[0], work.y[0], omega=work.start[0]),
            lambda: scipy_loop(work.t, work.y, starts),
        ],
        rounds=100,
    )
    print(f"One series, warm: jaxfit {ours * 1e3:.2f} ms, SciPy {theirs * 1e3:.2f} ms.")


if __name__ == "__main__":
    main()
