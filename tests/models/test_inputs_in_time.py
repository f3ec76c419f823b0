"""Doses, switches and states of any size, against closed forms."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import erf

from jaxfit import curve_fit, fit_frame
from jaxfit.models import ODE, Dose
from tests.models.test_ode import assert_as_scipy

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
T = np.linspace(0.3, 30, 32)
NOISE = np.random.default_rng(2).normal(0, 0.02, (6, 32))


def infused(t, k, start, duration, amount):
    since = t - start
    rising = -np.expm1(-k * since.clip(0, duration)) * amount / duration / k
    return rising * np.exp(-k * np.maximum(since - duration, 0))


def elimination(t, level, k):
    return -k * level


def absorption(t, amounts, ka, ke):
    return [-ka * amounts[0], ka * amounts[0] - ke * amounts[1]]


def oral(t, ka, ke, volume, lag, dose):
    since = np.maximum(t - lag, 0)
    return dose * ka / volume / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))


ORAL = ODE(absorption, [0, 0], lambda x, volume: x[1] / volume, doses=[Dose("lag", "dose")])
PULSES = sum(infused(T, 0.2, start, 0.05, 5) for start in range(0, 30, 7))


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    ("rhs", "doses"),
    [
        (lambda t, x, k: np.where(t % 7 < 0.05, 100, 0) - k * x, []),
        (elimination, [Dose(start, 5, duration=0.05) for start in range(0, 30, 7)]),
    ],
)
def test_no_short_infusion_is_stepped_over(rhs, doses, stiff):
    assert_allclose(ODE(rhs, [0], doses=doses, stiff=stiff)(T, 0.2), PULSES, rtol=2e-5)


def test_a_smooth_pulse_after_a_long_rest_is_not_missed():
    model = ODE(lambda t, x, size: size * np.exp(-(((t - 21) / 0.4) ** 2)), [0])
    assert_allclose(model(T, 1), 0.2 * np.sqrt(np.pi) * (1 + erf((T - 21) / 0.4)), atol=1e-5)


def test_a_point_at_the_time_of_a_dose_includes_it():
    model = ODE(elimination, [1], doses=[Dose(0, 2), Dose(3, 4)])
    assert_allclose(model([0.0, 3.0], np.log(2)), [3, 4.375], rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        ODE(elimination, [0], doses=[Dose("start", "amount", duration="duration")]),
        ODE(
            lambda t, x, k, start, amount, duration: (
                amount / duration * ((t > start) & (t < start + duration)) - k * x
            ),
            [0],
        ),
    ],
)
def test_the_start_and_the_duration_of_an_infusion_are_fitted(model):
    def closed(t, k, start, amount, duration):
        return infused(t, k, start, duration, amount)

    truth = [0.2, 4.5, 9, 6.2]
    y = closed(T, *truth) + NOISE[0]
    assert_as_scipy(curve_fit(model, T, y, [0.3, 3, 5, 8], return_fit=True), closed, T, y, truth)


def test_a_nanomolar_state_beside_a_molar_one_has_its_own_tolerance():
    def closed(t, k, top):
        return top * -np.expm1(-k * t)

    model = ODE(lambda t, x, k, top: [0.0, k * (top * x[0] - x[1])], [1, 0], observe=1)
    y = closed(T, 0.2, 3) + NOISE[0]
    fit = curve_fit(model, T, 1e-9 * y, [0.5, 1e-9], return_fit=True)
    popt, pcov = scipy.optimize.curve_fit(closed, T, y, [0.2, 3], xtol=1e-13, ftol=1e-13)
    assert_allclose(fit.popt * [1, 1e9], popt, rtol=1e-5)
    assert_allclose(fit.stderr.popt * [1, 1e9], np.sqrt(pcov.diagonal()), rtol=1e-3)


def test_one_cell_that_grows_into_a_billion_keeps_its_digits():
    model = ODE(lambda t, x, k: [-k * x[0] * x[1] / 1e9, k * x[0] * x[1] / 1e9], [1e9 - 1, 1], 1)
    assert_allclose(model(T, 1.0), 1e9 / (1 + (1e9 - 1) * np.exp(-T)), rtol=1e-4)


def test_a_search_returns_the_same_of_two_exact_solutions_for_every_series():
    def closed(t, ka, ke, volume):
        return oral(t, ka, ke, volume, 0, 1)

    fit = curve_fit(
        closed, T, closed(T, 0.9, 0.15, 0.2) + NOISE, bounds=(0, 9), search=True, return_fit=True
    )
    assert_allclose(fit.popt, [[0.9, 0.15, 0.2]] * 6, rtol=0.05)
    assert fit.ambiguous.all()
    assert_allclose(fit.alternative[:, :2], fit.popt[:, 1::-1], rtol=1e-3)


def subjects():
    doses = {"b": 2.0, "a": 5.0, "c": 3.0}
    levels = {
        x: oral(T, 0.9, 0.15, 0.5, 1.7, dose) + e
        for (x, dose), e in zip(doses.items(), NOISE, strict=False)
    }
    rows = [pd.DataFrame({"id": x, "t": T, "mg": doses[x], "level": levels[x]}) for x in doses]
    return doses, levels, pd.concat(rows).sort_values("t", kind="stable", ignore_index=True)


FITTER = functools.partial(curve_fit, ORAL, p0={"ka": 1, "ke": 0.1, "lag": 1.5}, return_fit=True)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_a_long_table_gives_each_subjects_dose_in_a_column(container):
    doses, levels, table = subjects()
    table.loc[table.t > 1, "mg"] = np.nan  # A dose is often written in the first row alone.
    fit = fit_frame(container(table), FITTER, time="t", id="id", fixed={"dose": "mg"})
    assert fit.values["dose"].tolist() == list(doses.values())
    for name, dose in doses.items():
        closed = functools.partial(oral, dose=dose)
        popt, pcov = scipy.optimize.curve_fit(closed, T, levels[name], [0.9, 0.15, 0.5, 1.7])
        assert_allclose(fit[name].popt[:4], popt, rtol=1e-5)
        assert_allclose(fit[name].stderr.popt[:4], np.sqrt(pcov.diagonal()), rtol=1e-3)


@pytest.mark.parametrize(
    ("column", "message"), [("level", "'level' has both .* where id is b"), ("Mg", "is 'Mg'")]
)
def test_a_column_that_fixes_a_parameter_must_be_there_and_constant(column, message):
    with pytest.raises(ValueError, match=message):
        fit_frame(subjects()[2], FITTER, time="t", value="level", id="id", fixed={"dose": column})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ODE(elimination, [0], doses=[(0, 1)]), "list of models.Dose"),
        (lambda: ODE(elimination, [0], doses=[Dose(0, 1, state=1)]), "names state 1"),
        (lambda: ODE(elimination, [0], doses=[Dose(-1, 1)]), "before t0"),
        (lambda: Dose(0, 1, duration=-1), "duration is -1"),
    ],
)
def test_a_mistaken_dose_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_theophylline_reaches_the_closed_forms_minima_and_errors(data):
    table = pd.read_csv(data / "plates/theophylline.csv")
    fitter = functools.partial(curve_fit, ORAL, bounds=(0, np.inf), return_fit=True)
    columns = {"time": "hours", "value": "concentration", "id": "subject"}
    fit = fit_frame(table, fitter, **columns, fixed={"dose": "dose"})
    for subject, sse in {2: 0.5149, 3: 0.4281, 7: 0.2358, 11: 0.1888}.items():
        one, rows = fit.loc[subject], table[table.subject == subject]
        closed = functools.partial(oral, dose=rows.dose.iloc[0])
        _, pcov = scipy.optimize.curve_fit(closed, rows.hours, rows.concentration, one.popt[:4])
        assert one.sse == pytest.approx(sse, abs=1e-4)
        assert_allclose(one.stderr.popt[:4], np.sqrt(pcov.diagonal()), rtol=0.01)
