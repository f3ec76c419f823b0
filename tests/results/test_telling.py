"""A result tells what happened, and the process is left as it was found."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxfit
from benchmarks.workloads import ornstein_uhlenbeck
from jaxfit import Status, curve_fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
X = np.linspace(0.1, 5, 32)
NOISE = np.random.default_rng(7).normal(0, 0.05, (3, 32))


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def test_an_estimate_on_a_bound_is_named_in_the_printout_and_the_table():
    y = decay(X, 3, np.array([[0.8], [3], [0.8]]), np.array([[1], [1], [-1]])) + NOISE
    fit = curve_fit(decay, X, y, bounds={"k": (0, 2.5), "c": (0, 9)}, return_fit=True)
    assert fit.on_bound.tolist() == [(), ("k",), ("c",)]
    assert fit.to_frame().on_bound.tolist() == ["", "k", "c"]
    assert "bound" in str(fit)
    assert "bound" in str(fit[1])
    assert "bound" not in str(fit[0])


def test_a_series_is_found_by_its_label():
    plate = pd.DataFrame((decay(X, np.array([[1], [2], [3]]), 0.8, 0) + NOISE).T)
    plate.columns = ["B2", "A1", "C3"]
    fit = curve_fit(decay, X, plate, return_fit=True)
    assert fit["A1"].values["a"] == fit.values["a"][1]
    with pytest.raises(KeyError, match="'H9'"):
        fit["H9"]


@pytest.mark.slow
def test_the_band_of_a_degenerate_fit_is_that_of_the_model_without_its_spare_parameter():
    y = 1 + 2 * X + NOISE
    y[2] = np.nan
    fit = curve_fit(lambda x, a, b, c: (a + b) * x + c, X, y, return_fit=True)
    assert fit.status[0] is Status.DEGENERATE
    at = np.array([0.0, 2, 20])
    _, covariance = np.polyfit(X, y[0], 1, cov=True)
    design = np.vander(at, 2)
    half = stats.t.ppf(0.975, 30) * np.sqrt(np.sum(design @ covariance * design, axis=1))
    lower, upper = fit.band(at)
    assert_allclose((upper - lower)[0] / 2, half, rtol=0.005)
    assert np.isnan(lower[2]).all()
    assert_allclose(fit[0].band(at), (lower[0], upper[0]))


def test_the_band_of_a_runaway_is_that_of_its_limit():
    def saturating(x, top, half):
        return top * x / (half + x)

    y = X + 0.02 * X**2 + NOISE[0]
    fit = curve_fit(saturating, X, y, [30, 20], bounds=(0, np.inf), return_fit=True, noise="white")
    assert fit.status is Status.RUNAWAY
    design = np.stack([X, X**2], axis=1)  # The tangent plane at the limit.
    leverage = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
    lower, upper = fit.band(X)
    widest = 2 * stats.t.ppf(0.975, 30) * np.sqrt(leverage * fit.sse / 30)
    assert np.all((upper > lower) & (upper - lower < 1.05 * widest))
    fit = curve_fit(saturating, X, y, [30, 20], bounds=(0, np.inf), return_fit=True)
    memory = fit.residual_correlation
    assert_allclose(
        np.ptp(fit.band(X), axis=0), (upper - lower) * np.sqrt((1 + memory) / (1 - memory))
    )


def test_correlated_noise_is_allowed_for_unasked_and_only_where_it_is():
    t = np.arange(128.0)
    white = np.random.default_rng(0).normal(size=(40, 228))
    noise = np.vstack([white[:20], lfilter([1], [1, -0.7], white[20:])])[:, 100:]
    assert np.mean(jaxfit.fit_sinusoids(t, noise).false_alarm < 0.01) <= 0.05
    y = 3 * np.sin(0.5 * t) + noise
    auto, white, coloured = (
        jaxfit.fit_sinusoids(t, y, omega=[0.5], noise=x) for x in ("auto", "white", "coloured")
    )
    assert auto.coloured.tolist() == [False] * 20 + [True] * 20
    assert_allclose(auto.omega, white.omega, rtol=1e-9)
    assert_allclose(auto.stderr.amplitude[:20], white.stderr.amplitude[:20], rtol=1e-6)
    assert_allclose(auto.stderr.amplitude[20:], coloured.stderr.amplitude[20:], rtol=1e-4)


@pytest.mark.slow
def test_wander_is_not_counted_even_if_its_fit_as_white_noise_fails():
    t = np.arange(2000.0)
    wander = ornstein_uhlenbeck(np.random.default_rng(0), t, 300, -1 / np.log(0.95))[:12]
    y = 0.5 * np.sin(2 * np.pi * t / 3.3) + wander / np.sqrt(1 - 0.95**2)
    assert not jaxfit.fit_sinusoids(t, y, n="auto", noise="white").converged.all()
    fit = jaxfit.fit_sinusoids(t, y, n="auto")
    assert fit.n_components.tolist() == [1] * 12
    assert_allclose(fit.period[:, 0], 3.3, atol=0.01)


@pytest.mark.slow
def test_fits_on_several_threads_leave_blas_as_it_was():
    y = decay(X, 3, 0.8, 1) + np.random.default_rng(0).normal(0, 0.05, (20_000, 32))
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda i: curve_fit(decay, X, y[: 20_000 - 4000 * i]), range(4)))
    assert threadpoolctl.threadpool_info()[: len(before)] == before


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the size of the memory is not known")
def test_a_batch_whose_results_would_not_fit_in_memory_is_refused_at_once():
    y = np.broadcast_to(np.ones(2048), (10**6, 2048))
    with pytest.raises(MemoryError, match="fit them in parts"):
        jaxfit.fit_sinusoids(np.arange(2048.0), y, omega=np.linspace(0.1, 3, 200))
