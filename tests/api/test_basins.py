"""From the user's starts, a fit ends as low as SciPy's, and its status tells the truth."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks import basins
from jaxfit import Status, curve_fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning", "ignore::RuntimeWarning")
X = np.linspace(0.1, 5, 64)


def noisy(clean, size, series=8):
    return np.random.default_rng(3).normal(clean, size, (series, len(clean)))


def scipys_sse(f, x, ys, p0, sigma=1.0, **options):
    sigma = np.broadcast_to(sigma, x.shape)
    ends = [scipy.optimize.curve_fit(f, x, y, p0, sigma, **options)[0] for y in ys]
    return np.array([np.sum(((f(x, *p) - y) / sigma) ** 2) for p, y in zip(ends, ys, strict=True)])


def sigmoid(x, low, height, middle, slope):
    return low + height / (1 + np.exp(-slope * (x - middle)))


def test_a_sigmoid_that_is_started_flat_does_not_collapse_to_a_line():
    x, p0 = np.linspace(0, 60, 64), [0, 3, 8, 0.12]
    ys = noisy(sigmoid(x, 2, 4, 35, 0.5), 0.05, 20)
    fit = curve_fit(sigmoid, x, ys, p0, return_fit=True)
    assert fit.converged.all()
    assert np.all(fit.sse <= 1.001 * scipys_sse(sigmoid, x, ys, p0))


@pytest.mark.slow
def test_a_curve_that_misses_the_data_is_never_called_a_runaway():
    def saturating(x, top, half):
        return top * x / (half + x)

    ys = np.vstack([noisy(X + bend * X**3, 0.05, 2) for bend in (0.002, 0.5)])
    fit = curve_fit(saturating, X, ys, [30, 20], bounds=(0, np.inf), return_fit=True)
    assert fit.status.tolist() == [Status.RUNAWAY] * 2 + [Status.STALLED] * 2


def test_a_form_factor_keeps_the_size_that_it_was_started_near():
    def sphere(q, scale, radius, background):
        u = q * radius
        return scale * (3 * (np.sin(u) - u * np.cos(u)) / u**3) ** 2 + background

    q = np.geomspace(2e-3, 0.3, 256)
    clean = sphere(q, 40, 60, 0.005)
    fit = curve_fit(sphere, q, noisy(clean, 0.03 * clean), [40, 48, 0.005], 0.03 * clean)
    assert_allclose(fit[0][:, 1], 60, rtol=0.01)


@pytest.mark.slow
def test_a_skew_that_starts_at_zero_finds_its_side():
    from scipy.special import erf

    def peak(x, height, center, width, skew):
        u = (x - center) / width
        return height * np.exp(-(u**2) / 2) * (1 + erf(skew * u / 2**0.5))

    ys = np.vstack([noisy(peak(X, 3, 2.5, 0.6, skew), 0.02) for skew in (3, -3)])
    starts = [[y.max(), X[y.argmax()], 0.4, 0] for y in ys]
    fit = curve_fit(peak, X, ys, starts, return_fit=True)
    assert fit.converged.all()
    assert_allclose(fit.values["skew"], np.repeat([3, -3], 8), rtol=0.15)


@pytest.mark.slow
def test_a_fit_that_is_drawn_to_a_skew_of_zero_leaves_that_saddle():
    case = basins.CASES["skewed_peak"]
    y, sigma, _, bounds = basins.draw(case, bounded=True)
    far_side = [3, 5.8, 0.7, 0]
    popt, _ = curve_fit(case.f, case.x, y[:8], far_side, sigma, bounds=bounds)
    assert_allclose(popt, [case.truth] * 8, rtol=0.15)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_of_two_images_that_are_equally_near_the_positive_one_is_returned(noise):
    def wave(t, a, f, p):
        return a * np.sin(2 * np.pi * (f * t + p))

    ys = noisy(1.5 * np.sin(2 * np.pi * X), noise)
    popt, _ = curve_fit(wave, X, ys, [0, 1, 0.25], bounds={"a": (-2, 2)})
    assert_allclose(popt, [[1.5, 1, 0]] * 8, atol=0.06)


@pytest.mark.slow
def test_looking_at_a_fit_does_not_change_it():
    def two(x, a, k, b, m):
        return a * np.exp(-k * x) + b * np.exp(-m * x)

    ys = noisy(two(X, 2, 3, 1, 0.3), 0.01, 3)
    plain = curve_fit(two, X, ys, return_fit=True)
    assert plain.converged.all()
    for looking in ({"trace": True}, {"callback": lambda params: None}):
        assert_allclose(curve_fit(two, X, ys, **looking)[0], plain.popt, rtol=1e-5)


def test_a_parameter_moves_from_a_special_case_of_the_function():
    def growth(x, a, q):
        return a * np.log(x) if q == 0 else a * (x**q - 1) / q

    popt, _ = curve_fit(growth, X, noisy(growth(X, 2, -0.4), 0.01), [1, 0])
    assert_allclose(popt, [[2, -0.4]] * 8, rtol=0.02)


@pytest.mark.parametrize("step", [{"epsfcn": 1e-3}, {"diff_step": 0.03, "method": "trf"}])
@pytest.mark.slow
def test_a_jump_is_found_with_the_callers_step_for_differences(step):
    def jump(x, before, after, place):
        return np.where(x > place, after, before)

    x = np.linspace(0, 10, 256)
    (y,) = noisy(jump(x, 1, 3, 6.5), 0.05, 1)
    theirs, _ = scipy.optimize.curve_fit(jump, x, y, [1, 2, 4], **step)
    assert abs(theirs[2] - 6.5) < 0.1
    assert_allclose(curve_fit(jump, x, y, [1, 2, 4], **step)[0], theirs, atol=0.1)


@pytest.mark.slow
def test_a_minimum_is_reached_on_a_bound_where_the_model_has_only_a_limit():
    def tail(x, a, k, q):
        return a * (1 + q * k * x) ** (-1 / q)

    ys = noisy(5 * np.exp(-0.9 * X), 0.1, 20)
    fit = curve_fit(tail, X, ys, [4, 2, 1], bounds=(0, [np.inf, 10, 2]), return_fit=True)
    theirs = scipys_sse(tail, X, ys, [4, 2, 1], bounds=([0, 0, 1e-6], [np.inf, 10, 2]))
    assert fit.converged.all()
    assert np.all(fit.sse <= 1.001 * theirs)
    assert np.array_equal(fit.active_bounds[:, -1] == -1, fit.values["q"] < 1.01e-4)


def test_counts_beside_a_huge_peak_reach_their_optimum():
    def line(x, height, center, width, background):
        return height * np.exp(-(((x - center) / width) ** 2)) + background

    y = np.random.default_rng(1).poisson(line(X, 1e10, 2.5, 0.2, 0.3)).astype(float)
    fit = curve_fit(line, X, y, [9e9, 2.49, 0.21, 1], loss="poisson", return_fit=True)
    far = np.abs(X - 2.5) > 1.2
    assert fit.converged
    assert_allclose(fit.values["background"], y[far].mean(), rtol=0.15)
