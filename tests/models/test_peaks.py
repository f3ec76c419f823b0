"""Spectra with any number of peaks, fitted without starts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks import peaks as benchmark
from jaxfit import Status, curve_fit
from jaxfit.cli.main import app
from jaxfit.models import Exponential, Gaussian, Lorentzian, Peaks, Polynomial

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
X = np.arange(256.0)
MODEL = Peaks(Gaussian) + Polynomial(1)
TRUTH = [(2, 40, 6), (0.5, 70, 9), (1, 130, 12), (1.5, 142, 8), (0.8, 200, 5), (1.2, 230, 7)]


def gaussians(x, c0, c1, *peaks):
    each = np.reshape(peaks, (-1, 3))
    return c0 + c1 * x + sum(h * 0.5 ** (4 * ((x - c) / w) ** 2) for h, c, w in each)


def spectra(counts, seed=0, truth=TRUTH):
    clean = [gaussians(X, 0.3, 0.001, *truth[:count]) for count in counts]
    return np.random.default_rng(seed).normal(clean, 0.02)


@pytest.fixture(scope="module")
def found():
    y = spectra([6, 0, 2, 4, 1])
    y[4] = np.nan
    plate = pd.DataFrame(y.T, columns=["A1", "A2", "A3", "A4", "A5"])
    return y, curve_fit(MODEL, X, plate, return_fit=True)


def test_each_series_gets_its_own_count_and_scipys_estimates_for_it(found):
    y, fit = found
    assert fit.n_peaks.tolist() == [6, 0, 2, 4, 0]
    assert fit.status.tolist() == [Status.CONVERGED] * 4 + [Status.EMPTY]
    table = fit.peaks()
    for i, label in ((0, "A1"), (2, "A3"), (3, "A4")):
        rows = table[table.iloc[:, 0] == label]
        start = [0.3, 0.001, *np.ravel(TRUTH[: len(rows)])]
        popt, pcov = scipy.optimize.curve_fit(gaussians, X, y[i], start, xtol=1e-12, ftol=1e-12)
        names = ["height", "center", "fwhm"]
        assert_allclose(rows[names].to_numpy().ravel(), popt[2:], rtol=1e-5)
        errors = rows[[f"{name}_stderr" for name in names]].to_numpy().ravel()
        assert_allclose(errors, np.sqrt(pcov.diagonal())[2:], rtol=1e-3)
        assert_allclose(rows.area, rows.height * rows.fwhm * np.sqrt(np.pi / np.log(16)))
        assert fit.dof[i] == 256 - len(start)
        assert_allclose(fit.bic[i], 256 * np.log(fit.sse[i] / 256) + len(start) * np.log(256))
    assert_allclose([fit.values["c1"][1], fit.values["c0"][1]], np.polyfit(X, y[1], 1))


def test_a_peak_that_a_series_lacks_is_nan_and_spoils_nothing(found, tmp_path):
    y, fit = found
    two = fit["A3"]
    assert np.isnan([two.values["peak3_center"], two.errors["peak3_area"]]).all()
    assert two.on_bound == ()
    assert_allclose(np.sum((two.predict(X) - y[2]) ** 2), two.sse)
    assert np.isfinite(two.band(X)).all()
    linear = two.interval("peak1_center")
    assert_allclose(two.interval("peak1_center", method="profile"), linear, atol=0.002)
    assert fit.to_frame().n_peaks.tolist() == [6, 0, 2, 4, 0]
    fit.save(tmp_path / "fit.npz")
    for stored in (jaxfit.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(stored.peaks(), fit.peaks())
        assert_array_equal(stored.predict(X), fit.predict(X))


def test_the_picture_has_each_peak_on_its_baseline(found):
    fit = found[1]["A3"]
    dashed = [line.get_xydata().T for line in fit.plot().lines if line.get_linestyle() == "--"]
    assert len(dashed) == 3
    values = fit.values
    own = [values[name] for name in ("c0", "c1", "peak2_height", "peak2_center", "peak2_fwhm")]
    assert_allclose(dashed[1][1], gaussians(dashed[1][0], *own))


def test_gaps_and_the_order_of_the_points_do_not_hide_a_peak():
    y = spectra([6, 5])
    y[0, 90:110] = y[1, ::7] = np.nan
    order = np.random.default_rng(0).permutation(256)
    assert curve_fit(MODEL, X[order], y[:, order], return_fit=True).n_peaks.tolist() == [6, 5]


def test_scipys_form_of_the_result_has_nan_for_the_spare_peaks():
    popt, _ = curve_fit(MODEL, X, spectra([1])[0])
    assert_allclose(popt[~np.isnan(popt)], [*TRUTH[0], 0.3, 0.001], rtol=0.05)


def test_pure_noise_has_no_peak():
    fit = curve_fit(MODEL, X, spectra([0] * 60, seed=1), return_fit=True)
    assert np.count_nonzero(fit.n_peaks) <= 2


@pytest.mark.parametrize("condition", benchmark.CONDITIONS)
def test_the_count_is_right_where_the_noise_or_the_shape_is_not_the_textbooks(condition):
    assert benchmark.count_under(condition, series=60, seed=7) >= 0.95


@pytest.mark.parametrize("noise", ["white", "auto", "coloured"])
def test_smoothed_noise_has_no_peak_whatever_the_errors_assume(noise):
    y = scipy.signal.savgol_filter(spectra([0, 0, 1, 3, 6, 6]), 7, 2)
    fit = curve_fit(MODEL, X, y, noise=noise, return_fit=True)
    assert fit.n_peaks.tolist() == [0, 0, 1, 3, 6, 6]


def test_scaled_counts_and_exact_data_are_counted():
    clean = gaussians(X, 0.005, 0, *TRUTH)
    y = [*np.random.default_rng(0).poisson(800 * clean, (7, 256)) / 7.3, clean]
    assert curve_fit(MODEL, X, np.array(y), return_fit=True).n_peaks.tolist() == [6] * 8


def test_a_strong_lines_misfit_hides_no_weak_line():
    u = (X - 80) / 12
    y = 50 * 0.5 ** (4 * (u / (1 + 0.1 * np.sign(u))) ** 2) + spectra(
        [1] * 3, truth=[(0.3, 190, 9)]
    )
    fit = curve_fit(MODEL, X, y, return_fit=True)
    assert_allclose(fit.peaks().center, [80.6, 190] * 3, atol=0.7)


def test_a_loss_that_is_flat_far_out_takes_no_strong_line_for_outliers():
    truth = [(20, 100, 14), (5, 114, 14)]
    y = spectra([2] * 4, truth=truth)
    y[:, 30] += 30
    fit = curve_fit(MODEL, X, y, loss="cauchy", f_scale=0.04, return_fit=True)
    starts, options = [0.3, 0.001, *np.ravel(truth)], {"loss": "cauchy", "f_scale": 0.04}
    ends = [scipy.optimize.curve_fit(gaussians, X, x, starts, method="trf", **options) for x in y]
    assert_allclose(fit.peaks().center, np.ravel([popt[3::3] for popt, _ in ends]), atol=1e-3)


def test_a_line_that_shows_only_its_foot_stays_near_the_data():
    y = spectra([2], truth=TRUTH[4:]) + 2 * np.exp(-X / 3)
    fit = curve_fit(MODEL, X, y[0], return_fit=True)
    assert (fit.status, fit.on_bound) == (Status.CONVERGED, ("peak1_center",))
    assert_allclose(fit.peaks().center[1:], [200, 230], atol=0.2)


def test_reaching_max_peaks_is_reported():
    with pytest.warns(jaxfit.FitWarning, match="1 of 2 series have as many peaks as max_peaks"):
        curve_fit(Peaks(Gaussian, max_peaks=4) + Polynomial(1), X, spectra([6, 3]))


def test_a_shape_may_have_several_linear_parameters():
    def stepped(x, step, height, center, fwhm):
        u = (x - center) / fwhm
        return height / (1 + 4 * u**2) + step * np.arctan(2 * u)

    truth = [(0.1, 2, 60, 8), (-0.05, 1, 170, 12)]
    y = np.cumsum([stepped(X, *one) for one in truth], axis=0) + spectra([0, 0])
    fit = curve_fit(Peaks(stepped) + Polynomial(1), X, y, return_fit=True)
    found = fit.peaks()[["step", "height", "center", "fwhm"]]
    assert_allclose(found, [truth[0], *truth], rtol=0.03, atol=0.01)
    assert_allclose(np.sum((fit.predict(X) - y) ** 2, axis=1), fit.sse)


def test_dips_are_found_if_they_are_asked_for():
    mixed = [(1, 40, 6), (-0.7, 100, 9), (0.5, 200, 8)]
    y = spectra([3], truth=mixed)[0]
    either = curve_fit(Peaks(Gaussian, sign=None) + Polynomial(1), X, y, return_fit=True)
    assert_allclose(either.peaks()[["height", "center", "fwhm"]], mixed, rtol=0.08)
    dips = curve_fit(Peaks(Gaussian, sign=-1) + Polynomial(1), X, 1 - spectra([6]), return_fit=True)
    assert_allclose(-dips.peaks().height, np.array(TRUTH)[:, 0], rtol=0.08)


def test_a_sum_of_like_peaks_and_a_users_own_go_the_same_way():
    def own(x, a, b, h1, c1, s1, h2, c2, s2, h3, c3, s3, h4, c4, s4, h5, c5, s5, h6, c6, s6):
        each = (h1, c1, s1), (h2, c2, s2), (h3, c3, s3), (h4, c4, s4), (h5, c5, s5), (h6, c6, s6)
        return a + b * x + sum(h * np.exp(-((x - c) ** 2) / (2 * s**2)) for h, c, s in each)

    y = spectra([6, 6])
    model = sum([Gaussian(f"g{i}_") for i in range(6)]) + Polynomial(1)
    for f, search, centres in ((model, False, slice(1, 18, 3)), (own, True, slice(3, None, 3))):
        popt, _ = curve_fit(f, X, y, search=search)
        assert_allclose(popt[:, centres], [np.array(TRUTH)[:, 1]] * 2, atol=0.3)


def test_counts_on_a_decaying_background():
    clean = Exponential()(X, 300, 80) + sum(Lorentzian()(X, 150, c, 6) for c in (50, 120, 190))
    y = np.random.default_rng(0).poisson(clean, (3, 256))
    fit = curve_fit(Peaks(Lorentzian) + Exponential(), X, y, loss="poisson", return_fit=True)
    assert_allclose(fit.peaks().center, [50, 120, 190] * 3, atol=0.8)
    assert_allclose(fit.values["lifetime"], 80, rtol=0.05)


def test_the_command_line_writes_the_table_of_peaks(tmp_path):
    from typer.testing import CliRunner

    y = spectra([6, 0])
    pd.DataFrame({"x": X, "a": y[0], "b": y[1]}).to_csv(tmp_path / "in.csv", index=False)
    model = ["--model", "peaks(gaussian) + polynomial(1)", "--bound", "*_fwhm=1:50"]
    command = ["fit", str(tmp_path / "in.csv"), *model, "-o", str(tmp_path / "out.csv")]
    assert CliRunner().invoke(app, command).exit_code == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert table.peak.tolist() == [1, 2, 3, 4, 5, 6, 0]
    assert_allclose(table.center, [*np.array(TRUTH)[:, 1], np.nan], atol=0.3)
    heading = CliRunner().invoke(app, command[:-2]).stdout.splitlines()[0].split()
    assert heading[:6] == ["series", "peak", "height", "+-", "center", "+-"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Peaks(Gaussian, n=101), "n is 101"),
        (lambda: Peaks(Gaussian, max_peaks=10**6), "max_peaks"),
        (lambda: Peaks(Exponential), "a height and a center"),
        (lambda: Peaks(Gaussian, sign=2), "sign is 2"),
        (lambda: curve_fit(MODEL, X, spectra([1, 1]), groups=[0, 0]), "n='auto'"),
        (lambda: curve_fit(MODEL, X, spectra([1]), {"peak1_center": 40}), "n='auto'"),
        (lambda: curve_fit(Peaks(Gaussian) * Exponential(), X, spectra([1])), "n='auto'"),
    ],
)
def test_what_cannot_be_done_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_plain_peaks_of_a_powder_pattern_are_found(data):
    x, y, sigma = np.loadtxt(data / "spectra/powder.csv", delimiter=",", skiprows=1).T
    fit = curve_fit(MODEL, x, y, sigma=sigma, return_fit=True)
    centres, sse = benchmark.by_lmfit(x, y, sigma)
    assert len(centres) == 13
    assert np.all(np.abs(fit.peaks().center.to_numpy()[:, None] / centres - 1).min(axis=0) < 0.003)
    assert fit.sse <= sse
    assert np.sum(((fit.predict(x) - y) / sigma) ** 2) <= sse
