"""Every fitter inside JAX: the plain call's result, or a refusal by name."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks import basins
from jaxfit import Status, curve_fit, fit_sinusoids, models
from tests.oracles import TIGHT, quietly

pytestmark = pytest.mark.usefixtures("x64")

T = np.sort(np.random.default_rng(0).uniform(10, 70, 48))
NOISE = np.random.default_rng(1).normal(0, 0.05, (4, 48))
WAVES = 2 + 0.03 * T + 1.5 * np.sin(0.9 * T + 1) + 0.4 * np.cos(1.8 * T) + np.sin(0.3 * T) + NOISE


def decays(t, c):
    return [1, np.exp(-c[0] * t)]


def assert_same_fit(found, expected, fields):
    assert_array_equal(found.status, np.vectorize(int)(expected.status))
    assert_allclose(found.sse, expected.sse, rtol=1e-7)
    assert set(found.values) == set(expected.values)
    for name, value in expected.values.items():
        assert_allclose(found.values[name], value, rtol=1e-6, err_msg=name)
        assert_allclose(found.errors[name], expected.errors[name], rtol=1e-5, err_msg=name)
        assert_array_equal(getattr(found.stderr, name), found.errors[name])
    for name in fields.split():
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-12, err_msg=name)
        if name not in ("covariance", "pcov"):
            errors = (getattr(fit.stderr, name) for fit in (found, expected))
            assert_allclose(*errors, rtol=1e-5, err_msg=name)


SINUSOIDS = "params coefficients covariance omega period frequency amplitude phase A B C D"


def test_sinusoids_from_starts_with_harmonics_a_fixed_period_and_bad_series():
    y = WAVES.copy()
    y[1, ::5], y[2] = np.nan, np.nan
    options = {"harmonics": 2, "trend": 2, "epoch": 30, "sigma": 1 + T / 50, "noise": "white"}

    def call(t, y, start, known):
        return fit_sinusoids(t, y, periods=start, fixed_periods=[known], **options)

    arguments = T, y, np.array([[7.0], [6.9], [7], [7.1]]), 2 * np.pi / 0.3
    with quietly():
        assert_same_fit(jax.jit(call)(*arguments), call(*arguments), SINUSOIDS)


def test_fixed_periods_alone_under_vmap_are_numpys_least_squares():
    found = jax.vmap(lambda y: fit_sinusoids(T, y, fixed_periods=[7.0], trend=None))(WAVES)
    columns = np.c_[np.sin(2 * np.pi * T / 7), np.cos(2 * np.pi * T / 7)]
    coefficients, sse, *_ = np.linalg.lstsq(columns, WAVES.T)
    variances = np.outer(sse / 46, np.linalg.inv(columns.T @ columns).diagonal())
    assert_allclose(np.c_[found.C, found.D], coefficients.T)
    assert_allclose(found.stderr.coefficients, np.sqrt(variances))
    assert_array_equal([found.A, found.B, found.steps], 0)
    assert_array_equal(jax.jit(lambda fit: fit.stderr)(found).C, found.stderr.C)


def test_sinusoids_that_cannot_be_told_apart_have_the_hosts_statuses():
    y = np.sin(T) + np.array([[0], [1], [1]]) * np.sin(1.4 * T) + 5 * NOISE[:3]
    y[0] += np.sin(1.04 * T + 2)
    call = functools.partial(
        fit_sinusoids, T, omega=[[0.99, 1.05], [1, 1], [1, 1.4]], noise="white"
    )
    with quietly():
        found, expected = jax.jit(call)(y), call(y)
    assert list(expected.status) == [Status.UNRESOLVED, Status.DEGENERATE, Status.CONVERGED]
    assert_array_equal(found.status, np.vectorize(int)(expected.status))
    assert_array_equal(found.converged, [False, False, True])


def test_a_basis_in_numpy_with_an_offset_and_bounds_on_its_coefficients():
    def call(y, highest):
        return jaxfit.fit(
            lambda t, c: decays(t["time"], c),
            {"time": T - 10, "other": np.cos(T)},
            y,
            [0.2],
            offset=lambda t, c: t["other"],
            coefficient_bounds=(0, [np.inf, highest]),
            noise="white",
        )

    y = 1 + np.array([[2], [3], [4], [5]]) * np.exp(-0.1 * (T - 10)) + np.cos(T) + NOISE
    found = jax.jit(call)(y, 3.5)
    assert_same_fit(found, call(y, 3.5), "params coefficients covariance")
    assert_array_equal(found.coefficients[2:, 1], 3.5)


@pytest.mark.parametrize("is_x_traced", [False, True])
def test_a_ready_made_model_far_from_zero_needs_only_its_nonlinear_starts(is_x_traced):
    model = models.Exponential() + models.Polynomial(1)
    x, y = T + 1900, 3 * np.exp(-T / 9) + 0.01 * T + NOISE / 9

    def call(x, y, start):
        return curve_fit(model, x, y, {"lifetime": start}, return_fit=True, noise="white")

    found = jax.jit(call)(x, y, 6.0) if is_x_traced else jax.jit(lambda *a: call(x, *a))(y, 6.0)
    assert_same_fit(found, call(x, y, 6.0), "popt")


def plane(x, a, b, c):
    return a * x[0] + np.sin(b * x[1]) + c


GRID = np.mgrid[:6, :8] / 5
LAYOUTS = {
    "a tuple": (plane, (T / 50, np.cos(T)), (4, 48)),
    "rows": (plane, np.array([T / 50, np.cos(T)]), (2, 48)),
    "columns": (lambda x, a, b, c: plane(x.T, a, b, c), np.c_[T / 50, np.cos(T)], (48,)),
    "each its own": (plane, (NOISE[:3], NOISE[1:] + 1), (3, 48)),
    "a dict": (lambda x, a, b, c: plane([x["u"], x["v"]], a, b, c), {"u": T, "v": T}, (4, 48)),
    "anything": (lambda x, a, b, c: plane([x["u"], x["n"]], a, b, c), {"u": T, "n": 2.0}, (48,)),
    "images": (lambda x, a, b, c: plane(x, a, b, c).ravel(), tuple(GRID), (3, 6, 8)),
    "one image": (plane, GRID, (6, 8)),
    "none": (lambda x, a, b, c: plane([T, T], a, b, c), None, (2, 2, 48)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_xdata_is_read_as_outside_whether_or_not_it_is_traced(name):
    f, x, shape = LAYOUTS[name]
    y = np.resize(WAVES, shape)

    def call(x, y, sigma):
        return curve_fit(f, x, y, [1, sigma.mean(), 1], sigma, max_steps=0, return_fit=True).popt

    with quietly():
        expected = call(x, y, 1 + 0 * y).shape
    assert jax.eval_shape(functools.partial(call, x), y, y).shape == expected
    if name != "one image":  # Only the values of a grid tell it from rows with their own x.
        assert jax.eval_shape(call, x, y, y).shape == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bounded"),
    [("two_peaks", False), ("skewed_peak", False), ("sphere", True)],
)
def test_second_tries_find_the_plain_calls_minimum_from_scattered_starts(name, bounded):
    case = basins.CASES[name]
    y, sigma, p0, bounds = basins.draw(case, bounded)
    call = functools.partial(curve_fit, case.f, case.x, sigma=sigma, bounds=bounds, return_fit=True)
    with quietly():
        found, plain = jax.jit(call)(y, p0), call(y, p0)
        first = call(y, p0, step=jaxfit.steps.LevenbergMarquardt(damping=1.0 if bounded else 1e-3))
    assert np.sum(~(found.sse < 1.001 * plain.sse)) <= 2
    is_sound = [np.sum(fit.converged & (fit.sse < 1.001 * plain.sse)) for fit in (first, found)]
    assert is_sound[0] < is_sound[1]


def test_like_terms_from_equal_starts_are_parted():
    def three(x, a, k, b, rate, c):
        return a * np.exp(-k * x) + b * np.exp(-rate * x) + c

    x = np.linspace(0, 8, 48)
    y = three(x, 4, 0.4, 2, 3, 1) + NOISE / 5
    found = jax.jit(lambda y: curve_fit(three, x, y, return_fit=True))(y)
    best = [scipy.optimize.curve_fit(three, x, one, [4, 0.4, 2, 3, 1], **TIGHT)[0] for one in y]
    assert_allclose(
        found.sse, [np.sum((three(x, *p) - one) ** 2) for p, one in zip(best, y, strict=True)]
    )
    assert found.converged.all()


def test_a_pinned_point_is_loosened_and_the_curve_follows_it():
    def decay(x, a, k, c):
        return a * np.exp(-k * x) + c

    x, y = T - 10, decay(T - 10, 3, 0.1, 1) + NOISE[0]
    sigma = np.where(np.arange(48) == 9, 1e-15, 0.05)

    def at_the_pin(y, sigma):
        fit = curve_fit(decay, x, y, [2, 0.2, 0], sigma, return_fit=True)
        return fit.popt[0] * jnp.exp(-fit.popt[1] * x[9]) + fit.popt[2], fit

    slopes, fit = jax.jit(jax.grad(at_the_pin, has_aux=True))(y, sigma)

    def through_the_pin(x, a, k):
        return decay(x, a, k, 0) - decay(x[9], a, k, 0) + y[9]

    assert_allclose(
        fit.popt[:2], scipy.optimize.curve_fit(through_the_pin, x, y, [2, 0.2], **TIGHT)[0], 1e-6
    )
    assert fit.converged
    assert_allclose(slopes, np.arange(48) == 9, atol=1e-5)


FRAME = pd.DataFrame({"t": T, "y": WAVES[0]})
REFUSED = [
    (lambda y: fit_sinusoids(T, y), "search for periods"),
    (lambda y: fit_sinusoids(T, y, fixed_periods=[7], n=1), "search for periods"),
    (lambda y: fit_sinusoids(T, y, omega=[1], groups=[0] * 4), "groups"),
    (lambda y: fit_sinusoids(T, y, omega=[1], noise="auto"), "noise"),
    (lambda y: fit_sinusoids(T, y, omega=[1], trace=True), "trace"),
    (lambda y: fit_sinusoids(T, y, omega=[1], epoch=y[0, 0]), "epoch is traced"),
    (lambda y: fit_sinusoids(T, y, omega=[1], period_range=(1, y[0, 0])), "period_range"),
    (lambda y: fit_sinusoids(FRAME.t, y, omega=[1]), "labels"),
    (lambda y: fit_sinusoids(T, y + 1j, omega=[1]), "complex"),
    (lambda y: fit_sinusoids([T, T[1:]], [y[0], y[1, 1:]], omega=[1]), "not rectangular"),
    (lambda y: fit_sinusoids([T, T[1:]], [T, T[1:]], omega=y[0, :1]), "differ in length"),
    (lambda y: fit_sinusoids(T[1:], y, omega=[1]), "t has shape"),
    (lambda y: fit_sinusoids(T, y, omega=[1]).predict(T), "inside JAX has no 'predict'"),
    (lambda y: jaxfit.fit(decays, T, y, search=True), "search"),
    (lambda y: jaxfit.fit(decays, T, y, [1], noise="coloured"), "noise"),
    (lambda y: jaxfit.fit(decays, T, y, [1], executor=object()), "executor"),
    (
        lambda y: jaxfit.fit(lambda t, c: [np.asarray(t).astype(object) * float(c[0])], T, y, [1]),
        "untraced",
    ),
    (lambda y: jaxfit.fit(lambda t, c: t[1:, None], T, y, [1]), "basis returned shape"),
    (lambda y: curve_fit(models.Peaks(models.Gaussian), T, y), "n='auto'"),
    (lambda y: curve_fit(models.Gaussian(), T, y, {"center": 40}), "no start for 'fwhm'"),
    (lambda y: curve_fit(plane, (T, T), y, sigma=jnp.diag(y[0])), "covariance matrix"),
    (lambda y: models.fit_exponentials(T, y), "fit_exponentials needs the host"),
    (lambda y: models.fit_damped_sinusoids(T, y), "fit_damped_sinusoids needs the host"),
    (lambda y: jaxfit.periodogram(T, y), "periodogram needs the host"),
    (lambda y: jaxfit.select({"plane": plane}, T, y), "select needs the host"),
    (lambda y: jaxfit.fit_frame(FRAME, "t", "y", omega=y[0, :1]), "fit_frame needs the host"),
    (lambda y: jaxfit.fit_xarray(y, "t"), "fit_xarray needs the host"),
    (lambda y: jaxfit.compare(T, y), "compare needs the host"),
    (lambda y: jaxfit.nonlin([7], y.T[:, :2], 0.1, 0.1), "nonlin needs the host"),
]


@pytest.mark.parametrize(("call", "named"), REFUSED, ids=[named for _, named in REFUSED])
def test_what_needs_the_host_is_refused_by_name(call, named):
    with pytest.raises((TypeError, ValueError, AttributeError), match=named):
        jax.eval_shape(call, WAVES)


def test_a_result_pickles_and_so_does_the_tuple_that_it_once_was():
    fit = jax.vmap(lambda y: fit_sinusoids(T, y, fixed_periods=[7.0], trend=None))(WAVES)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).stderr.C, fit.stderr.C)
    # As 762aa6a wrote TracedFit(1, 2, {"k": 3}, {"k": 4}, 5, 0, 7, 8).
    old = pickle.loads(
        b"\x80\x02cjaxfit\nTracedFit\n(K\x01K\x02}X\x01\x00\x00\x00kK\x03s}X\x01\x00\x00\x00kK\x04s"
        b"K\x05K\x00K\x07K\x08t\x81."
    )
    assert (old.popt, old.pcov, old.values, old.stderr.k, old.evaluations) == (1, 2, {"k": 3}, 4, 8)
