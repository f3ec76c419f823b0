"""Compare step rules on five kinds of problem, and draw the manual's figures."""

import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd

import jaxfit
from benchmarks import nist
from benchmarks.datasets import DATA, one_band_a_night, rr_lyrae
from benchmarks.report import print_machine, print_table
from benchmarks.workloads import RESOLUTION, w1
from jaxfit import plot, steps

FIGURES = Path(__file__).resolve().parents[1] / "docs/figures"
SERIES, MAX_STEPS = 1000, 2000


def fitter(work, **options):
    return functools.partial(
        jaxfit.fit_sinusoids, work.t, work.y, omega=work.start, max_steps=MAX_STEPS, **options
    )


def problems():
    close = [(1, 1), (1 + 0.6 * RESOLUTION,) * 2]
    yield "easy (W1)", fitter(w1(SERIES))
    yield "noisy", fitter(w1(SERIES, noise=5))
    yield "closely spaced", fitter(w1(SERIES, bands=close))
    yield "far start", fitter(w1(SERIES, start_error=1))
    if DATA.is_dir():
        enso = nist.read("ENSO")
        model = {"periods": enso.starts[:, [3, 6]], "fixed_periods": [12], "trend": 0}
        yield (
            "ENSO",
            functools.partial(
                jaxfit.fit_sinusoids, enso.x, [enso.y] * 2, **model, max_steps=MAX_STEPS
            ),
        )


def rules(fit):
    """The fixed step gets half of the typical series' stable epsilon."""
    return {
        "Levenberg-Marquardt": steps.LevenbergMarquardt(),
        "Gauss-Newton": steps.GaussNewton(),
        "Newton": steps.Newton(),
        "backtracking": steps.Backtracking(),
        "Barzilai-Borwein": steps.BarzilaiBorwein(),
        "L-BFGS": optax.lbfgs(),
        "Adam(0.05)": optax.adam(0.05),
        "fixed step": steps.FixedStep(np.nanmedian(fit().stable_epsilon()) / 2),
    }


def save(name, ax):
    ax.figure.savefig(FIGURES / f"{name}.png", dpi=90)
    plt.close(ax.figure)


def study():
    results = {name: jaxfit.compare(fit, rules(fit)) for name, fit in problems()}
    frames = [comparison.to_frame().set_index("rule") for comparison in results.values()]
    rows = [
        [
            rule,
            *(f"{f.best[rule]:.1%} ({f.evaluations[rule]:.0f})" for f in frames),
            f"{frames[0].run_seconds[rule]:.2f}",
        ]
        for rule in frames[0].index
    ]
    print("The share at the best minimum (and the median evaluations):\n")
    print_table(["rule", *results, "W1 seconds"], rows)
    save("convergence", plot.convergence(results["easy (W1)"]))
    save("profiles", plot.profiles(results["far start"]))


def fixed_step_figures():
    t = np.linspace(0, 100, 256)
    y = np.sin(t) + 0.5 * np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.3, (200, len(t)))
    fit = functools.partial(jaxfit.fit_sinusoids, t, omega=[1.035, 2.04], max_steps=300)
    limit = fit(y[:2]).stable_epsilon()[0]
    paths = {"Levenberg-Marquardt": None, "Adam(0.05)": optax.adam(0.05)}
    paths |= {f"fixed, {share} of stable": steps.FixedStep(share * limit) for share in (0.2, 1.1)}
    save("landscape", plot.landscape(jaxfit.compare(functools.partial(fit, y[:2]), paths)))
    sizes = {size: steps.FixedStep(size) for size in np.geomspace(limit / 30, limit * 3, 19)}
    runs = {
        error: jaxfit.compare(
            functools.partial(fit, y, omega=np.array([1, 2]) + error), sizes, trace=False
        )
        for error in np.linspace(0.01, 0.1, 10)
    }
    save("success", plot.success(runs))


def series_figures():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 60, 200))
    y = (
        0.05 * t
        + 2 * np.sin(2 * np.pi * t / 7.3)
        + 0.8 * np.sin(4 * np.pi * t / 7.3)
        + rng.normal(0, 0.4, 200)
    )
    fit = jaxfit.fit_sinusoids(t, y, harmonics=2)
    save("fit", fit.plot())
    save("folded", plot.folded(fit))
    save("periodogram", jaxfit.periodogram(t, y, period_range=(1, 60)).plot())
    if DATA.is_dir():
        stars = one_band_a_night(rr_lyrae())
        star = {"band": stars.band[5:10], "t": stars.t[5:10], "mag": stars.mag[5:10], "id": 0}
        model = functools.partial(
            jaxfit.fit_sinusoids, harmonics=3, trend=0, period_range=(0.2, 1.2)
        )
        frame = pd.DataFrame(star).explode(["t", "mag"]).astype({"t": float, "mag": float})
        bands = jaxfit.fit_frame(
            frame, model, time="t", id=["id", "band"], group="id", share_shape=True
        )
        save("bands", plot.folded(bands))


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    study()
    fixed_step_figures()
    series_figures()
