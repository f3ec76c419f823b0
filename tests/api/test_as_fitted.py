"""A fit follows the model as it is at the call, and its result keeps the model as it was then."""
# ruff: noqa: B023

import functools

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import Status
from jaxfit.models import ODE, Custom, Gaussian, Peaks, Polynomial

X = np.linspace(0, 8, 128)
fit = functools.partial(jaxfit.curve_fit, return_fit=True)
rng = np.random.default_rng


def decay(x, size, rate, base):
    return size * np.exp(-rate * x) + base


def cusp(x, height, center, w):
    return height / np.cosh((x - center) / w)


@pytest.mark.parametrize("kind", ["if", "penalty", "where"])
@pytest.mark.parametrize("shared", [None, ["rate"]])
@pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
def test_a_threshold_that_has_moved_is_followed(kind, shared):
    limit = {"rate": 0.4}

    def f(x, size, rate):
        curve = decay(x, size, rate, 0)
        if kind == "if":
            return curve if rate < limit["rate"] else 0 * x - 1e6
        if kind == "where":
            return np.where(rate < limit["rate"], curve, np.nan)
        return curve + 1e3 * np.maximum(rate - limit["rate"], 0)

    y = decay(X, np.full((2, 1), 2), 0.8, 0)
    assert np.all(fit(f, X, y, [1, 0.1], shared=shared).values["rate"] < 0.41)
    limit["rate"] = 5
    assert_allclose(fit(f, X, y, [1, 0.1], shared=shared).popt, [[2, 0.8]] * 2)


@pytest.mark.parametrize("kind", ["sum", "product", "peaks", "ode", "tie"])
def test_a_result_outlives_the_variables_of_its_loop(kind):
    y = rng(0).normal(cusp(X, 3, 4, 0.5) if kind == "peaks" else decay(X, 3, 0.7, 1), 0.01)
    fits, curves = [], []
    for scale in (1.0, 3.0):
        own = Custom(lambda x, size, rate: decay(x, size, rate * scale, 0))
        model, options = {
            "sum": (own + Polynomial(0), {}),
            "product": (own * Polynomial(0, "by_") + Polynomial(0), {"fixed": {"by_c0": 1}}),
            "peaks": (
                Peaks(lambda x, height, center, w: cusp(x, height, center, w * scale), 1),
                {},
            ),
            "ode": (ODE(lambda t, y, k: -k * scale * (y - 1), [4.0]), {"p0": [0.5]}),
            "tie": (decay, {"tied": {"base": lambda size: size * scale / 3}}),
        }[kind]
        fits.append(fit(model, X, y, **options))
        curves.append(model(X, *fits[-1].popt))
    assert_allclose(fits[0].predict(X), curves[0], atol=1e-6)
    assert_allclose(fits[0].residuals, y - curves[0], atol=1e-6)


def test_a_saved_count_of_the_users_own_peaks_opens_whole(tmp_path):
    y = rng(1).normal([cusp(X, 2, 2, 0.2), cusp(X, 2, 2, 0.2) + cusp(X, 1, 6, 0.3)], 0.02)
    model = Polynomial(0) + Peaks(cusp, max_peaks=9)
    found = fit(model, X, y)
    found.save(path := tmp_path / "fit.npz")
    for stored in (jaxfit.load(path), jaxfit.load(path, f=model)):
        assert_allclose(stored.peaks().center, [2, 2, 6], atol=0.02)
        assert stored.to_frame().equals(found.to_frame())
    assert_array_equal(stored.predict(X), found.predict(X))
    with pytest.raises(ValueError, match="expected those of the fit"):
        jaxfit.load(path, f=Gaussian())


@pytest.mark.parametrize("shared", ["rate", "base"])
@pytest.mark.parametrize("fault", ["cell", "float32's largest", "whole", "sigma", "x"])
def test_a_member_that_overflows_fails_alone(shared, fault):
    y = rng(2).normal(decay(X, 3, 0.7, 1), 0.02, (4, 128))
    expected = fit(decay, X, y[1:], [1, 1, 0], shared=[shared])
    x, sigma = np.tile(X, (4, 1)), np.ones((4, 128))
    spoilt, at, value = {
        "cell": (y, (0, 9), -1e300),
        "float32's largest": (y, (0, 9), 3.4e38),
        "whole": (y, 0, 1e30),
        "sigma": (sigma, (0, 9), 1e-200),
        "x": (x, (0, 9), -1e6),
    }[fault]
    spoilt[at] = value
    with pytest.warns(jaxfit.FitWarning, match="1 of 4"):
        found = fit(decay, x, y, [1, 1, 0], sigma, shared=[shared])
    assert found.status[0] == (Status.BAD_START if fault == "x" else Status.INFINITE)
    assert_allclose(found.popt[1:], expected.popt, 1e-6)
    assert_allclose(found.pcov[1:], expected.pcov, 1e-5)


def test_a_peak_does_not_widen_into_the_baseline_that_its_model_lacks():
    def peak(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    x = np.linspace(-20, 20, 512)
    y = peak(x, 8, 2, 0.8) + rng(3).uniform(-1, 1, (12, 512))
    sigma, p0 = np.sqrt(y + 1), [2, 1.8, 3]
    found = fit(peak, x, y, p0, sigma)
    for ours, *data in zip(found.popt, y, sigma, strict=True):
        theirs = scipy.optimize.curve_fit(peak, x, data[0], p0, data[1], maxfev=9999)[0]
        assert_allclose(np.abs(ours), np.abs(theirs), 0.01)


@pytest.mark.parametrize("form", ["dict", "tuple"])
def test_a_fit_is_drawn_along_its_one_predictor_that_varies(form):
    plt = pytest.importorskip("matplotlib.pyplot")
    dose, time = ("dose", "time") if form == "dict" else (0, 1)
    x = {dose: np.full(128, 3.0), time: X}
    x = x if form == "dict" else tuple(x.values())
    found = fit(lambda x, rate: decay(x[time], x[dose], rate, 0), x, decay(X, 3, 0.7, 0))
    t, curve = next(x for x in found.plot().lines if x.get_label() == "fit").get_data()
    plt.close("all")
    assert_allclose(curve, decay(t, 3, 0.7, 0))
