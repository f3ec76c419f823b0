"""What series share is done once, and gives what each would get alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks.workloads import readme
from jaxfit import Status
from tests.oracles import assert_covariances_agree, design, quietly

PERIODS = [24.0, 7.3]
T = 1000 + np.arange(128.0)


def rhythms(series, noise=1.0, level=10.0):
    rng = np.random.default_rng(0)
    return level + np.sin(2 * np.pi * T / 24 + 1) + rng.normal(0, noise, (series, len(T)))


@pytest.mark.parametrize(("noise", "level"), [(1, 0), (1, 1e6), (1e-6, 10)])
@pytest.mark.parametrize("weighted", [False, True])
def test_fixed_periods_equal_lstsq_with_gaps_and_compile_nothing(
    noise, level, weighted, compilations
):
    y, sigma = rhythms(6, noise, level), 1 + weighted * np.linspace(0, 2, len(T))
    y[1, 0] = y[2, 5:30] = y[3, ::9] = np.nan
    fit = jaxfit.fit_sinusoids(T, y, fixed_periods=PERIODS, sigma=sigma)
    assert not compilations
    for own, values in zip(fit, y, strict=True):
        there = np.isfinite(values)
        X = design(T[there], 2 * np.pi / np.array(PERIODS)) / sigma[there, None]
        b, (sse,), *_ = np.linalg.lstsq(X, (values - level)[there] / sigma[there])
        assert_allclose(own.coefficients, b + level * np.eye(6)[0], rtol=1e-9, atol=1e-9)
        assert_allclose(own.sse, sse, rtol=1e-7)
        assert own.dof == there.sum() - 6
        assert_covariances_agree(own.covariance, sse / own.dof * np.linalg.inv(X.T @ X), 1e-7)


def test_bad_series_get_their_status_and_leave_the_others_alone():
    y = rhythms(7)
    clean = jaxfit.fit_sinusoids(T, y, fixed_periods=PERIODS)
    y[1], y[2], y[3, 4], y[4, 5:], y[5, ::2] = np.nan, 3.0, np.inf, np.nan, np.nan
    with quietly():
        fit = jaxfit.fit_sinusoids(T, y, fixed_periods=PERIODS)
    failures = [Status.EMPTY, Status.CONSTANT, Status.INFINITE, Status.TOO_SHORT]
    assert_array_equal(fit.status, [Status.CONVERGED, *failures, *[Status.CONVERGED] * 2])
    assert_allclose(fit.amplitude[[0, 6]], clean.amplitude[[0, 6]], rtol=1e-12)
    half = jaxfit.fit_sinusoids(T[1::2], y[5, 1::2], fixed_periods=PERIODS)
    assert_allclose(fit.stderr.amplitude[5], half.stderr.amplitude, rtol=1e-9)


def test_a_search_at_shared_times_gives_what_each_series_gets_alone():
    t, y = readme(6)
    y[1, 3] = y[2, 40:50] = y[3, 30:] = np.nan
    together = jaxfit.fit_sinusoids(t, y)
    for own, values in zip(together, y, strict=True):
        alone = jaxfit.fit_sinusoids(t[np.isfinite(values)], values[np.isfinite(values)])
        assert_allclose(own.omega, alone.omega, rtol=1e-8)
        assert_allclose(np.log(own.false_alarm), np.log(alone.false_alarm), rtol=1e-3)
