"""Results: their fields, their text and their predictions."""

import dataclasses
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfit
from tests.oracles import small

T = np.linspace(0, 100, 128)
WAVES = (
    np.arange(1, 7)[:, None] * np.sin(T)
    + np.cos(2 * T)
    + np.random.default_rng(0).normal(0, 0.1, (6, 128))
)
FITTER = functools.partial(jaxfit.fit_sinusoids, omega=[1, 2])
IDS = ["007", "7", "=1+1", "b", "a", "NA"]
LONG = {"id": np.tile(IDS, 128), "t": T.repeat(6), "y": WAVES.T.ravel()}


def test_a_result_is_immutable():
    fit = FITTER(T, WAVES)
    with pytest.raises(ValueError, match="read-only"):
        fit.omega[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.sse = 1
    assert not fit[[0, 1]].stderr.period.flags.writeable


def test_the_repr_is_a_count_for_a_batch_and_a_table_for_one():
    fit = FITTER(T, WAVES)
    assert repr(fit) == "SinusoidFit of 6 series: 6 converged"
    assert repr(fit[0]).splitlines()[1].split()[:3] == ["period_1", f"{fit.period[0, 0]:.8g}", "+-"]


def test_predict_takes_scalars_shared_own_and_ragged_times():
    work = small(2)
    fit = jaxfit.fit_sinusoids(work.t, work.y, omega=work.start)
    own = fit.predict(work.t)
    assert fit[0].predict(work.t[0, 5]) == pytest.approx(own[0, 5])
    assert_allclose(fit.predict(work.t[1])[1], own[1])
    assert_allclose(fit.predict([work.t[0, :3], work.t[1, :9]])[1], own[1, :9])
