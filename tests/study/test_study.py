"""nonlin and compare."""

import concurrent.futures
import functools
import threading
import warnings

import numpy as np
import optax
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import FitWarning, plot, steps
from tests.oracles import TIGHT, design, quietly, textbook
from tests.steps.test_rules import T, Y, run, stable_epsilon


def test_nonlin_lists_every_iterate_until_the_gradient_is_small():
    E, f = jaxfit.nonlin([6.25, 3.15], np.c_[T, Y[0]], 1e-5, 1e-3)
    omega = 2 * np.pi / np.array([6.25, 3.15])
    for row in E:
        sse, gradient, b = textbook(T, Y[0], omega)
        assert_allclose(row, [sse, np.linalg.norm(gradient), *2 * np.pi / omega, *b], atol=1e-8)
        fitted, omega = design(T, omega) @ b, omega - 1e-5 * gradient
    assert E[-1, 1] < 1e-3 <= E[-2, 1]
    assert_allclose(f, fitted, atol=1e-10)
    with pytest.warns(FitWarning, match="stopped as max_steps after 3 steps"):
        assert len(jaxfit.nonlin([6.25, 3.15], np.c_[T, Y[0]], 1e-9, 1e-3, max_steps=3)[0]) == 4


def test_compare_reports_a_side_minimum_as_wrong():
    def fitter(step, trace):
        return run(step, T, Y, [1.09 if step else 1.0, 2.0])

    table = jaxfit.compare(fitter, {"near": None, "far": steps.FixedStep(0.5 * stable_epsilon())})
    frame = table.to_frame().set_index("rule")
    assert frame[["converged", "best", "wrong_minimum"]].to_numpy().tolist() == [
        [1, 1, 0],
        [1, 0, 1],
    ]
    assert np.isnan(frame.evaluations["far"])
    assert repr(table).splitlines()[2].split()[:4] == ["far", "100.0%", "0.0%", "100.0%"]


SINE = np.sin(1.3 * T[:40]) + np.random.default_rng(1).normal(0, 0.05, 40)


def sine(x, a, omega):
    return a * np.sin(omega * x)


FAR = {
    "fit_sinusoids": functools.partial(jaxfit.fit_sinusoids, T[:40], SINE, omega=[1.8]),
    "curve_fit": functools.partial(jaxfit.curve_fit, sine, T[:40], SINE, [1, 1.8], return_fit=True),
    "fit": functools.partial(jaxfit.fit, lambda t, c: [np.sin(c[0] * t)], T[:40], SINE, [1.8]),
}


@pytest.mark.parametrize(
    "name", ["fit_sinusoids", *(pytest.param(x, marks=pytest.mark.slow) for x in list(FAR)[1:])]
)
def test_rules_that_share_a_wrong_minimum_do_not_score(name):
    comparison = jaxfit.compare(FAR[name], {"lm": steps.LevenbergMarquardt()})
    frame = comparison.to_frame()
    assert (frame.converged[0], frame.best[0], frame.wrong_minimum[0]) == (1, 0, 1)

    def residuals(x):
        columns = design(T[:40], x) if name == "fit_sinusoids" else np.sin(x * T[:40, None])
        return SINE - columns @ np.linalg.lstsq(columns, SINE)[0]

    assert_allclose(
        comparison.minimum, 2 * scipy.optimize.least_squares(residuals, [1.3], **TIGHT).cost, 1e-8
    )


def test_a_given_reference_replaces_the_search():
    fitter, rules = FAR["fit_sinusoids"], {"lm": steps.LevenbergMarquardt()}
    own = fitter(step=rules["lm"], trace=True).sse
    both = jaxfit.compare({"a": fitter, "b": fitter}, rules, reference={"a": own, "b": own / 2})
    assert both.to_frame().best.tolist() == [1, 0]
    for wrong, cause in (([1, 2], "shape"), (-1, "0 or more"), ({"c": 1}, "the key 'c'")):
        with pytest.raises(ValueError, match=cause):
            jaxfit.compare(fitter, rules, reference=wrong)


@pytest.mark.parametrize("trace", [True, False])
def test_a_rule_is_charged_until_it_arrives_in_tables_and_pictures_alike(trace):
    def fitter(step, trace):
        return run(step, T, Y, [1.01, 2.01], max_steps=150)

    rules = {"adam": optax.adam(0.05), "newton": steps.Newton()}
    comparison = jaxfit.compare(fitter, rules, trace=trace)
    frame = comparison.to_frame().set_index("rule")
    assert frame.converged.tolist() == [0, 1]  # Adam arrives, and then fails to stop.
    lowest = (
        2
        * scipy.optimize.least_squares(
            lambda x: Y[0] - design(T, x) @ textbook(T, Y[0], x)[2], [1, 2], **TIGHT
        ).cost
    )
    for (name, rule), line in zip(rules.items(), plot.data_profiles(comparison).lines, strict=True):
        with quietly():
            fit = fitter(rule, True)[0]
        step = np.argmax(fit.trace.sse <= lowest * (1 + 1e-5))
        row = frame.loc[name]
        assert 0 < row.steps == step < fit.steps
        assert row.evaluations + row.stopping == fit.evaluations
        budgets, shares = line.get_data()
        assert (budgets[shares > 0][0], shares[-1]) == (row.evaluations, row.best)
        assert (comparison.fits[name].trace is not None) == trace
    # Each of Newton's points has a Hessian in two directions.
    assert frame.evaluations.tolist() == ((frame.steps + 1) * [1, 3]).tolist()
    if trace:
        by_steps, by_evaluations = (
            plot.convergence(comparison, against=x).lines[1].get_xydata()
            for x in ("steps", "evaluations")
        )
        assert_allclose(by_evaluations[::3], by_steps * [3, 1] + [3, 0])
        ax = plot.landscape(comparison, limits=[(0.9, 1.2), (1.5, 2.5)])
        assert_allclose([ax.get_xlim(), ax.get_ylim()], [(0.9, 1.2), (1.5, 2.5)])
        with pytest.raises(ValueError, match="limits"):
            plot.landscape(comparison, limits=(2, 1))
        with pytest.raises(ValueError, match="against"):
            plot.convergence(comparison, against="seconds")


def test_comparing_in_two_threads_changes_no_filter():
    t, both = np.arange(60.0), threading.Barrier(2)

    def fitter(**options):
        both.wait(60)
        assert warnings.filters == before
        return jaxfit.fit_sinusoids(t, np.sin(t), omega=[1.01], max_steps=1, **options)

    fitter_of_xarray = functools.partial(jaxfit.fit_sinusoids, omega=[1.01])
    lazy = xr.DataArray(np.sin(t), {"t": t}).chunk()
    jaxfit.fit_xarray(lazy, "t", fitter_of_xarray)  # Libraries add filters as they are imported.
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: jaxfit.compare(fitter, {"lm": None}), range(2)))
        list(pool.map(lambda _: jaxfit.fit_xarray(lazy, "t", fitter_of_xarray), range(2)))
    assert warnings.filters == before
    with pytest.raises(jaxfit.FitWarning):
        jaxfit.fit_sinusoids(t, np.sin(t), omega=[1.01], max_steps=1)
