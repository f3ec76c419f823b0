"""`search=True` ends as low as SciPy does from the truth, on jobs of many kinds."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks import nist, no_starts
from benchmarks.batches import JOBS
from jaxfit import curve_fit
from tests.oracles import TIGHT, quietly, untraceable

N = 128
U = np.linspace(0, 1, N)
NOISE = np.random.default_rng(0).normal(size=(12, N))


def lorentzian(x, a, center, width, c):
    return a / (1 + ((x - center) / width) ** 2) + c


def resonator(f, level, depth, f0, quality):
    return level - depth / (1 + 4 * quality**2 * (f / f0 - 1) ** 2)


def wave(t, a, frequency, phase, c):
    return a * np.sin(2 * np.pi * frequency * t + phase) + c


def ringing(t, a, period, lifetime, phase):
    return a * np.exp(-t / lifetime) * np.cos(2 * np.pi * t / period + phase)


def arrhenius(kelvin, a, energy):
    return a * np.exp(-energy / (8.314 * kelvin))


def transit(jd, depth, t0, width, c):
    return c - depth * np.exp(-(((jd - 2459000 - t0) / width) ** 4))


def in_quadrature(x, floor, slope):
    return np.sqrt(floor**2 + (slope * x) ** 2)


def two_peaks(x, a, c1, w1, b, c2, w2):
    return lorentzian(x, a, c1, w1, 0) + b * np.exp(-(((x - c2) / w2) ** 2))


def drawn(*ranges):
    return np.random.default_rng(1).uniform(*np.transpose(ranges), (12, len(ranges)))


CASES = {
    "line": (lorentzian, 500 + 200 * U, drawn((-9, -2), (520, 680), (2, 20), (0, 1e3))),
    "in metres": (
        lorentzian,
        1e-9 * U,
        drawn((1e-20, 2e-20), (1e-10, 9e-10), (1e-11, 1e-10), (0, 0)),
    ),
    "resonator": (
        resonator,
        5e9 + 1e6 * U,
        drawn((1, 2), (0.3, 1), (5.0001e9, 5.0009e9), (3e4, 2e5)),
    ),
    "wave": (wave, 1e-3 * U, drawn((1, 2), (2e3, 6e4), (-3, 3), (-5, 5))),
    "ringing": (ringing, 3600 * U, drawn((1, 2), (80, 900), (600, 4000), (-3, 3))),
    "arrhenius": (arrhenius, 280 + 70 * U, drawn((1e8, 1e9), (3e4, 9e4))),
    "transit": (transit, 2459000 + 0.3 * U, drawn((1, 2), (0.08, 0.22), (0.02, 0.06), (99, 101))),
    "nothing linear": (in_quadrature, 40 * U, drawn((1e6, 3e6), (1e5, 3e5))),
    "peak and dip": (
        two_peaks,
        U,
        drawn((1, 2), (0.2, 0.8), (0.02, 0.1), (-2, -1), (0.2, 0.8), (0.02, 0.1)),
    ),
}


def simulated(name):
    f, x, truth = CASES[name]
    clean = f(x, *truth.T[..., None])
    return f, x, clean + 0.02 * np.ptp(clean, axis=1, keepdims=True) * NOISE, truth


def from_the_truth(f, x, y, truth, **options):
    """Return the cost at SciPy's minimum."""
    kept = np.isfinite(y)
    unit = np.ptp(y[kept])
    scale = np.where(truth == 0, unit, np.abs(truth))
    end = scipy.optimize.least_squares(
        lambda p: (f(x[kept], *(p * scale)) - y[kept]) / unit, truth / scale, **TIGHT, **options
    )
    return 2 * end.cost * unit**2


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_it_finds_the_lowest_minimum_in_any_units(name):
    f, x, y, truth = simulated(name)
    fit = curve_fit(f, x, y, search=True, return_fit=True)
    expected = [from_the_truth(f, x, *one) for one in zip(y, truth, strict=True)]
    assert np.all(fit.sse <= np.array(expected) * (1 + 1e-6))


def test_each_series_is_its_own_with_gaps_and_its_own_x():
    f, x, y, truth = simulated("line")
    xs = [x[: N - 3 * i] * 10.0**i for i in range(6)]
    ys = [np.where(np.arange(N) % 7 == i, np.nan, y[i])[: N - 3 * i] for i in range(6)]
    ys[2] = ys[2] * np.nan
    with pytest.warns(jaxfit.FitWarning, match="1 empty"):
        fit = curve_fit(f, xs, ys, search=True, return_fit=True)
    for i in (0, 1, 3, 4, 5):
        assert fit.sse[i] <= from_the_truth(f, x[: N - 3 * i], ys[i], truth[i]) * (1 + 1e-6)
        alone = curve_fit(f, xs[i], ys[i], search=True, nan_policy="omit")[0]
        assert_allclose(fit.popt[i], alone, rtol=1e-7)


def test_it_is_repeatable_and_blind_to_neighbours():
    f, x, y, _ = simulated("peak and dip")
    popt, _ = curve_fit(f, x, y, search=True)
    assert_array_equal(curve_fit(f, x, y[::-1], search=True)[0][::-1], popt)
    assert_allclose(curve_fit(f, x, y[5], search=True)[0], popt[5], rtol=1e-12)  # One lane.


def test_it_keeps_to_bounds_and_takes_losses():
    y = lorentzian(U, 5, 0.2, 0.02, 1) + lorentzian(U, 2, 0.7, 0.03, 0) + 0.02 * NOISE[0]
    assert curve_fit(lorentzian, U, y, search=True)[0][1] == pytest.approx(0.2, abs=0.01)
    popt, _ = curve_fit(lorentzian, U, y, search=True, bounds={"center": (0.5, 1)})
    assert popt[1] == pytest.approx(0.7, abs=0.01)
    y = lorentzian(U, 2, 0.7, 0.05, 1) + 0.02 * NOISE[0] + 50 * (np.arange(N) % 40 == 9)
    popt, _ = curve_fit(lorentzian, U, y, search=True, loss="cauchy", f_scale=0.05)
    assert_allclose(popt, [2, 0.7, 0.05, 1], rtol=0.03)


@pytest.mark.slow
def test_it_never_ends_above_a_given_start_and_takes_its_side():
    y = lorentzian(U, 5, 0.3, 0.008, 1) + lorentzian(U, 0.3, 0.7, 0.1, 0) + 0.02 * NOISE[:3]
    p0 = [1, 0.3, -0.01, 1]
    plain = curve_fit(lorentzian, U, y, p0, return_fit=True)
    assert np.all(
        curve_fit(lorentzian, U, y, p0, search=1, return_fit=True).sse <= plain.sse * (1 + 1e-12)
    )
    f, x, y, truth = simulated("line")
    for sign in (1, -1):
        popt, _ = curve_fit(f, x, y, [1, 400, 0.01 * sign, 0], search=True)
        assert_allclose(popt[:, 2], sign * truth[:, 2], rtol=0.15)


def test_it_says_when_another_minimum_is_about_as_low(tmp_path):
    twins = lorentzian(U, 1, 0.25, 0.01, 0) + lorentzian(U, [[1.0005], [0.5]], 0.75, 0.01, 0)
    fit = curve_fit(lorentzian, U, twins, search=True, return_fit=True)
    assert fit.ambiguous.tolist() == fit.to_frame().ambiguous.tolist() == [True, False]
    assert_allclose([fit.popt[0, 1], fit.alternative[0, 1]], [0.75, 0.25], atol=1e-3)
    assert np.isnan(fit.alternative[1]).all()
    fit.save(tmp_path / "fit.npz")
    assert "about as well in 1 series" in repr(jaxfit.load(tmp_path / "fit.npz"))


@pytest.mark.parametrize("shared", [["center", "width"], ["width"], ["a", "width"]], ids=str)
@pytest.mark.slow
def test_groups_are_searched(shared):
    center = np.where(
        "center" in shared, [[0.2], [0.2], [0.8], [0.8]], [[0.2], [0.9], [0.8], [0.4]]
    )
    y = lorentzian(U, 3, center, np.array([[0.01], [0.01], [0.03], [0.03]]), 1) + 0.02 * NOISE[:4]
    options = {"groups": [0, 0, 1, 1], "shared": shared, "return_fit": True}
    fit = curve_fit(lorentzian, U, y, search=True, **options)
    expected = curve_fit(
        lorentzian, U, y, {"a": 3, "center": center[:, 0], "width": 0.02}, **options
    )
    assert_allclose(fit.popt, expected.popt, rtol=1e-6)


def test_so_are_a_basis_an_untraced_function_and_a_fit_without_elimination():
    f, x, y, truth = simulated("line")
    expected, _ = curve_fit(f, x, y[0], truth[0])
    fit = jaxfit.fit(lambda t, c: [f(t, 1, c[0], c[1], 0), 1], x, y[0], search=True)
    assert_allclose(fit.params, expected[1:3], rtol=1e-6)
    fit = curve_fit(untraceable(f), x, y[0], search=True, return_fit=True)
    assert fit.derivatives == "differences"
    assert_allclose(fit.popt, expected, rtol=1e-5)
    fit = curve_fit(f, x, y[0], search=True, eliminate=False, return_fit=True)
    assert fit.linear == ()
    assert_allclose(fit.popt, expected, rtol=1e-6)


def test_a_covariance_matrix_and_a_model_with_nothing_to_search():
    f, x, y, truth = simulated("line")
    sigma = np.eye(N) + 0.3 * (np.eye(N, k=1) + np.eye(N, k=-1))
    expected, _ = scipy.optimize.curve_fit(f, x, y[0], truth[0], sigma, **TIGHT)
    assert_allclose(curve_fit(f, x, y[0], sigma=sigma, search=True)[0], expected, rtol=1e-6)
    popt, _ = curve_fit(lambda x, a, b: a * x + b, U, 2 * U + 1, search=True, eliminate=False)
    assert_allclose(popt, [2, 1])


def test_a_ready_made_model_finds_linear_starts_where_they_are_stepped():
    model = jaxfit.models.Lorentzian() + jaxfit.models.Polynomial(0)
    y = model(U, -300, 0.3, 0.05, 1000)
    fit = curve_fit(model, U, y, {"center": 0.31, "fwhm": 0.06}, eliminate=False, return_fit=True)
    assert_allclose(fit.popt, [-300, 0.3, 0.05, 1000])


@pytest.mark.parametrize("search", [0, 100_001, 2.5, "yes"])
def test_a_number_of_starts_out_of_range_is_refused(search):
    with pytest.raises((TypeError, ValueError), match=r"search is .*expected an integer"):
        curve_fit(lorentzian, U, U, search=search)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.usefixtures("data")
def test_nists_problems_reach_their_certified_sse_without_starts():
    with quietly():
        assert [x for x in nist.models(np) if not no_starts.reaches_the_certified_sse(x)] == []


@pytest.mark.slow
@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    ("name", "step"), [("qpcr", 400), ("dose_response", 40), ("spectral_map", 20), ("ivim", 701)]
)
def test_real_jobs_end_as_low_as_scipy_from_hand_made_starts(name, step):
    job = JOBS[name]().every(step)
    with quietly():
        fit = curve_fit(job.f, job.x, job.y, bounds=job.bounds, search=True, return_fit=True)
    assert np.isfinite(fit.sse).all()
    assert not np.any(fit.sse > 1.01 * job.objective(job.with_scipy()))
