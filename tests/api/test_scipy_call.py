"""The data and keywords of curve_fit, what it adds to SciPy's, and models that once went wrong."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import FitWarning, Status, curve_fit
from tests.api.test_fitting import NOISE, START, X, Y
from tests.api.test_numpy_models import EXPECTED, by_math, decay
from tests.oracles import TIGHT, assert_covariances_agree, least_squares, quietly


def by_scipy(f, x, y, p0=None, **options):
    return scipy.optimize.curve_fit(f, x, y, p0, method="trf", jac="3-point", **TIGHT, **options)


MESH = np.array(np.meshgrid(np.linspace(0, 1, 8), np.linspace(0, 2, 4)))


@pytest.mark.parametrize(
    ("f", "x"),
    [
        (lambda _, a, k, c: decay(X, a, k, c), None),
        (lambda xy, a, k, c: decay(xy[0] + 2 * xy[1], a, k, c).ravel(), MESH),
        (
            lambda df, a, k, c: decay(df["t"], a, k, c) * df.gain,
            pd.DataFrame({"t": X, "gain": 1.0, "id": "a"}),
        ),
        (lambda x, a, k, c: decay(x.sum(axis=0), a, k, c), (X, X / 2)),
        (lambda edges, a, k, c: decay(edges[1:] + np.diff(edges), a, k, c), np.linspace(0, 5, 33)),
        (lambda x, a, k, c: decay(x / x.std(), a, k, c), pd.Series(X)),
        (lambda x, a, k, c: decay(x["t"] * x["scale"], a, k, c), {"t": X, "scale": 2}),
    ],
    ids=["none", "mesh", "frame", "tuple", "edges", "series", "dict"],
)
@pytest.mark.slow
def test_xdata_is_whatever_the_model_understands(f, x):
    fit, (popt, pcov) = curve_fit(f, x, Y[:2], START, return_fit=True), by_scipy(f, x, Y[1], START)
    assert fit.derivatives == "autodiff"
    assert_allclose(fit.popt[1], popt, rtol=1e-6)
    assert_covariances_agree(fit.pcov[1], pcov)
    assert_allclose(
        fit.predict(x)[1], f(np.array(x) if isinstance(x, tuple) else x, *popt), rtol=1e-6
    )


@pytest.mark.parametrize("container", [tuple, np.array])
def test_two_predictors_are_told_from_the_times_of_two_series(container):
    u, v = np.arange(1.0, 7), np.array([2.0, 1, 4, 3, 6, 5])
    x = container([u, v])
    assert_allclose(
        curve_fit(lambda x, a: a * x[0] * x[1], x, [2 * u * v, 4 * u * v])[0], [[2], [4]]
    )
    assert_allclose(curve_fit(lambda x, a: a * x, x, [2 * u, 4 * v])[0], [[2], [4]])


COVARIANCE = 0.7 ** np.abs(X[:, None] - X)


@pytest.mark.parametrize("f", [decay, by_math])
def test_a_batch_shares_a_covariance_matrix_whatever_its_gaps(f):
    y = np.where((np.arange(32) == 5) & (np.arange(6)[:, None] == 1), np.nan, Y)
    with quietly():
        popt, pcov = curve_fit(f, X, y, START, COVARIANCE)
    for i in (0, 1):
        expected = by_scipy(decay, X, y[i], START, sigma=COVARIANCE, nan_policy="omit")
        assert_allclose(popt[i], expected[0], rtol=1e-5)
        assert_covariances_agree(pcov[i], expected[1], 1e-4)


def test_a_square_sigma_that_can_be_read_in_two_ways_is_refused():
    y = np.resize(Y, (32, 32))
    with pytest.raises(ValueError, match=r"two ways; expected sigma\[None\].*list\(sigma\)"):
        curve_fit(decay, X, y, START, COVARIANCE)
    for given, own in (
        (COVARIANCE[None], COVARIANCE),
        (list(COVARIANCE), COVARIANCE[0]),
        (np.diag(X), X**0.5),
    ):
        expected = by_scipy(decay, X, y[0], START, sigma=own)[0]
        assert_allclose(curve_fit(decay, X, y, START, given)[0][0], expected, rtol=1e-6)


def test_a_covariance_matrix_leaves_the_data_as_given():
    x = np.ma.array(np.where(np.arange(32) == 3, 99, X), mask=np.arange(32) == 3)
    full, plain = (curve_fit(decay, x, Y[0], START, s, return_fit=True) for s in (np.diag(X**2), X))
    assert full.points == 31
    assert_allclose([*full.popt, full.r_squared], [*plain.popt, plain.r_squared], rtol=1e-8)
    assert_array_equal(full.plot().lines[0].get_ydata(), np.delete(Y[0], 3))


@pytest.mark.parametrize("exp", [np.exp, np.vectorize(np.exp)], ids=["traced", "called"])
def test_the_model_does_not_see_omitted_points(exp):
    def f(x, a, k, c):
        return a * exp(-k * (x - x[0])) + c * x.mean()

    y = np.where(np.arange(32) < np.array([[2], [3]]), np.nan, Y[:2])
    with quietly():
        popt, _ = curve_fit(f, X, y, START, nan_policy="omit")
    assert_allclose(
        popt, [by_scipy(f, X, own, START, nan_policy="omit")[0] for own in y], rtol=1e-5
    )


@pytest.mark.parametrize(
    "shape",
    [
        lambda t, c: jnp.exp(-c * (t - t.mean())),
        lambda t, c: jnp.exp(-c * t) * jnp.bincount(t.astype(int), length=6)[t.astype(int)],
    ],
    ids=["mean", "bincount"],
)
def test_the_model_does_not_see_the_padding_of_a_group(shape, x64):
    t = [X, X[:12]]
    y = [3 * np.asarray(shape(own, 0.8)) for own in t]
    fit = jaxfit.fit(lambda t, c: [shape(t, c[0])], t, y, [1], groups=[0, 0])
    assert_allclose(np.hstack([fit.params, fit.coefficients]), [[0.8, 3]] * 2)
    assert_allclose(np.concatenate(fit.predict(t)), np.concatenate(y))


@pytest.mark.parametrize(
    ("f", "x", "truth"),
    [
        (lambda x, a, tau, b: a * np.exp(-((x / tau) ** b)), np.arange(6), [1, 2, 0.6]),
        (lambda x, a, k, n: a / (1 + (k / x) ** n), np.arange(8), [2, 3, 0.8]),
        (lambda x, a, k: a * np.sin(np.sqrt(k * x) + k), np.arange(8), [2, 0.5]),
        (lambda x, a, k, b: a / (1 + np.exp(-k * (x - b))), np.r_[-900, -3:4], [2, 1.5, 0.3]),
    ],
    ids=["stretched", "hill", "sqrt", "overflow"],
)
@pytest.mark.slow
def test_a_slope_that_autodiff_leaves_as_nan_is_its_limit(f, x, truth):
    with np.errstate(all="ignore"):
        y = f(x, *truth)
        noisy = y + NOISE[0, : len(x)] / 5
        expected = by_scipy(f, x, noisy, truth)
    assert_allclose(curve_fit(f, x, y, truth)[0], truth)
    popt, pcov = curve_fit(f, x, noisy, truth)
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_covariances_agree(pcov, expected[1])


@pytest.mark.parametrize(
    ("absolute", "bounds"),
    [(np.abs, (-np.inf, np.inf)), (np.abs, (-9, 9)), (np.vectorize(abs), (-9, 9))],
)
def test_a_minimum_on_a_kink_is_converged(absolute, bounds):
    x, y = np.arange(7), [3, 2, 1, -0.5, 1, 2, 3.1]
    popt, _ = curve_fit(
        lambda x, b, c, k: c + k * absolute(x - b), x, y, [2.5, 0, 1], bounds=bounds
    )
    assert_allclose(popt, [3, *np.polyfit(abs(x - 3), y, 1)[::-1]], rtol=1e-6)


def test_a_parameter_may_have_the_name_of_a_column():
    fit = curve_fit(
        lambda x, status, sse, dof: decay(x, status, sse, dof), X, Y[0], return_fit=True
    )
    row = fit.to_frame().iloc[0]
    assert (row.status, row.sse, row.dof) == ("converged", fit.sse, 29)
    assert_array_equal(row[["status_param", "sse_param", "dof_param"]], fit.popt)


@pytest.mark.parametrize("f", [decay, by_math])
def test_fixed_parameters_keep_their_place_and_cost_nothing(f):
    with quietly():
        fit = curve_fit(f, X, Y[:2], {"k": 0.5}, fixed={"c": [1.0, 0.9]}, return_fit=True)
    popt, pcov = by_scipy(lambda x, a, k: decay(x, a, k, 0.9), X, Y[1])
    assert_allclose(fit.popt[1], [*popt, 0.9], rtol=1e-6)
    assert_allclose(fit.pcov[1], np.pad(pcov, (0, 1)), rtol=1e-4)
    assert fit.dof.tolist() == [30, 30]
    assert_allclose(fit.aic, 32 * np.log(fit.sse / 32) + 4)


def test_bounds_go_by_name():
    expected = curve_fit(decay, X, Y[0], bounds=([-np.inf, 0.9, -np.inf], [2.5, np.inf, np.inf]))
    for bounds in ({"k": (0.9, None), "a": (-np.inf, 2.5)}, ({"k": 0.9}, {"a": 2.5})):
        assert_array_equal(curve_fit(decay, X, Y[0], bounds=bounds)[0], expected[0])


@pytest.mark.parametrize("exp", [np.exp, np.vectorize(np.exp)], ids=["traced", "called"])
def test_complex_data_are_fitted_in_both_parts(exp):
    def f(x, a, b, k):
        return (a + 1j * b) * exp((2j - k) * x)

    y = f(X, 2, 1, 0.5) + NOISE[0] + 1j * NOISE[1]
    fit = curve_fit(f, X, y, sigma=1 + X, return_fit=True)
    popt, pcov = least_squares(lambda p: ((f(X, *p) - y) / (1 + X)).view(float), [2, 1, 0.5])
    assert_allclose(fit.popt, popt, rtol=1e-6)
    assert_covariances_agree(fit.pcov, pcov, 1e-4)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), f(X, *popt), rtol=1e-5)


def test_poisson_is_maximum_likelihood_with_fishers_covariance():
    y = np.random.default_rng(0).poisson(decay(X, 20, 0.8, 1))

    def score(p):
        slopes = np.array([np.exp(-p[1] * X), -p[0] * X * np.exp(-p[1] * X), X**0])
        return slopes @ (y / decay(X, *p) - 1), slopes / decay(X, *p) @ slopes.T

    popt, pcov = curve_fit(decay, X, y, loss="poisson")
    assert_allclose(popt, scipy.optimize.root(lambda p: score(p)[0], [20, 0.8, 1]).x, rtol=1e-6)
    assert_covariances_agree(pcov, np.linalg.inv(score(popt)[1]))
    with quietly():
        fit = curve_fit(decay, X, [y - 3, y * (X < 3)], loss="poisson", return_fit=True)
    assert list(fit.status) == [Status.BAD_COUNTS, Status.CONVERGED]
    assert abs(fit[1].predict(X[-1])) < 1e-6  # The likelihood is highest where the model touches 0.


def test_poisson_fits_of_fifty_counts_are_unbiased_and_their_intervals_cover():
    truth = [50 / np.exp(-0.8 * X).sum(), 0.8]
    y = np.random.default_rng(0).poisson(decay(X, *truth, 0), (4000, 32))
    popt, pcov = curve_fit(lambda x, a, k: a * np.exp(-k * x), X, y, loss="poisson")
    assert_allclose(np.median(popt, axis=0), truth, rtol=0.02)
    covered = np.abs(popt - truth) < 1.96 * np.sqrt(pcov.diagonal(0, 1, 2))
    assert_allclose(covered.mean(axis=0), 0.95, atol=0.02)


def test_the_keywords_of_scipy_have_their_meaning():
    steps = []
    *_, info, message, code = curve_fit(
        decay, X, Y[0], [1, 5, 0], full_output=True, callback=steps.append
    )
    assert_allclose(info["fvec"], decay(X, *EXPECTED[0]) - Y[0], atol=1e-7)
    R = np.triu(info["fjac"].T[:3])[:, np.argsort(info["ipvt"])]
    assert_covariances_agree(np.linalg.inv(R.T @ R) * np.sum(info["fvec"] ** 2) / 29, EXPECTED[1])
    assert_allclose(steps[-1], EXPECTED[0], rtol=1e-7)
    assert (message, code) == (Status.CONVERGED.message, 1)
    loose = curve_fit(decay, X, Y[0], [1, 5, 0], full_output=True, ftol=0.1, x_scale="jac")
    assert loose[2]["nfev"] < info["nfev"]
    for limit in ({"maxfev": 2}, {"max_nfev": 2}):
        with pytest.raises(RuntimeError, match="Optimal parameters not found"):
            curve_fit(decay, X, Y[0], [1, 5, 0], **limit)


@pytest.mark.parametrize("category", [FitWarning, scipy.optimize.OptimizeWarning])
def test_a_filter_on_either_kind_of_warning_works(category):
    with warnings.catch_warnings(action="ignore", category=category):
        assert np.isinf(curve_fit(decay, X, [Y[0], np.nan * X], START)[1][1]).all()
