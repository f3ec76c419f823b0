"""What is fitted is the user's own function, and never just something like it."""

import math
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from lmfit import lineshapes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal, special, stats

import jaxfit
from jaxfit import FitWarning, curve_fit
from jaxfit.tracing.special import OWN
from tests.oracles import TIGHT

X = np.linspace(0, 5, 60)
NOISE = np.random.default_rng(0).normal(0, 0.01, (2000, 60))


def scipys(f, y, p0, x=X, **options):
    return scipy.optimize.curve_fit(f, x, y, p0, **TIGHT, **options)[0]


def decay(x, a, k):
    return a * np.exp(-k * x)


@pytest.fixture
def false_beyond_two(monkeypatch):
    """A function whose trace is right near the start, and wrong where k is over 2."""
    monkeypatch.setitem(OWN, "log1p", lambda u: jnp.log1p(jnp.where(u > 2, 1.1 * u - 0.2, u)))
    return lambda x, a, k: a * np.exp(-special.log1p(k) * x)


@pytest.mark.parametrize("count", [3, 400], ids=["all are checked", "a sample"])
@pytest.mark.slow
def test_series_that_the_trace_has_wrong_are_fitted_by_the_function(false_beyond_two, count):
    k = np.linspace(0.5, 1.5, count)
    k[1] = 3
    y = false_beyond_two(X, 2, k[:, None]) + NOISE[:count]
    bounds = {"a": (0, 9)}
    with pytest.warns(FitWarning, match=f"1 of {count} series were fitted about as slowly"):
        fit = curve_fit(false_beyond_two, X, y, bounds=bounds, return_fit=True)
    assert fit.converged.all()
    assert_allclose(fit.popt[:3], [scipys(false_beyond_two, one, [1, 1]) for one in y[:3]], 1e-6)
    assert_allclose(fit.sse, (fit.residuals**2).sum(axis=1), rtol=1e-9)
    others = curve_fit(false_beyond_two, X, y[k < 2], bounds=bounds, return_fit=True)
    assert_array_equal(fit.popt[k < 2], others.popt)
    assert_array_equal(fit.covariance[k < 2], others.pcov)


@pytest.mark.slow
def test_so_are_one_series_a_group_and_a_basis(false_beyond_two):
    y = false_beyond_two(X, 2, np.array([[3], [3], [1]]))
    assert_allclose(curve_fit(false_beyond_two, X, y[0])[0], [2, 3], rtol=1e-6)
    with pytest.warns(FitWarning, match="2 of 3 series"):
        popt, _ = curve_fit(false_beyond_two, X, y, groups=[0, 0, 1])
    assert_allclose(popt, [[2, 3], [2, 3], [2, 1]], rtol=1e-6)
    with pytest.warns(FitWarning, match="2 of 3 series"):
        fit = jaxfit.fit(lambda t, c: [false_beyond_two(t, 1, c[0])], X, y, [1])
    assert_allclose(fit.params, [[3], [3], [1]], rtol=1e-6)


def rice_mean(x, a, s):
    return (
        s * np.sqrt(np.pi / 2) * special.hyp1f1(-0.5, 1, -((a * np.exp(-x / 2)) ** 2) / (2 * s**2))
    )


def capped_tail(x, a, k):
    y = a * (1 - np.exp(-k * x))
    tail = y[30:]
    tail[tail > 4] = 4
    return y


def zero_below_threshold(x, a, k):
    y = np.sqrt(a - 4 * k * x * (a > 2))
    np.nan_to_num(y, copy=False)
    return y


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("f", "truth", "p0"),
    [
        (rice_mean, [12, 1], [1, 1]),
        (capped_tail, [5, 0.5], [1, 1]),
        (zero_below_threshold, [5, 0.5], [4.5, 0.2]),
    ],
)
def test_models_that_part_from_a_simple_trace_far_from_their_start(f, truth, p0):
    y = f(X, *truth) + NOISE[0]
    assert_allclose(curve_fit(f, X, y, p0)[0], scipys(f, y, truth), rtol=1e-5)


def since_the_first(x, a, k):
    return a * np.exp(-k * (x - min(x)))


@pytest.mark.parametrize(
    "f", [since_the_first, lambda x, a, k: a * np.exp(-k * (x - sorted(x.tolist())[0]))]
)
def test_omitted_points_are_not_seen(f):
    y = np.where(np.arange(60) < 5, np.nan, f(X, 3, 0.8))
    assert_allclose(curve_fit(f, X, y, nan_policy="omit")[0], [3 * np.exp(-0.8 * X[5]), 0.8])


def test_a_pandas_series_keeps_its_own_methods_whatever_the_start():
    x = pd.Series(X)
    popt, _ = curve_fit(f := lambda x, a, b: a * x / x.std() + b, x, f(x, 2, 1), [0, 0])
    assert_allclose(popt, [2, 1])


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_model_does_not_take_the_trace_of_one_that_is_equal_at_one_length(xp):
    first, _ = curve_fit(lambda x, a, k: a * xp.exp(-k * x) / 60, X, decay(X, 3, 1) / 60)
    x = [X, X[:30]]
    y = [decay(one, 3, 1) / len(one) for one in x]
    second, _ = curve_fit(lambda x, a, k: a * xp.exp(-k * x) / len(x), x, y)
    assert_allclose([first, *second], [[3, 1]] * 3)


def test_results_of_a_loop_keep_the_model_that_they_were_fitted_with():
    def envelope(x):
        return np.exp(-rate * x)

    fits = []
    for rate in (0.5, 2.0):
        y = decay(X, 3, 0.6 * rate) + NOISE[0]
        fits.append(curve_fit(lambda x, a, k: a * envelope(k * x), X, y, return_fit=True))
    fit = fits[0]
    assert_allclose(fit.residuals @ fit.residuals, fit.sse)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(X), decay(X, fit.popt[0], 0.5 * fit.popt[1]))


def test_a_model_that_was_changed_in_place_is_refused():
    settings = {"level": 0.0}
    y = decay(X, 3, 1) + NOISE[0]
    fit = curve_fit(lambda x, a, k: decay(x, a, k) + settings["level"], X, y, return_fit=True)
    y[:] = 0
    assert_allclose(fit.predict(X), decay(X, *fit.popt))
    settings["level"] = 0.1
    with pytest.raises(ValueError, match="residuals needs the model as it was fitted"):
        _ = fit.residuals
    with pytest.raises(ValueError, match="predict needs the model as it was fitted"):
        fit.predict(X)
    assert "converged" in repr(fit)


@pytest.mark.parametrize(
    "step", [None, jaxfit.steps.GaussNewton()], ids=["default", "gauss-newton"]
)
def test_a_convolution_with_parameters_on_both_sides(step):
    def f(x, a, k, shift):
        return np.convolve(decay(x, a, k), np.exp(-(((x[:20] - shift) / 0.2) ** 2)))[: len(x)]

    y = f(X, 3, 1, 0.6) + NOISE[:3]
    y[1] = np.nan
    with pytest.warns(FitWarning, match="1 empty"):
        fit = curve_fit(f, X, y, [1, 0.8, 0.5], return_fit=True, step=step)
    assert fit.derivatives == "autodiff"
    assert_allclose(fit.popt[::2], [scipys(f, one, [3, 1, 0.6]) for one in y[::2]], rtol=1e-6)


class Keeper:
    """Keeps its arguments, and works its rate out again only when that has changed."""

    def __init__(self, xp):
        self.xp = xp
        self.lifetime = 0.0

    def __call__(self, x, a, lifetime):
        self.a = a
        if self.xp is jnp or lifetime != self.lifetime:
            self.lifetime = lifetime
            self.rate = 1 / lifetime
        return self.evaluate(x)

    def evaluate(self, x):
        return self.a * self.xp.exp(-self.rate * x)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.slow
def test_an_object_that_keeps_its_arguments_is_left_with_real_numbers(xp):
    model = Keeper(xp)
    y = decay(X, 3, 0.5) + NOISE
    fit = curve_fit(model, X, y, return_fit=True)
    assert fit.derivatives == "autodiff"
    assert fit.converged.all()
    assert_allclose(fit.popt[0], scipys(Keeper(np), y[0], [1, 1]), rtol=1e-6)
    assert all(isinstance(x, float) for x in (model.a, model.lifetime, model.rate))


@pytest.mark.parametrize(
    "options", [{}, {"step": jaxfit.steps.GaussNewton()}, {"groups": [0] * 5}], ids=str
)
def test_a_callback_sees_only_real_rows(options):
    seen = []

    def on_host(x, k):
        seen.append(np.array_equal(x, X))
        return np.exp(-k * x)

    def f(x, a, k):
        return a * jax.pure_callback(on_host, jax.ShapeDtypeStruct(x.shape, x.dtype), x, k)

    popt, _ = curve_fit(f, X, np.tile(decay(X, 3, 0.5), (5, 1)), **options)
    assert_allclose(popt, [[3, 0.5]] * 5, rtol=1e-6)
    assert set(seen) == {True}


FORKING = """
import multiprocessing, numpy as np, jaxfit
def fit(a):
    return jaxfit.curve_fit(lambda x, k: k**x, np.arange(5.0), a ** np.arange(5.0))[0]
fit(1.5)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(fit, [2])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
@pytest.mark.slow
def test_a_forked_pool_is_told_at_once_what_to_do():
    run = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, timeout=120)
    assert b'get_context("spawn")' in run.stderr


def test_a_callback_may_ask_for_scipys_intermediate_result():
    y = decay(X, 3, 0.5) + NOISE[0]
    ours = []
    theirs = []
    curve_fit(decay, X, y, callback=lambda intermediate_result: ours.append(intermediate_result))
    scipy.optimize.curve_fit(
        decay,
        X,
        y,
        method="trf",
        callback=lambda intermediate_result: theirs.append(intermediate_result),
    )
    assert ours[-1].keys() == theirs[-1].keys()
    for name in ("x", "fun", "cost"):
        assert_allclose(ours[-1][name], theirs[-1][name], atol=1e-6)
    assert [result.nit for result in ours] == list(range(1, len(ours) + 1))
    with pytest.raises(RuntimeError, match="raised `StopIteration`"):
        curve_fit(decay, X, y, callback=lambda x: next(iter(())))


@pytest.mark.parametrize(("options", "rate"), [({}, 12), ({"time_unit": "hours"}, 0.5)])
def test_datetimes_are_counted_in_the_time_unit(options, rate):
    x = np.datetime64("2026-01-01T00:00") + np.arange(60) * np.timedelta64(5, "m")
    y = decay(np.arange(60) / 12, 3, 0.5)
    fit = curve_fit(decay, x, y, return_fit=True, **options)
    assert_allclose(fit.popt, [3, rate])
    assert_allclose(fit.predict(x), y)


def with_an_if(x, a, c, s):
    if s <= 0:
        return np.zeros(len(x))
    return a / math.sqrt(s) * np.exp(-((x - c) ** 2) / s)


@pytest.mark.parametrize(
    "f",
    [
        lineshapes.gaussian,
        lineshapes.lorentzian,
        lineshapes.voigt,
        lambda x, a, c, s: sum(lineshapes.pvoigt(x, a, c + k / 9, s, 0.3) for k in range(3)),
        with_an_if,
        lambda x, a, c, s: a * special.voigt_profile(x - c, s, 0.2),
        lambda x, a, c, s: a * stats.norm.pdf(x, c, s) + a * stats.norm(c, s).cdf(x),
        lambda x, a, c, s: a * signal.fftconvolve(np.exp(-x / s), np.exp(-((x - c) ** 2)), "same"),
    ],
)
@pytest.mark.slow
def test_everyday_forms_are_traced(f):
    y = f(X, 3, 2.4, 0.5) + NOISE[:2]
    fit = curve_fit(f, X, y, [1, 2.2, 0.7], return_fit=True)
    assert (fit.derivatives, len(fit.linear)) == ("autodiff", 1)
    assert_allclose(fit.popt[0], scipys(f, y[0], [3, 2.4, 0.5]), rtol=1e-6)
    assert lineshapes.gaussian.__globals__["exp"] is np.exp
    assert "max" not in lineshapes.gaussian.__globals__


def by_quadrature(x, a, k):
    return decay(x, a, integrate.quad(lambda _: 1, 0, k)[0])


def with_a_guard(x, a, k):
    if k < 0:
        raise ValueError("negative")
    return decay(x, a, k)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (rice_mean, r"at `special.hyp1f1\(.*no trace of hyp1f1. In its place, write it with i0e"),
        (by_quadrature, r"at `integrate.quad\(lambda _: 1, 0, k\)`.* fixed grid"),
        (with_a_guard, r"at `raise ValueError.* give `bounds`"),
    ],
)
def test_the_warning_names_the_call_and_what_to_write(f, message):
    with pytest.warns(FitWarning, match=message):
        curve_fit(f, X, f(X, 3, 0.9) + NOISE[:2])
