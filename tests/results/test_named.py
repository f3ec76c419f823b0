"""Estimates by name, and quantities that are derived from them."""

import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import curve_fit, fit_sinusoids
from tests.api.test_fitting import NOISE, X, Y, basis
from tests.api.test_numpy_models import decay
from tests.oracles import differences, quietly
from tests.results.test_inference import T
from tests.results.test_inference import Y as WAVES


def test_values_and_errors_have_the_shape_of_the_batch_and_cannot_be_changed():
    fit = curve_fit(decay, X, Y.reshape(2, 3, -1), return_fit=True)
    assert list(fit.values) == list(fit.errors) == ["a", "k", "c"]
    assert_array_equal(fit.values["k"], fit.popt[..., 1])
    assert_array_equal(fit.errors["k"], np.sqrt(fit.pcov[..., 1, 1]))
    assert fit[1, 2].values["a"] == fit.popt[1, 2, 0]
    with pytest.raises(TypeError):
        fit.values["k"] = 1
    with pytest.raises(ValueError, match="read-only"):
        fit.values["k"][0] = 1
    with pytest.raises(KeyError, match=r"'rate' is not an estimate.*'a', 'k', 'c'"):
        fit.values["rate"]
    with pytest.raises(ValueError, match="function takes 'rate'"):
        fit.derive(lambda rate: rate)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, k, c: a / k + c**2,
        lambda a, k, c: math.log(a) if a > c else k,
        lambda a, k, c: np.max([a * k, c]),
        lambda a, k, c: np.linalg.norm([a, k, c]),
        lambda a, k, c, x=X[:6]: a * np.exp(-k * x) + c,
    ],
    ids=["plain", "branch", "max", "norm", "vector"],
)
def test_a_derived_error_allows_for_the_covariance(function):
    with quietly():
        fit = curve_fit(decay, X, [*Y[:5], np.nan * X], return_fit=True)
    value, error = fit.derive(function)
    for i in range(5):
        slopes = differences(lambda p: np.asarray(function(*p)), fit.popt[i])
        assert_allclose(value[i], function(*fit.popt[i]))
        assert_allclose(error[i], np.sqrt(np.vecdot(slopes, slopes @ fit.pcov[i])), rtol=1e-6)
    assert np.isnan([value[5], error[5]]).all()
    assert_allclose(fit[2].derive(function), [value[2], error[2]], rtol=1e-9)


def test_a_function_of_jax_is_derived_in_float64():
    fit = curve_fit(decay, X, Y, return_fit=True)
    assert_allclose(fit.derive(lambda k: jnp.log(k)), fit.derive(lambda k: np.log(k)), rtol=1e-8)


def test_tiny_errors_on_large_values_are_not_lost_in_rounding():
    fit = curve_fit(decay, X, decay(X, 3, 0.8, 1e6) + 1e-4 * NOISE[0], return_fit=True)
    assert_allclose(fit.derive(lambda c: 3 * c)[1], 3 * fit.errors["c"], rtol=1e-3)


def test_a_quantity_that_wraps_round_at_its_estimate_keeps_its_error():
    fit = curve_fit(decay, X, Y[0], return_fit=True)
    _, error = fit.derive(lambda k: (k - fit.values["k"]) % 1)
    assert_allclose(error, fit.errors["k"], rtol=1e-6)


def test_a_fixed_parameter_adds_no_error():
    fit = curve_fit(decay, X, Y[0], fixed={"c": 1.0}, return_fit=True)
    assert_allclose(fit.derive(lambda a, c: a * c), [fit.values["a"], fit.errors["a"]])


@pytest.mark.parametrize(
    "fitter",
    [
        lambda: fit_sinusoids(T + 5e4, WAVES, omega=[1], fixed_periods=[24], harmonics=2),
        lambda: fit_sinusoids(T, WAVES, fixed_periods=[24]),
        lambda: fit_sinusoids(T, WAVES, n="auto", max_components=2),
        lambda: jaxfit.models.fit_damped_sinusoids(T, np.exp(-T / 50) * WAVES),
        lambda: jaxfit.models.fit_exponentials(X, Y),
        lambda: jaxfit.fit(basis, X, Y, [1]),
        lambda: jaxfit.load(Path(__file__).parents[1] / "stored/11b4562/damped.npz"),
        lambda: jaxfit.load(Path(__file__).parents[1] / "stored/11b4562/dated.npz"),
    ],
    ids=["far epoch", "linear", "unused", "damped", "decay", "basis", "old decay", "old wave"],
)
@pytest.mark.slow
def test_every_kind_of_result_derives_its_own_estimates_again(fitter):
    fit = fitter()
    assert {x for x in fit.to_frame() if f"{x}_stderr" in fit.to_frame()} <= set(fit.values)
    for name in fit.values:
        value, error = fit.derive(eval(f"lambda {name}: {name}"))
        assert_array_equal(value, fit.values[name])
        assert_allclose(error, fit.errors[name], rtol=1e-4)


def test_a_quantity_of_sinusoids_is_that_of_the_same_model_as_a_function():
    def wave(t, w, a, b, size, phase):
        return a + b * t + size * np.sin(w * t + phase)

    ours = fit_sinusoids(T, WAVES, omega=[1])
    other = curve_fit(wave, T, WAVES, [1, 0, 0, 1, 0], return_fit=True)
    assert_allclose(
        ours.derive(lambda phase_1, omega_1, amplitude_1: amplitude_1 + (50 * omega_1 + phase_1)),
        other.derive(lambda phase, w, size: size + (50 * w + phase)),
        rtol=1e-6,
    )
