"""Fitting without starts, and the periodogram."""

import numpy as np
import pytest
from astropy.timeseries import LombScargle
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import FitWarning, Status, fit_sinusoids
from tests.oracles import brute_force_sse, design, quietly, small

pytestmark = pytest.mark.optimised

T = np.linspace(0, 100, 128)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("slope", [0, 1000])
def test_the_right_frequency_is_found_on_any_trend(slope):
    t = np.linspace(0, 100, 300)
    assert_allclose(fit_sinusoids(t, np.sin(1.759 * t) + slope * t).omega, [1.759], rtol=1e-9)


@pytest.mark.parametrize("period_range", [None, (0.5, 100)])
@pytest.mark.parametrize("slots", [400, 10_000])
def test_integer_times_give_the_frequency_and_not_its_alias(slots, period_range):
    t = np.random.default_rng(0).choice(slots, 300, replace=False)
    fit = fit_sinusoids(t, np.sin(2 * np.pi * 0.064 * t), period_range=period_range)
    assert_allclose(fit.frequency, [0.064], rtol=1e-9)


@pytest.mark.slow
def test_two_components_are_found_strongest_first():
    work = small(300)
    fit = fit_sinusoids(work.t, work.y, n=2, period_range=(2, 50))
    assert_allclose(
        np.sort(fit.omega), fit_sinusoids(work.t, work.y, omega=work.omega).omega, rtol=1e-7
    )
    assert np.all(fit.amplitude[:, 0] >= fit.amplitude[:, 1] * (1 - 1e-3))
    assert np.all(fit.alternatives.sse[:, 0] > fit.sse)


@pytest.mark.slow
def test_auto_gives_each_series_its_own_count():
    counts = np.arange(300) % 3
    y = (
        0.3 * noise(300, 128)
        + (counts[:, None] > 0) * 2 * np.sin(T)
        + (counts[:, None] > 1) * np.sin(2 * T)
    )
    fit = fit_sinusoids(T, y, n="auto", max_components=2, period_range=(2, 50))
    assert np.mean(fit.n_components == counts) > 0.97
    assert_array_equal(np.isfinite(fit.period).sum(axis=1), fit.n_components)
    assert_allclose(np.sum((fit.predict(T) - y) ** 2, axis=1), fit.sse)
    assert np.all(fit.n_components[counts == 2] == 2)


def test_auto_does_not_fit_rounding_errors():
    fit = fit_sinusoids(T, [2 * T + 1, np.sin(T)], n="auto", period_range=(2, 50))
    assert fit.n_components.tolist() == [0, 1]


@pytest.mark.slow
def test_the_sse_is_never_worse_than_a_brute_force_search():
    rng = np.random.default_rng(1)
    cycles = np.r_[0.3, 0.5, 0.8, 1.2, 62, 63, 63.3, 63.45, rng.uniform(1, 60, 16)]
    y = np.sin(2 * np.pi * cycles[:, None] * T / 100 + rng.uniform(0, 6, (24, 1)))
    y += noise(24, 128) * np.r_[[0.1] * 12, [3] * 12][:, None]
    with quietly():
        fit = fit_sinusoids(T, y)
    best = [brute_force_sse(T, row, 0.05 * 2 * np.pi / 100, 63.499 * 2 * np.pi / 100) for row in y]
    assert np.all(fit.sse <= np.multiply(best, 1 + 1e-8))


def test_false_alarm_is_calibrated_on_white_noise():
    with quietly():
        fit = fit_sinusoids(small(3000).t, noise(3000, 128), period_range=(2, 50))
    assert 0.03 < np.mean(fit.false_alarm < 0.05) < 0.06


def test_the_runner_up_shows_an_alias_that_fits_almost_as_well():
    t = np.arange(128) + 0.02 * noise(128)
    y = np.sin(2 * np.pi * 0.2 * t) + 0.05 * noise(2, 128, seed=1)
    fit = fit_sinusoids(t, y, period_range=(1.1, 50))[0]
    assert_allclose([fit.period[0], fit.alternatives.period[0, 0]], [5, 1.25], rtol=1e-3)
    X = design(t, 2 * np.pi / fit.alternatives.period[0])
    assert_allclose(fit.alternatives.sse[0], np.linalg.lstsq(X, y[0])[1][0])


@pytest.mark.parametrize(
    "sizes", [(1, 0, 0, 0), (1, 0.4, 0, 0), (0.3, 1, 0, 0.3), (0.2, 0.1, 1, 0), (1, 1, 1, 1)]
)
@pytest.mark.parametrize("scatter", [0, 0.2])
@pytest.mark.slow
def test_harmonics_find_the_period_and_not_a_multiple_or_a_part(sizes, scatter):
    t = small(20).t
    y = sum(size * np.sin(k * 2 * np.pi * t / 7 + k * k) for k, size in enumerate(sizes, 1))
    fit = fit_sinusoids(t, y + scatter * noise(20, 128), harmonics=4, trend=0, period_range=(3, 40))
    assert_allclose(fit.period, 7, rtol=0.01)


def test_a_fixed_period_is_taken_out_before_the_search():
    y = 50 * np.sin(2 * np.pi * T / 10) + np.sin(2 * np.pi * T / 8.7)
    assert_allclose(fit_sinusoids(T, y, fixed_periods=[10], n=1).period, [8.7, 10])


def test_bad_series_do_not_disturb_a_search():
    y, t = np.sin(T) + 0.1 * noise(6, 128), np.tile(T + 0.1 * noise(128), (6, 1))
    y[0], y[1], y[2, 0], y[3, 4:], t[4, 0] = np.nan, 1, np.inf, np.nan, -1e12
    with pytest.warns(FitWarning, match="5 of 6"):
        fit = fit_sinusoids(t, y, period_range=(2, 50))
    assert (
        " ".join(map(str, fit.status))
        == "empty constant infinite too_short range_too_wide converged"
    )
    assert_allclose(fit.omega[5], 1, rtol=0.01)


@pytest.mark.slow
def test_components_closer_than_the_data_resolve_are_flagged():
    y = np.sin(T) + np.sin(1.004 * T + 2) + 0.05 * noise(10, 128)
    with quietly():
        fit = fit_sinusoids(T, y, omega=[1, 1.004])
    assert set(fit.status) <= {Status.UNRESOLVED, Status.DEGENERATE}


def test_a_grid_too_large_is_refused_with_a_range_to_try():
    with pytest.raises(ValueError, match=r"Try period_range=\(5.5e-06, 50\)"):
        fit_sinusoids(small().t[0] / np.ptp(small().t[0]) * 100, np.sin(T), period_range=(1e-9, 50))


@pytest.mark.parametrize("points", [128, 1000], ids=["products", "fft"])
def test_the_periodogram_matches_astropy(points):
    rng = np.random.default_rng(0)
    t, sigma = rng.uniform(0, 100, points) + 2.45e6, rng.uniform(0.5, 2, points)
    y = np.sin(t) + sigma * noise(points)
    found = jaxfit.periodogram(t, y, sigma=sigma, trend=0, period_range=(0.5, 50))
    expected = LombScargle(t - 2.45e6, y, sigma).power(found.frequency, method="cython")
    assert_allclose(found.power, expected, atol=1e-10, rtol=0)


def test_the_periodogram_refits_the_trend_and_fixed_periods_at_each_frequency():
    y = T + 5 * np.sin(2 * np.pi * T / 10) + noise(128)
    y[5] = np.nan
    found, t, kept = (
        jaxfit.periodogram(T, y, fixed_periods=[10], period_range=(2, 9)),
        np.delete(T, 5),
        np.delete(y, 5),
    )
    before, *after = (
        np.linalg.lstsq(design(t, [2 * np.pi / 10, *w]), kept)[1][0]
        for w in [[], *found.omega[:, None]]
    )
    assert_allclose(found.power, 1 - np.array(after) / before, atol=1e-10)
