"""Curves that run away, solutions that have mirror images, and other awkward cases."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks import batches
from jaxfit import FitWarning, Status, curve_fit, steps
from tests.api.test_fitting import NOISE, X, Y
from tests.api.test_sharing import decay
from tests.oracles import (
    TIGHT,
    assert_covariances_agree,
    differences,
    least_squares,
    quietly,
    untraceable,
)

pytestmark = pytest.mark.optimised


def hill(x, bottom, top, midpoint, slope):
    return bottom + top / (1 + (midpoint / x) ** slope)


# It bends up ever faster, so the nearest sigmoid is a power law.
RISING = 1 + X**2 + 0.004 * X**4 + NOISE[0]


@pytest.mark.parametrize("f", [hill, untraceable(hill)], ids=["traced", "called"])
@pytest.mark.slow
def test_a_runaway_ends_early_with_the_curve_and_the_errors_of_its_limit(f):
    with pytest.warns(FitWarning, match="runaway.*Bound them.*that ran: top, midpoint"):
        fit = curve_fit(f, X, RISING, [1, 30, 4, 2], return_fit=True)
    limit, _ = least_squares(lambda p: p[0] + p[1] * X ** p[2] - RISING, [1, 1, 2])
    assert fit.status is Status.RUNAWAY
    assert fit.evaluations < 100 or f is not hill  # With nothing eliminated it is a long way.
    assert_allclose(fit.sse, np.sum((limit[0] + limit[1] * X ** limit[2] - RISING) ** 2), rtol=1e-2)
    assert_allclose(np.sum((fit.predict(X) - RISING) ** 2), fit.sse)
    assert np.isinf(fit.stderr.popt).tolist() == [False, True, True, False]
    assert abs(fit.values["slope"] - limit[2]) < 0.2 * fit.errors["slope"] < 0.01


def test_curve_fit_warns_of_a_runaway_and_returns_it(tmp_path):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="runaway"):
        popt, pcov = curve_fit(hill, X, RISING, [1, 30, 4, 2])
    assert np.isfinite(popt).all()
    assert np.isinf(pcov.diagonal()).tolist() == [False, True, True, False]
    sigmoid = hill(X, 1, 30, 2, 3) + NOISE[1]
    with pytest.warns(FitWarning, match=r"1 of 2.*top \(1 series\)"):
        fit = curve_fit(hill, X, [sigmoid, RISING], [1, 30, 4, 2], return_fit=True)
    fit.save(tmp_path / "fit")
    assert jaxfit.load(tmp_path / "fit").to_frame().status.tolist() == ["converged", "runaway"]
    assert curve_fit(hill, X, RISING, [1, 30, 4, 2], bounds={"midpoint": (0, 500)})[0][2] == 500


@pytest.mark.slow
def test_a_fit_that_is_about_to_reach_a_distant_minimum_is_no_runaway():
    """SciPy's own hard case. Rounding parts the two terms, so each series takes its own path."""

    def f(x, a, b, c, d, e):
        return a * np.log(x + 1 + b) + c * np.log(x + 1 + d) + e

    rng = np.random.default_rng(408113519974467917)
    x = np.arange(100)
    y = np.linspace(2, 7, 100) + rng.random(100)
    y = y * rng.normal(1, 1e-14, (400, 100))
    fit = curve_fit(f, x, y, maxfev=100_000, return_fit=True)
    lowest, _ = least_squares(lambda p: f(x, *p) - y[0], [108, 2145, 0.058, -0.9948, -823])
    arrived = fit.sse < np.sum((f(x, *lowest) - y[0]) ** 2) * (1 + 1e-7)
    assert arrived.all()
    assert fit.converged.all()


def test_a_rate_that_goes_to_zero_sends_the_amplitude_away():
    y = 5 - X - 0.03 * X**2 + NOISE[0]
    with pytest.warns(FitWarning, match="runaway"):
        fit = curve_fit(decay, X, y, bounds={"k": (0, None)}, return_fit=True)
    assert np.isinf([fit.errors["a"], fit.errors["c"]]).all()
    assert_allclose(fit.sse, np.polyfit(X, y, 1, full=True)[1], rtol=1e-4)


@pytest.mark.parametrize("y", [RISING, hill(X, 1, 30, 2, 3) + NOISE[1]])
def test_a_tiny_learning_rate_is_neither_convergence_nor_a_runaway(y):
    with quietly():
        fit = curve_fit(hill, X, y, [1, 30, 4, 2], step=steps.FixedStep(1e-14), return_fit=True)
    assert fit.status is Status.MAX_STEPS


@pytest.mark.parametrize("f", [lambda f: f, untraceable], ids=["traced", "called"])
@pytest.mark.slow
def test_what_is_determined_keeps_its_error_beside_what_is_not(f):
    def redundant(x, a, b, k, m, c):
        return (a + b) * np.exp(-k * m * x) + c

    with pytest.warns(FitWarning, match="degenerate"):
        fit = curve_fit(f(redundant), X, Y[0], return_fit=True)
    _, pcov = scipy.optimize.curve_fit(decay, X, Y[0], **TIGHT)
    assert np.isinf(fit.stderr.popt).tolist() == [True] * 4 + [False]
    assert_allclose(fit.errors["c"] ** 2 * fit.dof, pcov[2, 2] * 29, rtol=1e-4)


def logistic(x, height, middle, rate, base):
    return base + height / (1 + np.exp(-rate * (x - middle)))


CYCLES = np.arange(41.0)


def test_a_sigmoid_ends_on_the_side_of_its_starts():
    y = logistic(CYCLES, 8, 15, 0.8, 1)
    assert_allclose(curve_fit(logistic, CYCLES, y, [9, 20, 1, 1])[0], [8, 15, 0.8, 1])
    assert_allclose(curve_fit(logistic, CYCLES, y, [-9, 20, -1, 9])[0], [-8, 15, -0.8, 9])
    # The linear starts outweigh a rate that starts on the wrong side.
    assert_allclose(curve_fit(logistic, CYCLES, y, [-9, 15, 0.5, 9])[0], [-8, 15, -0.8, 9])


@pytest.mark.slow
def test_noisy_sigmoids_all_end_on_the_side_of_the_usual_starts():
    rng = np.random.default_rng(0)
    truth = rng.uniform([5, 10, 0.3, 0], [10, 30, 1.5, 2], (100, 4))
    y = rng.normal(logistic(CYCLES, *truth.T[..., None]), 0.1)
    starts = np.column_stack([y.max(axis=1), np.full(100, 20), np.ones(100), y.min(axis=1)])
    popt, pcov = curve_fit(logistic, CYCLES, y, starts)
    assert np.all(np.abs(popt - truth) < 5 * np.sqrt(pcov.diagonal(0, 1, 2)))


@pytest.mark.slow
def test_widths_keep_their_sign_and_like_components_their_order():
    def two(x, a, k, b, m):
        return a * np.exp(-k * x) + b * np.exp(-m * x)

    starts = np.random.default_rng(0).uniform(0.05, 6, (200, 4))
    popt, _ = curve_fit(two, X, np.tile(two(X, 3, 3, 1, 0.3), (200, 1)), starts)
    faster_first = (starts[:, 1] > starts[:, 3])[:, None]
    assert_allclose(popt, np.where(faster_first, [3, 3, 1, 0.3], [1, 0.3, 3, 3]))
    y = np.tile(np.exp(-(((X - 2.5) / 0.3) ** 2)), (200, 1))
    with pytest.warns(jaxfit.FitWarning, match="degenerate"):
        fit = jaxfit.fit(
            lambda t, c: [np.exp(-(((t - 2.5) / c[0]) ** 2)), 1], X, y, 0.15 + starts[:, :1] / 3
        )
    assert np.all(fit.params > 0)
    # A step that lands on a peak narrower than the spacing of the points finds no slope there.
    spikes = fit.params[:, 0] < (X[1] - X[0]) / 4
    assert np.mean(spikes) <= 0.01
    assert np.all(fit.status[spikes] == jaxfit.Status.DEGENERATE)
    assert_allclose(fit.params[~spikes], 0.3)


def test_growth_is_found_from_the_default_start_within_bounds():
    x = np.linspace(0, 50, 40)
    popt, _ = curve_fit(
        lambda x, a, k: a * np.exp(k * x), x, 5 * np.exp(0.024 * x), bounds=(0, np.inf)
    )
    assert_allclose(popt, [5, 0.024])


@pytest.mark.parametrize(
    ("f", "start", "bounds", "truth"),
    [
        (lambda x, d: np.sqrt(d * x) - d * x / 20, 1, (0, np.inf), 0.01),
        (lambda x, d: np.sqrt(d * x) - d * x / 20, 0, (0, np.inf), 0.01),
        (lambda x, d: ((3 - d) * x) ** 0.3, 3, (-np.inf, 3), 2.9),
        (lambda x, d: np.sqrt(d * x) + np.exp(-x), 1, (0, np.inf), 0),
    ],
    ids=["cut to it", "started on it", "an upper one", "rightly on it"],
)
@pytest.mark.slow
def test_an_infinite_slope_on_a_bound_is_no_minimum(f, start, bounds, truth):
    x = np.linspace(0, 5, 32)
    with quietly():
        popt, _ = curve_fit(f, x, f(x, truth) - 0.1 * (truth == 0), [start], bounds=bounds)
    assert_allclose(popt, [truth])


@pytest.mark.parametrize("tiny", [1e-9, 1e-13, 1e-30])
@pytest.mark.parametrize("pinned", [[0], [4, 11]])
@pytest.mark.slow
def test_a_tiny_sigma_pins_its_point_however_tiny(tiny, pinned):
    x = np.linspace(0, 5, 12)
    y = decay(x, 3, 0.8, 1) + NOISE[0, :12]

    def sigma(of_pins):
        return np.where(np.isin(np.arange(12), pinned), of_pins, 1)

    expected = least_squares(lambda p: (decay(x, *p) - y) / sigma(1e-4), [3, 0.8, 1])
    popt, pcov = curve_fit(decay, x, y, sigma=sigma(tiny))
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_covariances_agree(pcov, expected[1], 1e-4)


def test_sigmas_that_follow_the_data_over_many_decades_are_not_pins():
    x = np.array([0, 0.5, 1, 1.5, 2, 30])
    y = 3 * np.exp(-x) * (1 + NOISE[0, :6])
    expected = least_squares(lambda p: p[0] * np.exp(-p[1] * x) / y - 1, [3, 1])
    popt, pcov = curve_fit(lambda x, a, k: a * np.exp(-k * x), x, y, [3, 1], sigma=y)
    assert_allclose(popt, expected[0], rtol=1e-7)
    assert_covariances_agree(pcov, expected[1])


@untraceable
def by_stats(x, a, m, s):
    return a * scipy.stats.norm.pdf(x, m, s)


def by_callback(x, a, m, s):
    shape = jax.pure_callback(
        lambda u: np.exp(-u * u / 2), jax.ShapeDtypeStruct(x.shape, x.dtype), (x - m) / s
    )
    return a * shape / (s * jnp.sqrt(math.tau))


@pytest.mark.parametrize(
    ("f", "jac"), [(by_stats, None), (by_stats, "3-point"), (by_callback, None)]
)
def test_differences_find_a_narrow_peak_at_a_julian_date(f, jac):
    x = 2459000 + np.linspace(-0.02, 0.02, 32) - 2459000
    y = by_stats(x, 2, 0.001, 0.005) + 20 * NOISE[0]
    best = scipy.optimize.least_squares(
        lambda p: by_stats(x, *p) - y, [2, 0, 0.005], x_scale=[1, 1e-3, 1e-3], **TIGHT
    )
    slopes = differences(lambda p: by_stats(x, *p), best.x, 1e-8)
    covariance = np.linalg.inv(slopes.T @ slopes) * 2 * best.cost / 29
    fit = curve_fit(f, x + 2459000, y, [1, 2459000.003, 0.004], jac=jac, return_fit=True)
    assert (fit.status, fit.derivatives) == (Status.CONVERGED, "differences")
    assert np.all(np.abs(fit.popt - [0, 2459000, 0] - best.x) < 1e-3 * fit.stderr.popt)
    assert_covariances_agree(fit.pcov, covariance, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed_periods": np.arange(1, 50_001)},
        {"fixed_periods": np.arange(1, 200), "harmonics": 50},
        {"periods": np.arange(1, 50_001)},
    ],
)
def test_too_many_periods_are_refused_at_once(options):
    with pytest.raises(ValueError, match=r"sinusoids.*expected at most 5,000"):
        jaxfit.fit_sinusoids(X, Y, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "every", "most"), [("qpcr", 12, 15), ("dose_response", 5, 70)])
def test_a_real_plate_ends_as_low_as_scipy_in_few_evaluations(data, name, every, most):
    job = batches.JOBS[name]().every(every)
    with quietly():
        fit = job.with_jaxfit()
    ratio = fit.sse / job.objective(job.with_scipy())
    assert np.mean(ratio > 1.01) <= np.mean(ratio < 0.99) + 0.02
    assert fit.evaluations.mean() <= most
    assert_array_equal(np.isfinite(fit.popt), True)
