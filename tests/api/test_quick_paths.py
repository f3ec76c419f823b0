"""What makes a user's function quick never changes what it computes."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfit
from jaxfit.functions import traced

pytestmark = pytest.mark.optimised

X = np.linspace(0, 4, 30)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


@pytest.mark.parametrize(("origin", "width"), [(2459000, 0.05), (1.7e9, 1e-5)])
@pytest.mark.parametrize(
    "step", [None, jaxfit.steps.GaussNewton()], ids=["default", "gauss-newton"]
)
@pytest.mark.slow
def test_a_large_origin_is_subtracted_where_the_user_wrote_it(origin, width, step):
    def f(x, a, t0, s):
        return a * np.exp(-(((x - origin - t0) / s) ** 2))

    x = origin + width * np.linspace(-4, 4, 60)
    y = np.random.default_rng(0).normal(f(x, 2, 0.3 * width, width), 0.02, (30, 60))
    p0 = [1.5, 0.1 * width, 1.2 * width]
    fit = jaxfit.curve_fit(f, x, y, p0, return_fit=True, step=step)
    assert fit.converged.all()
    expected = [scipy.optimize.curve_fit(f, x, one, p0, **TIGHT)[0] for one in y]
    assert_allclose((fit.popt - expected) / fit.stderr.popt, 0, atol=1e-4)


def test_constants_that_are_nearly_equal_are_kept_apart():
    early = np.array(2459000.0001)
    late = np.array(2459000.0003)

    def f(x, a, k):
        return a * np.exp(-k * (x - early)) + 1e4 * (x - late)

    x = early + X / 1e3
    assert_allclose(jaxfit.curve_fit(f, x, f(x, 3, 500), [1, 400])[0], [3, 500], rtol=1e-9)


@pytest.mark.parametrize(("mode", "size"), [("full", 70), ("same", 61), ("valid", 50)])
def test_a_long_convolution_is_numpys(mode, size):
    t = np.arange(130) / 10
    response = np.random.default_rng(0).uniform(size=size)

    def f(t, a, k):
        blurred = np.convolve(a * np.exp(-k * t), response, mode)
        return np.concatenate([blurred, blurred])[: len(t)]

    assert_allclose(jaxfit.curve_fit(f, t, f(t, 3, 0.5), [1, 0.3])[0], [3, 0.5], rtol=1e-11)


def test_the_tail_of_a_convolution_keeps_its_digits_where_they_count():
    t = np.arange(100.0)
    response = np.exp(-t[:50])

    def f(t, a, k):
        return np.log(np.convolve(np.exp(a - k * t), response)[: len(t)])

    assert f(t, 1, 0.8)[-1] < np.log(1e-30)
    assert_allclose(jaxfit.curve_fit(f, t, f(t, 1, 0.8), [0, 0.7])[0], [1, 0.8], rtol=1e-10)


def test_a_loop_of_calls_traces_once(monkeypatch):
    traces = []
    stage = traced.stage
    monkeypatch.setattr(traced, "stage", lambda *a, **k: traces.append(a) or stage(*a, **k))
    for y in np.random.default_rng(0).normal(3 * np.exp(-X / 2), 0.05, (3, 30)):
        traces.clear()
        found = jaxfit.curve_fit(f := lambda x, a, k: a * np.exp(-k * x), X, y)[0]
        assert_allclose(found, scipy.optimize.curve_fit(f, X, y, **TIGHT)[0], rtol=1e-7)
    assert not traces


@pytest.mark.parametrize("beyond", [-np.inf, 2], ids=["everywhere", "far from the start"])
@pytest.mark.parametrize("copies", [(), (3,)], ids=["one series", "a batch"])
@pytest.mark.slow
def test_a_loop_of_calls_sees_a_function_change(beyond, copies):
    def f(x, a, k):
        return a * np.exp(-k * x) + np.where(k > beyond, level, 0)

    y = np.random.default_rng(0).normal(3 * np.exp(-2.5 * X) + 0.1, 0.01)
    for level in (0.1, 0.12, 0.08):  # noqa: B007
        expected = scipy.optimize.curve_fit(f, X, y, [3, 2.5], **TIGHT)[0]
        found, _ = jaxfit.curve_fit(f, X, np.broadcast_to(y, (*copies, len(X))))
        assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=1e-6)


@pytest.mark.slow
def test_a_valley_that_bends_down_is_not_crawled_along():
    """Where the fast term starts out lost, the SSE is concave for most of the way."""

    def f(b, s0, fraction, fast, slow):
        return s0 * (fraction * np.exp(-b * fast) + (1 - fraction) * np.exp(-b * slow))

    b = np.array([0, 1, 2, 5, 10, 20, 30, 50, 75, 100, 150, 250, 350, 400, 550, 700, 850, 1000.0])
    y = np.random.default_rng(0).normal(f(b, 1, 0.04, 0.08, 0.0015), 1 / 30, (200, len(b)))
    bounds = [0.7, 0, 0.005, 0], [1.3, 1, 0.2, 0.005]
    with pytest.warns(jaxfit.FitWarning, match="degenerate"):
        fit = jaxfit.curve_fit(f, b, y, [1, 0.1, 0.01, 0.001], bounds=bounds, return_fit=True)
    assert fit.steps.max() < 100
