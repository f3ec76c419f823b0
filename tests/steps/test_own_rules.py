"""Rules as users write them: with integers in their state, patience, random numbers and slips."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import Status, steps
from tests.oracles import TIGHT, quietly, untraceable

X = np.linspace(0, 5, 32)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


Y = decay(X, 3, 0.8, 1) + np.random.default_rng(0).normal(0, 0.05, 32)
POPT = scipy.optimize.curve_fit(decay, X, Y, **TIGHT)[0]


def fit(step, y=Y, f=decay, **options):
    with quietly():
        return jaxfit.curve_fit(f, X, y, [1, 3, 0], step=step, return_fit=True, **options)


def if_lower(state, point, trial):
    return point.decrease_to(trial) > 0, state


@dataclasses.dataclass
class Rule:
    first: object
    propose: Callable
    review: Callable = if_lower

    def init(self, point):
        return self.first


def halving(first):
    def review(rate, point, trial):
        accept = point.decrease_to(trial) > 0
        return accept, jnp.where(accept, rate, rate / 2)

    return Rule(first, lambda rate, point, sse: (-rate * point.gradient, rate), review)


@pytest.mark.parametrize("first", [1, np.int64(1), np.array([1])])
def test_a_state_that_begins_as_an_integer_is_not_truncated(first):
    found, expected = fit(halving(first), trace=True), fit(halving(1.0), trace=True)
    assert_array_equal(found.trace.params, expected.trace.params)
    assert_allclose(found.popt, POPT, rtol=1e-6)


def test_a_zero_in_the_state_grows_into_a_vector_beside_a_counter_that_stays_whole():
    def propose(state, point, sse):
        assert jnp.issubdtype(state["count"].dtype, jnp.integer)
        velocity = 0.5 * state["velocity"] - 0.005 * point.gradient
        return velocity, {"count": state["count"] + 1, "velocity": velocity}

    rule = Rule({"count": 0, "velocity": 0}, propose, lambda state, *_: (True, state))
    found, expected = (
        fit(x, eliminate=False, trace=True, max_steps=20).trace.params
        for x in (rule, steps.Optax(optax.sgd(0.005, momentum=0.5), scale=False))
    )
    assert_allclose(found, expected, rtol=1e-10)


def patient(count, waiting_step):
    def propose(n, point, sse):
        return steps.Proposal(jnp.where(n < count, waiting_step, -0.05 * point.gradient), n + 1)

    return Rule(0, propose)


@pytest.mark.parametrize("waiting_step", [1.0, 0.0, np.nan])
def test_a_rule_may_reject_as_many_trials_as_it_may_take_steps(waiting_step):
    assert_allclose(fit(patient(300, waiting_step)).popt, POPT, rtol=1e-6)
    assert_allclose(fit(patient(3000, waiting_step), max_nfev=5000).popt, POPT, rtol=1e-6)
    endless = fit(patient(10**9, waiting_step))
    assert (endless.status, endless.evaluations) == (Status.STALLED, 1001)


def test_backtracking_that_shrinks_slowly_is_not_given_up():
    slow = steps.Backtracking(shrink=0.99, sufficient=0.9)
    found = fit(slow, trace=True, max_steps=2000, eliminate=False)
    assert np.diff(found._table["trace_evaluations"]).max() > 60
    assert found.sse < 2 * np.sum((decay(X, *POPT) - Y) ** 2)


def draw_in_propose(state, point, sse):
    return steps.Proposal(1e-3 * jax.random.normal(point.key, point.params.shape), state)


WALK = Rule((), draw_in_propose, lambda state, point, trial: (True, state))
WAVE = np.sin(4 * X) + 0.01 * Y
TWINS = 40
FITTERS = {
    "curve_fit": functools.partial(fit, y=np.tile(Y, (TWINS, 1))),
    "bounded": functools.partial(fit, y=np.tile(Y, (TWINS, 1)), bounds=(-9, 9)),
    "untraced": functools.partial(fit, y=np.tile(Y, (TWINS, 1)), f=untraceable(decay)),
    "global": functools.partial(
        fit, y=np.tile(Y, (2 * TWINS, 1)), groups=np.arange(2 * TWINS) % TWINS, shared=["k"]
    ),
    "sinusoids": functools.partial(jaxfit.fit_sinusoids, X, np.tile(WAVE, (TWINS, 1)), omega=[4.2]),
}


@pytest.mark.parametrize("name", FITTERS)
def test_each_series_and_proposal_has_its_own_key_which_follows_from_the_seed(name):
    def draws(seed):
        fitter = functools.partial(FITTERS[name], max_steps=25)
        walks = jaxfit.compare(fitter, {"walk": WALK}, seed=seed, reference=0).fits["walk"]
        moved = walks._curve.stepped(walks._table)
        place = moved.get("k", moved.get("omega_1")).in_params
        return 1e3 * np.diff(walks.trace.params[:TWINS, :, place])

    first = draws(0)
    assert len(np.unique(first.round(9))) == first.size == TWINS * 25
    assert scipy.stats.kstest(first.ravel(), "norm").pvalue > 1e-3
    assert_array_equal(draws(0), first)
    assert not np.isclose(draws(2**40), first, rtol=1e-9).any()


def test_the_keys_do_not_depend_on_how_the_batch_is_cut_or_on_jit():
    def ends(count):
        y = np.tile(Y, (count, 1))
        return jaxfit.curve_fit(decay, X, y, [1, 3, 0], step=WALK, max_steps=5, return_fit=True)

    with quietly(), jax.enable_x64(True):
        many = ends(3000).popt[:, 1]
        assert len(np.unique(many)) == 3000
        assert_allclose(ends(7).popt[:, 1], many[:7], rtol=1e-12)
        assert_allclose(jax.jit(lambda: ends(7).popt[:, 1])(), many[:7], rtol=1e-12)


def test_review_draws_other_numbers_than_propose():
    def propose(state, point, sse):
        return jnp.full(1, 1e-3), jax.random.uniform(point.key)

    def review(drawn, point, trial):
        own = jnp.stack([jax.random.uniform(x.key) for x in (point, trial)])
        return jnp.all(own > drawn), drawn

    walks = fit(Rule(0, propose, review), np.tile(Y, (50, 1)), max_steps=60)
    assert walks.steps.sum() / (walks.evaluations - 1).sum() == pytest.approx(1 / 3, abs=0.02)


def downhill(state, point, sse):
    return -point.gradient, state


SLIPS = {
    r"FixedStep\(0.001\) or optax.adam\(0.001\)": 0.001,
    r"call it: Dogleg\(\)": steps.Dogleg,
    r"call it, as in optax.adam\(": optax.adam,
    "with no review": type("Short", (), {"init": 0, "propose": 0})(),
    r"array of shape \(3,\); expected jaxfit.steps.Proposal\(step, state\)": Rule(
        (), lambda state, point, sse: -point.gradient
    ),
    r"a tuple of 3; expected jaxfit": Rule((), lambda state, point, sse: (point.gradient, (), 1)),
    r"step of shape \(\); expected \(3,\)": Rule((), lambda state, point, sse: (0.1, state)),
    r"step of shape \(3, 3\)": Rule((), lambda state, point, sse: (point.curvature, state)),
    r"review returns True; expected \(accept, state\)": Rule((), downhill, lambda *_: True),
    r"review returns a tuple of 0 first": Rule((), downhill, lambda state, *_: (state, True)),
    "accept is one boolean": Rule((), downhill, lambda _, x, y: (x.params < y.params, ())),
    "expected the form that init returns": Rule(0.0, downhill, lambda *_: (True, None)),
    r"the shape that init gives it, \(2,\)": Rule(
        np.zeros(2), lambda state, point, sse: (point.gradient, point.gradient)
    ),
}


@pytest.mark.parametrize("mend", SLIPS)
def test_a_slip_is_named_with_its_mend(mend):
    with pytest.raises((TypeError, ValueError), match=mend):
        fit(SLIPS[mend], eliminate=False)
