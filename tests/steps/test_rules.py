"""The conformance suite that every rule runs, and the textbook's method with its failures."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.workloads import w1
from jaxfit import FitWarning, Status, fit_sinusoids, steps
from tests.oracles import differences, quietly, small, textbook

WORK = small(100)
T = np.linspace(0, 100, 128)
Y = np.stack([np.sin(T) + 0.5 * np.cos(2 * T) + np.random.default_rng(0).normal(0, 0.1, 128)] * 2)


@dataclasses.dataclass
class Probing:
    """A user's rule with its own line search."""

    def init(self, point):
        return ()

    def propose(self, state, point, sse):
        step = -point.gradient / jnp.diagonal(point.curvature)
        overshoots = sse(point.params + step) > point.sse + point.resolution
        return steps.Proposal(jnp.where(overshoots, step / 4, step), state)

    def review(self, state, point, trial):
        return True, state


RULES = {
    "fixed": steps.FixedStep(5e-7),
    "lm": steps.LevenbergMarquardt(),
    "gauss-newton": steps.GaussNewton(),
    "newton": steps.Newton(),
    "backtracking": steps.Backtracking(),
    "barzilai-borwein": steps.BarzilaiBorwein(),
    "dogleg": steps.Dogleg(),
    "geodesic": steps.Geodesic(),
    "conjugate-gradient": steps.ConjugateGradient(),
    "lbfgs": optax.lbfgs(),
    "adam": optax.adam(0.05),
    "chain": optax.chain(optax.clip(1.0), optax.sgd(optax.linear_schedule(0.1, 0.5, 20))),
    "user": Probing(),
}


def run(step, t=WORK.t, y=WORK.y, omega=WORK.start, max_steps=2000):
    return fit_sinusoids(t, y, omega=omega, step=step, max_steps=max_steps, trace=True)


@pytest.mark.parametrize("name", RULES)
class TestConformance:
    def test_it_converges_at_the_default_rules_minimum(self, name):
        fit, default = run(RULES[name]), run(None)
        assert_allclose(fit.sse, default.sse, rtol=1e-10)
        assert_allclose(fit.omega, default.omega, rtol=1e-7)

    def test_the_trace_runs_from_the_start_to_the_result(self, name):
        fit = run(RULES[name])[3]
        assert len(fit.trace.sse) == fit.steps + 1 <= fit.evaluations
        assert_array_equal(fit.trace.params[[0, -1]], [WORK.start[3], fit.params])
        sse, gradient, _ = textbook(WORK.t[3], WORK.y[3], fit.trace.params[1])
        assert_allclose(
            [fit.trace.sse[1], fit.trace.gradient_norm[1]], [sse, np.linalg.norm(gradient)]
        )

    def test_it_stops_at_max_steps(self, name):
        with pytest.warns(FitWarning, match="max_steps"):
            fit = run(RULES[name], max_steps=1)
        assert np.all(fit.steps == 1)

    def test_a_bad_series_leaves_the_others_unchanged(self, name):
        y = WORK.y.copy()
        y[0] = np.nan
        with pytest.warns(FitWarning, match="1 of 100"):
            assert_array_equal(run(RULES[name], y=y).omega[1:], run(RULES[name]).omega[1:])

    def test_a_unit_free_rule_takes_the_same_path_in_any_units(self, name):
        rule = steps.FixedStep(5e-7 / 1e6 / 49) if name == "fixed" else RULES[name]
        scaled = run(rule, WORK.t * 1000, WORK.y * 7, WORK.start / 1000)
        assert_allclose(
            scaled.trace.params[:, :3] * 1000, run(RULES[name]).trace.params[:, :3], rtol=1e-7
        )


@pytest.mark.parametrize("rule", [steps.FixedStep(2e-6), steps.Optax(optax.sgd(2e-6), scale=False)])
def test_the_fixed_step_follows_the_textbook_step_for_step(rule, each_compiler):
    trace, omega = run(rule, T, Y, [1.01, 1.99])[0].trace, np.array([1.01, 1.99])
    assert len(trace.sse) > 100
    for params, value in zip(trace.params, trace.sse, strict=True):
        sse, gradient, _ = textbook(T, Y[0], omega)
        assert_allclose([*params, value], [*omega, sse], rtol=1e-10)
        omega = omega - 2e-6 * gradient


@functools.cache
def stable_epsilon():
    hessian = differences(lambda c: textbook(T, Y[0], c)[1], run(None, T, Y, [1, 2]).omega[0])
    return 2 / np.linalg.eigvalsh(hessian).max()


@pytest.mark.parametrize(
    ("factor", "status"),
    [
        (0.98, Status.CONVERGED),
        (1.02, Status.BOUNCING),
        (1e-7, Status.MAX_STEPS),
        *[(300 + k, Status.DIVERGED) for k in range(5)],  # Each path is chaotic.
    ],
)
def test_the_fixed_step_ends_as_its_size_decides(factor, status, each_compiler):
    with quietly():
        fit = run(steps.FixedStep(factor * stable_epsilon()), T, Y, [1.002, 2.002])[0]
    assert fit.status is status
    assert fit.stable_epsilon() == pytest.approx(stable_epsilon(), rel=1e-6)
    assert ("stable_epsilon" in status.message) == (status != Status.CONVERGED)


@pytest.mark.parametrize("make", [steps.FixedStep, lambda rate: optax.adam(1e4 * rate)])
def test_a_sweep_compiles_once(make, compilations):
    with quietly():
        run(make(1e-7), max_steps=2)
        compilations.clear()
        ends = {run(make(rate), max_steps=2).sse[0] for rate in np.geomspace(2e-7, 1e-6, 50)}
    assert len(ends) == 50
    assert not compilations


def test_an_equal_rule_made_again_does_not_compile(compilations):
    run(optax.lbfgs())
    compilations.clear()
    run(optax.lbfgs())
    assert not compilations


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.noisy_sgd(0.5, eta=1e-30, key=0),
        optax.contrib.sophia(0.1, b1=0.5, weight_decay=0, gamma=1),
        optax.contrib.sam(optax.sgd(0.5), optax.sgd(0.1), opaque_mode=True),
    ],
    ids=["noisy_sgd", "sophia", "sam"],
)
def test_optimizers_that_need_keys_or_the_objective_converge(optimizer):
    fit = run(optimizer, T, Y, [1.002, 2.002], max_steps=5000)
    assert_allclose(fit.omega, run(None, T, Y, [1, 2]).omega, rtol=1e-8)


def test_a_rule_may_differentiate_the_sse_twice():
    class OwnNewton(Probing):
        def propose(self, state, point, sse):
            hessian = jax.hessian(sse)(point.params)
            return steps.Proposal(-jnp.linalg.solve(hessian, point.gradient), state)

    start = np.array([1.002, 2.002])
    hessian = differences(lambda c: textbook(T, Y[0], c)[1], start)
    step = run(OwnNewton(), T, Y, start)[0].trace.params[1] - start
    assert_allclose(step, -np.linalg.solve(hessian, textbook(T, Y[0], start)[1]), rtol=1e-5)


def test_lookahead_takes_the_steps_of_its_own_loop(x64):
    optimizer = optax.lookahead(optax.sgd(2e-6), sync_period=3, slow_step_size=0.5)
    trace = run(steps.Optax(optimizer, scale=False), T, Y, [1.01, 1.99])[0].trace
    params = optax.LookaheadParams.init_synced(jnp.array([1.01, 1.99]))
    state = optimizer.init(params)
    for taken in trace.params[:10]:
        assert_allclose(taken, params.fast, rtol=1e-10)
        step, state = optimizer.update(textbook(T, Y[0], np.array(params.fast))[1], state, params)
        params = optax.apply_updates(params, step)


def test_an_optimizer_for_a_tree_of_parameters_is_refused_by_name():
    with pytest.raises(TypeError, match=r"step is an optimizer \(partition\) that cannot work"):
        run(optax.partition({"a": optax.sgd(0.1)}, {"weights": "a"}))


@pytest.mark.parametrize("make", [lambda: steps.FixedStep(0), lambda: steps.Backtracking(shrink=2)])
def test_an_impossible_hyperparameter_is_refused(make):
    with pytest.raises(ValueError, match="expected a"):
        make()


def test_the_default_rule_stays_in_the_basin_of_a_far_start():
    work = w1(2000, start_error=1)
    far, true = (fit_sinusoids(work.t, work.y, omega=x) for x in (work.start, work.omega))
    assert np.mean(far.sse < true.sse * (1 + 1e-9)) >= 0.94
