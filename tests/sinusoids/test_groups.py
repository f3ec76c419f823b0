"""Groups whose members are sparse, with and without one shape."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import Status
from tests.cli.test_cli import run
from tests.oracles import (
    assert_covariances_agree,
    differences,
    hubers_covariance,
    least_squares,
    quietly,
)

RNG = np.random.default_rng(0)
OMEGA = 2 * np.pi / 0.61
T = [np.sort(RNG.uniform(0, 60, n)) for n in (14, 12, 9, 3)]
SIGMA = [RNG.uniform(0.05, 0.1, len(t)) for t in T]
Y = [
    level + np.sin(OMEGA * t) + 0.4 * np.cos(2 * OMEGA * t) + RNG.normal(0, sigma)
    for level, t, sigma in zip((19, 17, 16.5, 16), T, SIGMA, strict=True)
]
MODEL = {"harmonics": 2, "trend": 0, "period_range": (0.3, 1.2)}
fit_star = functools.partial(jaxfit.fit_sinusoids, **MODEL, groups=[0] * 4, share_shape=True)


def residuals(x):
    """Of the error in the frequency, each member's constant, and the shape."""

    def waves(t):
        return [wave(k * (OMEGA + x[0]) * t) for k in (1, 2) for wave in (np.sin, np.cos)]

    each = zip(x[1:5], T, Y, SIGMA, strict=True)
    return np.concatenate([(a + x[5:] @ waves(t) - y) / s for a, t, y, s in each])


START = [0, 19, 17, 16.5, 16, 1, 0, 0, 0.4]


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.slow
def test_one_shape_is_the_joint_least_squares_fit(loss):
    fit = fit_star(T, Y, sigma=SIGMA, loss=loss)
    best, covariance = least_squares(residuals, START, loss=loss)
    if loss != "linear":
        covariance = hubers_covariance(
            residuals, best, lambda r: (1 + r**2) ** -0.5, list(map(len, T))
        )
    for j, own in enumerate(fit):
        places = [0, 1 + j, 5, 6, 7, 8]
        assert_allclose(np.r_[own.params - OMEGA, own.coefficients], best[places], atol=1e-7)
        assert_covariances_agree(own.covariance, covariance[np.ix_(places, places)], 1e-4)
    assert_allclose(fit.sse.sum(), np.sum(residuals(best) ** 2), rtol=1e-7)
    assert fit.dof.tolist() == [38 - 9] * 4


@pytest.mark.slow
def test_the_exact_hessian_and_the_stable_route_allow_for_the_shared_shape():
    fit = fit_star(T, Y, sigma=SIGMA, omega=[OMEGA + 0.01])
    best = least_squares(residuals, START)[0]
    assert_allclose(fit.omega, OMEGA + best[0], rtol=1e-9)
    gradient = functools.partial(differences, lambda x: np.sum(residuals(x) ** 2), step=1e-5)
    curvature = 1 / np.linalg.inv(differences(gradient, best, 1e-5))[0, 0]
    assert_allclose(fit.stable_epsilon(), 2 / curvature, rtol=1e-4)


def test_every_member_has_the_period_however_few_its_points():
    t, y = [*T[:2], T[2][:1], []], [*Y[:2], Y[2][:1], []]
    with quietly():
        fit = fit_star(t, y, trend=1)
        tiny = fit_star([x[:2] for x in T], [x[:2] for x in Y])
    assert " ".join(map(str, fit.status)) == "converged converged too_short empty"
    assert_allclose(fit.period, fit.period[0, 0], rtol=0)
    assert_allclose(fit.stderr.period, fit.stderr.period[0, 0], rtol=0)
    assert_allclose(fit.period[0], 0.61, rtol=1e-3)
    assert set(tiny.status) == {Status.TOO_SHORT}
    assert 0.3 <= tiny.period.min() == tiny.period.max() <= 1.2


def test_a_short_member_leaves_its_group_as_it_was_and_reports_its_period():
    with quietly():
        fit = fit_star(T, [*Y[:3], Y[3] * [1e6, -1e6, 1]], share_shape=False)
    without = fit_star(T[:3], Y[:3], share_shape=False, groups=[0] * 3)
    assert fit.status[3] is Status.TOO_SHORT
    assert_allclose(fit.period, without.period[[0] * 4], rtol=1e-9)
    assert_allclose(fit.stderr.period, without.stderr.period[[0] * 4], rtol=1e-6)
    assert np.isnan(fit.amplitude[3]).all()


def test_units_do_not_matter_and_dates_are_on_one_clock():
    plain = fit_star(T, Y, sigma=SIGMA)
    dates = [np.datetime64("2020-01-01") + (t * 86400e6).astype("m8[us]") for t in T]
    fit = fit_star(dates, [1e-9 * y for y in Y], sigma=[1e-9 * s for s in SIGMA])
    assert_allclose(fit.period, plain.period, rtol=1e-8)
    assert_allclose(fit.phase, fit.phase[[0] * 4], rtol=1e-9)
    for own, expected in zip(fit.predict(dates), plain.predict(T), strict=True):
        assert_allclose(own * 1e9, expected, rtol=1e-7)


def test_frames_the_command_line_and_the_plot_take_a_group(tmp_path):
    parts = zip("ugri", T, Y, strict=True)
    frame = pd.concat(pd.DataFrame({"star": "a", "band": b, "t": t, "mag": y}) for b, t, y in parts)
    fitter = functools.partial(jaxfit.fit_sinusoids, **MODEL)
    fit = jaxfit.fit_frame(
        frame, fitter, time="t", id=["star", "band"], group="star", share_shape=True
    )
    assert_allclose(fit.amplitude, fit_star(T, Y).amplitude)
    frame.to_csv(tmp_path / "star.csv", index=False)
    flags = "--group star --share-shape --harmonics 2 --trend 0 --period-range 0.3 1.2"
    assert (
        run("fit", tmp_path / "star.csv", *flags.split(), "-o", tmp_path / "o.csv").exit_code == 0
    )
    assert_allclose(pd.read_csv(tmp_path / "o.csv").amplitude_1, fit.amplitude[:, 0])
    drawn = {line.get_label(): line.get_xydata() for line in jaxfit.plot.folded(fit).lines}
    assert set(drawn) == {*"ugri", "fit"}
    assert_allclose(drawn["g"], np.c_[T[1] / fit.period[0] % 1, Y[1] - fit.A[1]], atol=1e-9)


def test_one_shape_needs_groups():
    with pytest.raises(ValueError, match="share_shape is set without groups"):
        fit_star(T, Y, groups=None)
