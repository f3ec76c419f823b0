"""fit_sinusoids from given starts."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import FitWarning, Status, fit_sinusoids
from tests.oracles import (
    assert_covariances_agree,
    design,
    differences,
    least_squares,
    quietly,
    small,
)

pytestmark = pytest.mark.optimised

WORK = small()


def fit_work(t=WORK.t, y=WORK.y, **options):
    return fit_sinusoids(t, y, **({"omega": WORK.start} | options))


def test_estimates_and_covariance_match_scipy_on_the_unreduced_problem():
    sigma = np.random.default_rng(0).uniform(0.3, 1, WORK.y.shape)
    fit, t, y = fit_work(sigma=sigma)[0], WORK.t[0], WORK.y[0]
    found = np.r_[fit.params, fit.coefficients]
    expected, covariance = least_squares(
        lambda x: (design(t, x[:2]) @ x[2:] - y) / sigma[0], found.round(2)
    )
    assert_allclose(found, expected, atol=1e-6)
    assert_covariances_agree(fit.covariance, covariance)
    sse = np.sum(((fit.predict(t) - y) / sigma[0]) ** 2)
    spread = np.sum(((y - np.average(y, weights=sigma[0] ** -2)) / sigma[0]) ** 2)
    assert_allclose([fit.sse, fit.dof, fit.r_squared], [sse, 120, 1 - sse / spread])
    assert_allclose([fit.aic, fit.bic], 128 * np.log(sse / 128) + 8 * np.array([2, np.log(128)]))
    assert_allclose(
        fit_work(sigma=sigma, absolute_sigma=True).covariance[0], fit.covariance * 120 / sse
    )

    def derived(x):
        return np.r_[2 * np.pi / x[:2], np.hypot(x[4::2], x[5::2]), np.arctan2(x[5::2], x[4::2])]

    slopes = differences(derived, expected)
    assert_allclose(np.r_[fit.period, fit.amplitude, fit.phase], derived(expected), atol=1e-6)
    errors = np.r_[fit.stderr.period, fit.stderr.amplitude, fit.stderr.phase]
    assert_allclose(errors, np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=1e-5)


def test_95_percent_intervals_cover_the_truth():
    work = small(10_000)
    fit = fit_sinusoids(work.t, work.y, omega=work.start)
    quantile = 1.9799  # Student's t with 120 degrees of freedom.
    assert 0.94 < np.mean(np.abs(fit.omega - work.omega) < quantile * fit.stderr.omega) < 0.96
    assert (
        0.94
        < np.mean(np.abs(fit.amplitude - work.amplitude) < quantile * fit.stderr.amplitude)
        < 0.96
    )


def test_a_batch_equals_a_loop_over_its_series():
    batch = fit_work()
    for i, part in enumerate(batch):
        alone = fit_sinusoids(WORK.t[i], WORK.y[i], omega=WORK.start[i])
        assert alone.status is part.status is Status.CONVERGED
        assert_allclose(np.r_[alone.omega, alone.sse], np.r_[part.omega, part.sse], rtol=1e-9)
        assert_covariances_agree(alone.covariance, part.covariance, 1e-7)


@given(st.integers(-12, 12), st.integers(-15, 15), st.sampled_from([0, 2.45e4]), st.integers(0, 99))
def test_units_origin_and_order_do_not_matter(time_power, value_power, origin, seed):
    order, unit, size = (
        np.random.default_rng(seed).permutation(128),
        10.0**time_power,
        10.0**value_power,
    )
    plain = fit_work()
    fit = fit_work(
        (WORK.t[:, order] + origin) * unit, WORK.y[:, order] * size, omega=WORK.start / unit
    )
    assert_allclose(fit.omega * unit, plain.omega, rtol=1e-9)
    assert_allclose(fit.amplitude / size, plain.amplitude, rtol=1e-7)
    assert_allclose(fit.stderr.omega * unit, plain.stderr.omega, rtol=1e-6)


TICKS = np.round(WORK.t * 1000).astype(np.int64)
COUNTS = np.round(WORK.y * 100)


@pytest.mark.parametrize(
    ("t", "y", "options"),
    [
        (TICKS + 1.7e9, COUNTS + 1e9, {}),
        (TICKS + 1_700_000_000_000_000_001, COUNTS.astype(np.int16), {}),
        (TICKS.astype(np.float32), COUNTS.astype(np.float32), {}),
        (np.datetime64("2020-01-01", "ns") + TICKS.astype("m8[s]"), COUNTS, {"time_unit": "s"}),
        (np.datetime64("1900-01-01") + TICKS.astype("m8[D]"), COUNTS.tolist(), {}),
        (TICKS.astype("m8[h]"), COUNTS, {"time_unit": "hours"}),
    ],
    ids=["unix", "nanoseconds", "float32", "datetimes", "dates", "durations"],
)
def test_every_kind_of_time_and_value_gives_the_same_fit(t, y, options):
    plain = fit_work(TICKS.astype(float), COUNTS, omega=WORK.start / 1000)
    fit = fit_work(t, y, omega=WORK.start / 1000, **options)
    assert_allclose(fit.period, plain.period, rtol=1e-10)
    assert_allclose(fit.amplitude, plain.amplitude, rtol=1e-9)
    assert_allclose(fit.predict(t) - np.asarray(y, float), plain.predict(TICKS) - COUNTS, atol=1e-5)


def test_the_formula_holds_as_written_with_harmonics_fixed_periods_and_an_epoch():
    t = WORK.t[0] + 500
    s = t - 520
    truth = np.array(
        [[2, 0.3, 0.9], [0.5, -1, 1.8], [1, 2, 2 * np.pi / 9], [0.2, 3, 4 * np.pi / 9]]
    )
    y = 3 + 0.1 * s + 0.002 * s**2 + sum(a * np.sin(w * s + phase) for a, phase, w in truth)
    fit = fit_sinusoids(t, y, omega=[-0.905], fixed_periods=[9], harmonics=2, trend=2, epoch=520)
    assert_allclose(np.c_[fit.amplitude, fit.phase], truth[:, :2], atol=1e-8)
    assert_allclose([*fit.period, fit.A, fit.B, fit.epoch], [2 * np.pi / 0.9, 9, 3, 0.1, 520])
    assert fit.stderr.period[1] == 0


def test_missing_masked_and_ragged_points_are_the_same_thing():
    lengths = np.arange(121, 129)
    gone = np.arange(128) >= lengths[:, None]
    ragged = fit_work(
        *([row[:n] for row, n in zip(x, lengths, strict=True)] for x in (WORK.t, WORK.y))
    )
    assert_array_equal(ragged.points, lengths)
    for fit in (
        fit_work(y=np.where(gone, np.nan, WORK.y)),
        fit_work(t=np.where(gone, np.nan, WORK.t)),
        fit_work(y=np.ma.masked_array(np.where(gone, np.inf, WORK.y), gone)),
        fit_work(sigma=np.where(gone, np.nan, 1)),
    ):
        assert_allclose(fit.omega, ragged.omega, rtol=1e-12)


def test_the_batch_shape_leads_every_field():
    fit = fit_work(
        WORK.t.reshape(2, 4, -1), WORK.y.reshape(2, 4, -1), omega=WORK.start.reshape(2, 4, -1)
    )
    assert (fit.covariance.shape, fit.predict([1, 2, 3]).shape) == ((2, 4, 8, 8), (2, 4, 3))
    assert_array_equal(fit[1, 2].omega, fit_work().omega[6])


def test_each_bad_series_gets_its_status_and_harms_no_other():
    work = small(12, even=True)
    t, y, start, sigma = work.t, work.y.copy(), work.start.copy(), np.ones(work.y.shape)
    y[0], y[1], y[2, 5], y[3, 8:], sigma[4, 0] = np.nan, 7, np.inf, np.nan, 0
    start[5:9] = [np.nan, 1], [1, 1], [0, 2], [np.pi / t[1], 2]
    with pytest.warns(FitWarning, match="9 of 12 series.*1 empty") as warned:
        fit = fit_sinusoids(t, y, omega=start, sigma=sigma)
    assert [warning.filename for warning in warned] == [__file__]
    expected = (
        "empty constant infinite too_short bad_sigma bad_start degenerate degenerate degenerate"
    )
    assert " ".join(map(str, fit.status[:9])) == expected
    assert np.isnan(fit.stderr.omega[:9]).all()
    clean = fit_sinusoids(t, work.y, omega=work.start, sigma=np.ones(y.shape))
    assert_array_equal(fit.covariance[9:], clean.covariance[9:])


def test_equal_starts_are_degenerate_wherever_rounding_takes_them():
    work = small(40, even=True)
    with pytest.warns(FitWarning, match=r"\(40 degenerate\)"):
        assert np.isnan(fit_sinusoids(work.t, work.y, omega=[1, 1]).stderr.omega).all()


def test_two_frequencies_that_collapse_are_never_called_converged():
    t = np.linspace(0, 100, 128)
    y = (1 + t / 30) * np.sin(t) + np.random.default_rng(0).normal(0, 0.05, (40, 128))
    with quietly():
        fit = fit_sinusoids(t, y, omega=[0.99, 1.01])
    merged = np.abs(np.diff(fit.omega)[:, 0]) < 0.01 * 2 * np.pi / 100
    assert merged.sum() > 5
    assert set(fit.status[merged]) <= {Status.DEGENERATE, Status.UNRESOLVED}


def test_ill_conditioned_series_on_several_threads_do_not_hang():
    work = small(600)
    with quietly():
        fit = fit_sinusoids(work.t, work.y, omega=[1, 1 + 1e-7], max_steps=3)
    assert np.isfinite(fit.sse).all()


@pytest.mark.parametrize("tol", [1e-12, 0])
def test_the_tightest_tolerance_still_converges(tol):
    assert fit_work(tol=tol).converged.all()
    assert fit_work(
        y=np.sin(WORK.t) + np.cos(2 * WORK.t), omega=[1.01, 2.01], tol=tol
    ).converged.all()


def test_period_range_bounds_the_fit():
    period = fit_work().period[0, 0]
    fit = fit_work(
        WORK.t[[0, 0]],
        WORK.y[[0, 0]],
        omega=[2 * np.pi / (0.99 * period), WORK.omega[0, 1]],
        period_range=(1, 0.995 * period),
    )
    assert_allclose(fit.period[:, 0], 0.995 * period)
    assert_array_equal(fit.active_bounds[0], [-1, 0])


def test_float32_is_within_a_hundredth_of_a_standard_error():
    work = small(500)
    single, double = (
        fit_sinusoids(work.t + 1.7e9, work.y + 1e6, omega=work.start, dtype=d)
        for d in ("float32", "float64")
    )
    assert np.max(np.abs(single.omega - double.omega) / double.stderr.omega) < 0.01
    assert_allclose(single.stderr.omega, double.stderr.omega, rtol=1e-3)


def test_global_jax_settings_are_left_alone():
    before = dict(jax.config.values)
    assert type(fit_work().omega) is np.ndarray
    assert jax.config.values == before
    assert not before["jax_enable_x64"]


def test_the_progress_bar_shows_only_when_asked_outside_a_terminal(capsys):
    fit_work()
    assert capsys.readouterr().err == ""
    fit_work(progress=True)
    assert "8/8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"t": WORK.t[:, :5]}, ValueError, r"t has shape \(8, 5\) but y has shape \(8, 128\)"),
        ({"y": WORK.y + 0j}, TypeError, "y has dtype complex"),
        ({"omega": np.ones((3, 2))}, ValueError, r"omega has shape \(3, 2\)"),
        ({"periods": [1]}, ValueError, "periods and omega"),
        ({"sigma": -1}, ValueError, "sigma is -1"),
        ({"step": "adam"}, TypeError, "step is 'adam'"),
        ({"step": jaxfit.steps.Newton}, TypeError, "so call it"),
        ({"trend": 1.5}, TypeError, "trend is 1.5"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"loss": "l1"}, ValueError, "loss is 'l1'"),
        ({"n": 3}, ValueError, "n is 3"),
        ({"period_range": (5, 1)}, ValueError, "period_range is"),
        ({"groups": [1, 2]}, ValueError, "groups has shape"),
        ({"time_unit": "moons"}, ValueError, "time_unit is 'moons'"),
        ({"executor": 4}, TypeError, "executor is 4"),
    ],
)
def test_a_mistake_in_the_call_is_named(options, error, words):
    with pytest.raises(error, match=words):
        fit_work(**options)
