"""fit and curve_fit: any separable model, with bounds, losses and groups."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import FitWarning, curve_fit
from jaxfit.batch.cache.staging import stage
from jaxfit.tracing.linearity import linear_parameters
from tests.oracles import TIGHT, assert_covariances_agree, least_squares, small

X = np.linspace(0.1, 5, 32)
NOISE = np.random.default_rng(0).normal(0, 0.05, (6, 32))
Y = 3 * np.exp(-0.8 * X) + 1 + NOISE
START = [1, 1, 0]


def decay(x, a, k, c, xp=jnp):
    return a * xp.exp(-k * x) + c


def basis(t, c):
    return [jnp.exp(-c[0] * t), 1]


def assert_like_scipy(f, x, y, p0, **options):
    popt, pcov = curve_fit(f, x, y, p0, **options)
    expected = scipy.optimize.curve_fit(
        functools.partial(f, xp=np), x, y, p0, method="trf", jac="3-point", **TIGHT, **options
    )
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_covariances_agree(pcov, expected[1])


@pytest.mark.parametrize(
    ("f", "linear"),
    [
        (lambda x, a, b, c: a * jnp.exp(-b * x) + c, (0, 2)),
        (lambda x, a, b, c: a * b * x + c, (0, 2)),
        (lambda x, a, b, c: a * (b + c * x), (1, 2)),
        (lambda x, a, b, c: jnp.abs(a) * x + jnp.clip(b, -9, 9) + jnp.maximum(c, -1e9), ()),
        (lambda x, a, b, c: a * a * x + x / b + c**1, (2,)),
        (lambda x, a, b, c: jnp.where(x > a, b, c * x), (1, 2)),
        (lambda x, a, b, c: jnp.where(a > -1e9, a, 0) + b.astype(int) + jax.nn.relu(c) * x, ()),
        (lambda x, a, b, c: jnp.polyval(jnp.array([a, b, c]), x), (0, 1, 2)),
        (lambda x, a, b, c: jnp.vander(x, 3) @ jnp.array([a, b, c]), (0, 1, 2)),
        (lambda x, *p: jnp.array(p)[0] * jnp.sin(jnp.array(p)[1] * x) + jnp.array(p)[2], (0, 2)),
        (
            lambda x, a, b, c: jnp.sum(jnp.array([a, b])[:, None] * jnp.exp(c * x)[None], axis=0),
            (0, 1),
        ),
        (jax.jit(lambda x, a, b, c: (a + b * x) / (1 + c * x)), (0, 1)),
        (lambda x, a, b, c: jax.lax.stop_gradient(a) * x + jnp.round(b) + jnp.cumprod(c * x), ()),
    ],
)
def test_a_largest_jointly_linear_set_is_found(f, linear):
    staged = stage(f, jnp.asarray(X), *[jnp.ones(())] * 3)
    assert linear_parameters(staged, 3, range(3)) == linear


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 1 + X},
        {"sigma": 1 + X, "absolute_sigma": True},
        {"sigma": 0.7 ** np.abs(X[:, None] - X)},
        {"bounds": ([-np.inf, 0.9, -np.inf], np.inf)},
        {"bounds": scipy.optimize.Bounds([0, 0, -1], [2.5, 9, 9])},
        {"loss": "huber", "f_scale": 0.05},
        {"loss": "soft_l1", "f_scale": 0.05},
        {"loss": "cauchy", "f_scale": 0.1},
        {"loss": "arctan", "f_scale": 0.3},
    ],
    ids=lambda options: "-".join(options) or "plain",
)
@pytest.mark.slow
def test_curve_fit_agrees_with_scipy(options):
    assert_like_scipy(decay, X, Y[0] + (np.arange(32) == 9), START, **options)


def test_only_linear_only_nonlinear_and_several_predictors_agree_with_scipy():
    assert_like_scipy(
        lambda x, a, b, xp=jnp: a * x[0] + b * x[1], np.array([X, X**2]), Y[0], [1, 1]
    )
    assert_like_scipy(lambda x, k, xp=jnp: 3 * xp.exp(-k * x) + 1, X, Y[0], [1])


def test_nan_raises_in_one_series_unless_omitted():
    y = np.where(np.arange(32) == 4, np.nan, Y[0])
    with pytest.raises(ValueError, match="ydata holds NaN"):
        curve_fit(decay, X, y, START)
    assert_like_scipy(decay, X, y, START, nan_policy="omit")


def test_the_full_fit_shows_names_linearity_and_active_bounds():
    fit = curve_fit(
        decay, X, Y[0], START, bounds=([0, 0, -np.inf], [2.5, 9, np.inf]), return_fit=True
    )
    assert (fit.names, fit.linear) == (("a", "k", "c"), ("a", "c"))
    assert_array_equal(fit.active_bounds, [1, 0])
    assert_allclose(fit.predict(X), decay(X, *fit.popt, np))
    assert list(fit.to_frame())[2:5] == ["a", "a_stderr", "k"]


def test_a_failed_series_raises_alone_and_is_nan_in_a_batch():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, X, Y[0], [1, np.nan, 0])
    with pytest.warns(FitWarning, match="1 empty"):
        popt, pcov = curve_fit(decay, X, [Y[0], Y[0] * np.nan], START)
    assert_allclose(popt, [curve_fit(decay, X, Y[0], START)[0], [np.nan] * 3], rtol=1e-7)
    assert np.isinf(pcov[1]).all()


def test_a_product_of_parameters_is_fitted_with_an_infinite_covariance():
    with pytest.warns(FitWarning, match="degenerate"):
        popt, pcov = curve_fit(lambda x, a, b: a * b * x, X, Y[0])
    assert popt.prod() == pytest.approx(X @ Y[0] / (X @ X))
    assert np.isinf(pcov).all()


def test_linear_starts_rescue_a_start_at_which_columns_coincide():
    y = 3 * np.exp(-3 * X) + np.exp(-0.3 * X)
    popt, _ = curve_fit(
        lambda x, a, k, b, m: a * jnp.exp(-k * x) + b * jnp.exp(-m * x), X, y, [2, 1, 1, 1]
    )
    assert_allclose(sorted(popt), [0.3, 1, 3, 3], rtol=1e-7)


@pytest.mark.parametrize(
    ("f", "options", "error", "words"),
    [
        (decay, {"method": "newton"}, ValueError, "method is 'newton'"),
        (decay, {"jac": "exact"}, ValueError, "jac is 'exact'"),
        (decay, {"epsilon": 1}, TypeError, "epsilon"),
        (decay, {"fixed": {"z": 1}}, ValueError, "fixed names 'z'"),
        (decay, {"bounds": {"k": 1}}, ValueError, r"bounds\['k'\] is 1"),
        (decay, {"loss": "poisson", "sigma": 1}, ValueError, "sigma is given with"),
        (decay, {"bounds": (2, 3)}, ValueError, r"p0\[0\] is 1.0"),
        (lambda x, a: a * x, {}, ValueError, "p0 has 3 entries"),
        (lambda x, a, k, c: a * x[:5], {}, ValueError, "f returns shape"),
    ],
)
def test_a_mistake_in_the_call_is_named(f, options, error, words):
    with pytest.raises(error, match=words):
        curve_fit(f, X, Y[0], START, **options)


def test_a_closure_is_never_stale_and_its_arrays_are_data(compilations):
    scale = np.ones(32)

    def model(x, a, k, c):
        return a * jnp.exp(-k * x * scale) + c

    first = curve_fit(model, X, Y[0])[0]
    compilations.clear()
    scale = np.full(32, 2.0)
    assert_allclose(curve_fit(model, X, Y[0])[0], first * [1, 0.5, 1], rtol=1e-7)
    assert not compilations


def test_fit_takes_an_offset_and_a_dict_of_predictors():
    t = {"x": X, "z": np.cos(X)}
    y = 2 * np.exp(-0.7 * X) + 0.7 * t["z"]
    fit = jaxfit.fit(
        lambda t, c: jnp.exp(-c[0] * t["x"])[:, None], t, y, [1], offset=lambda t, c: c[0] * t["z"]
    )
    assert_allclose([*fit.params, *fit.coefficients], [0.7, 2])
    assert_allclose(fit.predict(t), y)


def test_padding_never_reaches_a_model_that_looks_at_all_its_points():
    x = X[:21]
    fit = jaxfit.fit(
        lambda t, c: [jnp.exp(-c[0] * (t - t.mean()))], x, 2 * np.exp(-(x - x.mean())), [0.5]
    )
    assert_allclose([*fit.params, *fit.coefficients], [1, 2])


def test_groups_agree_with_scipy_on_the_joint_problem():
    y, groups = Y * np.arange(1, 7)[:, None], ["a", "b", "a", "b", "a", "b"]
    y[5] = np.nan
    with pytest.warns(FitWarning, match="1 empty"):
        fit = jaxfit.fit(basis, X, y, [1], groups=groups)
    for members in ([0, 2, 4], [1, 3]):
        expected, covariance = least_squares(
            lambda p, y=y[members]: (decay(X, p[1::2, None], p[0], p[2::2, None], np) - y).ravel(),
            np.ones(1 + 2 * len(members)),
        )
        for j, own in enumerate(fit[members]):
            index = [0, 1 + 2 * j, 2 + 2 * j]
            assert_allclose([*own.params, *own.coefficients], expected[index], rtol=1e-7)
            assert_covariances_agree(own.covariance, covariance[np.ix_(index, index)])


def test_a_group_finds_a_period_too_faint_for_its_members():
    t, rng = small(12).t, np.random.default_rng(0)
    y = 0.35 * np.sin(1.3 * t + rng.uniform(0, 6, (12, 1))) + rng.normal(size=t.shape)
    fit = jaxfit.fit_sinusoids(t, y, groups=[0] * 12, period_range=(2, 50))
    assert np.ptp(fit.omega) == 0
    assert fit.omega[0, 0] == pytest.approx(1.3, abs=0.01)
    assert np.all(fit.false_alarm < 1e-4)
