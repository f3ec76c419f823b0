"""Sums of unlike components, beside SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfit.components.exponential import Exponential
from jaxfit.components.sinusoid import Sinusoid
from jaxfit.engine.options import Options
from jaxfit.fitting.sums import fit_sum
from jaxfit.inputs.batch import Batch
from jaxfit.model.function import Function
from jaxfit.model.polynomial import Polynomial
from tests.api.test_fitting import NOISE, X
from tests.oracles import least_squares


def saturation(x, top, half):
    return top * x / (half + x) + half / 4


@pytest.mark.parametrize(
    ("model", "f", "truth"),
    [
        (
            Exponential() + Sinusoid() + Polynomial(1),
            lambda a, k, size, period, phase, c: (
                a * np.exp(-k * X) + size * np.sin(2 * np.pi * X / period + phase) + c
            ),
            {
                "amplitude_1": 5,
                "rate_1": 0.8,
                "amplitude_2": 1,
                "period_1": 0.9,
                "phase_1": 1,
                "A_1": 2,
            },
        ),
        (
            Function(saturation, linear=(0,), names=("top", "half")) + Sinusoid(),
            lambda top, half, C, D, omega: (
                saturation(X, top, half) + C * np.sin(omega * X) + D * np.cos(omega * X)
            ),
            {"top_1": 9, "half_1": 1.5, "C_1": 1, "D_1": 0.5, "omega_1": 7},
        ),
    ],
    ids=["ready-made", "a user's function"],
)
def test_a_sum_finds_its_starts_and_has_scipys_estimates_and_errors(model, f, truth):
    y = f(*truth.values()) + NOISE[:2]
    fit = fit_sum(model, Batch.of(X, y, None), Options())[1]
    best, covariance = least_squares(lambda p: f(*p) - y[1], list(truth.values()))
    assert_allclose([fit.values[name] for name in truth], best, rtol=1e-6)
    assert_allclose([fit.errors[name] for name in truth], np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert_allclose(fit.predict(X), f(*best), rtol=1e-6)
