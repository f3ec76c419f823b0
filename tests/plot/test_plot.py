"""What the pictures hold."""

import functools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import plot, steps
from tests.oracles import small, textbook

WORK = small()
FITTER = functools.partial(jaxfit.fit_sinusoids, WORK.t, WORK.y, omega=WORK.start)


@pytest.fixture
def ax():
    figure, ax = plt.subplots(layout="constrained")
    yield ax
    figure.canvas.draw()
    assert ax.get_ylabel()
    plt.close(figure)


@pytest.fixture(scope="module")
def comparison():
    return jaxfit.compare(FITTER, {"_lm $": None, "fixed": steps.FixedStep(5e-7)})


def test_fit_shows_the_data_the_curve_and_the_residuals(ax):
    fit = FITTER()[1]
    assert fit.plot(ax) is ax
    data, curve = ax.lines
    assert_allclose(data.get_xydata(), np.c_[WORK.t[1], WORK.y[1]])
    assert_allclose(curve.get_ydata(), fit.predict(curve.get_xdata()))
    assert_allclose(np.sum(ax.child_axes[0].lines[0].get_ydata() ** 2), fit.sse)
    with pytest.raises(ValueError, match="expected one series"):
        FITTER().plot(ax)


def test_folding_dated_data_puts_them_on_the_curve(ax):
    t = np.datetime64("2024-01-01") + np.round(WORK.t * 86400e6).astype("m8[us]")
    y = WORK.t + np.sin(WORK.t) + 2 * np.sin(2 * WORK.t)
    fit = jaxfit.fit_sinusoids(t, y, omega=[1.001, 2.001], epoch="2020-01-01")[0]
    data, curve = plot.folded(fit, component=1, ax=ax).lines
    assert_allclose(data.get_ydata(), 2 * np.sin(2 * WORK.t[0]), atol=1e-6)
    assert_allclose(data.get_ydata(), np.interp(data.get_xdata(), *curve.get_data()), atol=1e-3)


def test_the_periodogram_is_drawn_against_period(ax):
    spectrum = jaxfit.periodogram(WORK.t[0], WORK.y[0], trend=0, period_range=(0.5, 50))
    assert_allclose(spectrum.plot(ax).lines[0].get_xydata(), np.c_[spectrum.period, spectrum.power])


def test_the_periodogram_names_the_unit_of_dates(ax):
    hours, y = np.arange(100), np.sin(np.arange(100))
    dates = hours.astype("datetime64[h]")
    assert jaxfit.periodogram(dates, y, time_unit="hours").plot(ax).get_xlabel() == "period (hours)"
    seconds = hours * pytest.importorskip("astropy.units").s
    assert jaxfit.periodogram(seconds, y).plot(ax).get_xlabel() == "period (s)"
    assert jaxfit.periodogram(hours, y).plot(ax).get_xlabel() == "period"


def test_the_landscape_holds_each_path_and_the_true_sse(ax, comparison):
    assert plot.landscape(comparison, series=2, ax=ax) is ax
    assert_allclose(ax.lines[1].get_xydata(), comparison.fits["fixed"][2].trace.params)
    corners = [
        textbook(WORK.t[2], WORK.y[2], [a, b])[0] for a in ax.get_xlim() for b in ax.get_ylim()
    ]
    assert ax.collections[0].zmax == pytest.approx(max(corners))
    assert len(ax.get_legend().get_texts()) == 3


def test_convergence_starts_at_the_median_excess(ax, comparison):
    fit = comparison.fits["fixed"]
    excess = np.median(fit.trace.sse[:, 0] / fit.sse - 1)
    assert [line.get_ydata()[0] for line in comparison.plot(ax).lines] == pytest.approx(
        [excess] * 2
    )


def test_profiles_put_the_cheaper_rule_first(ax, comparison):
    assert [
        line.get_ydata()[[0, -1]].tolist() for line in plot.profiles(comparison, ax=ax).lines
    ] == [[1, 1], [0, 1]]


def test_success_is_judged_against_the_best_from_any_start(ax):
    rules = {size: steps.FixedStep(size) for size in (1e-12, 5e-7)}
    runs = {
        e: jaxfit.compare(functools.partial(FITTER, omega=WORK.omega + e), rules)
        for e in (0.0, 0.1)
    }
    assert plot.success(runs, ax=ax).images[0].get_array().tolist() == [[0, 1], [0, 0]]


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        FITTER()[0].plot()
