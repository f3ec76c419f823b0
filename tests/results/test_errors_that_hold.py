"""Default errors, intervals and bands, against the scatter of simulated fits."""

import functools
import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxfit
from jaxfit import curve_fit
from jaxfit.models import Gaussian, Polynomial, fit_exponentials

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
X = np.linspace(0, 8, 128)
TRUTH = {"top": 4.0, "rate": 0.6, "base": 1.0}
START = [3.0, 0.5, 0.5]
rng = np.random.default_rng


def rise(x, top, rate, base):
    return top * (1 - np.exp(-rate * x)) + base


def line(x, a, b):
    return a + b * x


def peak(x, height, centre, width, base):
    return height * np.exp(-(((x - centre) / width) ** 2)) + base


CLEAN = rise(X, **TRUTH)
full = functools.partial(curve_fit, return_fit=True)


def noise(kind, count=600):
    shape = count, len(X)
    if kind == "heavy":
        return 0.05 * rng(1).standard_t(2, shape)
    white = rng(1).normal(0, 0.05, (count, 200 + len(X)))
    return signal.lfilter([1], [1, -0.7 * (kind == "red")], white)[:, 200:]


def coverage(fit, name, truth):
    lower, upper = fit.interval(name)
    return np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize(
    ("kind", "loss", "f_scale"),
    [
        ("white", "linear", 1),
        ("red", "linear", 1),
        *[(kind, "soft_l1", f) for kind in ("white", "red", "heavy") for f in (0.005, 0.07)],
        *[(kind, "cauchy", f) for kind in ("white", "heavy") for f in (0.02, 0.1)],
        ("heavy", "huber", 0.05),
        ("heavy", "arctan", 0.15),
    ],
)
def test_default_intervals_cover_the_truth(kind, loss, f_scale):
    fit = full(rise, X, CLEAN + noise(kind), START, loss=loss, f_scale=f_scale)
    for name, truth in TRUTH.items():
        assert 0.9 <= coverage(fit, name, truth) <= 0.98


@pytest.mark.parametrize("order", ["falling", "shuffled", "each its own", "gaps"])
@pytest.mark.parametrize("model", [rise, line, Polynomial(1)], ids=["rise", "line", "ready"])
def test_the_noise_is_tested_in_order_of_x(order, model, each_compiler):
    y = (CLEAN if model is rise else 2 * X) + np.vstack([noise("white", 8), noise("red", 8)])
    places = {"falling": np.arange(128)[::-1], "shuffled": rng(2).permutation(128)}.get(order)
    x = X
    if order == "gaps":
        y[:, 3::9] = np.nan
    elif places is None:
        places = rng(2).permuted(np.tile(np.arange(128), (16, 1)), axis=1)
        x, y = X[places], np.take_along_axis(y, places, axis=1)
    else:
        x, y = X[places], y[:, places]
    assert_array_equal(full(model, x, y).coloured, np.arange(16) >= 8)


def test_a_function_that_runs_in_python_keeps_the_order_of_its_points():
    def running(x, size, rate):
        return size * np.cumsum(np.exp(-rate * x)) + 0 * int(rate)

    x = rng(2).permutation(X)
    fit = full(running, x, running(x, 2, 0.5), [1, 0.4])
    assert fit.derivatives == "differences"
    assert_allclose(fit.popt, [2, 0.5], 1e-6)


def test_the_tuple_and_white_noise_keep_scipys_errors():
    white, red = (CLEAN + noise(kind, 1)[0] for kind in ("white", "red"))
    assert_allclose(
        full(rise, X, white, START).pcov, scipy.optimize.curve_fit(rise, X, white, START)[1], 1e-4
    )
    for options in ({}, {"loss": "soft_l1", "f_scale": 0.02, "method": "trf"}):
        expected = scipy.optimize.curve_fit(rise, X, red, START, **options)[1]
        assert_allclose(curve_fit(rise, X, red, START, **options)[1], expected, 2e-3)
    assert_allclose(curve_fit(rise, X, red, START, noise="auto")[1], full(rise, X, red, START).pcov)


def test_the_finite_errors_of_a_runaway_widen_as_those_of_its_limit_do():
    def saturating(x, top, half, base):
        return base + top * x / (half + x)

    y = 1 + X + 0.005 * X**2 + noise("red", 16)
    options = {"p0": [30, 20, 1], "bounds": (0, np.inf)}
    ran, white = (full(saturating, X, y, **options, noise=kind) for kind in ("auto", "white"))
    is_limit = np.isinf(ran.errors["top"]) & ran.coloured
    assert is_limit.sum() > 4
    line_of = functools.partial(full, Polynomial(1), X, y)
    widening = line_of().errors["c0"] / line_of(noise="white").errors["c0"]
    assert_allclose((ran.errors["base"] / white.errors["base"])[is_limit], widening[is_limit], 0.5)


def test_every_fitter_tests_the_noise_unless_it_is_stated():
    y = CLEAN + noise("red", 4)

    def columns(t, c):
        return [1, np.exp(-c[0] * t)]

    for fitter in (
        functools.partial(full, rise, p0=START),
        functools.partial(full, rise, p0=START, shared=["base"]),
        functools.partial(jaxfit.fit, columns, start=[0.5]),
        fit_exponentials,
    ):
        assert fitter(X, y).coloured.all()
        assert not fitter(X, y, sigma=0.07, absolute_sigma=True).coloured.any()


@pytest.mark.parametrize("shared", [["rate"], ["base"]])
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_robust_global_fit_has_the_errors_of_its_scatter(shared, is_stated):
    options = {"sigma": 0.05, "absolute_sigma": is_stated, "loss": "soft_l1", "f_scale": 0.1}
    groups = np.arange(900) // 3
    fit = full(rise, X, CLEAN + noise("white", 900), START, shared=shared, groups=groups, **options)
    for name in TRUTH:
        assert_allclose(np.median(fit.errors[name]), fit.values[name].std(), rtol=0.15)


def test_a_robust_profile_is_about_as_wide_as_the_scatter():
    fit = full(rise, X, CLEAN + noise("heavy"), START, loss="soft_l1", f_scale=0.02)
    lower, upper = fit[:16].interval("rate", method="profile")
    assert_allclose(np.median(upper - lower), 2 * 1.96 * fit.values["rate"].std(), rtol=0.2)


@pytest.mark.parametrize("base", [0.005, 0.03, 0.2])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), {"base": (0, np.inf)}])
def test_counts_on_next_to_no_background_are_covered(base, bounds):
    truth = {"height": 12, "centre": 4, "width": 0.9, "base": base}
    y = rng(3).poisson(peak(X[::2], **truth), (600, 64))
    fit = full(peak, X[::2], y, [10, 4.1, 1, 0.5], loss="poisson", bounds=bounds)
    for name, value in truth.items():
        assert coverage(fit, name, value) >= 0.88


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize("form", ["shared", "own", "ragged", "matrix", "two predictors"])
def test_a_prediction_band_follows_sigma(form, is_stated, tmp_path):
    sigma = 0.02 * 1.03 ** np.arange(128)
    y = rng(4).normal(1 + 2 * X, sigma, (2, 128))
    design = np.column_stack([np.ones(128), X])
    f, x, given = (
        line,
        X,
        {"own": np.tile(sigma, (2, 1)), "matrix": np.diag(sigma**2)}.get(form, sigma),
    )
    if form == "two predictors":
        f, x = (lambda x, a, b: a + b * x[0] + 0 * x[1]), (X, np.cos(X))
    data = (x, y, given)
    if form == "ragged":
        data = [X, X[:100]], [y[0], y[1, :100]], [sigma, sigma[:100]]
    fit = full(f, *data[:2], sigma=data[2], absolute_sigma=is_stated)
    best, (sse,), *_ = np.linalg.lstsq(design / sigma[:, None], y[0] / sigma)
    inverse = np.linalg.inv(design.T / sigma**2 @ design)
    reach = stats.norm.ppf(0.975) if is_stated else stats.t.ppf(0.975, 126) * np.sqrt(sse / 126)
    half = reach * np.sqrt(np.vecdot(design @ inverse, design) + sigma**2)
    fit.save(tmp_path / "fit.npz")
    for each in (fit, jaxfit.load(tmp_path / "fit.npz", f=f), pickle.loads(pickle.dumps(fit))):
        for band in (
            np.array(each.band(x, prediction=True))[:, 0],
            each[0].band(x, prediction=True),
        ):
            assert_allclose(band, [design @ best - half, design @ best + half], 1e-6, 1e-8)


def test_a_prediction_band_follows_sigma_over_an_image_and_in_each_complex_part():
    mesh = np.array(np.meshgrid(np.arange(5.0), np.arange(6.0)))
    sigma = 0.01 * (1 + mesh[0] + 5 * mesh[1])
    y = rng(5).normal(mesh[0], sigma, (3, 6, 5))
    fit = full(lambda xy, a: a * xy[0], mesh, y, sigma=sigma, absolute_sigma=True)
    noise_alone = np.subtract(*(np.ptp(fit.band(mesh, prediction=p), axis=0) ** 2 for p in (1, 0)))
    assert_allclose(np.sqrt(noise_alone) / 2, 1.959964 * sigma + 0 * y, 1e-5)
    sigma = 0.01 * (1 + X) + 0.3j
    fit = full(lambda x, a: a * (x + 1j), X, X + 1j, sigma=sigma, absolute_sigma=True)
    assert_allclose(fit.band(X, prediction=True)[1] - fit.predict(X), 1.96 * sigma, 0.02)


def test_intervals_stop_at_the_bounds(tmp_path):
    y = noise("white", 32)
    model = Gaussian() + Polynomial(0)
    bounds = {"height": (0, 9), "c0": (-np.inf, np.linspace(0.001, 0.01, 32))}
    fit = full(model, X, y, bounds=bounds, fixed={"center": 4, "fwhm": 1})
    fit.save(tmp_path / "fit.npz")
    half = stats.t.ppf(0.975, 126) * np.array([[-1], [1]])
    for each in (fit, jaxfit.load(tmp_path / "fit.npz")):
        for name, limits in (bounds | {"area": (0, np.inf)}).items():
            free = each.values[name] + half * each.errors[name]
            assert np.any(free != free.clip(*limits))
            assert_allclose(each.interval(name), free.clip(*limits))
    waves = jaxfit.fit_sinusoids(X, y, periods=[2.0], period_range=(1.99, 2.01))
    assert waves.interval("amplitude")[0].min() == 0
    assert_allclose([np.nanmin(ends := waves.interval("period")), np.nanmax(ends)], [1.99, 2.01])
    basis = jaxfit.fit(lambda t, c: [1, t], X, y, [], coefficient_bounds=(0, np.inf))
    assert basis.interval("coefficients")[0].min() == 0


def test_stderr_has_every_name():
    fit = full(Gaussian() + Polynomial(0), X, peak(X, 3, 4, 1, 0) + noise("white", 2))
    for name in ("height", "c0", "area"):
        assert_array_equal(getattr(fit.stderr, name), fit.errors[name])
