"""Many components: finding them, fitting them jointly, and saying which are unresolved."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfit import FitWarning, Status, fit_sinusoids, periodogram, plot, steps
from tests.oracles import assert_covariances_agree, design, least_squares, quietly

pytestmark = pytest.mark.optimised

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 100, 1500))
OMEGA = np.linspace(1, 12, 12) + RNG.uniform(-0.3, 0.3, 12)
SIZES = np.geomspace(30, 0.3, 12)
NOISE = RNG.normal(0, 0.2, len(T))
RANGE = {"period_range": (0.4, 20)}


def star(count=12, omega=OMEGA, t=T):
    return SIZES[:count] @ np.sin(omega[:count, None] * t + np.arange(count)[:, None])


def joint(y, omega):
    """SciPy's minimum over all the parameters, with its covariance."""
    p, start = len(omega), np.r_[omega, np.linalg.lstsq(design(T, omega), y)[0]]
    found = least_squares(
        lambda x: design(T, omega + x[:p]) @ x[p:] - y, np.r_[0 * omega, start[p:]]
    )
    return found[0] + np.r_[omega, 0 * start[p:]], found[1]


@pytest.mark.slow
def test_the_result_is_the_joint_fit_with_its_covariance():
    fit = fit_sinusoids(T, star(11) + NOISE, n=11, **RANGE)
    best, covariance = joint(star(11) + NOISE, OMEGA[:11])
    assert_allclose(np.r_[fit.params, fit.coefficients], best, atol=1e-7)
    assert_covariances_agree(fit.covariance, covariance)
    assert fit.dof == len(T) - 35
    assert not fit.unresolved.any()


def test_the_last_step_is_by_the_callers_rule():
    options = {"step": steps.FixedStep(1e-20), "max_steps": 3, "trace": True}
    with pytest.warns(FitWarning, match="max_steps"):
        fit = fit_sinusoids(T, star(6) + NOISE, n="auto", max_components=7, **RANGE, **options)
    assert_allclose(fit.trace.params, [[*OMEGA[:6], np.nan]] * 4, atol=0.001)


def test_auto_counts_each_series_with_few_programs(compilations):
    counts = [0, 1, 6, 7, 8, 9, 10, 11, 12]
    y = np.array([star(count) + NOISE for count in counts] + [np.nan * T])
    with quietly():
        fit_sinusoids(T, y[[0, 1, 4, 8, 9]], n="auto", max_components=40, **RANGE)
        if jax.default_backend() == "cpu":  # An accelerator's programs are sized to each batch.
            assert 1 <= len(compilations) <= 6
        compilations.clear()
        fit = fit_sinusoids(T, y, n="auto", max_components=40, **RANGE)
    assert fit.n_components.tolist() == [*counts, 0]
    assert list(fit.status) == [Status.CONVERGED] * 9 + [Status.EMPTY]
    assert_allclose(fit.omega[8, :12], OMEGA, atol=0.005)
    assert not compilations or jax.default_backend() != "cpu"


def test_auto_stops_at_exact_data():
    fit = fit_sinusoids(T, star(), n="auto", max_components=20, **RANGE)
    assert_allclose(fit.omega, np.r_[OMEGA, [np.nan] * 8], rtol=1e-10)


def test_a_long_series_with_daily_aliases_and_a_close_pair():
    rng = np.random.default_rng(1)
    t = rng.integers(0, 100, 6000) + rng.uniform(0, 0.4, 6000)
    omega = np.r_[OMEGA[:10], OMEGA[0] + 0.04, OMEGA[1] + 2 * np.pi + 0.1]
    fit = fit_sinusoids(t, star(12, omega, t) + rng.normal(0, 0.2, 6000), n=12, **RANGE)
    assert_allclose(fit.omega, omega, atol=0.005)


def test_a_mode_that_grows_is_two_unresolved_components_beside_sound_ones():
    y = star(8) + 0.1 * (T - 50) * np.cos(OMEGA[3] * T) + NOISE
    with pytest.warns(FitWarning, match="unresolved"):
        fit = fit_sinusoids(T, y, n=9, **RANGE)
    assert_allclose(fit.omega[fit.unresolved], [OMEGA[3]] * 2, atol=0.02)
    others = ~fit.unresolved
    assert np.all(
        np.abs(fit.omega[others] - np.delete(OMEGA[:8], 3)) < 4 * fit.stderr.omega[others]
    )
    assert repr(fit).count("unresolved\n") == 2
    assert fit.to_frame().unresolved[0] == " ".join(map(str, np.flatnonzero(~others) + 1))
    marks = {
        x.get_label(): x.get_xdata() for x in plot.periodogram(periodogram(T, y), fit=fit).lines
    }
    assert_array_equal(marks["unresolved"], fit.period[~others])
    assert_array_equal(marks["fitted"], fit.period[others])


@pytest.mark.slow
def test_equal_frequencies_lose_their_errors_and_the_others_keep_theirs():
    y = star(3) + NOISE
    with pytest.warns(FitWarning, match="degenerate"):
        fit = fit_sinusoids(T, y, omega=OMEGA[[0, 1, 2, 1]])
    assert_array_equal(fit.unresolved, [False, True, False, True])
    plain = fit_sinusoids(T, y, omega=OMEGA[:3])
    assert_allclose(fit.omega[[0, 2]], plain.omega[[0, 2]], rtol=1e-5)
    for name in ("omega", "amplitude", "phase", "C"):
        found, expected = getattr(fit.stderr, name), getattr(plain.stderr, name)
        assert_allclose(found, [expected[0], np.nan, expected[2], np.nan], rtol=0.01)


def test_many_components_print_a_line_each_and_move_the_bar(capsys):
    fit = fit_sinusoids(T, star() + NOISE, n=12, **RANGE, progress=True)
    lines = repr(fit).splitlines()
    assert lines[1].split()[::2] == ["frequency", "period", "amplitude", "phase"]
    printed = np.array([line.split()[1] for line in lines[2:14]], float)
    assert np.all(np.abs(printed - fit.frequency) < fit.stderr.frequency / 10)
    assert "100%" in capsys.readouterr().err
