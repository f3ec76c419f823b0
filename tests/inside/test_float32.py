"""float32, which is JAX's default, on data that lie far from zero or are very small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import curve_fit, models
from tests.oracles import TIGHT, differences

U = np.arange(40) - 20.0
NOISE = np.random.default_rng(0).normal(0, 0.02, 40)


def line(x, height, centre, width, level):
    return height / (1 + ((x - centre) / width) ** 2) + level


def step(x, low, high, middle, width):
    return low + (high - low) / (1 + np.exp((middle - x) / width))


def by_scipy(f, y, p0):
    popt, pcov = scipy.optimize.curve_fit(f, U, y, p0, **TIGHT)
    return popt, np.sqrt(pcov.diagonal())


@pytest.mark.parametrize(
    ("f", "truth", "is_level", "is_position"),
    [
        (line, [3, 2.3, 4, 0], [0, 0, 0, 1], [0, 1, 0, 0]),
        (step, [0, 3, 2.3, 3], [1, 1, 0, 0], [0, 0, 1, 0]),
    ],
)
def test_any_origin_baseline_and_unit_give_scipys_fit(f, truth, is_level, is_position):
    origin, level, unit = np.array(
        [[0, 2e6, 0, -3e5, 0, 0], [0, 0, 2e5, 1e5, 0, 0], [1, 1, 1, 1, 1e-24, 1e22]]
    )[..., None]
    is_value = np.array([1, 0, 0, 1] if f is line else is_level)
    units = np.where(is_value, unit, 1)
    moves = origin * np.array(is_position) + level * np.array(is_level)
    y = ((f(U, *truth) + NOISE + level) * unit).astype(np.float32)
    start = np.array(truth) * 1.2 + 0.3
    fit = jax.jit(lambda *given: curve_fit(f, *given, return_fit=True))(
        U + origin, y, (start + moves) * units
    )
    assert fit.converged.all()
    for row in range(6):
        popt, errors = by_scipy(f, y[row] / unit[row] - level[row], truth)
        # A position or a level can be stated only to its own last bit.
        slack = 0.01 * errors + np.spacing(np.float32(abs(moves[row])))
        assert np.all(abs(fit.popt[row] / units[row] - moves[row] - popt) < slack)
        assert_allclose(fit.stderr.popt[row] / units[row], errors, rtol=2e-3)
        # A variance that float32 cannot hold is infinite, and never zero.
        in_range = (units[row] == 1).tolist()
        assert np.isfinite(fit.pcov[row].diagonal()).tolist() == in_range


def test_a_baseline_that_is_held_is_no_reason_to_stop_early():
    y = (line(U, 3, 2.3, 4, 1e5) + 3 * NOISE).astype(np.float32)
    fit = jax.jit(
        lambda y: curve_fit(line, U, y, [1, 0, 6, 0], fixed={"level": 1e5}, return_fit=True)
    )(y)
    popt, errors = by_scipy(lambda x, *p: line(x, *p, 0), y.astype(float) - 1e5, [3, 2, 4])
    assert fit.converged
    assert np.all(abs(fit.popt[:3] - popt) < 0.1 * errors)
    assert_allclose(fit.stderr.popt[:3], errors, rtol=0.01)


def test_derivatives_are_right_far_from_zero_and_for_tiny_values():
    way = np.sin(U)

    def width_and_error(amount, origin, level, unit):
        y = ((line(U, 3, 2.3, 4, 0) + NOISE).astype(np.float32) + amount * way + level) * unit
        fit = curve_fit(line, U + origin, y, [unit, origin, 6, 0], 0.02 * unit, return_fit=True)
        return jnp.stack([fit.values["width"], fit.errors["height"] / unit])

    def in_float64(amount):
        popt, errors = by_scipy(line, line(U, 3, 2.3, 4, 0) + NOISE + amount[0] * way, [3, 2, 4, 0])
        return np.r_[popt[2], errors[0]]

    slopes = jax.jit(jax.jacrev(width_and_error))
    expected = differences(in_float64, np.zeros(1), 1e-4)[:, 0]
    for place in ((1e6, 0.0, 1.0), (0.0, 500.0, 1.0), (0.0, 0.0, 1e-20)):
        assert_allclose(slopes(0.0, *place), expected, rtol=5e-3)


DATES = 59000.123 + U / 200


def test_dates_in_float64_are_centred_before_they_are_narrowed():
    y = line(U, 3, 2.3, 4, 1) + NOISE
    popt, errors = by_scipy(line, y, [3, 2, 4, 1])
    model = models.Lorentzian() + models.Polynomial(0)

    def basis(t, c):
        return [line(t, 1, c[0], c[1], 0), 1]

    @jax.jit
    def widths(y):
        ready = curve_fit(model, DATES, y, {"center": 59000.13, "fwhm": 0.05}, return_fit=True)
        solution = jaxfit.solve(basis, DATES, y, [59000.13, 0.03])
        return ready.values["fwhm"] / 2, solution.params[1], ready.errors["fwhm"] / 2

    assert_allclose(np.array(widths(y)) * 200, [popt[2], popt[2], errors[2]], rtol=1e-4)


def test_sinusoids_at_dates_and_of_tiny_amplitude():
    y = 1e-19 * (np.sin(0.8 * U + 1) + NOISE)
    options = {"omega": [155], "epoch": 59000.1, "noise": "white"}
    found = jax.jit(lambda y: jaxfit.fit_sinusoids(DATES, y, **options))(y)
    expected = jaxfit.fit_sinusoids(DATES, y, **options)
    assert found.converged
    for name, value in expected.values.items():
        assert abs(found.values[name] - value) < 0.01 * expected.errors[name]
        assert_allclose(found.errors[name], expected.errors[name], rtol=1e-3)


def test_traced_seconds_since_1970_keep_their_digits():
    def phase(t, y):
        return jaxfit.fit_sinusoids(t, y, periods=[7], epoch=1_700_000_011).phase

    found = jax.jit(phase)(1_700_000_011 + U.astype(np.int32), np.sin(U + 1))
    assert_allclose(found, 1, rtol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: curve_fit(lambda x, a, omega: a * np.sin(omega * x), DATES, y),
        lambda y: curve_fit(lambda x, c, b: line(x, 1, c, 1, b * x), DATES, y),
        lambda y: jaxfit.fit(lambda t, c: [t["u"] - c[0] * t["v"]], {"u": U, "v": DATES}, y, [1]),
        lambda y: curve_fit(lambda x, c: line(x["t"], 1, c, x["w"], 0), {"t": DATES, "w": 1}, y),
        lambda y: jaxfit.sse(jaxfit.sinusoid_basis, [150.0], DATES, y),
    ],
)
def test_dates_are_refused_where_the_model_sees_their_origin(call):
    with pytest.raises(ValueError, match=r"near 59000 .* float32 would move them"):
        jax.eval_shape(call, NOISE)
