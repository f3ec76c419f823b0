"""Differential equations as models, against closed forms and SciPy."""

import pickle

import diffrax
import numpy as np
import pytest
import scipy.optimize
from jax.experimental import ode as jax_ode
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp

import jaxfit
from jaxfit import Status, curve_fit
from jaxfit.models import ODE, Polynomial

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
T = np.linspace(0.25, 8, 32)
NOISE = np.random.default_rng(0).normal(0, 0.02, (4, 32))


def chain(t, state, k1, k2):
    a, b = state
    return [-k1 * a, k1 * a - k2 * b]


def intermediate(t, k1, k2, gain, c0):
    return gain * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t)) + c0


CHAIN = ODE(chain, [1, 0], lambda state, gain: gain * state[1]) + Polynomial(0)
TRUTH = [1.5, 0.4, 3, 0.2]


def assert_as_scipy(fit, f, t, y, p0):
    there = ~np.isnan(t + y)
    popt, pcov = scipy.optimize.curve_fit(f, t[there], y[there], p0, xtol=1e-13, ftol=1e-13)
    assert fit.converged
    assert_allclose(fit.popt, popt, rtol=1e-5)
    assert_allclose(fit.stderr.popt, np.sqrt(pcov.diagonal()), rtol=1e-3)


def test_consecutive_reactions_agree_with_their_closed_form_at_any_times():
    t = np.random.default_rng(1).uniform(0, 8, (4, 32)).round(1)  # Unsorted, and some repeated.
    y = intermediate(t, *TRUTH) + NOISE
    t[1, 5:9] = y[2, ::5] = np.nan
    starts = np.tile([1, 0.3, 1, 0], (4, 1))
    starts[3, 0] = -1e4  # The state overflows.
    fit = curve_fit(CHAIN, t, y, starts, return_fit=True)
    assert (fit.derivatives, fit.linear) == ("autodiff", ("gain", "c0"))
    for i in range(3):
        assert_as_scipy(fit[i], intermediate, t[i], y[i], TRUTH)
    assert fit.status[3] is Status.BAD_START
    stored = pickle.loads(pickle.dumps(fit[0]))
    assert_allclose(stored.predict(T), intermediate(T, *fit.popt[0]), rtol=1e-5)


def test_a_first_order_reaction_needs_no_starts():
    def decay(t, dose, rate):
        return dose * np.exp(-rate * t)

    y = decay(T, 2, 0.7) + NOISE[0]
    model = ODE(lambda t, state, rate: -np.abs(rate) * state, ["dose"])
    assert_as_scipy(
        curve_fit(model, T, y, bounds=(0, np.inf), return_fit=True), decay, T, y, [2, 0.7]
    )


@pytest.mark.slow
def test_wells_that_share_their_rates_agree_with_one_joint_fit():
    y = intermediate(T, 1.5, 0.4, np.array([[1], [2], [3], [4]]), 0.2) + NOISE
    fit = curve_fit(CHAIN, T, y, [1, 0.3, 1, 0], shared=["k*"], return_fit=True)

    def residuals(p):
        return (intermediate(T, *p[:2], p[2:6, None], p[6:, None]) - y).ravel()

    joint = scipy.optimize.least_squares(
        residuals, [1.5, 0.4, 1, 2, 3, 4, 0, 0, 0, 0], xtol=1e-13, ftol=1e-13
    )
    errors = np.sqrt(
        np.linalg.inv(joint.jac.T @ joint.jac).diagonal() * 2 * joint.cost / (128 - 10)
    )
    assert_allclose([*fit.popt[0, :2], *fit.values["gain"]], joint.x[:6], rtol=1e-5)
    assert_allclose([*fit.stderr.popt[0, :2], *fit.errors["gain"]], errors[:6], rtol=1e-3)


@pytest.mark.slow
def test_robertsons_stiff_system():
    def robertson(t, y, k1, k3):
        slow, fast = k1 * y[0] - k3 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    t = np.geomspace(0.01, 1e5, 32)
    y = solve_ivp(
        robertson, (0, 1e5), [1, 0, 0], "Radau", t, args=(0.04, 1e4), rtol=1e-10, atol=1e-14
    ).y[0]
    fit = curve_fit(
        ODE(robertson, [1, 0, 0], stiff=True), t, y + NOISE[0] / 200, [0.02, 5e3], return_fit=True
    )
    assert fit.converged
    assert_allclose(fit.popt, [0.04, 1e4], rtol=0.005)


@pytest.mark.parametrize(
    "adjoint",
    [
        diffrax.ForwardMode(),
        pytest.param(diffrax.RecursiveCheckpointAdjoint(), marks=pytest.mark.slow),
        pytest.param(diffrax.DirectAdjoint(), marks=pytest.mark.slow),
        pytest.param(diffrax.BacksolveAdjoint(), marks=pytest.mark.slow),
    ],
    ids=lambda adjoint: type(adjoint).__name__,
)
def test_a_users_own_call_of_diffrax_gets_autodiff_once_and_may_fail(adjoint, compilations):
    def own(t, dose, rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y**2)
        options = {"saveat": diffrax.SaveAt(ts=t), "adjoint": adjoint, "max_steps": 256}
        control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            t[-1],
            None,
            dose,
            rate,
            stepsize_controller=control,
            **options,
        ).ys

    def closed(t, dose, rate):
        return dose / (1 + dose * rate * t)

    y = closed(T, 2, 0.7) + NOISE[:2]
    starts = [[1, 1], [1, -1]]  # From the second, the state is infinite at t = 1.
    fit = curve_fit(own, T, y, starts, return_fit=True)
    assert (fit.derivatives, fit.status[1]) == ("autodiff", Status.BAD_START)
    assert_as_scipy(fit[0], closed, T, y[0], [2, 0.7])
    compilations.clear()
    curve_fit(own, T, y, starts)
    assert not compilations


def test_an_integrating_function_is_not_run_again_until_what_it_reads_has_changed(monkeypatch):
    order, settings, runs = np.array([1.0]), {"loss": 0.0}, []
    usual = jax_ode.odeint
    monkeypatch.setattr(jax_ode, "odeint", lambda *x: runs.append(1) or usual(*x))

    def own(t, dose, rate):
        power, loss = float(order[0]), settings["loss"]
        return jax_ode.odeint(lambda y, _: -rate * y**power - loss * y, dose, t)

    def rate_of(y):
        return curve_fit(own, T - T[0], y, [1.5, 0.5])[0][1]

    first_order = 2 * np.exp(-0.7 * (T - T[0]))
    assert rate_of(first_order) == pytest.approx(0.7, rel=1e-5)
    runs.clear()
    assert rate_of(first_order**2) == pytest.approx(1.4, rel=1e-5)
    assert not runs
    settings["loss"] = 0.2
    assert rate_of(first_order) == pytest.approx(0.5, rel=1e-5)
    settings["loss"], order[0] = 0.0, 2
    assert rate_of(2 / (1 + 0.6 * (T - T[0]))) == pytest.approx(0.3, rel=1e-5)


def test_a_call_of_scipys_integrator_is_fitted_and_shown_as_a_model():
    def by_scipy(t, dose, k1, k2):
        return odeint(chain, [dose, 0], np.r_[0, t], (k1, k2), tfirst=True)[1:, 1]

    y = intermediate(T, 1.5, 0.4, 3, 0) + NOISE
    with pytest.warns(jaxfit.FitWarning, match=r"models\.ODE\(chain, \['dose', 0\]"):
        fit = curve_fit(by_scipy, T, y, [2, 1, 0.3], return_fit=True)
    theirs = [scipy.optimize.curve_fit(by_scipy, T, one, [2, 1, 0.3])[0] for one in y]
    assert fit.converged.all()
    assert_allclose(fit.popt, theirs, rtol=2e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ODE(chain, [1, 0], 2), "observe is 2"),
        (lambda: ODE(chain, [None]), "initial is"),
        (lambda: ODE(lambda t, state, *rates: state, [1]), "named"),
        (lambda: ODE(lambda t, state, k: [k], [1, 0])(T, 1), "returns 1 derivatives"),
        (lambda: curve_fit(CHAIN, T - 1, T), "before t0"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
