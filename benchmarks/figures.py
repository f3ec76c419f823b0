"""Draw the manual's pictures."""

import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd

import jaxfit
from benchmarks.datasets import DATA, one_band_a_night, rr_lyrae
from jaxfit import plot, steps
from jaxfit.models import ODE, Dose, Gaussian, Peaks, Polynomial, Shirley, Voigt

FIGURES = Path(__file__).resolve().parents[1] / "docs/figures"


def save(name, ax):
    ax.figure.savefig(FIGURES / f"{name}.png", dpi=90)
    plt.close(ax.figure)


def fixed_step_figures():
    t = np.linspace(0, 100, 256)
    y = np.sin(t) + 0.5 * np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.3, (200, len(t)))
    fit = functools.partial(jaxfit.fit_sinusoids, t, omega=[1.035, 2.04], max_steps=300)
    limit = fit(y[:2]).stable_epsilon()[0]
    paths = {"Levenberg-Marquardt": None, "Adam(0.05)": optax.adam(0.05)}
    paths |= {f"fixed, {share} of stable": steps.FixedStep(share * limit) for share in (0.2, 1.1)}
    save("landscape", plot.landscape(jaxfit.compare(functools.partial(fit, y[:2]), paths)))
    save("convergence", plot.convergence(jaxfit.compare(functools.partial(fit, y), paths)))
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


def model_figures():
    model = Gaussian("a_") + Gaussian("b_") + Polynomial(0)
    x = np.linspace(0, 10, 128)
    drift = np.linspace(-1, 1, 200)[:, None]
    y = np.random.default_rng(0).normal(model(x, 3, 4 + drift, 1.5, 2, 6.5, 2, 1), 0.1)
    fit = jaxfit.curve_fit(model, x, y, return_fit=True)
    _, (left, right) = plt.subplots(
        1, 2, figsize=(11, 3.4), width_ratios=[5, 3], layout="constrained"
    )
    plot.fit(fit[100], ax=left)
    save("peaks", *plot.maps(fit, ["a_center"], ax=[right]))

    x = np.linspace(500, 540, 128)
    down, across = np.mgrid[0:1:8j, 0:1:8j][..., None]
    clean = model(x, 3 + down, 515 + 3 * across, 4, 2, 524, 5 + 2 * down, 1)
    fit = jaxfit.curve_fit(model, x, np.random.default_rng(0).normal(clean, 0.05), return_fit=True)
    save("maps", plot.maps(fit, ["a_center", "a_area", "b_fwhm"])[0])


def job_figures():
    x = np.arange(256.0)
    lines = [Gaussian()(x, *one) for one in [(2, 40, 6), (0.5, 70, 9), (1, 130, 12), (1.5, 142, 8)]]
    y = np.random.default_rng(0).normal(0.3 + 0.001 * x + sum(lines), 0.02)
    model = Peaks(Gaussian) + Polynomial(1)
    save("spectrum", jaxfit.curve_fit(model, x, y, return_fit=True).plot())

    energy, background = np.linspace(80, 94, 281), Shirley() + Polynomial(0)
    lines = 4000, 84, 0.9, 0.4, 3000, 87.67, 0.9, 0.4
    y = np.random.default_rng(0).poisson((Peaks(Voigt, 2) + background)(energy, *lines, 0.06, 500))
    save("doublet", jaxfit.curve_fit(Peaks(Voigt) + background, energy, y, return_fit=True).plot())

    hours = np.linspace(0, 24, 32)
    y = np.random.default_rng(0).normal(0.1 + 1 / (1 + 49 * np.exp(-0.45 * hours)), 0.01)
    growth = ODE(lambda t, n, rate, top: rate * n * (1 - n / top), ["inoculum"])
    fit = jaxfit.curve_fit(growth + Polynomial(0), hours, y, [0.01, 0.5, 1, 0], return_fit=True)
    save("kinetics", fit.plot())

    def absorption(t, amounts, ka, ke):
        return [-ka * amounts[0], ka * amounts[0] - ke * amounts[1]]

    oral = ODE(absorption, [0, 0], lambda x, volume: x[1] / volume, doses=[Dose("lag", 320)])
    hours = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 7, 9, 12, 24])
    y = np.random.default_rng(0).normal(oral(hours, 1.4, 0.09, 32, 0.35), 0.15)
    save("doses", jaxfit.curve_fit(oral, hours, y, bounds=(0, np.inf), return_fit=True).plot())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    fixed_step_figures()
    series_figures()
    model_figures()
    job_figures()
