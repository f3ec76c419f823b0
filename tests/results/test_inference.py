"""Residuals, bands, intervals and tests, beside statsmodels, lmfit and NumPy."""

import pickle
from pathlib import Path

import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks.workloads import NOISES, line_on_trend
from jaxfit import curve_fit, fit_sinusoids
from tests.api.test_fitting import X
from tests.api.test_numpy_models import by_math, decay
from tests.cli.test_cli import run
from tests.oracles import design, quietly

pytestmark = pytest.mark.optimised

T = np.sort(np.random.default_rng(0).uniform(0, 100, 128))
Y = (
    0.02 * T
    + np.sin(T)
    + 0.2 * np.cos(2 * np.pi * T / 24)
    + np.random.default_rng(1).normal(0, 0.7, (3, 128))
)
NEW = np.linspace(-10, 120, 7)
NOISY = decay(X, 3, 0.8, 1) + np.random.default_rng(2).normal(0, 0.4, (2, 32))


@pytest.mark.parametrize("origin", [0, 2.45e6])
def test_tests_and_bands_of_fixed_periods_equal_statsmodels(origin):
    fit = fit_sinusoids(T + origin, Y, fixed_periods=[24, 9], harmonics=2, trend=2)

    def columns(t):
        return np.column_stack([t**2, design(t, 2 * np.pi / np.array([24, 12, 9, 4.5]))])

    theirs = sm.OLS(Y[1], columns(T)).fit()
    expected = [theirs.f_test(np.eye(11)[first : first + 4]).pvalue for first in (3, 7)]
    assert_allclose(fit.p_value[1], expected, rtol=1e-6)
    for prediction in (False, True):
        limits = theirs.get_prediction(columns(NEW)).conf_int(obs=prediction, alpha=0.1)
        assert_allclose(
            np.array(fit.band(NEW + origin, 0.9, prediction))[:, 1], limits.T, rtol=1e-6
        )


def test_the_band_of_a_free_period_is_that_of_the_same_model_as_a_function():
    def wave(t, w, a, b, c, d):
        return a + b * t + c * np.sin(w * t) + d * np.cos(w * t)

    ours = fit_sinusoids(T, Y, n="auto", max_components=2, sigma=0.7, absolute_sigma=True)
    other = curve_fit(wave, T, Y, [1, 0, 0, 0, 0], np.full(128, 0.7), True, return_fit=True)
    assert_allclose(ours.band(NEW, prediction=True), other.band(NEW, prediction=True), rtol=1e-6)
    assert_allclose(other.interval("w")[1], ours.omega[:, 0] + 1.959964 * ours.stderr.omega[:, 0])
    assert np.isnan(ours.p_value).all()


@pytest.mark.slow
def test_residuals_are_shaped_like_the_data_and_their_correlation_goes_by_time():
    order, y = np.random.default_rng(0).permutation(128), Y.copy()
    y[0, 5] = np.nan
    fit = fit_sinusoids(T[order], y[:, order], omega=[1], sigma=(1 + T)[order])
    assert_allclose(fit.residuals, (y - fit.predict(T))[:, order], atol=1e-12)
    left = np.delete((y[0] - fit[0].predict(T)) / (1 + T), 5)
    assert_allclose(fit.residual_correlation[0], left[1:] @ left[:-1] / (left @ left))
    ragged = fit_sinusoids([T, T[:50]], [Y[0], Y[1, :50]], omega=[1])
    assert_allclose([own @ own for own in ragged.residuals], ragged.sse)
    z = NOISY[0] + 1j * NOISY[1]
    both = curve_fit(lambda x, a, k, c: (1 + 1j) * decay(x, a, k, c), X, z, return_fit=True)
    assert_allclose(both.residuals, z - both.predict(X))
    assert len(both.plot().lines) == 4


def test_data_that_were_changed_since_give_no_wrong_number():
    y = Y.copy()
    fit = fit_sinusoids(T, y, omega=[1])
    y[0] *= 2
    assert (
        np.isnan([fit.residual_correlation, fit.snr[:, 0]]).tolist() == [[True, False, False]] * 2
    )


def test_snr_is_the_amplitude_over_that_of_the_noise_around_it():
    t, noise = NOISES["white"](np.random.default_rng(0), 200, 400)
    fit = fit_sinusoids(t, line_on_trend(t, 1, 7, 0) + noise, periods=[7])
    assert_allclose(fit.snr.mean(), 1 / np.sqrt(np.pi / 400), rtol=0.03)


def by_lmfit(f, x, y, **start):
    found = lmfit.Model(f).fit(y, x=x, **start).conf_interval(sigmas=[0.95], min_rel_change=1e-9)
    return {name: (ends[0][1], ends[2][1]) for name, ends in found.items()}


@pytest.mark.parametrize("f", [decay, by_math])
def test_profiles_of_a_function_equal_lmfits(f):
    with quietly():
        fit = curve_fit(f, X, NOISY, return_fit=True)
    for name, ends in by_lmfit(decay, X, NOISY[1], a=3, k=1, c=1).items():
        assert_allclose(np.array(fit.interval(name, method="profile"))[:, 1], ends, rtol=2e-4)
    assert_allclose(
        fit[1].interval("popt", method="profile")[0],
        [fit.interval(x, method="profile")[0][1] for x in "akc"],
    )


def test_profiles_of_derived_estimates_equal_lmfits():
    def wave(x, A, B, amplitude, period, phase):
        return A + B * x + amplitude * np.sin(2 * np.pi * x / period + phase)

    fit = fit_sinusoids(T, Y[0], n="auto", max_components=2)
    for name, ends in by_lmfit(
        wave, T, Y[0], A=0, B=0, amplitude=1, period=6.28, phase=0.1
    ).items():
        assert_allclose(
            np.ravel([np.ravel(x)[0] for x in fit.interval(name, method="profile")]),
            ends,
            rtol=5e-4,
        )


def test_a_profile_ends_at_a_bound_at_zero_amplitude_or_never():
    bounded = curve_fit(decay, X, NOISY[0], bounds={"k": (0.7, 9)}, return_fit=True)
    assert bounded.interval("k", method="profile")[0] == pytest.approx(0.7)
    absent = fit_sinusoids(T, Y[0], fixed_periods=[3.1])
    assert absent.p_value > 0.2
    assert_allclose(absent.interval("amplitude", method="profile")[0], 0, atol=1e-5)
    spike = curve_fit(
        decay,
        X - 0.1,
        decay(X - 0.1, 3, 12, 1) + NOISY[0] - decay(X, 3, 0.8, 1),
        [3, 9, 1],
        return_fit=True,
    )
    assert spike.interval("k", method="profile")[1] == np.inf


def test_the_profile_of_a_groups_member_is_where_the_f_test_fails():
    fit = jaxfit.fit(lambda t, c: [np.exp(-c[0] * t), 1], X, NOISY, [1], groups=[0, 0])
    upper = fit.interval("coefficients", method="profile")[1][1, 0]

    def residuals(p):
        return np.ravel([decay(X, p[1], p[0], p[2]), decay(X, upper, p[0], p[3])] - NOISY)

    rise = 2 * scipy.optimize.least_squares(residuals, [1, 3, 1, 1]).cost / fit.sse.sum() - 1
    assert_allclose(rise * 59, scipy.stats.f.ppf(0.95, 1, 59), rtol=1e-4)


@pytest.mark.slow
def test_the_bootstrap_keeps_the_colour_and_follows_its_seed():
    t, noise = NOISES["AR(1) at 0.8"](np.random.default_rng(0), 12, 400)
    y = line_on_trend(t, 3, 20, 0) + noise
    fit, coloured = (fit_sinusoids(t, y, periods=[20], noise=x) for x in ("white", "coloured"))
    ends = np.array(fit.interval("amplitude", method="bootstrap"))
    assert_allclose(
        np.mean(ends[1] - ends[0]),
        np.mean(np.diff(coloured.interval("amplitude"), axis=0)),
        rtol=0.08,
    )
    assert_allclose(fit[3].interval("amplitude", method="bootstrap"), ends[:, 3])
    assert np.all(fit[3].interval("amplitude", method="bootstrap", seed=1) != ends[:, 3])
    plain = curve_fit(decay, X, NOISY[0] - decay(X, -30, 0.8, 0), return_fit=True)
    assert_allclose(
        np.ptp(plain.interval("k", method="bootstrap")), np.ptp(plain.interval("k")), rtol=0.3
    )


def test_a_stored_result_keeps_what_it_can_and_says_what_it_lacks(tmp_path):
    fit = fit_sinusoids(T, Y, omega=[1], fixed_periods=[24], noise="coloured")
    fit.save(tmp_path / "fit.npz")
    for copy in (jaxfit.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        for name in ("snr", "p_value", "residual_correlation", "coloured"):
            assert_array_equal(getattr(copy, name), getattr(fit, name))
        assert_array_equal(copy.band(NEW), fit.band(NEW))
        with pytest.raises(ValueError, match="residuals needs the data"):
            _ = copy.residuals
        with pytest.raises(ValueError, match="a profile interval needs the data"):
            copy.interval("period", method="profile")


def test_a_result_of_the_first_format_has_a_band(tmp_path):
    fit = fit_sinusoids(T, Y, omega=[1], fixed_periods=[24], epoch=-5)
    newer = "centred_covariance", "noise_variance", "variance", "absolute_sigma", "unresolved"
    fit.save(tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as saved:
        kept = {name: saved[name] for name in saved if name.removeprefix("fields/") not in newer}
    np.savez(tmp_path / "old.npz", **kept)
    old = jaxfit.load(tmp_path / "old.npz")
    assert_allclose(old.band(NEW, prediction=True), fit.band(NEW, prediction=True))
    stored = jaxfit.load(Path(__file__).parents[1] / "stored/v1-sinusoids.npz")
    assert np.isnan(stored.residual_correlation).all()
    assert_allclose(stored.band(X)[0], stored.predict(X), atol=1e-9)


def test_the_command_line_names_the_option_when_residuals_are_correlated(tmp_path):
    t, noise = NOISES["AR(1) at 0.8"](np.random.default_rng(0), 1, 400)
    np.savetxt(
        tmp_path / "red.csv",
        np.column_stack([t, line_on_trend(t, 3, 20, 0) + noise[0]]),
        delimiter=",",
    )
    white, coloured = (
        run("fit", tmp_path / "red.csv", "--period", 20, "--format", "csv", "--noise", x)
        for x in ("white", "coloured")
    )
    assert "--noise coloured allows for that" in white.stderr
    assert "correlate" not in coloured.stderr
    assert coloured.stdout.splitlines()[0].endswith(
        "evaluations,residual_correlation,snr_1,coloured"
    )
