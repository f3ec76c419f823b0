"""Published answers."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfit
from benchmarks import nist
from benchmarks.datasets import biodare, kepler_star, one_band_a_night, rr_lyrae
from jaxfit import fit_sinusoids
from tests.oracles import quietly

pytestmark = [pytest.mark.slow, pytest.mark.optimised, pytest.mark.usefixtures("data")]


@pytest.mark.parametrize("name", nist.models(jnp))
def test_nist_certified_values_from_both_starts(name, each_compiler):
    problem = nist.read(name)
    for start in problem.starts:
        found = jaxfit.curve_fit(nist.models(jnp)[name], problem.x, problem.y, start)
        values, deviations = nist.digits(problem, *found)
        assert values >= 6
        assert deviations >= 4 or name == "Lanczos1"  # Its residuals are rounding errors.


def test_enso_as_sinusoids_from_both_starts():
    enso = nist.read("ENSO")
    fit = fit_sinusoids(
        enso.x, [enso.y] * 2, periods=enso.starts[:, [3, 6]], fixed_periods=[12], trend=0
    )
    for each in fit:
        for fields, certified, tolerance in (
            (each, enso.values, 1e-6),
            (each.stderr, enso.deviations, 1e-4),
        ):
            first, second, year = np.c_[fields.period, fields.D, fields.C]
            assert_allclose([fields.A, *year[1:], *first, *second], certified, rtol=tolerance)
        assert each.sse == pytest.approx(788.53978668, rel=1e-10)


def test_the_whittaker_robinson_star_without_starts(data):
    star = pd.read_csv(data / "stars/whittaker_robinson.csv")
    assert_allclose(
        fit_sinusoids(star.day, star.magnitude, n=2, trend=0).period, [29.0003, 24.0001], atol=5e-5
    )


def test_the_double_mode_cepheid_without_starts(data):
    star = pd.read_csv(data / "stars/lightcurves.csv").query("id == 'dmcep'")
    assert_allclose(fit_sinusoids(star.time, star.mag, n=2).period, [1.34950, 1.84048], atol=5e-4)


def test_weekly_co2_has_a_year_and_a_half_year(data):
    co2 = pd.read_csv(
        data / "co2/co2_weekly_statsmodels.csv", parse_dates=["date"], date_format="%Y%m%d"
    )
    fit = fit_sinusoids(co2.date, co2.co2, n=2, trend=2, period_range=(None, 2), time_unit="years")
    assert_allclose(fit.period, [1, 0.5], rtol=1e-3)


def test_tuktoyaktuk_amplitudes(data):
    tide = pd.read_csv(data / "tides/tuktoyaktuk.csv")
    table = pd.read_csv(
        data / "tides/tuktoyaktuk_constituents.txt", sep=r"\s+", comment="#", index_col=0
    )
    table = table.drop(["Z0", "P1", "K2"])
    fit = fit_sinusoids(tide.hours, tide.elevation_m, fixed_periods=1 / table.frequency, trend=0)
    plain = ~table.index.isin(["K1", "S2"])
    assert_allclose([fit.A, *fit.amplitude[plain]], [1.9806, *table.AL[plain]], atol=1e-4)


def test_vlissingen_with_94_constituents(data):
    tide = pd.read_csv(data / "tides/vlissingen.csv")
    speeds = pd.read_csv(data / "tides/vlissingen_constituents.csv", index_col=0).speed_deg_per_h
    fit = fit_sinusoids(tide.hours, tide.level_cm, fixed_periods=360 / speeds, trend=0)
    assert fit.amplitude[speeds.index.get_loc("M2")] == pytest.approx(174.55, abs=0.005)


def test_1250_ragged_light_curves_in_one_call_and_few_compilations(compilations):
    stars = rr_lyrae()
    with quietly():
        fit = fit_sinusoids(
            stars.t, stars.mag, sigma=stars.magerr, periods=stars.period[:, None], trend=0
        )
    assert len(compilations) <= 6
    assert len(fit) == 1250
    assert np.mean(fit.converged & (np.abs(fit.period[:, 0] / stars.period - 1) < 1e-4)) > 0.98


def test_rr_lyrae_periods_without_starts():
    stars = rr_lyrae("r")
    sigma = [np.hypot(error, 0.03) for error in stars.magerr]
    fit = fit_sinusoids(
        stars.t, stars.mag, sigma=sigma, harmonics=4, trend=0, period_range=(0.2, 1.2)
    )
    assert np.mean(np.abs(fit.period[:, 0] / stars.period - 1) < 1e-4) >= 0.93


def test_biodare_rhythms_fit_as_well_as_scipy_from_many_starts():
    t, y = biodare()

    def residuals(x, values):
        waves = np.exp(-x[0] * t) * np.array([np.sin(x[1] * t), np.cos(x[1] * t)])
        X = np.column_stack([t**0, t, *waves])
        return values - X @ np.linalg.lstsq(X, values)[0]

    starts = [
        (rate, 2 * np.pi / period)
        for rate in (0.002, 0.05)
        for period in (12, 20, 24, 28, 34, 60, 200)
    ]
    bounds = [-0.5, 0.05 * 2 * np.pi / np.ptp(t)], [2, np.pi / 2]
    best = [
        min(
            2 * scipy.optimize.least_squares(residuals, x, bounds=bounds, args=(row,)).cost
            for x in starts
        )
        for row in y
    ]
    with quietly():
        fit = jaxfit.models.fit_damped_sinusoids(t, y)
    assert np.all(fit.sse <= np.multiply(best, 1 + 1e-7))


def test_rr_lyrae_periods_from_one_band_a_night():
    stars = one_band_a_night(rr_lyrae())
    options = {"harmonics": 3, "trend": 0, "period_range": (0.2, 1.2), "share_shape": True}
    with quietly():
        fit = fit_sinusoids(stars.t, stars.mag, sigma=stars.magerr, groups=stars.id, **options)
    assert np.mean(np.abs(fit.period[:, 0] / stars.period - 1) < 1e-4) >= 0.88


def test_thirty_frequencies_of_a_kepler_star_hold_the_published_modes():
    t, y, modes = kepler_star()
    fit = fit_sinusoids(t, y, n=30, trend=0, period_range=(1 / 24, 1 / 5))
    assert fit.sse < 6809.18
    assert np.abs(fit.frequency[:, None] - modes.to_numpy()).min(axis=0).max() < 1e-5
