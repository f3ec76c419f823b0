"""curve_fit inside JAX's transformations."""

import functools

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import Status, curve_fit
from jaxfit.components.shapes import SHAPES
from jaxfit.models import Gaussian, Gaussian2D, Polynomial, Shirley, Spline
from tests.oracles import TIGHT, differences, quietly, untraceable

pytestmark = pytest.mark.usefixtures("x64")

X = np.linspace(0, 4, 30)
P0 = [2.0, 1.0, 0.5]
SIGMA = 0.05 + X / 40


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


Y = np.random.default_rng(0).normal(decay(X, 3, np.linspace(0.5, 2, 6)[:, None], 1), 0.05)


def test_a_batch_under_jit_is_scipys_fit_and_a_bad_series_harms_no_other():
    y = Y.copy()
    y[1, 3] = np.nan
    y[2] = np.nan
    y[3, 5] = np.inf
    fit = jax.jit(lambda y: curve_fit(decay, X, y, P0, SIGMA, return_fit=True))(y.reshape(2, 3, -1))
    fit = jax.tree.map(lambda x: x.reshape(6, *x.shape[2:]), fit)
    assert_array_equal(fit.status, [0, 0, Status.EMPTY, Status.INFINITE, 0, 0])
    assert np.isnan(fit.popt[2:4]).all()
    for row in (0, 1, 4, 5):
        kept = ~np.isnan(y[row])
        popt, pcov = scipy.optimize.curve_fit(
            decay, X[kept], y[row, kept], P0, SIGMA[kept], **TIGHT
        )
        assert_allclose(fit.popt[row], popt, rtol=1e-7)
        assert_allclose(fit.pcov[row], pcov, rtol=1e-5)
        assert_allclose(
            [fit.values["k"][row], fit.errors["k"][row]], [popt[1], pcov[1, 1] ** 0.5], 1e-5
        )
        assert_allclose(fit.sse[row], np.nansum(((y[row] - decay(X, *popt)) / SIGMA) ** 2))
        assert 0 < fit.steps[row] < fit.evaluations[row]


@pytest.mark.slow
def test_bounds_ties_a_loss_and_a_rule_give_the_hosts_fit_with_the_derivative_of_differences():
    def two(x, a, k, b, rate, c):
        return a * jnp.exp(-k * x) + b * jnp.exp(-rate * x) + c

    def fit(inputs):
        limit, level, scale, stretch, y = *inputs[:4], inputs[4:]
        return curve_fit(
            two,
            X * stretch,
            y,
            {"a": 0.5, "k": 0.6},
            bounds={"a": (0, limit)},
            fixed={"c": level},
            tied={"rate": lambda k: 3 * k},
            loss="soft_l1",
            f_scale=scale,
            step=jaxfit.steps.Dogleg(),
            tol=1e-12,
        )

    y = Y[0] + np.exp(-1.5 * X)
    free, on_the_bound = np.r_[9, 1, 0.05, 1, y], np.r_[0.9, 1, 0.05, 1, y]
    slopes = jax.jit(jax.jacrev(lambda inputs: (fit(inputs)[0], fit(inputs)), has_aux=True))
    for inputs in (free, on_the_bound):
        found, (popt, pcov) = slopes(inputs)
        assert_allclose(np.c_[popt, pcov], np.column_stack(fit(inputs)), rtol=1e-7, atol=1e-12)
        assert_allclose(found, differences(lambda x: fit(x)[0], inputs, 1e-5), atol=2e-6)
    assert (popt[0], found[0, 0]) == (0.9, 1)


@pytest.mark.slow
def test_counts_have_a_derivative_by_what_the_model_closes_over_in_each_series():
    counts = np.random.default_rng(0).poisson(decay(X, 300, 0.8, 10), (2, 30)).astype(float)

    def rate(power, y):
        def f(x, a, k, c):
            return a * jnp.exp(-((k * x) ** power)) + c

        return curve_fit(f, X, y, [200, 1, 5], loss="poisson", tol=1e-12)[0][1]

    powers = np.array([1.0, 0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(powers, counts)
    for power, y, value, slope in zip(powers, counts, values, slopes, strict=True):

        def by_scipy(power, y=y):
            def score(p):
                slopes = differences(lambda p: p[0] * np.exp(-((p[1] * X) ** power)) + p[2], p)
                return (y / (p[0] * np.exp(-((p[1] * X) ** power)) + p[2]) - 1) @ slopes

            return scipy.optimize.fsolve(score, [300, 0.8, 10], xtol=1e-9)[1]

        assert_allclose(value, by_scipy(power), rtol=1e-6)
        assert_allclose(slope, (by_scipy(power + 1e-3) - by_scipy(power - 1e-3)) / 2e-3, rtol=2e-3)


@pytest.mark.slow
def test_mirror_images_are_on_the_side_of_the_starts():
    def two(x, a, width, b, other):
        return a * np.exp(-((x / width) ** 2)) + b * np.exp(-((x / other) ** 2))

    starts = np.random.default_rng(0).uniform(0.2, 6, (60, 4))
    y = np.tile(two(X, 3, 0.4, 1, 2), (60, 1))
    call = functools.partial(curve_fit, two, X, p0=starts, return_fit=True)
    with quietly():
        found, unmirrored = jax.jit(call)(y), call(y, step=jaxfit.steps.LevenbergMarquardt())
    narrow_first = (starts[:, 1] < starts[:, 3])[:, None]
    expected = np.where(narrow_first, [3, 0.4, 1, 2], [1, 2, 3, 0.4])
    assert (unmirrored.popt < 0).any()
    assert not np.allclose(np.abs(unmirrored.popt), expected)
    assert_allclose(found.popt, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_ready_made_model_fits_images_from_its_starts():
    model = Gaussian2D() + Polynomial(0)
    mesh = tuple(np.mgrid[:6, :5].astype(float))
    truth = np.array([5, 2.5, 2, 2, 3, 1.0])[: len(model.names)]
    images = np.array([model(mesh, *truth), 2 * model(mesh, *truth)])
    images += np.random.default_rng(0).normal(0, 0.01, images.shape)
    call = functools.partial(curve_fit, model, mesh, p0=1.1 * truth, return_fit=True)
    found, expected = jax.jit(call)(images), call(images)
    assert set(found.values) == set(expected.values) > set(model.names)
    for name in expected.values:
        assert_allclose(found.values[name], expected.values[name], rtol=1e-7)
        assert_allclose(found.errors[name], expected.errors[name], rtol=1e-5)


@pytest.mark.parametrize("shape", SHAPES.values())
def test_every_ready_made_model_can_be_traced_with_what_it_derives(shape):
    model = shape(4) if shape in (Polynomial, Spline) else shape()
    model = model + Gaussian() if shape is Shirley else model
    x = (X, X) if shape is Gaussian2D else X
    p0 = np.full(len(model.names), 0.5)
    fit = jax.eval_shape(lambda y: curve_fit(model, x, y, p0, return_fit=True), Y[0])
    assert set(fit.values) == set(fit.errors) == {*model.names, *model._derivation.names}


def test_a_model_of_lmfits_can_be_traced_with_its_expressions():
    model = lmfit.models.GaussianModel()
    call = functools.partial(curve_fit, model, X, p0=model.make_params(), return_fit=True)
    assert set(jax.eval_shape(call, Y[0]).values) == set(model.make_params())


def test_ill_conditioned_series_take_the_stable_route_beside_others_with_their_own_times():
    def f(x, a, b, c, k):
        return a + b * x + c * jnp.sin(k * (x - x[0]))

    x = X + np.array([[0], [1e8]])
    y = 1 + 0.5 * (x - x[:, :1]) + np.sin(2 * (x - x[:, :1]))
    fit = jax.jit(lambda x, y: curve_fit(f, x, y, [1, 1, 1, 2.1], return_fit=True))(x, y)
    assert_allclose(fit.popt[:, 1:], [[0.5, 1, 2]] * 2, rtol=1e-6)
    assert_array_equal(fit.status, Status.CONVERGED)


@pytest.mark.slow
def test_float32_and_an_optimizer_that_draws_random_numbers():
    step = optax.noisy_sgd(0.5, eta=1e-20, key=2**31 - 12345)
    with jax.enable_x64(False):
        popt, _ = jax.vmap(lambda y: curve_fit(decay, X, y, P0, step=step))(Y[:2])
    assert popt.dtype == np.float32
    assert_allclose(popt, [scipy.optimize.curve_fit(decay, X, y, P0)[0] for y in Y[:2]], 1e-3)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"search": True}, "search"),
        ({"executor": object()}, "executor"),
        ({"groups": [0] * 6}, "groups"),
        ({"shared": ["k"]}, "shared"),
        ({"trace": True}, "trace"),
        ({"noise": "coloured"}, "noise"),
        ({"xdata": pd.Series(X)}, "labels"),
        ({"p0": pd.Series({"k": 1, "a": 2, "c": 0})}, "labels"),
        ({"sigma": np.eye(30)}, "covariance matrix"),
        ({"f": untraceable(decay)}, "untraced"),
        ({"f": jaxfit.models.Exponential(), "p0": None}, "search"),
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"p0": [1, 2]}, "p0 has 2 entries"),
    ],
)
def test_what_needs_the_host_is_refused_by_name(options, named):
    call = functools.partial(curve_fit, **({"f": decay, "xdata": X, "p0": P0} | options))
    with pytest.raises((TypeError, ValueError), match=named):
        jax.jit(lambda y: call(ydata=y))(Y)


@pytest.mark.slow
def test_a_model_with_only_a_reverse_derivative_gets_autodiff_on_the_host_too():
    def f(x, a, k):
        return a * odeint(lambda u, _, k: -k * u, 1.0, x, k, rtol=1e-11, atol=1e-11)

    with quietly():
        fit = curve_fit(f, X, Y[0] - 1, [1, 1], return_fit=True)
    assert fit.derivatives == "autodiff"
    popt, pcov = scipy.optimize.curve_fit(lambda x, a, k: decay(x, a, k, 0), X, Y[0] - 1, **TIGHT)
    assert_allclose(fit.popt, popt, rtol=1e-6)
    assert_allclose(fit.pcov, pcov, rtol=1e-5)
