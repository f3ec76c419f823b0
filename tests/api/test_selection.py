"""The criteria of a fit, and the choice of a model by them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jaxfit import FitWarning, curve_fit, select
from jaxfit.models import Exponential, Polynomial

X = np.linspace(0, 4, 32)
LINES = {"flat": Polynomial(0), "line": Polynomial(1)}
rng = np.random.default_rng


def decay(x, size, rate):
    return size * np.exp(-rate * x)


def test_a_model_that_has_run_away_is_still_the_better_one():
    y = rng(0).normal(5 - X, 0.05, (16, 32))  # A decay on a constant is a line only in the limit.
    with pytest.warns(FitWarning, match="'decay' is best, but has not converged"):
        chosen = select({"flat": Polynomial(0), "decay": Exponential() + Polynomial(0)}, X, y)
    assert (chosen.best == "decay").all()
    assert chosen.weights["flat"].max() < 1e-20


@pytest.mark.parametrize("by", ["bic", "aic", "aicc"])
def test_no_model_is_chosen_without_a_degree_of_freedom(by):
    y = rng(1).normal(X[:5], 0.01, (40, 5))
    chosen = select({"line": Polynomial(1), "quartic": Polynomial(4)}, X[:5], y, by=by)
    assert (chosen.best == "line").all()


def test_few_points_do_not_favour_the_larger_model():
    y = rng(2).normal(X[:6], 0.01, (400, 6))
    models = {"line": Polynomial(1), "cubic": Polynomial(3)}
    assert np.mean(select(models, X[:6], y).best == "cubic") < 0.15
    sse = np.array([np.polyfit(X[:6], y.T, k - 1, full=True)[1] for k in (2, 4)])
    k = np.array([[2], [4]])
    aicc = 6 * np.log(sse / 6) + 2 * k + 2 * k * (k + 1) / (6 - k - 1)
    weights = select(models, X[:6], y, by="aicc").weights
    assert_allclose(list(weights.values()), special.softmax(-aicc / 2, axis=0), 1e-6)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_outliers_neither_hide_a_slope_nor_make_one(loss):
    y = rng(3).normal(np.array([0, 0.1])[:, None, None] * X, 0.05, (2, 100, 32))
    y[..., [2, 30, 31]] += [-1e4, 300, 1e6]
    best = select(LINES, X, y, loss=loss, f_scale=0.07).best
    assert np.mean(best[0] == "flat") > 0.8
    assert np.mean(best[1] == "line") > 0.95


def test_a_robust_criterion_is_that_of_students_t():
    y = X + 0.1 * rng(4).standard_t(2, 32)
    fit = curve_fit(Polynomial(1), X, y, loss="huber", f_scale=0.1, return_fit=True)
    deviance = optimize.minimize_scalar(
        lambda log: -2 * stats.t.logpdf(fit.residuals, 3, scale=np.exp(log)).sum(), (-3, -2)
    )
    assert_allclose(fit.aic, deviance.fun + 2 * 32 * stats.t.logpdf(0, 3) + 2 * 2, 1e-6)


@pytest.mark.parametrize("shared", ["rate", "size"])
@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_the_criteria_of_a_groups_members_add_up_to_its_own(shared, loss):
    y = rng(5).poisson(decay(X, 400, 0.6), (5, 32)).astype(float)
    y[3] = np.nan
    options = {"absolute_sigma": True, "loss": loss, "return_fit": True}
    with pytest.warns(FitWarning, match="empty"):
        fit = curve_fit(decay, X, y, [300, 0.5], shared=[shared], **options)
    expected = fit.predict(X)
    each = 2 * special.kl_div(y, expected) if loss == "poisson" else (y - expected) ** 2
    assert_allclose(np.nansum(fit.aic), np.nansum(each) + 2 * (4 + 1))
