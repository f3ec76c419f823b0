"""`evaluations` against a model that notes each time that it is really run."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from jax import lax
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import steps
from tests.oracles import TIGHT, quietly

T = np.linspace(0, 4, 32)
Y = 2 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 32)
POINTS, SECOND_DERIVATIVES = [], []


def noting(log, rate):
    jax.debug.callback(lambda x: log.append(float(x)), rate)


@jax.custom_jvp
def decay(rate, t):
    return jnp.exp(-rate * t)


@decay.defjvp
def _(primals, tangents):
    value, slope = with_slope(*primals)
    return value, slope * tangents[0]


@jax.custom_jvp
def with_slope(rate, t):
    noting(POINTS, rate)
    return jnp.exp(-rate * t), -t * jnp.exp(-rate * t)


@with_slope.defjvp
def _(primals, tangents):
    rate, t = primals
    noting(SECOND_DERIVATIVES, rate)
    value = jnp.exp(-rate * t)
    return (value, -t * value), (-t * value * tangents[0], t**2 * value * tangents[0])


def basis(t, c):
    return [decay(c[0], t)]


@dataclasses.dataclass
class Own:
    """A user's rule, which does no counting of its own."""

    choose: Callable

    def init(self, point):
        return ()

    def propose(self, state, point, sse):
        newton = -point.gradient / point.curvature.diagonal()
        return steps.Proposal(self.choose(point, newton, sse), state)

    def review(self, state, point, trial):
        return True, state


SHARES = np.linspace(0.3, 1.7, 8)


def lowest_of_eight(point, step, sse):
    values = jax.vmap(lambda share: sse(point.params + share * step))(SHARES)
    return jnp.asarray(SHARES)[values.argmin()] * step


def halving(point, step, sse):
    def is_too_long(step):
        return sse(point.params + step) > point.sse + point.resolution

    return lax.while_loop(is_too_long, lambda step: step / 2, 7 * step)


def now_and_then(point, step, sse):
    def midpoint():
        return -jax.grad(sse)(point.params + step / 2) / point.curvature.diagonal() + step / 2

    return lax.cond(jnp.abs(step[0]) > 0.01, jax.jit(midpoint), lambda: step)


def exact_newton(point, step, sse):
    return -jax.grad(sse)(point.params) / jax.hessian(sse)(point.params).diagonal()


def newton_by_products(point, step, sse):
    def product(direction):
        return jax.jvp(jax.grad(sse), (point.params,), (direction,))[1]

    return -jax.scipy.sparse.linalg.cg(product, point.gradient, maxiter=1)[0]


def sam():
    return optax.contrib.sam(optax.sgd(0.5), optax.sgd(0.1), sync_period=3, opaque_mode=True)


RULES = {
    "lm": steps.LevenbergMarquardt,
    "fixed": lambda: steps.FixedStep(0.05),
    "gauss-newton": steps.GaussNewton,
    "newton": steps.Newton,
    "backtracking": steps.Backtracking,
    "barzilai-borwein": steps.BarzilaiBorwein,
    "dogleg": steps.Dogleg,
    "geodesic": steps.Geodesic,
    "conjugate-gradient": steps.ConjugateGradient,
    "lbfgs": optax.lbfgs,
    "sam": sam,
    "eight": lambda: Own(lowest_of_eight),
    "halving": lambda: Own(halving),
    "branch": lambda: Own(now_and_then),
    "hessian": lambda: Own(exact_newton),
    "products": lambda: Own(newton_by_products),
}
QUICK = "lm", "newton", "geodesic", "lbfgs", "eight", "halving"


def counted(rule):
    def fit():
        POINTS.clear()
        SECOND_DERIVATIVES.clear()
        # On a GPU a call makes several iterations at a time, of which the last may be idle.
        with quietly(), jax.default_device(jax.devices("cpu")[0]):
            return jaxfit.fit(basis, T, Y, [1.1], step=rule)

    fit()  # The first call also tries the derivatives.
    result = fit()
    jax.effects_barrier()
    return result


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in RULES]
)
def test_evaluations_are_those_that_the_model_makes(name):
    fit = counted(RULES[name]())
    assert fit.converged
    assert fit.evaluations == len(POINTS) + len(SECOND_DERIVATIVES)
    assert len(SECOND_DERIVATIVES) or name not in ("newton", "geodesic", "hessian", "products")
    rate = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y, [2, 1], **TIGHT)[0][1]
    assert_allclose(fit.params, rate, rtol=1e-6)
    if name == "eight":  # The point that it chooses is not evaluated again.
        assert fit.evaluations == 1 + 8 * fit.steps


def test_lbfgs_is_charged_what_plain_optax_evaluates(x64):
    def sse(c):
        column = jnp.exp(-c[0] * T)
        return Y @ Y - (column @ Y) ** 2 / (column @ column)

    optimizer = optax.lbfgs()
    with quietly():
        rule = steps.Optax(optimizer, scale=False)
        fit = jaxfit.fit(lambda t, c: [jnp.exp(-c[0] * t)], T, Y, [2.5], step=rule, max_steps=4)

    @jax.jit
    def update(c, state):
        value, gradient = optax.value_and_grad_from_state(sse)(c, state=state)
        step, state = optimizer.update(gradient, state, c, value=value, grad=gradient, value_fn=sse)
        return c + step, state

    c = jnp.array([2.5])
    state, evaluations = optimizer.init(c), 1
    for _ in range(4):
        c, state = update(c, state)
        evaluations += optax.tree_utils.tree_get(state, "num_linesearch_steps")
    assert fit.evaluations == evaluations > 5
    assert_allclose(fit.params, c, rtol=1e-8)


def test_a_line_search_on_a_linearised_model_costs_no_evaluations():
    def untraceable(t, c):
        return [scipy.special.hyp1f1(1, 1, -c[0] * t)]

    with quietly():
        fit = jaxfit.fit(untraceable, T, Y, [1.1], step=Own(lowest_of_eight))
    assert fit.converged
    assert fit.evaluations == fit.steps + 1
