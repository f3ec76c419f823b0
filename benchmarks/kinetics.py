"""A real plate of growth curves, as an `ODE` and by a loop of SciPy's `curve_fit` and `odeint`."""

import warnings

import numpy as np
import pandas as pd
import scipy.optimize
from scipy.integrate import odeint

import jaxfit
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, process, race, timed

STARTS = [0.01, 0.1, 0.5, 0.4]
BOUNDS = [1e-5, 1e-4, 1e-3, 1e-3], [0.1, 10, 5, 2]
PLATES = 14


def lag_and_growth(t, cells, waking, rate, capacity):
    """Dormant cells wake, and the active ones grow logistically."""
    dormant, active = cells
    woken = waking * dormant
    return [-woken, woken + rate * active * (1 - (dormant + active) / capacity)]


def by_odeint(t, inoculum, *rates):
    return odeint(lag_and_growth, [inoculum, 0], t, rates, tfirst=True).sum(axis=1)


def plate():
    frame = pd.read_csv(DATA / "plates/growth.csv", index_col=0)
    return frame.columns.to_numpy(float), frame.to_numpy()


def ours(t, y, f=None):
    f = f or jaxfit.models.ODE(lag_and_growth, ["inoculum", 0], lambda cells: cells.sum())
    return jaxfit.curve_fit(f, t, y, STARTS, bounds=BOUNDS, return_fit=True).sse


def loop(t, y):
    ends = [scipy.optimize.curve_fit(by_odeint, t, one, STARTS, bounds=BOUNDS)[0] for one in y]
    return np.sum((np.array([by_odeint(t, *p) for p in ends]) - y) ** 2, axis=1)


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    t, y = plate()
    ways = [
        lambda: loop(t, y),
        lambda: ours(t, np.tile(y, (PLATES, 1))),
        lambda: ours(t, y, by_odeint),
    ]
    (theirs, looped), (sse, warm), (untraced, called) = race(ways, 2)
    above = np.mean(sse[: len(y)] > 1.01 * theirs)
    gain = PLATES * looped / warm
    print(f"{len(sse)} wells: {warm:.1f} s, {gain:.1f} times as fast; {above:.1%} above.")
    above = np.mean(untraced > 1.01 * theirs)
    print(f"Untraced: {called / looped:.2f} times the loop's time; {above:.1%} above.")
    script = "from benchmarks.kinetics import ours, plate; ours(*plate())"
    base, fresh = (
        timed(lambda x=x: process("-c", x, cache="off"))[1] for x in ("import jax", script)
    )
    print(f"One plate from a fresh process: {fresh:.1f} s, {fresh / base:.1f} times import jax.")
