"""What counts as solved: references, tolerances, budgets, and series that cannot be fitted."""

import functools
import pickle

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import Status, compare, plot, steps
from tests.oracles import quietly
from tests.steps.test_own_rules import X, Y, decay, fit

LM, FROZEN = steps.LevenbergMarquardt(), steps.FixedStep(1e-300)
EXACT = decay(X, 3, 0.8, 1)
NOISY = EXACT + np.random.default_rng(1).normal(0, 0.05, (12, len(X)))


def fitter_of(y, **options):
    return functools.partial(fit, y=y, **options)


@pytest.mark.parametrize("reference", [0, np.nan, None, [0, np.nan]])
def test_scores_of_exact_data_are_the_same_in_any_units(reference):
    rules = {"frozen": FROZEN, "lm": LM}
    tables = [
        compare(fitter_of(unit * np.tile(EXACT, (2, 1))), rules, reference=reference).to_frame()
        for unit in (1, 1e-6, 1e-30, 1e9)
    ]
    for table in tables:
        assert table.best.tolist() == [0, 1]
        assert table.evaluations[1] == tables[0].evaluations[1] > 3


@pytest.mark.parametrize("reference", [0, np.nan, None])
@pytest.mark.parametrize("y", [1e-6 * Y, 1e-6 * EXACT, EXACT + 1e9], ids=["noisy", "small", "high"])
def test_a_rule_that_never_moves_scores_nothing_even_alone(y, reference):
    assert compare(fitter_of(y), {"frozen": FROZEN}, reference=reference).to_frame().best[0] == 0


def test_a_steep_trend_does_not_hide_that_a_rule_has_not_moved():
    def sloping(x, a, k, c):
        return decay(x, a, k, c) + 1e7 * x

    fitter = fitter_of(sloping(X, 3, 0.8, 1), f=sloping)
    table = compare(fitter, {"frozen": FROZEN, "lm": LM}, reference=0).to_frame()
    assert table.best.tolist() == [0, 1]


def test_without_a_search_the_default_rule_sets_the_reference():
    def detached(**options):
        result = fit(**options)
        return type(result)(result._table, result._curve, result._labels, None)

    with pytest.warns(jaxfit.FitWarning, match="only the default rule's"):
        table = compare(detached, {"frozen": FROZEN}).to_frame()
    assert table.best[0] == 0


@pytest.mark.parametrize("tuned", [False, True])
def test_series_that_cannot_be_fitted_change_no_score(tuned):
    bad = np.stack([np.nan * X, np.r_[1, 2, np.nan * X[2:]], np.r_[np.inf, Y[1:]]])
    rules = {"lm": steps.Tuned(steps.LevenbergMarquardt, [1e-3, 1e3]) if tuned else LM}
    rules["frozen"] = FROZEN
    clean = compare(fitter_of(NOISY), rules)
    problems = {"some": fitter_of(np.vstack([bad, NOISY])), "all": fitter_of(bad)}
    spoilt = compare(problems, rules)
    columns = ["converged", "best", "best_stderr", "evaluations", "runs"]
    assert_allclose(spoilt.summary()[columns], clean.to_frame()[columns])
    assert clean.to_frame().best.tolist() == [1, 0]
    assert spoilt.problems["all"].to_frame().runs.tolist() == [0, 0]
    assert spoilt.paired("lm", "frozen").equals(clean.paired("lm", "frozen"))
    assert plot.profiles(spoilt).lines[0].get_ydata()[-1] == 1


def test_another_tolerance_needs_no_new_run_and_no_trace():
    fitter, rules = fitter_of(NOISY, max_steps=60), {"adam": optax.adam(0.1), "lm": LM}
    stored = pickle.loads(pickle.dumps(compare(fitter, rules, trace=False)))
    adam = fitter(step=rules["adam"], trace=True)
    lowest = fitter(step=LM).sse
    shares = []
    for tolerance in (0.5, 1e-2, 1e-9):
        is_there = adam.trace.sse <= lowest[:, None] * (1 + tolerance)
        solved = adam.sse <= lowest * (1 + tolerance)
        costs = np.sort(1 + is_there.argmax(axis=1)[solved])
        for scored in (
            stored.with_tolerance(tolerance),
            compare(fitter, rules, tolerance=tolerance),
        ):
            assert_array_equal(scored.reached_best["adam"], solved)
            assert_array_equal(np.sort(scored.arrivals["adam"].evaluations[solved]), costs)
        budgets, drawn = plot.data_profiles(stored, tolerance=tolerance).lines[0].get_data()
        assert_allclose(drawn, [np.sum(costs <= x) / len(NOISY) for x in budgets])
        shares.append(solved.mean())
    assert shares[0] > shares[-1]


COSTLY = {"newton": steps.Newton(), "lbfgs": optax.lbfgs(), "geodesic": steps.Geodesic()}


@pytest.mark.parametrize("budget", [4, 9, 30])
def test_a_budget_cuts_each_path_where_it_is_spent(budget):
    fitter, rules = fitter_of(NOISY, eliminate=False), COSTLY | {"adam": optax.adam(0.1)}
    free, limited = compare(fitter, rules), compare(fitter, rules, budget=budget)
    for rule, found in limited.fits.items():
        whole = free.fits[rule]
        assert_array_equal(found.evaluations, np.minimum(whole.evaluations, budget))
        assert_array_equal(found.steps, (whole._table["trace_evaluations"] <= budget).sum(1) - 1)
        assert_allclose(found.sse, whole.trace.sse[range(len(NOISY)), found.steps], rtol=1e-12)
        assert not found.converged[whole.evaluations > budget].any()


def test_a_budget_replaces_the_default_limit_of_steps_and_no_other():
    def spent(**options):
        fitter = functools.partial(jaxfit.fit_sinusoids, X, np.sin(4 * X), omega=[4.2], **options)
        return compare(fitter, {"frozen": FROZEN}, budget=2500).fits["frozen"].evaluations

    assert (spent(), spent(max_steps=50)) == (2500, 51)
    assert fit(FROZEN).evaluations == 1001


def far_above_zero(x, a, k, c):
    return decay(x, a, k, c) + 1e4 * a


RESTARTING = {
    "second tries": (fitter_of(np.sin(3 * X) + NOISY), None),
    "the stable solver": (fitter_of(NOISY + 3e4, f=far_above_zero), LM),
}


@pytest.mark.parametrize("name", RESTARTING)
def test_a_budget_holds_over_restarts(name):
    fitter, rule = RESTARTING[name]
    needed = fitter(step=rule).evaluations
    for budget in (1, 2, 5, needed.min() - 1, needed.max()):
        found = compare(fitter, {"rule": rule}, budget=budget, reference=0).fits["rule"]
        assert found.evaluations.max() <= budget
        assert set(found.status) <= set(Status)
    assert_array_equal(found.evaluations, needed)


def test_a_global_fit_is_solved_only_within_its_budget():
    fitter = fitter_of(NOISY, shared=["k"])
    needed = int(compare(fitter, {"lm": LM}).arrivals["lm"].evaluations.max())
    shares = [compare(fitter, {"lm": LM}, budget=x).to_frame().best[0] for x in (2, needed)]
    assert shares == [0, 1]


@pytest.mark.parametrize(
    "wrong",
    [{"budget": 0}, {"budget": 1.5}, {"tolerance": 0}, {"tolerance": "1"}, {"reference": np.inf}],
)
def test_impossible_terms_are_refused(wrong):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(wrong))} "), quietly():
        compare(fitter_of(Y), {"lm": LM}, **wrong)
