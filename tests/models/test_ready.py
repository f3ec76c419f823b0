"""Ready-made models beside formulas that are written out, SciPy's fits, and NIST's values."""

import functools
import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxfit
from benchmarks import nist
from jaxfit import curve_fit, models
from jaxfit.models import Exponential, Gaussian, Gaussian2D, Polynomial, Voigt
from tests.oracles import TIGHT

X = np.linspace(0, 10, 128)
NOISE = np.random.default_rng(0).normal(0, 0.01, (6, 128))


def gaussian(x, height, center, fwhm):
    return height * 0.5 ** ((2 * (x - center) / fwhm) ** 2)


def lorentzian(x, height, center, fwhm):
    return height * (fwhm / 2) ** 2 / ((x - center) ** 2 + (fwhm / 2) ** 2)


def voigt(x, height, center, fwhm, fraction):
    def peak(x, sigma):
        return np.divide(*special.voigt_profile([x, 0 * x], sigma, fraction * fwhm / 2))

    sigma = scipy.optimize.brentq(lambda s: peak(fwhm / 2, s) - 0.5, 0, fwhm, xtol=1e-15)
    return height * peak(x - center, sigma)


def wave(x, period, C, D):
    return C * np.sin(2 * np.pi * x / period) + D * np.cos(2 * np.pi * x / period)


def hill(x, bottom, top, midpoint, slope):
    with np.errstate(divide="ignore"):
        return bottom + (top - bottom) / (1 + (midpoint / x) ** slope)


SHAPES = [
    (Gaussian(), gaussian, [-3, 6, 0.7]),
    (models.Lorentzian(), lorentzian, [3, 2, 0.5]),
    (
        models.PseudoVoigt(),
        lambda x, *p: p[3] * lorentzian(x, *p[:3]) + (1 - p[3]) * gaussian(x, *p[:3]),
        [3, 4, 1, 0.3],
    ),
    (Voigt(), voigt, [3, 4, 1, 0.6]),
    (Exponential(), lambda x, a, tau: a * np.exp(-x / tau), [3, 2]),
    (
        models.StretchedExponential(),
        lambda x, a, tau, b: a * np.exp(-((x / tau) ** b)),
        [3, 2, 0.6],
    ),
    (
        models.Logistic(),
        lambda x, b, t, m, s: b + (t - b) * special.expit(s * (x - m)),
        [1, 4, 6, -2],
    ),
    (models.Hill(), hill, [1, 4, 3, -2]),
    (Polynomial(2), lambda x, *c: np.polyval(c[::-1], x), [1, 2, -0.3]),
    (models.PowerLaw(), lambda x, a, k: a * x**k, [2, 0.7]),
    (models.Sinusoid(), wave, [0.37, 1, -2]),
    (models.DampedSinusoid(), lambda x, *p: wave(x, *p[:3]) * np.exp(-x / p[3]), [0.9, 1, -2, 3]),
]


@pytest.mark.parametrize(("model", "f", "truth"), SHAPES, ids=[repr(x[0]) for x in SHAPES])
@pytest.mark.slow
def test_each_shape_is_its_formula_and_finds_scipys_fit_without_starts(model, f, truth):
    assert_allclose(model(X, *truth), f(X, *truth), rtol=1e-7, atol=1e-13)
    y = f(X, *truth) + NOISE[0]
    popt, pcov = scipy.optimize.curve_fit(f, X, y, truth, **TIGHT)
    fit = curve_fit(model, X, y, return_fit=True)
    assert (fit.derivatives, fit.names) == ("autodiff", model.names)
    assert_allclose(fit.popt, popt, rtol=1e-6)
    assert_allclose(fit.stderr.popt, np.sqrt(pcov.diagonal()), rtol=1e-4)
    if "area" in fit.values:
        area = integrate.quad(model, -np.inf, np.inf, args=tuple(fit.popt))[0]
        assert fit.values["area"] == pytest.approx(area, rel=1e-7)


@pytest.mark.parametrize("fraction", np.linspace(0, 1, 11))
def test_a_voigt_peak_has_its_stated_width(fraction):
    assert Voigt()(1.0, 2, 0, 2, fraction) == pytest.approx(1, rel=1e-7)


def test_a_model_goes_wherever_a_function_does(x64):
    model = Gaussian() + Polynomial(0)
    y = model(X, 3, 5, 1, c0=2)
    assert_allclose(scipy.optimize.curve_fit(model, X, y, [2, 4.8, 1.2, 1])[0], [3, 5, 1, 2])
    assert_allclose(jax.jit(model)(X, 3.0, 5.0, 1.0, 2.0), y)
    fit = curve_fit(lambda x, a, c: model(x, a, c, 1, 2), X, y, [1, 4.8], return_fit=True)
    assert (fit.derivatives, fit.linear) == ("autodiff", ("a",))
    assert_allclose(pickle.loads(pickle.dumps(model))(X, 3, 5, 1, 2), y)


PAIR = Gaussian("a_") + Gaussian("b_") + Polynomial(1)
TRUTH = np.array([[a, c, 0.8, -2, c + 2, 1.5, 1, 0.1] for a in (1, 5) for c in (2, 4, 6)])
PAIRS = PAIR(X, *TRUTH.T[..., None]) + NOISE


@pytest.mark.slow
def test_like_components_come_out_in_order_unless_they_are_told_apart():
    assert_allclose(curve_fit(PAIR, X, PAIRS)[0], TRUTH, atol=0.03)
    swapped = TRUTH[:, [3, 4, 5, 0, 1, 2, 6, 7]]
    assert_allclose(curve_fit(PAIR, X, PAIRS, {"a_center": TRUTH[:, 4]})[0], swapped, atol=0.03)
    assert_allclose(curve_fit(PAIR, X, PAIRS, bounds={"b_height": (0, 9)})[0], swapped, atol=0.03)
    assert_allclose(curve_fit(PAIR, X, PAIRS, fixed={"a_fwhm": 1.5})[0], swapped, atol=0.03)


def test_derived_quantities_have_errors_and_reach_frames_xarray_and_files(tmp_path):
    fit = curve_fit(PAIR, X, PAIRS, return_fit=True)
    unit = np.sqrt(np.pi / np.log(16))
    area, error = fit.derive(lambda a_height, a_fwhm: unit * a_height * a_fwhm)
    assert_allclose([fit.values["a_area"], fit.errors["a_area"]], [area, error], rtol=1e-6)
    assert_allclose(fit.to_frame().a_area_stderr, error, rtol=1e-6)
    ratio = fit.derive(
        lambda a_height, a_fwhm, b_height, b_fwhm: a_height * a_fwhm / b_height / b_fwhm
    )
    fit.save(tmp_path / "fit.npz")
    for stored in (jaxfit.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(stored.predict(X), PAIRS - fit.residuals)
        assert_allclose(stored.derive(lambda a_area, b_area: a_area / b_area), ratio, rtol=1e-6)
    assert_allclose(fit[0].interval("a_area", method="profile"), fit[0].interval("a_area"), 1e-3)
    cube = xr.DataArray(PAIRS.reshape(2, 3, -1), {"x": X}, ("down", "across", "x"))
    for array in (cube, cube.chunk(down=1)):
        result = jaxfit.fit_xarray(array, "x", functools.partial(curve_fit, PAIR, return_fit=True))
        assert result.a_area.dims == ("down", "across")
        assert_allclose(result.a_area_stderr, error.reshape(2, 3), rtol=1e-6)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("name", ["Gauss1", "Gauss2", "Gauss3"])
@pytest.mark.slow
def test_the_certified_centres_of_nist(name):
    problem = nist.read(name)
    model = Exponential() + Gaussian("a_") + Gaussian("b_")
    fit = curve_fit(model, problem.x, problem.y, return_fit=True)
    for found, certified in ((fit.values, problem.values), (fit.errors, problem.deviations)):
        assert_allclose([found["a_center"], found["b_center"]], certified[[3, 6]], rtol=1e-7)


def test_lifetimes_behind_a_shifted_response_from_counts(tmp_path):
    def response(x):
        return np.exp(-(((x - 1) / 0.25) ** 2))

    def f(x, a, fast, b, slow, shift, background):
        decay = a * np.exp(-x / fast) + b * np.exp(-x / slow)
        return np.convolve(decay, response(x - shift))[:128] / response(x).sum() + background

    truth = np.array([9e4, 0.4, 3e4, 2.5, 0.13, 50])
    y = np.random.default_rng(0).poisson(f(X, *truth), (3, 128)).astype(float)
    y[0, 40] = np.nan
    model = (Exponential("a_") + Exponential("b_")).convolved(response(X)) + Polynomial(0)
    fit = curve_fit(model, X, y, loss="poisson", nan_policy="omit", return_fit=True)
    assert fit.converged.all()
    assert np.all(np.abs(fit.popt - truth) < 4 * fit.stderr.popt)
    fit.save(tmp_path / "fit.npz")
    assert_allclose(jaxfit.load(tmp_path / "fit.npz").predict(X), fit.predict(X))
    with pytest.raises(ValueError, match="x is uneven"):
        curve_fit(model, X**2, y)


MESH = np.meshgrid(np.arange(7.0), np.arange(7.0))
SPOTS = np.array([[100, 2.5 + 0.3 * k, 3.4, 2, 2.5, 10] for k in range(7)])


def spot(xy, height, x0, y0, fwhm_x, fwhm_y, level):
    return gaussian(xy[0], height, x0, fwhm_x) * gaussian(xy[1], 1, y0, fwhm_y) + level


@pytest.mark.parametrize(
    ("f", "p0", "count"),
    [
        (spot, SPOTS[2], 2),
        (lambda *given: spot(*given).ravel(), SPOTS[2], 7),
        (Gaussian2D() + Polynomial(0), None, 3),
    ],
)
def test_a_stack_of_images_is_a_batch(f, p0, count):
    images = np.array([spot(MESH, *one) for one in SPOTS[:count]])
    gappy = np.where(np.arange(49).reshape(7, 7) == 9, np.nan, images)
    fit = curve_fit(f, MESH, gappy, p0, sigma=np.sqrt(images), return_fit=True)
    assert fit.derivatives == "autodiff"
    assert_allclose(fit.popt, SPOTS[:count], rtol=1e-6)
    assert_allclose(fit.predict(MESH), images, rtol=1e-6)
    assert_allclose(fit.residuals, 0 * gappy, atol=1e-5)


def test_one_image_goes_with_a_ready_made_spot():
    popt, _ = curve_fit(Gaussian2D() + Polynomial(0), MESH, spot(MESH, *SPOTS[0]))
    assert_allclose(popt, SPOTS[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian() + Gaussian(), "both have 'height'; expected a prefix"),
        (lambda: Exponential() + models.Sinusoid(), "both have 'amplitude'"),
        (lambda: Gaussian("a b"), "expected a prefix"),
        (lambda: Gaussian2D() + Polynomial(1), "mixes one predictor with two"),
        (lambda: Exponential().convolved([0, 0]), "adds up to 0"),
        (lambda: curve_fit(Gaussian(), X, X, [1, 2]), "p0 has 2 entries"),
        (lambda: curve_fit(Gaussian(), X, X, {"fwhm": -1}), "outside of provided bounds"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
