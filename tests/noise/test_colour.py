"""Errors and significance under noise that is not white."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks import peers
from benchmarks.workloads import NOISES, line_on_trend, ornstein_uhlenbeck
from jaxfit import FitWarning, fit_sinusoids
from jaxfit.noise import mixture
from tests.oracles import quietly

pytestmark = pytest.mark.optimised

TRUTH = {"amplitude": 1.5, "period": 20, "B": 0.01}


def red(series, kind="AR(1) at 0.8"):
    return NOISES[kind](np.random.default_rng(0), series, 400)


def coverage(fit, name):
    return np.mean(np.abs(getattr(fit, name) - TRUTH[name]) < 1.96 * getattr(fit.stderr, name))


@pytest.mark.parametrize("in_turn", [False, True])
def test_the_recursions_equal_dense_algebra(x64, in_turn):
    rng, grid = np.random.default_rng(0), mixture.Grid.of(40)
    t, vectors = np.sort(rng.uniform(0, 40, 40)), rng.normal(size=(3, 40))
    times, X, r = np.geomspace(0.5, 50, grid.size), vectors[:2].T, np.cumsum(vectors[2])
    memory = np.exp(-np.diff(t, prepend=-np.inf)[:, None] / times)
    correlations = np.exp(-np.abs(t[:, None] - t) / times[:, None, None])
    logs = []
    for share, own in zip(grid.red.ravel(), np.tile(correlations, (4, 1, 1)), strict=True):
        inverse = np.linalg.inv(share * own + (1 - share) * np.eye(40))
        left = r - X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ r)
        sizes = np.linalg.slogdet(X.T @ inverse @ X)[1] - np.linalg.slogdet(inverse)[1]
        logs.append(-(sizes + (38 + 3) * np.log(left @ inverse @ left)) / 2)  # 3 is the prior's.
    chance = mixture.weigh(grid, memory, np.vstack([X.T, r]), 40.0, in_turn=in_turn)[0].ravel()
    assert_allclose(np.log(chance[2:] / chance[1]), np.subtract(logs[2:], logs[1]), atol=1e-7)
    dense = 0.3 * np.eye(40) + np.tensordot(times, correlations, 1)
    assert_allclose(
        mixture.covariance_of_sums(memory, 0.3, times, vectors), vectors @ dense @ vectors.T
    )


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.slow
def test_intervals_cover_and_the_estimates_stay_the_same(kind):
    t, noise = red(1000, kind)
    y = line_on_trend(t, **TRUTH) + noise
    white, fit = (fit_sinusoids(t, y, periods=[20], noise=x) for x in ("white", "coloured"))
    assert_array_equal(fit.coefficients, white.coefficients)
    assert 0.91 < coverage(fit, "amplitude") < 0.98
    assert 0.91 < coverage(fit, "period") < 0.98
    assert coverage(fit, "B") > (0.8 if kind == "1/f" else 0.9)
    if kind == "white":
        assert np.median(fit.stderr.amplitude / white.stderr.amplitude) < 1.03
    assert ("coloured" in repr(white)) == (kind != "white")
    assert "coloured" not in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gaps", "nights", "sigma", "groups", "shape", "robust", "hump"])
def test_intervals_cover_in_every_setting(case):
    (t, noise), rng, options = red(600), np.random.default_rng(1), {}
    if case == "gaps":
        noise[:, 100:170] = noise[rng.random(noise.shape) < 0.1] = np.nan
    elif case == "nights":
        t = np.sort(rng.choice(400, 50).repeat(8) + rng.uniform(0, 0.3, 400))
        noise = ornstein_uhlenbeck(rng, t, 600, 0.5)
    elif case == "sigma":
        options["sigma"] = 3 * (sigma := rng.uniform(0.5, 2, 400))
        noise *= sigma
    elif case in ("groups", "shape"):
        options = {"groups": np.arange(600) // 2, "share_shape": case == "shape"}
    elif case == "robust":
        noise, options["loss"] = noise + 30 * (rng.random(noise.shape) < 0.02), "soft_l1"
    else:
        ringing = [1, -2 * 0.96 * np.cos(2 * np.pi / 20), 0.96**2]
        noise = (
            0.07 * scipy.signal.lfilter([1], ringing, rng.normal(size=(600, 600)))[:, 200:]
            + noise / 9
        )
    order = rng.permutation(400)
    options |= {"sigma": options["sigma"][order]} if case == "sigma" else {}
    with quietly():
        fit = fit_sinusoids(
            t[order],
            (line_on_trend(t, **TRUTH) + noise)[:, order],
            periods=[20],
            noise="colored",
            **options,
        )
    for name in ("amplitude", "period"):
        assert (0.85 if case == "hump" else 0.9) < coverage(fit, name) < 0.985
    if case == "nights":  # Noise that a night's points share is not slow wander.
        assert 0.9 < np.median(fit.stderr.B) / np.std(fit.B) < 1.5


@pytest.mark.slow
def test_other_fitters_allow_for_the_colour():
    t, noise = red(600, "AR(1) at 0.5")
    y = 10 * np.exp(-t / 60) + 1 + noise
    rate = jaxfit.models.fit_exponentials(t, y, noise="coloured")
    assert 0.91 < np.mean(np.abs(rate.rate - 1 / 60) < 1.96 * rate.stderr.rate) < 0.985
    _, pcov = jaxfit.curve_fit(
        lambda x, a, k, c: a * np.exp(-k * x) + c, t, y, [9, 0.01, 0], noise="coloured"
    )
    assert_allclose(np.sqrt(pcov[:, 1, 1]), rate.stderr.rate[:, 0], rtol=1e-3)


@pytest.mark.slow
def test_it_says_when_the_colour_cannot_be_told():
    t, noise = red(2)
    y = line_on_trend(t, **TRUTH) + noise
    y[1, 22:] = np.nan
    with pytest.warns(FitWarning, match="1 of 2 series have too few points to tell the colour"):
        fit = fit_sinusoids(t, y, fixed_periods=[20], noise="coloured")
    assert fit.coloured.tolist() == fit.to_frame().coloured.tolist() == [True, False]
    assert_allclose(fit.covariance[1], fit_sinusoids(t, y, fixed_periods=[20]).covariance[1])
    with pytest.raises(ValueError, match="several predictors have none"):
        jaxfit.curve_fit(lambda x, a: a * x[0] * x[1], (t, t), y[0], noise="coloured")
    with pytest.raises(ValueError, match="noise is 'red'"):
        fit_sinusoids(t, y, noise="red")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "AR(1) at 0.8", "1/f"])
def test_noise_alone_seldom_raises_an_alarm(kind):
    with quietly():
        assert np.mean(fit_sinusoids(*red(200, kind), noise="coloured").false_alarm < 0.01) <= 0.03


@pytest.mark.slow
def test_weak_lines_are_found_in_front_of_wander_which_is_not_counted():
    t, noise = red(40)
    y = 4 * noise + 1.2 * np.sin(2 * np.pi * t / 3.3)
    y[20:] += 9 * np.sin(t) + 9 * np.sin(1.07 * t)
    with quietly():
        fit = fit_sinusoids(t, y, n="auto", noise="coloured")
    assert np.mean(fit.n_components == np.repeat([1, 3], 20)) >= 0.9
    assert np.mean(np.nanmin(np.abs(np.nan_to_num(fit.period) - 3.3), axis=1) < 0.01) >= 0.95


@pytest.mark.slow
def test_every_tidal_error_is_within_a_factor_of_two_of_the_scatter_beside_its_line(data):
    t, y, lines = peers.tides_of_a_year(data / "tides/vlissingen.csv")
    fit = fit_sinusoids(t, y, fixed_periods=1 / lines.to_numpy(), trend=0, noise="coloured")
    ratios = fit.stderr.amplitude / peers.scatter_beside_lines(t, y, lines.to_numpy())
    assert {"SSA", "O1", "M2"} <= set(lines.index)
    assert np.all(np.abs(np.log2(ratios)) < 1)
    assert_allclose(np.median(ratios), 1, rtol=0.1)
