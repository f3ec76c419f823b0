"""The ready-made models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfit import FitWarning, models
from tests.oracles import assert_covariances_agree, least_squares

S = np.linspace(0, 10, 128)
NOISE = np.random.default_rng(0).normal(0, 0.01, (30, 128))


@pytest.mark.slow
def test_two_exponentials_are_found_in_any_units_and_a_bad_series_is_set_aside():
    rates = np.random.default_rng(1).uniform([0.1, 2], [0.6, 8], (30, 2))
    y = 5 + np.exp(-rates[:, :1] * S) - 2 * np.exp(-rates[:, 1:] * S) + NOISE
    y[0] = 1
    t = 1.7e9 + 3600 * S
    with pytest.warns(FitWarning, match=r"1 of 30.*\(1 constant\)"):
        fit = models.fit_exponentials(t, y, n=2)[1:]
    assert np.all(np.abs(fit.rate - rates[1:] / 3600) < 4 * fit.stderr.rate)
    assert np.all(np.abs(fit.amplitude - [1, -2]) < 4 * fit.stderr.amplitude)
    assert np.all(fit.epoch == 1.7e9)
    assert_allclose(np.sum((fit.predict(t) - y[1:]) ** 2, axis=1), fit.sse)
    assert not hasattr(fit, "period")


def test_a_damped_sinusoid_agrees_with_scipy_started_at_the_truth():
    def model(x):
        rate, period, amplitude, phase, a, b = x
        return a + b * S + amplitude * np.exp(-rate * S) * np.sin(2 * np.pi * S / period + phase)

    truths = [[0.2, 1.3, 2, 1, 3, 0.5], [2.5, 0.7, 1, -2, 0, 0], [-0.1, 4, 1, 0.5, 1, -1]]
    y = np.array([model(x) for x in truths]) + NOISE[:3]
    t = np.datetime64("2024-01-01") + np.round(S * 86400e6).astype("m8[us]")
    for fit, truth, values in zip(models.fit_damped_sinusoids(t, y), truths, y, strict=True):
        expected, covariance = least_squares(lambda x, values=values: model(x) - values, truth)
        for fields, wanted in ((fit, expected), (fit.stderr, np.sqrt(np.diag(covariance)))):
            found = np.r_[
                fields.rate, fields.period, fields.amplitude, fields.phase, fields.coefficients[:2]
            ]
            assert_allclose(found, wanted, rtol=1e-5)
        assert_covariances_agree(fit.covariance[2:4, 2:4], covariance[4:, 4:])
        assert fit.epoch == t[0]


@pytest.mark.slow
def test_two_damped_sinusoids_are_found_strongest_first():
    y = 3 * np.exp(-0.2 * S) * np.sin(5 * S) + np.exp(-0.5 * S) * np.cos(11 * S) + NOISE[:3]
    fit = models.fit_damped_sinusoids(S, y, n=2)
    assert_allclose(fit.params, [[0.2, 5, 0.5, 11]] * 3, atol=0.02)
