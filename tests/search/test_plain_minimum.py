"""The searches find what is plain to see, and return it in its plain form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf

from jaxfit import curve_fit, fit_sinusoids
from jaxfit.models import Gaussian, Polynomial

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
PEAK = Gaussian() + Polynomial(0)


def noisy(clean, size):
    return np.random.default_rng(9).normal(clean, size)


def test_a_narrow_peak_is_found_in_a_long_series():
    x, centres = np.arange(30_000.0), np.array([[777.0], [12_345], [29_000]])
    popt, _ = curve_fit(PEAK, x, noisy(PEAK(x, 1, centres, 5, 1), 0.05))
    assert_allclose(popt[:, 1:2], centres, atol=0.5, rtol=0)


def test_missing_points_do_not_change_where_a_search_looks():
    def step(x, height, place):
        return height * np.tanh(x - place)

    x, places = np.arange(4000.0), np.arange(10, 40, 3.0)[:, None]
    y = np.where(x < 50, noisy(step(x, 1, places), 0.05), np.nan)
    assert_allclose(curve_fit(step, x, y, search=True)[0][:, 1:], places, atol=0.3)


def test_a_transition_is_found_behind_a_constant_with_units():
    def unfolding(T, native, unfolded, slope, enthalpy, midpoint):
        K = np.exp(enthalpy / 1.987 * (1 / midpoint - 1 / T))
        return (native + (unfolded + slope * T) * K) / (1 + K)

    T, midpoints = np.linspace(280, 360, 256), np.array([[300.0], [322], [345]])
    y = noisy(unfolding(T, 0.3, 0.5, 1e-3, 1.1e5, midpoints), 0.003)
    assert_allclose(curve_fit(unfolding, T, y, search=True)[0][:, -1:], midpoints, atol=0.2)


def test_peaks_that_the_noise_cannot_tell_from_opposite_ones_have_one_sign():
    x, model = np.linspace(0, 10, 128), Gaussian("a_") + Gaussian("b_") + Polynomial(0)
    y = noisy(np.tile(model(x, 3, 5, 1.5, 2, 6, 1.5, 1), (40, 1)), 0.1)
    fit = curve_fit(model, x, y, return_fit=True)
    assert np.all(fit.popt[fit.converged][:, [0, 3]] > 0)
    assert fit.converged.mean() > 0.8


@pytest.mark.slow
def test_a_window_has_its_edges_in_order():
    def window(x, height, rise, rise_width, fall, fall_width):
        return height * (erf((x - rise) / rise_width) + erf((fall - x) / fall_width)) / 2

    x = np.linspace(0, 10, 128)
    truth = np.array([[h, 2 + h / 2, 0.4, 7, 0.7] for h in (1, 2, 3, 4, -1, -2)])
    y = noisy(window(x, *truth.T[..., None]), 0.01)
    assert_allclose(curve_fit(window, x, y, search=True)[0], truth, rtol=0.06)


@pytest.mark.parametrize("later", [4000.37, 700.5])
def test_two_runs_off_each_others_grid_give_the_slow_period(later):
    t = np.r_[np.arange(128), np.arange(128) + later]
    y = noisy(np.tile(2 * np.sin(2 * np.pi * t / 24), (6, 1)), 0.02)
    assert_allclose(fit_sinusoids(t, y).period, 24, rtol=1e-4)


def test_the_cycles_across_a_gap_are_counted_where_the_data_tell():
    t = np.r_[np.arange(128), np.arange(128) + 9000.0]
    periods = np.arange(4.3, 12)[:, None]
    y = np.sin(2 * np.pi * t / periods)
    assert_allclose(fit_sinusoids(t, noisy(y, 0.02)).period, periods, rtol=1e-5)
    unsure = fit_sinusoids(t, noisy(y[0], 1.0))
    apart = np.abs(2 * np.pi / unsure.alternatives.period[:2, 0] - unsure.omega[0])
    assert_allclose(apart[0], 2 * np.pi / 9000, rtol=0.02)
