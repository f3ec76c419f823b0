"""Splines, Shirley's background, asymmetric peaks and ties of areas, against SciPy."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, stats

import jaxfit
from jaxfit import curve_fit
from jaxfit.cli.models import read_model
from jaxfit.models import (
    Exponential,
    Gaussian,
    Lorentzian,
    Peaks,
    Polynomial,
    PseudoVoigt,
    Shirley,
    Spline,
    SplitVoigt,
    TailedGaussian,
    Voigt,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
X = np.linspace(0, 20, 256)
NOISE = np.random.default_rng(4).normal(0, 0.01, (3, 256))
PEAKS = [
    (Gaussian(), [2, 9, 1.5]),
    (Lorentzian(), [2, 9, 1.5]),
    (PseudoVoigt(), [2, 9, 1.5, 0.3]),
    (Voigt(), [2, 9, 1.5, 0.6]),
    (SplitVoigt(), [2, 9, 1, 2.5, 0.3]),
    (TailedGaussian(), [2, 9, 1.5, 1.2]),
    (TailedGaussian(), [2, 9, 1.5, -0.4]),
]


def derived(shape, params):
    return dict(zip(shape._derivation.names, shape._derivation.at(list(params)), strict=True))


def assert_as_scipy(fit, model, y, start):
    popt, pcov = scipy.optimize.curve_fit(model, X, y, start, xtol=1e-13, ftol=1e-13)
    assert fit.converged
    assert_allclose(fit.popt, popt, rtol=1e-5, atol=1e-7)
    assert_allclose(fit.stderr.popt, np.sqrt(pcov.diagonal()), rtol=1e-3)


@pytest.mark.parametrize("skewness", [-1.99, -0.5, 1e-3, 0.05, 1, 1.9])
def test_a_tailed_gaussian_is_scipys_with_its_apex_and_width_as_stated(skewness):
    found = derived(TailedGaussian(), [3.0, 9.0, 2.0, skewness])
    sigma = found["gaussian_fwhm"] / np.sqrt(8 * np.log(2))
    law = stats.exponnorm(abs(found["tail"]) / sigma, scale=sigma)
    apex = scipy.optimize.brentq(lambda x: law.pdf(x) - stats.norm.pdf(x, 0, sigma), 0, 3 * sigma)
    curve = TailedGaussian()(X, 3, 9, 2, skewness)
    assert_allclose(curve, found["area"] * law.pdf(apex + np.sign(skewness) * (X - 9)), atol=1e-7)
    assert law.stats("s") == pytest.approx(abs(skewness))
    assert found["area"] * law.pdf(apex) == pytest.approx(3)
    halves = [
        scipy.optimize.brentq(lambda x: TailedGaussian()(x, 3, 9, 2, skewness) - 1.5, 9, end)
        for end in (0, 20)
    ]
    assert halves[1] - halves[0] == pytest.approx(2)


def test_a_line_without_a_tail_is_no_trouble_for_a_tailed_gaussian():
    assert_allclose(TailedGaussian()(X, 2, 9, 1.5, 0), Gaussian()(X, 2, 9, 1.5))
    fit = curve_fit(TailedGaussian(), X, Gaussian()(X, 2, 9, 1.5) + NOISE, return_fit=True)
    assert fit.converged.all()
    assert np.all(np.abs(fit.values["skewness"]) < 3 * fit.errors["skewness"])
    assert np.all(fit.errors["skewness"] < 0.02)


@pytest.mark.parametrize(("peak", "params"), PEAKS, ids=repr)
def test_shirleys_background_is_the_running_area_on_either_side(peak, params):
    x = np.array([2.0, 8.3, 9, 10.4, 17])

    def area(*ends):
        return integrate.quad(peak, *ends, args=tuple(params), epsabs=1e-11)[0]

    below = np.array([area(-np.inf, 9) + area(9, end) for end in x])
    whole = area(-np.inf, 9) + area(9, np.inf)
    assert derived(peak, params)["area"] == pytest.approx(whole)
    for coefficient, expected in ((0.1, below), (-0.1, whole - below)):
        background = (peak + Shirley())(x, *params, coefficient) - peak(x, *params)
        assert_allclose(background, 0.1 * expected, atol=1e-8)


@pytest.mark.parametrize(("peak", "params"), PEAKS[3:6], ids=repr)
@pytest.mark.slow
def test_a_peak_on_shirleys_background_needs_no_starts(peak, params):
    model, truth = peak + Shirley() + Polynomial(0), [*params, -0.05, 1]
    y = model(X, *truth) + NOISE[0]
    assert_as_scipy(curve_fit(model, X, y, return_fit=True), model, y, truth)


@pytest.mark.parametrize(("peak", "params"), PEAKS[4:6], ids=repr)
@pytest.mark.slow
def test_asymmetric_lines_are_counted(peak, params):
    y = sum(peak(X - shift, *params) for shift in (-5, 4)) + 1 + NOISE
    fit = curve_fit(Peaks(type(peak)) + Polynomial(0), X, y, return_fit=True)
    assert_allclose(fit.peaks().center, [4, 13] * 3, atol=0.02)
    assert_allclose(fit.peaks().area, derived(peak, params)["area"], rtol=0.02)


def test_a_spline_is_scipys_over_each_series_own_range(tmp_path):
    x = np.array([X, 3e3 + 5 * X, X[::-1] ** 2])
    y = np.sin(X / 3) + NOISE
    fit = curve_fit(Spline(7), x, y, return_fit=True)
    fit.save(tmp_path / "fit.npz")
    stored = jaxfit.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))
    for i, order in enumerate(np.argsort(x)):
        knots = np.linspace(x[i].min(), x[i].max(), 5)[1:-1]
        spline = interpolate.LSQUnivariateSpline(x[i, order], y[i, order], knots)
        for result in (fit, *stored):  # A part of the range must not become the range.
            assert_allclose(result[i].predict(x[i, 40:60]), spline(x[i, 40:60]), atol=1e-9)


def test_a_spline_keeps_its_range_beside_a_far_decay_and_inside_jax(x64):
    model, x = Exponential() + Spline(2), 2000 + X
    y = 3 * np.exp(-X / 2) + 0.1 * X + 1
    fit = curve_fit(model, x, y, return_fit=True)
    assert_allclose(fit.popt[1:], [2, 1, 3], rtol=1e-6)
    assert_allclose(fit.components(x[:9])["spline"], 0.1 * X[:9] + 1, rtol=1e-6)
    inside = jax.jit(lambda x, y: curve_fit(model, x, y, {"lifetime": 1.5})[0])(x, y)
    assert_allclose(inside[1:], [2, 1, 3], rtol=1e-6)


@pytest.mark.parametrize("shape", [Lorentzian, pytest.param(Voigt, marks=pytest.mark.slow)])
def test_a_tie_sets_one_area_from_another(shape):
    model, extra = shape("a_") + shape("b_"), [0.4] * (shape is Voigt)

    def tied(x, *free):
        a, b = free[: 3 + len(extra)], free[3 + len(extra) :]
        height = 0.75 * derived(shape(), a)["area"] / derived(shape(), [1.0, *b])["area"]
        return model(x, *a, height, *b)

    truth = [4, 7, 1, *extra, 12, 1.5, *extra]
    y = tied(X, *truth) + NOISE[0]
    starts = {"a_center": 6.8, "b_center": 12.1, "*_fwhm": 1.2}
    fit = curve_fit(
        model, X, y, starts, tied={"b_area": lambda a_area: 0.75 * a_area}, return_fit=True
    )
    popt, pcov = scipy.optimize.curve_fit(tied, X, y, truth, xtol=1e-13, ftol=1e-13)
    free = np.array(model.names) != "b_height"
    assert_allclose(fit.popt[free], popt, rtol=1e-5)
    assert_allclose(fit.stderr.popt[free], np.sqrt(pcov.diagonal()), rtol=1e-3)
    assert fit.values["b_area"] == pytest.approx(0.75 * fit.values["a_area"])
    assert fit.errors["b_area"] == pytest.approx(0.75 * fit.errors["a_area"], rel=1e-3)


def test_the_components_add_up_and_leave_out_the_peaks_that_no_series_has():
    lines = [Gaussian() + Shirley(), Gaussian("b_")]
    y = lines[0](X, 2, 6, 1, 0.1) + [[0], [1]] * lines[0](X, 1, 14, 1, 0.1) + 1 + NOISE[:2]
    fit = curve_fit(Peaks(Gaussian) + Shirley() + Polynomial(0), X, y, return_fit=True)
    curves = fit.components(X)
    assert list(curves) == ["peak1", "peak2", "shirley", "polynomial"]
    assert_allclose(sum(curves.values()), fit.predict(X))
    assert_allclose(curves["peak2"], [0 * X, lines[1](X, 1, 14, 1)], atol=0.02)
    assert_allclose(curves["polynomial"], 1, atol=0.01)


def test_a_spectrum_without_peaks_has_no_shirley_coefficient():
    y = [[0], [1]] * (Gaussian() + Shirley())(X, 2, 6, 1, 0.1) + 1 + NOISE[:2]
    fit = curve_fit(Peaks(Gaussian) + Shirley() + Polynomial(0), X, y, return_fit=True)
    assert fit.converged.all()
    assert fit.dof.tolist() == [255, 251]
    assert_allclose(fit.values["shirley"], [np.nan, 0.1], rtol=0.02)
    assert_allclose(fit.predict(X)[0], y[0].mean())
    assert fit.errors["c0"][0] == pytest.approx(y[0].std(ddof=1) / 16)


def test_the_command_line_knows_the_new_shapes():
    model = read_model("peaks(split-voigt, 2) + tailed-gaussian(a_) + shirley + spline(12)")
    assert model == Peaks(SplitVoigt, 2) + TailedGaussian("a_") + Shirley() + Spline(12)


def own(x, height, center):
    return height / np.cosh(x - center)


@pytest.mark.parametrize(
    ("model", "tied", "message"),
    [
        (Shirley() + Polynomial(0), None, "no peaks to follow"),
        (Peaks(own, 1) + Shirley(), None, "area of Custom"),
        (Gaussian(), {"area": lambda: 1, "height": lambda: 1}, "both 'area' and 'height'"),
        (Peaks(Gaussian), {"peak2_area": lambda peak1_area: peak1_area}, "a number for n"),
        (Gaussian(), {"area": lambda height: height}, "circle"),
        (Voigt(), {"gaussian_fwhm": lambda: 1}, "tied names 'gaussian_fwhm'"),
    ],
)
def test_what_cannot_be_done_is_refused(model, tied, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(model, X, NOISE[0], tied=tied)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"loss": "huber", "f_scale": 300}], ids=str)
def test_golds_doublet_is_two_lines(data, options):
    x, y = np.loadtxt(data / "spectra/gold.csv", delimiter=",", skiprows=1).T
    model = Peaks(Voigt) + Shirley() + Polynomial(0)
    table = curve_fit(model, x, y, return_fit=True, **options).peaks()
    assert_allclose(table.center, [88.69, 92.37], atol=0.02)
    assert np.diff(table.center) == pytest.approx(3.67, abs=0.02)
    assert table.area[0] / table.area[1] == pytest.approx(0.68, abs=0.02)
