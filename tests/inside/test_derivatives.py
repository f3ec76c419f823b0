"""The derivatives of estimates and of their errors, and those of a fit that has failed."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import Status, curve_fit, models
from tests.oracles import TIGHT, differences, quietly

pytestmark = pytest.mark.usefixtures("x64")

X = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, (4, 30))
# Moves the values, the times and the sigmas, each in a pattern of its own.
WAYS = np.random.default_rng(1).normal(0, [[0.1], [0.03], [0.01]], (3, 30))


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def decay_slopes(x, a, k, c):
    return np.c_[np.exp(-k * x), -a * x * np.exp(-k * x), np.ones_like(x)]


Y = decay(X, 3, 0.8, 1) + NOISE


def moved(amounts, y):
    return X + amounts[1] * WAYS[1], y + amounts[0] * WAYS[0], 0.05 + X / 40 + amounts[2] * WAYS[2]


def finite_differences(function, size):
    """Richardson's rule allows steps that are long beside the error of SciPy's minimum."""
    short, long = (differences(function, np.zeros(size), step) for step in (5e-3, 1e-2))
    return (4 * short - long) / 3


def assert_derivatives(inside, outside, mode=jax.jacrev, size=3):
    """Each row is compared by its own size, as an entry may be near zero by chance."""
    found, value = jax.jit(mode(lambda x: (inside(x),) * 2, has_aux=True))(np.zeros(size))
    expected = finite_differences(outside, size)
    assert_allclose(value, outside(np.zeros(size)), rtol=1e-5)
    scale = np.abs(expected).max(axis=1, keepdims=True).clip(1e-9)
    assert_allclose(found / scale, expected / scale, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        ({}, jax.jacrev),
        ({"absolute_sigma": True, "bounds": ([0, 0, 0], [2.9, 5, 5])}, jax.jacfwd),
        pytest.param({"loss": "soft_l1", "f_scale": 1.5}, jax.jacrev, marks=pytest.mark.slow),
    ],
    ids=["plain", "on a bound", "robust"],
)
def test_popt_and_pcov_have_the_derivatives_of_scipys_fits(options, mode):
    def both(fitter, amounts, **more):
        x, y, sigma = moved(amounts, Y[0])
        popt, pcov = fitter(decay, x, y, [2, 1, 0.5], sigma, **options, **more)
        return jnp.concatenate([popt, pcov.ravel()])

    def by_scipy(amounts):
        tight = {"ftol": None, "xtol": 1e-15, "gtol": None, "method": "trf"}
        return both(scipy.optimize.curve_fit, amounts, jac=decay_slopes, **tight)

    assert_derivatives(lambda amounts: both(curve_fit, amounts, tol=1e-12), by_scipy, mode)


def test_sinusoids_and_their_errors_have_the_derivatives_of_scipys_fits():
    def wave(t, a, b, amplitude, period, phase):
        return a + b * t + amplitude * np.sin(2 * np.pi * t / period + phase)

    def wave_slopes(t, a, b, amplitude, period, phase):
        angle = 2 * np.pi * t / period + phase
        turn = amplitude * np.cos(angle)
        return np.c_[t**0, t, np.sin(angle), -turn * 2 * np.pi * t / period**2, turn]

    truth = 1, 0.3, 2, 1.5, 0.7
    values = wave(X, *truth) + NOISE[0]

    def by_scipy(amounts):
        t, y, sigma = moved(amounts, values)
        popt, pcov = scipy.optimize.curve_fit(wave, t, y, truth, sigma, jac=wave_slopes, **TIGHT)
        return np.r_[popt, np.sqrt(pcov.diagonal())]

    def inside(amounts):
        t, y, sigma = moved(amounts, values)
        fit = jaxfit.fit_sinusoids(t, y, periods=[1.45], sigma=sigma, tol=1e-12)
        names = "A", "B", "amplitude", "period", "phase"
        return jnp.hstack([getattr(one, name) for one in (fit, fit.stderr) for name in names])

    assert_derivatives(inside, by_scipy)


def test_a_basis_and_its_errors_have_the_derivatives_of_scipys_fits():
    def by_scipy(amounts):
        x, y, sigma = moved(amounts, Y[1])
        popt, pcov = scipy.optimize.curve_fit(decay, x, y, None, sigma, jac=decay_slopes, **TIGHT)
        return np.r_[popt, np.sqrt(pcov.diagonal())][[1, 0, 2, 4, 3, 5]]

    def inside(amounts):
        x, y, sigma = moved(amounts, Y[1])
        fit = jaxfit.fit(lambda t, c: [jnp.exp(-c[0] * t), 1], x, y, [1], sigma=sigma, tol=1e-12)
        return jnp.hstack(
            [fit.params, fit.coefficients, fit.stderr.params, fit.stderr.coefficients]
        )

    assert_derivatives(inside, by_scipy, jax.jacfwd)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["cauchy", "poisson", "empty bins"])
def test_errors_that_scipy_does_not_have_follow_the_plain_call(loss):
    model = models.Gaussian() + models.Polynomial(0)
    level = 0 if loss == "empty bins" else 5
    counts = np.random.default_rng(2).poisson(model(X, 90, 2, 0.9, level)).astype(float)

    def errors(amounts):
        x, y = X + amounts[1] * WAYS[1], counts * (1 + amounts[0] * WAYS[0])
        start = {"center": 2.1, "fwhm": 1}
        options = {"loss": "cauchy", "f_scale": 4} if loss == "cauchy" else {"loss": "poisson"}
        options["bounds"] = {"c0": (0, np.inf)}
        fit = curve_fit(model, x, y, start, return_fit=True, noise="white", tol=1e-12, **options)
        return jnp.stack([fit.errors[name] for name in (*model.names, "area")])

    with quietly():
        assert_derivatives(errors, errors, size=2)


@pytest.mark.slow
def test_errors_have_second_derivatives_beside_a_fixed_and_a_tied_parameter():
    def log_error(stretch):
        x = stretch * X
        fit = curve_fit(
            lambda x, a, k, b, c: a * np.exp(-k * x) + b * x + c,
            x,
            3 * jnp.exp(-0.8 * x) + 1,
            sigma=0.05,
            absolute_sigma=True,
            fixed={"b": 0.0},
            tied={"c": lambda a: a / 3},
            return_fit=True,
        )
        return jnp.log(fit.errors["c"])

    def by_fisher(stretch):
        of_a, of_k, of_c = decay_slopes(stretch * X, 3, 0.8, 1).T / 0.05
        jacobian = np.c_[of_a + of_c / 3, of_k]
        return np.log(np.linalg.inv(jacobian.T @ jacobian)[0, 0] ** 0.5 / 3)

    bend = (by_fisher(0.701) - 2 * by_fisher(0.7) + by_fisher(0.699)) / 1e-6
    assert_allclose(jax.jit(jax.hessian(log_error))(0.7), bend, rtol=1e-4)


def with_failures():
    """Return good series around one that is empty, and one whose minimum is at infinity."""
    return np.array([Y[0], np.nan * X, (X == 4) + NOISE[2] / 5, Y[1]])


def test_a_failed_series_has_nan_derivatives_and_harms_no_other():
    def rates(y, stretch):
        def f(x, a, k, c):
            return a * jnp.exp(-k * stretch * x) + c

        fit = curve_fit(f, X, y, [2, 1, 0], bounds={"k": (-np.inf, 9 * stretch)}, return_fit=True)
        return jnp.stack([fit.values["k"], fit.errors["k"], fit.sse]), fit.converged

    @jax.jit
    def derivatives(y):
        found, pull, converged = jax.vjp(rates, y, 1.0, has_aux=True)
        _, forward, _ = jax.jvp(rates, (y, 1.0), (0 * Y, 1.0), has_aux=True)
        # The second is what `nansum(found**2)` gives to a series that it leaves out.
        left_out = jnp.where(converged, 1, jnp.array([[0], [jnp.nan], [0]]))
        return found, converged, pull(jnp.ones_like(found)), pull(left_out), forward

    found, converged, of_all, of_good, forward = derivatives(with_failures())
    assert_array_equal(converged, [True, False, False, True])
    assert np.isnan(of_all[0][1:3]).all() & np.isnan(of_all[1]) & np.isnan(forward[:2, 1:3]).all()
    assert_array_equal(of_good[0][1:3], 0)
    assert_array_equal(of_all[0][::3], of_good[0][::3])
    assert_allclose(of_good[0][::3], derivatives(Y[[0, 2, 3, 1]])[2][0][::3], rtol=1e-6)
    # Stretching x divides the rate and its error, and leaves the SSE.
    assert_allclose(forward[:, ::3], -found[:, ::3] * np.array([[1], [1], [0]]), 1e-6, 1e-9)
    assert_allclose(of_good[1], -found[:2, ::3].sum(), rtol=1e-6)


def test_the_tuple_is_nan_where_the_plain_call_raises_and_so_is_its_derivative():
    def rate(y, steps, lowest):
        return curve_fit(decay, X, y, [2, 3, 0], bounds=(lowest, 9), max_steps=steps)[0][1]

    both = jax.jit(jax.value_and_grad(rate))
    assert np.isfinite(np.hstack(both(Y[0], 100, -1.0))).all()
    for arguments in ((Y[0], 0, -1.0), (Y[0], 100, 10.0), (np.r_[np.inf, Y[0, 1:]], 100, -1.0)):
        with pytest.raises((RuntimeError, ValueError)):
            rate(*arguments)
        assert np.isnan(np.hstack(both(*arguments))).all()


def test_second_tries_keep_to_the_callers_limit_on_steps():
    def rate(y):
        fit = curve_fit(decay, X, y, [2, 4, 0], max_steps=1, return_fit=True)
        return fit.popt[1], fit

    slopes, fit = jax.jit(jax.grad(rate, has_aux=True))(Y[0])
    assert (fit.status, fit.steps) == (Status.MAX_STEPS, 1)
    assert np.isfinite(fit.popt).all() & np.isnan(slopes).all()


def test_a_redundant_parameter_has_no_derivative_and_leaves_the_others_theirs():
    def scaled(x, a, k, gain, c):
        return a * np.exp(gain - k * x) + c

    def inside(amounts):
        x, y, sigma = moved(amounts, Y[2])
        fit = curve_fit(scaled, x, y, [1, 1.3, 0.5, 0], sigma, return_fit=True, tol=1e-12)
        return jnp.append(fit.popt, fit.errors["k"]), fit

    def by_scipy(amounts):
        x, y, sigma = moved(amounts, Y[2])
        popt, pcov = scipy.optimize.curve_fit(decay, x, y, None, sigma, jac=decay_slopes, **TIGHT)
        return np.r_[popt[1:], (pcov[1, 1] * 27 / 26) ** 0.5]

    found, fit = jax.jit(jax.jacrev(inside, has_aux=True))(np.zeros(3))
    with quietly():
        plain = inside(np.zeros(3))[1]
    for one in (fit, plain):
        assert one.status == Status.DEGENERATE
        assert_allclose(one.popt[1::2], by_scipy(np.zeros(3))[:2], rtol=1e-7)
    assert np.isnan(found[:4:2]).all()
    assert_allclose(found[np.array([1, 3, 4])], finite_differences(by_scipy, 3), 1e-4)


@pytest.mark.parametrize("fitter", ["curve_fit", "fit", "fit_sinusoids", "solve"])
def test_a_second_grad_without_jit_compiles_nothing_and_follows_its_closure(fitter, caplog):
    def rate(stretch):
        def basis(t, c):
            return [jnp.exp(-c[0] * stretch * t), 1]

        return {
            "curve_fit": lambda: curve_fit(
                lambda x, a, k, c: a * basis(x, [k])[0] + c, X, Y[0], tied={"c": lambda a: a / 3}
            )[0][1],
            "fit": lambda: jaxfit.fit(basis, X, Y[0], [1]).params[0],
            "fit_sinusoids": lambda: jaxfit.fit_sinusoids(
                stretch * X, np.sin(5 * X), omega=[4.7]
            ).omega[0],
            "solve": lambda: jaxfit.solve(basis, X, Y[0], [1.0]).params[0],
        }[fitter]()

    first = float(jax.value_and_grad(rate)(1.0)[0])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert_allclose(jax.value_and_grad(rate)(1.1), [first / 1.1, -first / 1.1**2], rtol=1e-6)
    assert not [x for x in caplog.messages if x.startswith("Compiling")]
