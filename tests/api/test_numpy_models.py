"""Models as people write them: traced through NumPy, or else called as they are."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import FitWarning, Status, curve_fit
from jaxfit.tracing.running import through_numpy
from tests.api.test_fitting import NOISE, START, X, Y
from tests.oracles import TIGHT, assert_covariances_agree

UNARY = [
    *(np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.abs, np.square, np.negative, np.sinc),
    *(np.cumsum, np.gradient, np.sort, np.flip, np.ones_like, np.asarray, np.cbrt, np.deg2rad),
    *(scipy.special.erf, scipy.special.erfc, scipy.special.expit, scipy.special.ndtr),
    lambda u: np.exp(-u * u),
    lambda u: np.sqrt(np.abs(u)) + np.log1p(u**2) + np.log10(2 + np.cos(u)),
    lambda u: scipy.special.gammaln(1 + np.abs(u)),
    lambda u: np.clip(u, -0.5, 1) + np.heaviside(u - 0.123, 0.5),
    lambda u: u - np.mean(u) + u.std() + np.max(u) - u[0],
    lambda u: np.convolve(u, [0.25, 0.5, 0.25], "same"),
    lambda u: np.interp(u, [-1, 0, 2], [3.0, 1.0, 2.0]),
    lambda u: np.piecewise(u, [u < 0.123], [np.sin, lambda v: v / 2]),
    lambda u: np.real(np.fft.ifft(np.fft.fft(u) * np.exp(-np.arange(len(u))))),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.maximum, np.minimum, np.hypot, np.logaddexp),
    lambda u, v: u / (1 + v**2) + (1 + np.abs(u)) ** np.tanh(v),
    lambda u, v: np.where((u > 0.123) & ~(v > 1.234), u, v),
    lambda u, v: np.polyval([u[1], 2, v[2]], v),
    lambda u, v: np.column_stack([u, v]) @ np.array([u[0], 0.5]),
    lambda u, v: np.sum([u, v], axis=0) + np.dot(u, v) / 99,
    lambda u, v: np.select([u > 1.234, v < 0.123], [u, v], 7),
]
MODELS = st.recursive(
    st.sampled_from([lambda x, a, b: a * x, lambda x, a, b: x - b, lambda x, a, b: a + b / x]),
    lambda inner: (
        st.builds(lambda f, u: lambda *p: f(u(*p)) * p[1], st.sampled_from(UNARY), inner)
        | st.builds(
            lambda f, u, v: lambda *p: f(u(*p), v(*p)), st.sampled_from(BINARY), inner, inner
        )
    ),
    max_leaves=5,
)


@settings(max_examples=120)
@given(MODELS, st.sampled_from([-1.3, 0.4, 0.9]), st.sampled_from([-0.7, 1.1, 2.3]))
def test_traced_values_equal_numpys(model, a, b):
    with jax.enable_x64(True):
        traced = through_numpy(model)(*map(jnp.asarray, (X, a, b)))
    assert_allclose(traced, model(X, a, b), rtol=1e-9, atol=1e-11)


def in_place(x, a, k, c):
    y = np.zeros(len(x))
    y += a * np.exp(-k * x)
    late = x > 2
    y[late] = y[late] + 0 * np.log(x[late] - 2)
    return y + c


def on_plain_times(x, a, k, c):
    return a * np.exp(-k * np.asarray(x, dtype=float)) + c


def by_math(x, a, k, c):
    return [a * math.exp(-k * one) + c for one in x]


def by_ode(x, a, k, c):
    return (
        scipy.integrate.odeint(lambda y, _: -k * y, a, np.r_[0, x], rtol=1e-11, atol=1e-11)[1:, 0]
        + c
    )


def through_a_view(x, a, k, c):
    y = a * np.exp(-k * x)
    whole = y[:]
    whole += c
    return y


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


EXPECTED = scipy.optimize.curve_fit(decay, X, Y[0], START, method="trf", jac="3-point", **TIGHT)


@pytest.mark.parametrize(
    ("f", "derivatives"),
    [
        (decay, "autodiff"),
        (in_place, "autodiff"),
        (on_plain_times, "autodiff"),
        (lambda x, a, k, c: a * np.exp(-k) ** x + c * jnp.cos(0 * x), "autodiff"),
        (by_math, "differences"),
        (by_ode, "differences"),
        (through_a_view, "autodiff"),
        (lambda x, a, k, c: decay(x, a, k if k > 0 else 0, c), "autodiff"),
        (lambda x, a, k, c: a * scipy.stats.expon.sf(x, scale=1 / k) + c, "autodiff"),
    ],
)
def test_any_way_to_write_a_model_gives_scipys_answer(f, derivatives):
    fit = curve_fit(f, X, Y[0], START, return_fit=True)
    assert (fit.derivatives, fit.status) == (derivatives, Status.CONVERGED)
    assert fit.linear == (("a", "c") if derivatives == "autodiff" else ())
    assert_allclose(fit.popt, EXPECTED[0], rtol=1e-6)
    assert_covariances_agree(fit.pcov, EXPECTED[1], 1e-4)
    assert_allclose(fit.predict(X[:5]), decay(X[:5], *fit.popt), rtol=1e-8)


def test_a_jacobian_is_used_if_the_model_cannot_be_traced():
    def rows(x, a, k, c):
        return [np.exp(-k * x), -a * x * np.exp(-k * x), np.ones_like(x)]

    fit = curve_fit(by_math, X, Y[0], START, jac=rows, col_deriv=True, return_fit=True)
    assert fit.derivatives == "jac"
    assert_allclose(fit.popt, EXPECTED[0], rtol=1e-7)
    with pytest.raises(ValueError, match=r"jac returns shape \(3, 32\); expected \(32, 3\)"):
        curve_fit(by_math, X, Y[0], START, jac=rows)


def test_a_slow_batch_says_once_which_line_to_change_and_has_the_same_statuses():
    y = [
        Y[0],
        Y[1, :20],
        Y[2, :2],
        np.nan * X,
        np.r_[np.inf, Y[3, 1:]],
        np.where(X < 1, np.nan, Y[4]),
    ]
    x = [X[: len(own)] for own in y]
    with pytest.warns(FitWarning) as caught:
        slow, fast = (curve_fit(f, x, y, START, return_fit=True) for f in (by_math, decay))
    (advice,) = [str(w.message) for w in caught if "cannot be traced" in str(w.message)]
    line = by_math.__code__.co_firstlineno + 1
    assert f"at `math.exp(-k * one)`, in line {line} of {__file__}: it loops over" in advice
    assert list(slow.status) == list(fast.status)
    assert_allclose(slow.popt, fast.popt, rtol=1e-5)


def test_an_error_of_the_function_reaches_the_caller_as_it_is():
    def later(x, a, k, c):
        if 0.79 < k < 0.9:
            raise KeyError("mine")
        return decay(x, a, k, c)

    with pytest.raises(KeyError, match="mine"):
        curve_fit(later, X, Y[0], START)
    with pytest.raises(NameError, match="misspelt"):
        curve_fit(lambda x, a: a * misspelt(x), X, Y[0])


def test_a_trial_outside_the_domain_of_math_is_only_rejected():
    popt, _ = curve_fit(lambda x, a: math.log(a) * x, X, -5 * X, [1])
    assert_allclose(popt, [math.exp(-5)])


@pytest.mark.parametrize("exp", [np.exp, np.vectorize(math.exp)], ids=["traced", "called"])
def test_fit_takes_numpy_bases(exp):
    fit = jaxfit.fit(lambda t, c: np.column_stack([exp(-c[0] * t), t**0]), X, Y[0], [1])
    assert_allclose([*fit.params, *fit.coefficients], EXPECTED[0][[1, 0, 2]], rtol=1e-6)
    assert_allclose(fit.predict(X), decay(X, *EXPECTED[0]), rtol=1e-6)


def with_a_reference(x, a, k, c):
    cell = jax.new_ref(jnp.zeros_like(x))
    cell[...] = a * jnp.exp(-k * x)
    return cell[...] + c


def by_callback(x, a, k, c):
    return a * jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), -k * x) + c


reverse_only = jax.custom_vjp(jnp.exp)
reverse_only.defvjp(lambda u: (jnp.exp(u),) * 2, lambda value, back: (value * back,))


@pytest.mark.parametrize(
    "f",
    [
        with_a_reference,
        by_callback,
        lambda x, a, k, c: a * reverse_only(-k * x) + c,
        lambda x, a, k, c: a * jnp.asarray(-k * x).at[:].apply(jnp.exp) + c,
        lambda x, a, k, c: a * jnp.asarray(-k * x).at[jnp.arange(len(x))].apply(jnp.exp) + c,
    ],
    ids=["new_ref", "pure_callback", "custom_vjp", "apply", "apply at places"],
)
@pytest.mark.slow
def test_unusual_operations_of_jax_give_a_fit(f):
    fit = curve_fit(f, X, Y[:2], START, return_fit=True)
    assert "k" not in fit.linear
    assert_allclose(fit.popt[0], EXPECTED[0], rtol=1e-6)
    assert_allclose(fit.predict(X)[0], decay(X, *EXPECTED[0]), rtol=1e-6)


def test_a_fit_works_with_jit_disabled():
    with jax.disable_jit():
        popt, _ = curve_fit(lambda x, a, k, c: a * jnp.exp(-x * k) + 1 * c, X, Y[0], START)
        wave = jaxfit.fit_sinusoids(
            X, np.sin(4 * X) + NOISE[0], trend=2, step=jaxfit.steps.Newton()
        )
    assert_allclose(popt, EXPECTED[0], rtol=1e-6)
    assert_allclose(wave.omega, 4, atol=0.05)
