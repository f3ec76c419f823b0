"""What is fitted is the user's own function, in every series, and on the data as they were."""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfit import FitWarning, curve_fit

X = np.linspace(0.1, 5, 32)


def decay(x, a, k):
    return a * np.exp(-k * x)


def noise(*shape, size=0.01):
    return np.random.default_rng(5).normal(0, size, shape)


def test_one_unremarkable_series_of_a_large_batch_is_checked_too(by_xla):
    def stairs(x, a, b):
        return a + b * np.floor(x / 0.1)  # XLA multiplies by 10, which differs at 0.3.

    rng = np.random.default_rng(2)
    x = np.sort(rng.uniform(0, 1, (300, 32)))
    x[177] = x[177].round(1)
    y = stairs(x, *rng.uniform(1, 3, (2, 300, 1))) + noise(
        300, 32, size=rng.uniform(0, 2, (300, 1))
    )
    y[177] = stairs(x[177], 2, 2) + noise(32)
    with pytest.warns(FitWarning, match="1 of 300 series"):
        popt, _ = curve_fit(stairs, x, y)
    assert_allclose(popt[177], np.polyfit(np.floor(x[177] / 0.1), y[177], 1)[::-1], rtol=1e-6)


@pytest.mark.slow
def test_an_earlier_trace_is_not_trusted_where_an_array_has_changed_for_one_series():
    grid, gain = np.arange(1000.0), np.ones(1000)

    def seen(x, a, k):
        return np.interp(x, grid, gain) * decay(x % 6, a, k)

    x = 6 * np.arange(150)[:, None] + X
    y = decay(X, 3, 0.8) + noise(150, 32)
    before, _ = curve_fit(seen, x, y)
    gain[6 * 70 : 6 * 71 + 1] = 3
    assert_allclose(curve_fit(seen, x, y)[0][70], before[70] / [3, 1], rtol=1e-6)


@pytest.mark.parametrize("length", [300, 700])
def test_a_jax_function_sees_the_real_length(length):
    def scaled(x, a, k):
        return a * jnp.exp(-k * x / (100 * (len(x) // 100)))

    x = np.arange(float(length))
    assert_allclose(curve_fit(scaled, x, decay(x / length, 3, 2))[0], [3, 2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "jax.numpy"])
def test_a_global_that_the_workers_lack_is_never_fitted_in_silence(library, tmp_path, monkeypatch):
    name = "scaled_by_" + library.replace(".", "_")
    text = f"import {library} as xp\nS = 1.0\ndef f(x, a, k): return a * xp.exp(-k * x * S)\n"
    (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module(name)
    module.S = 4.0
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(ValueError, match="workers"),
    ):
        curve_fit(module.f, X, decay(X, 3, 0.8) + noise(3, 32), executor=pool)


@pytest.mark.slow
def test_a_changed_model_is_noticed_whatever_the_status():
    gain = np.ones(1)
    with pytest.warns(FitWarning, match="degenerate"):
        fit = curve_fit(lambda x, a, b: gain[0] * a * b * x, X, X + noise(32), return_fit=True)
    gain[0] = 2
    with pytest.raises(ValueError, match="predict needs the model as it was fitted"):
        fit.predict(X)


def test_whatever_needs_the_data_says_that_they_have_changed():
    y = decay(X, 3, 0.8) + noise(32)
    fit = curve_fit(decay, X, y, return_fit=True)
    y *= 2
    for need in (
        lambda: fit.residuals,
        lambda: fit.interval("k", method="profile"),
        lambda: fit.interval("k", method="bootstrap"),
        fit.stable_epsilon,
    ):
        with pytest.raises(ValueError, match="needs the data as they were fitted"):
            need()
    assert fit.interval("a")[0] < 3 < fit.interval("a")[1]
