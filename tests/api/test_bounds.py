"""Coefficients that have bounds and are still eliminated, beside SciPy."""

import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import FitWarning, Status, curve_fit, steps
from tests.api.test_fitting import NOISE, X
from tests.api.test_sharing import Joint, decay
from tests.oracles import TIGHT, assert_covariances_agree, differences, least_squares, quietly


def bumps(t, c):
    return np.column_stack([np.exp(-(((t - centre) / c[0]) ** 2)) for centre in range(6)])


@pytest.mark.parametrize("width", [0.7, 2.0, 9.0], ids=["apart", "overlapping", "ill-conditioned"])
def test_bounded_elimination_is_lsq_linear(width):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 6)) @ bumps(X, [width]).T + rng.normal(0, 0.3, (300, 32))
    lower = rng.choice([-np.inf, -1, 0, 0.3], (300, 6))
    upper = np.where(
        rng.random((300, 6)) < 0.4, np.inf, np.maximum(lower, -2) + rng.random((300, 6))
    )
    with quietly():
        fit = jaxfit.fit(bumps, X, y, [width], coefficient_bounds=(lower, upper), max_steps=0)
    design = bumps(X, [width])
    for i in range(300):
        best = scipy.optimize.lsq_linear(
            design, y[i], (lower[i], upper[i]), "bvls", tol=1e-15, max_iter=100
        )
        assert_allclose(fit.sse[i], 2 * best.cost, rtol=1e-7)
        assert_allclose(design @ fit.coefficients[i], design @ best.x, atol=1e-5)
    assert np.all((lower <= fit.coefficients) & (fit.coefficients <= upper))
    assert np.mean((lower == fit.coefficients) | (fit.coefficients == upper)) > 0.3


def test_a_model_with_nothing_nonlinear_keeps_to_its_bounds():
    y = 5 - X + NOISE[:2]
    popt, _ = curve_fit(lambda x, a, b: a + b * x, X, y, bounds=(0, np.inf))
    assert_allclose(popt, np.column_stack([y.mean(axis=1), [0, 0]]))


Y = decay(X, 3, 0.8, -0.1) + NOISE
BOUNDS = [0, 0, 0], [9, 9, 9]


def by_scipy(y, **options):
    return least_squares(lambda p: decay(X, *p) - y, [1, 1, 1], bounds=BOUNDS, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"step": steps.GaussNewton()},
        {"step": steps.Newton()},
        {"step": steps.BarzilaiBorwein()},
        {"step": optax.lbfgs()},
        {"loss": "huber", "f_scale": 0.05},
        {"loss": "cauchy", "f_scale": 0.1},
    ],
    ids=lambda options: options.get("loss") or type(options["step"]).__name__,
)
@pytest.mark.slow
def test_every_rule_and_loss_ends_where_scipy_does(options):
    fit = curve_fit(decay, X, Y[0], [1, 1, 1], bounds=BOUNDS, return_fit=True, **options)
    popt, pcov = by_scipy(Y[0], **{name: x for name, x in options.items() if name != "step"})
    assert fit.linear == ("a", "c")
    assert_array_equal(fit.active_bounds, [0, 0, -1])
    assert_allclose(fit.popt, popt, rtol=1e-6, atol=1e-12)
    _, found = curve_fit(decay, X, Y[0], [1, 1, 1], bounds=BOUNDS, **options)
    assert_covariances_agree(found, pcov, 1e-4)


def test_a_result_keeps_bounded_parameters_among_its_params():
    fit = curve_fit(decay, X, Y[:2], bounds={"c": (0, 9)}, trace=True, return_fit=True)
    assert_array_equal(fit.params, fit.popt[:, 1:])
    assert_array_equal(fit.coefficients, fit.popt[:, :1])
    assert_array_equal(fit.covariance, fit.pcov[:, [1, 2, 0]][:, :, [1, 2, 0]])
    assert_allclose(fit[1].trace.params[-1], fit.params[1])


def test_counts_with_a_background_on_its_bound_are_at_the_maximum_of_the_likelihood():
    y = np.random.default_rng(0).poisson(decay(X, 50, 0.8, 0)).astype(float)
    popt, _ = curve_fit(decay, X, y, [10, 1, 2], bounds=([0, 0, 1], np.inf), loss="poisson")

    def score(p):
        slopes = differences(lambda p: decay(X, *p, 1), p)
        return (y / decay(X, *p, 1) - 1) @ slopes

    assert_allclose(popt, [*scipy.optimize.root(score, [50, 0.8]).x, 1], rtol=1e-6)


def test_the_members_of_a_group_each_keep_to_their_own_bounds():
    y = decay(X, 3, 0.8, np.array([[-0.1], [0.5], [-0.3]])) + NOISE[:3]
    fit = curve_fit(decay, X, y, bounds=(0, np.inf), groups=[0] * 3, return_fit=True, noise="white")
    bounds = dict.fromkeys("akc", (0, np.inf))
    Joint(decay, y, dict.fromkeys("akc", 1), shared=["k"], bounds=bounds).assert_is(fit)
    floors = [0.1, 0.6, -1]
    popt, _ = curve_fit(decay, X, y, bounds={"c": (floors, None)}, groups=[0] * 3)
    assert_array_equal(popt[:, 2] == floors, [True, True, False])


def test_a_profile_keeps_to_the_bounds_of_the_coefficients():
    y = decay(X, 3, 0.8, 0.01) + NOISE[1]
    fit = curve_fit(decay, X, y, bounds=(0, np.inf), return_fit=True)
    assert fit.values["c"] < 2 * fit.errors["c"]
    assert fit.interval("c", method="profile")[0] == pytest.approx(0, abs=1e-9)
    assert fit.interval("c", method="bootstrap")[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_exponentials_keep_to_bounds_on_their_rates_trend_and_amplitudes():
    def model(k1, k2, A, B, a1, a2):
        return A + B * (X - X[0]) + a1 * np.exp(-k1 * (X - X[0])) + a2 * np.exp(-k2 * (X - X[0]))

    y = model(0.7, 6, 100, -0.02, 2, 3) + NOISE[0] / 10
    lower = [0, 0, 100.1, -0.03, 0, 0]
    upper = [2, 5, np.inf, np.inf, np.inf, np.inf]
    fit = jaxfit.models.fit_exponentials(
        X, y, n=2, trend=1, bounds=(lower[:2], upper[:2]), coefficient_bounds=(lower[2:], upper[2:])
    )
    best, _ = least_squares(
        lambda p: model(*p) - y, [0.7, 4, 100.2, 0, 2, 3], bounds=(lower, upper)
    )
    assert_allclose([*fit.rate, *fit.coefficients], best, rtol=1e-6)
    assert (fit.rate[1], fit.coefficients[0]) == (5, 100.1)


def test_a_mistake_in_the_bounds_of_the_coefficients_is_named():
    with pytest.raises(
        ValueError, match="coefficient_bounds has 2 entries a side; expected 1 or 6"
    ):
        jaxfit.fit(bumps, X, Y, [1], coefficient_bounds=([0, 0], np.inf))


@pytest.mark.slow
def test_shared_decays_that_cannot_be_negative_reach_the_sse_of_nnls(data):
    table = pd.read_csv(data / "spectra/streak.csv", index_col=0)
    t = table.columns.to_numpy(float)
    y = table.to_numpy()

    def basis(t, c):
        *rates, centre, width = c
        late = (t - centre) / width
        return [
            np.exp(k * width * (k * width / 2 - late) + scipy.special.log_ndtr(late - k * width))
            for k in rates
        ]

    def residuals(c):
        design = np.column_stack(basis(t, c))
        return np.concatenate([design @ scipy.optimize.nnls(design, one)[0] - one for one in y])

    start = [0.2, 0.07, 0.02, 0.00016, -83, 1.5]
    best = scipy.optimize.least_squares(residuals, start, x_scale=np.abs(start), **TIGHT)
    fit = jaxfit.fit(basis, t, y, start, coefficient_bounds=(0, np.inf), groups=[0] * len(y))
    assert fit.converged.all()
    assert fit.coefficients.min() == 0
    assert fit.sse.sum() <= 2 * best.cost * (1 + 1e-9)
    assert_allclose(fit.params[0], best.x, rtol=1e-3)


def test_an_amplitude_that_dies_leaves_only_its_own_parameters_open():
    def two(x, a, k, b, centre, c):
        return a * np.exp(-k * x) + b * np.exp(-((x - centre) ** 2)) + c

    y = decay(X, 3, 0.8, 1) - 0.1 * np.exp(-((X - 2.5) ** 2)) + NOISE[0] / 10
    bounds = {"b": (0, None), "centre": (2.4, 2.6)}
    with pytest.warns(FitWarning, match="degenerate"):
        fit = curve_fit(two, X, y, bounds=bounds, return_fit=True, noise="white")
    assert fit.status is Status.DEGENERATE
    assert fit.values["b"] == 0
    assert fit.errors["centre"] == fit.derive(lambda centre: centre)[1] == np.inf
    slopes = np.delete(differences(lambda p: two(X, *p), fit.popt), 3, axis=1)
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)) * fit.sse / fit.dof)
    assert_allclose([fit.errors[name] for name in "akbc"], errors, rtol=1e-6)
    assert_allclose(fit.derive(lambda a: 2 * a)[1], 2 * errors[0], rtol=1e-6)
