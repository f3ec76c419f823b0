"""A real plate of growth curves, as an `ODE` and by a loop of SciPy's `curve_fit` and `odeint`."""

import tempfile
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


def logistic(t, cells, rate, capacity):
    return rate * cells * (1 - cells / capacity)


def misfit(wells=1000, stride=20):
    """Wells that grow in two phases and then decline, which a logistic curve cannot follow."""
    rng, t = np.random.default_rng(0), np.linspace(0, 24, 49)
    first, second, decline = rng.uniform([3, 10, 0.005], [6, 14, 0.03], (wells, 3)).T[..., None]
    clean = 0.5 / (1 + np.exp(1.2 * (first - t))) + 0.3 / (1 + np.exp(0.8 * (second - t)))
    y = rng.normal(0.08 + clean * np.exp(-decline * np.maximum(t - 14, 0)), 0.005)
    model = jaxfit.models.ODE(logistic, ["inoculum"]) + jaxfit.models.Polynomial(0)
    starts, bounds = [0.01, 0.5, 1, 0], ([1e-6, 0, 0.01, -1], [1, 5, 5, 1])

    def by_scipy(t, inoculum, rate, capacity, c0):
        return odeint(logistic, inoculum, t, (rate, capacity), tfirst=True)[:, 0] + c0

    def looped():
        ends = [
            scipy.optimize.curve_fit(by_scipy, t, x, starts, bounds=bounds) for x in y[::stride]
        ]
        return np.sum((np.array([by_scipy(t, *p) for p, _ in ends]) - y[::stride]) ** 2, axis=1)

    ways = [looped, lambda: jaxfit.curve_fit(model, t, y, starts, bounds=bounds, return_fit=True)]
    (theirs, looping), (fit, warm) = race(ways, 3)
    above = np.mean(fit.sse[::stride] > 1.01 * theirs)
    print(
        f"{wells} wells that the model misses: {warm:.2f} s, {stride * looping / warm:.1f} times "
        f"as fast; {above:.1%} above; {fit.evaluations.mean():.0f} evaluations."
    )


def by_diffrax(t, inoculum, rate, capacity):
    import diffrax  # The fresh process below is timed without it.

    term = diffrax.ODETerm(lambda t, cells, _: logistic(t, cells, rate, capacity))
    control, points = diffrax.PIDController(1e-6, 1e-9), diffrax.SaveAt(ts=t)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, t[-1], None, inoculum, saveat=points, stepsize_controller=control
    ).ys


def later_call(t, y):
    ((_, later),) = race([lambda: jaxfit.curve_fit(by_diffrax, t, y[0], [0.01, 0.5, 0.4])], 3)
    print(f"A later call of a function that calls Diffrax: {later:.3f} s.")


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
    misfit()
    later_call(t, y)
    script = "from benchmarks.kinetics import ours, plate; ours(*plate())"
    with tempfile.TemporaryDirectory() as cache:
        first, again = (timed(lambda: process("-c", script, cache=cache))[1] for _ in range(2))
    print(f"One plate's script: {first:.1f} s, and then {again:.1f}; the loop {looped:.1f}.")
