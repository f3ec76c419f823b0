"""Ready-made models give the same curve wherever x begins, and whatever its unit."""

import functools
import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfit
from jaxfit.models import (
    Custom,
    DampedSinusoid,
    Exponential,
    Gaussian,
    Peaks,
    Polynomial,
    Sinusoid,
)

U = np.arange(128) / 16
JULIAN = 2460000.0
fit = functools.partial(jaxfit.curve_fit, return_fit=True)
rng = np.random.default_rng


def edge(x, step, place):
    return step * np.tanh(x - place)


MODELS = {
    "decay": (Exponential() + Polynomial(0), [3, 2, 1]),
    "two decays": (Exponential("a_") + Exponential("b_"), [3, 0.4, 2, 3]),
    "ringing": (DampedSinusoid() + Polynomial(1), [1.3, 2, -1, 4, 1, 0.2]),
    "cubic": (Polynomial(3), [1, -2, 0.5, -0.03]),
    "peak": (Gaussian() + Polynomial(2), [3, 4, 1, 1, 0.1, -0.02]),
    "own shape": (Custom(edge) + Polynomial(2), [2, 3, 1, 0.1, -0.02]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_distant_origin_changes_no_curve_or_band(name, tmp_path):
    model, truth = MODELS[name]
    y = rng(0).normal(model(U, *truth), 0.02, (2, 128))
    popt, pcov = scipy.optimize.curve_fit(model, U, y[1], truth, xtol=1e-13, ftol=1e-13)
    x = [JULIAN - 5000 + U, JULIAN + U]
    p0 = {"place": [x[0][50], x[1][50]]} if name == "own shape" else None
    far = fit(model, x, list(y), p0)
    assert far.converged.all()
    for j, one in enumerate(model.names):
        if one.endswith(("lifetime", "period", "fwhm", "height", "c2" * (name != "cubic") or "c3")):
            assert_allclose(far.values[one][1], popt[j], 1e-4)
            assert_allclose(far.errors[one][1], pcov[j, j] ** 0.5, 1e-3)
    steps = 1e-6 * np.eye(len(popt))
    slopes = np.array([model(U, *popt + h) - model(U, *popt - h) for h in steps]).T / 2e-6
    half = scipy.stats.t.ppf(0.975, far.dof[1]) * np.sqrt(np.vecdot(slopes @ pcov, slopes))
    assert_allclose(far.residuals[1], y[1] - model(U, *popt), atol=1e-6)
    far.save(tmp_path / "fit.npz")
    for each in (far, jaxfit.load(tmp_path / "fit.npz", f=model), pickle.loads(pickle.dumps(far))):
        assert_allclose(each[1].predict(x[1]), model(U, *popt), atol=1e-6)
        assert_allclose(np.ptp(each[1].band(x[1]), axis=0) / 2, half, 0.02)


@pytest.mark.parametrize("name", ["decay", "ringing", "peak"])
def test_estimates_are_still_stated_at_zero(name):
    model, truth = MODELS[name]
    y = rng(1).normal(model(U, *truth), 0.002)
    found = fit(model, 90 * (name == "peak") + 12 + U, y)
    x = found._source.batch.t.values
    popt, pcov = scipy.optimize.curve_fit(model, x, y, found.popt)
    assert "x_origin" in found._table
    assert_allclose(found.popt, popt, 1e-5)
    assert_allclose(found.pcov, pcov, 0.01)
    first = model.names[name == "ringing"]
    value, error = found.derive(eval(f"lambda {first}: 2 * {first}"))
    assert_allclose([value, error], [2 * found.values[first], 2 * found.errors[first]], 1e-3)
    for one in (first, model.names[-1]):
        assert_allclose(found.interval(one, method="profile"), found.interval(one), 0.01)


def test_the_tuple_says_that_an_amplitude_has_overflowed():
    y = rng(2).normal(3 * np.exp(-U / 2), 0.02)
    with pytest.warns(jaxfit.FitWarning, match="too small to state at x = 0"):
        popt, _, info, *_ = jaxfit.curve_fit(Exponential(), JULIAN + U, y, full_output=True)
    near = scipy.optimize.curve_fit(Exponential(), U, y, [3, 2], full_output=True)
    assert_allclose(popt, [np.inf, near[0][1]], 1e-5)
    assert_allclose(info["fvec"], near[2]["fvec"], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"shared": ["lifetime"]},
        {"shared": ["amplitude", "lifetime"]},
        {"bounds": {"amplitude": (0, np.inf)}, "trace": True},
        {"fixed": {"c0": 1}, "loss": "soft_l1"},
        {"p0": [3, 1, 0]},
        {"dtype": "float32"},
    ],
    ids=str,
)
def test_options_mean_the_same_at_any_origin(options):
    model, truth = MODELS["decay"]
    y = rng(3).normal(model(U, *truth), 0.02, (3, 128))
    near = fit(model, U, y, **options | {"dtype": "float64"})
    far = fit(model, JULIAN + U, y, **options)
    assert_allclose(far.sse, near.sse, 1e-7)
    assert_allclose(far.errors["lifetime"], near.errors["lifetime"], 1e-4)


def test_a_bound_or_a_fixed_value_at_zero_keeps_its_meaning():
    y = rng(4).normal(1 + U, 0.1)
    found = fit(Polynomial(1), 2000 + U, y, fixed={"c0": -2500.0})
    assert_allclose(found.values["c1"], np.linalg.lstsq(2000 + U[:, None], y + 2500)[0][0])


def test_peaks_are_counted_on_a_distant_baseline():
    clean = np.array([Gaussian()(U, 3, 2, 0.5) + k * Gaussian()(U, 2, 6, 0.5) for k in (0, 1)])
    y = rng(5).normal(clean + 1 + 0.02 * U**2, 0.02)
    found = fit(Peaks(Gaussian) + Polynomial(2), 1e6 + U, y)
    assert_allclose(found.peaks().center - 1e6, [2, 2, 6], atol=0.01)
    assert_allclose(found.predict(1e6 + U), clean + 1 + 0.02 * U**2, atol=0.03)


@pytest.mark.parametrize("step", [1e-6, 0.3, 40.0])
def test_a_period_is_above_nyquists_in_any_unit(step):
    x = step * np.arange(1, 33)
    y = rng(6).normal(2 + np.cos(2 * np.pi * x / (3.3 * step)), 0.05, (16, 32))
    found = fit(Sinusoid() + Polynomial(0), x, y)
    assert_allclose(found.values["period"], 3.3 * step, 0.01)


def test_bounds_or_a_start_can_ask_for_an_alias():
    x = np.arange(32.0)
    y = rng(7).normal(np.cos(2 * np.pi * x / 0.8), 0.05)
    for options in ({"bounds": {"period": (0.7, 0.9)}}, {"p0": {"period": 0.801}}):
        assert_allclose(fit(Sinusoid(), x, y, **options).values["period"], 0.8, 0.002)
