"""sse and solve, inside JAX's transformations."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxfit
from tests.oracles import design, differences, small, textbook
from tests.solver.test_primitives import BINS


def test_gradient_and_hessian_are_right_on_fft_bins(x64):
    t, k = BINS
    y, omega = (
        1 + 0.02 * t + np.sin(5.2 * k * t) + 0.5 * np.cos(11.3 * k * t),
        k * np.array([5, 11]),
    )

    def sse(c):
        return jaxfit.sse(jaxfit.sinusoid_basis, c, t, y)

    value, gradient = jax.jit(jax.value_and_grad(sse))(omega)
    assert_allclose(value, textbook(t, y, omega)[0], rtol=1e-12)
    assert_allclose(gradient, [-376.17495332, -123.68028516], rtol=1e-10)
    expected = differences(lambda c: textbook(t, y, c)[1], omega)
    assert_allclose(jax.jit(jax.hessian(sse))(omega), expected, rtol=1e-6)


def test_a_missing_point_does_not_poison_the_gradient(x64):
    t, y, _, start, _ = (x[0].copy() for x in small())
    y[3], t[7] = np.nan, np.nan
    kept = np.isfinite(t + y)
    found = jax.jit(jax.grad(lambda c: jaxfit.sse(jaxfit.sinusoid_basis, c, t, y)))(start)
    assert_allclose(found, textbook(t[kept], y[kept], start)[1], rtol=1e-10)


def test_solve_keeps_float32_under_jit_and_vmap():
    work = small()
    solve = jax.jit(jax.vmap(lambda *a: jaxfit.solve(jaxfit.sinusoid_basis, *a)))
    found = solve(work.t, work.y, work.start)
    assert found.params.dtype == np.float32
    assert np.all(found.status == jaxfit.Status.CONVERGED)
    assert_allclose(
        found.params, jaxfit.fit_sinusoids(work.t, work.y, omega=work.start).omega, atol=1e-5
    )
    assert_allclose(jaxfit.sinusoid_basis(work.t[0], [0.5]), design(work.t[0], [0.5]), atol=1e-5)


@pytest.mark.slow
def test_the_solution_has_the_derivative_that_differences_give(x64):
    t = np.linspace(0, 4, 12)
    y = 1 + 2 * np.exp(-0.8 * t) + np.random.default_rng(0).normal(0, 0.05, 12)

    def solution(inputs):
        power, stretch, bound, values = *inputs[:3], inputs[3:]

        def basis(t, c):
            return [1, jnp.exp(-c[0] * (t + 0.1) ** power)]

        found = jaxfit.solve(basis, t * stretch, values, [0.3], tol=1e-12, bounds=(0, bound))
        return jnp.concatenate([found.params, found.coefficients, found.sse[None]])

    free, bounded = np.r_[1.1, 1, 9, y], np.r_[1.1, 1, 0.5, y]
    compiled = jax.jit(solution)
    expected = [differences(compiled, x, 1e-5) for x in (free, bounded)]
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(jacobian(compiled)))(np.array([free, bounded]))
        assert_allclose(found, expected, atol=1e-6)
        assert found[1, 0, 2] == pytest.approx(1)


T = np.linspace(0, 10, 32)
Y = 3 * np.exp(-0.8 * T) + 1


def test_the_parameters_may_be_a_dict_and_a_second_call_compiles_nothing(x64, compilations):
    def solved(y, gain):
        def basis(t, c):
            return [
                1,
                gain * jnp.exp(-c["rate"] * t) * jnp.cos(c["wave"][0] * t + c["wave"][1] * t**2),
            ]

        start = {"rate": 0.4, "wave": np.array([0.9, 0.01])}
        bounds = {"rate": 0.35, "wave": -np.inf}, np.inf
        found = jaxfit.solve(basis, T, y, start, bounds=bounds)
        return found, jax.jit(lambda: jaxfit.sse(basis, found.params, T, y))

    found, sse = solved(1 + 2 * np.exp(-0.3 * T) * np.cos(T), np.ones(32))
    assert found.params["rate"] == 0.35
    assert_allclose(found.sse, sse())
    before = len(compilations)
    found, _ = solved(1 + 2 * np.exp(-0.5 * T) * np.cos(T), np.full(32, 2.0))
    assert len(compilations) == before
    assert_allclose([found.params["rate"], *found.params["wave"]], [0.5, 1, 0], atol=1e-9)
    assert_allclose(found.coefficients, [1, 1])


def halved_twice(t, c):
    def half(state):
        return state[0] + 1, state[1] * jnp.exp(-c[0] * t / 2)

    return jax.lax.while_loop(lambda state: state[0] < 2, half, (0, jnp.ones_like(t)))[1]


COLUMNS = {
    "zero times infinity": lambda t, c: jnp.exp(-(jnp.sqrt(c[0] * t) ** 2)),
    "forward mode only": halved_twice,
    "reverse mode only": lambda t, c: odeint(lambda u, _, k: -k * u, 1.0, t, c[0], rtol=1e-11),
}


@pytest.mark.slow
@pytest.mark.parametrize("column", COLUMNS.values(), ids=list(COLUMNS))
def test_any_model_that_jax_differentiates_has_a_solution_with_a_gradient(column, x64):
    def rate(y):
        return jaxfit.solve(lambda t, c: [column(t, c), 1], T, y, [1.0]).params[0]

    value, gradient = jax.jit(jax.value_and_grad(rate))(Y)
    # With no residuals, the estimates follow the data by the Jacobian's pseudo-inverse.
    jacobian = np.column_stack([-3 * T * np.exp(-0.8 * T), np.exp(-0.8 * T), T**0])
    assert_allclose(value, 0.8, rtol=1e-6)
    assert_allclose(gradient, np.linalg.pinv(jacobian)[0], atol=1e-6)


def test_leaves_that_are_not_float_arrays_are_held_as_they_are():
    class Decay(equinox.Module):
        rate: jax.Array
        shape: object
        power: int
        gain: float
        order: jax.Array

    def basis(t, model):
        return [model.shape(-model.gain * model.rate * t**model.power)[model.order]]

    t = np.linspace(0, 2, 16)
    start = Decay(jnp.array(1.0), jnp.exp, 2, 0.5, jnp.arange(16)[::-1])
    y = 3 * np.exp(-0.7 * t**2)[::-1]
    found = equinox.filter_jit(lambda start: jaxfit.solve(basis, t, y, start, bounds=(0, 5)))(start)
    np.testing.assert_allclose(found.params.rate, 1.4, rtol=1e-4)
    assert (found.params.shape, found.params.power, found.params.gain) == (jnp.exp, 2, 0.5)
    assert found.params.order.dtype.kind == "i"
    assert jaxfit.sse(basis, found.params, t, y) < 1e-6 < jaxfit.sse(basis, start, t, y)


@pytest.mark.parametrize(
    ("start", "fitted"),
    [
        ({"centre": 45, "width": 10.0}, {"centre", "width"}),
        (
            {"rate": 0.5, "waves": np.ones(2), "count": 3, "name": "a", "on": True},
            {"rate", "waves"},
        ),
    ],
)
def test_a_whole_number_is_a_start_only_among_plain_numbers(start, fitted):
    seen = {}

    def offset(t, c):
        seen.update(c)
        return t

    jax.eval_shape(lambda: jaxfit.sse(None, start, np.ones(4), np.ones(4), offset=offset))
    assert {name for name, x in seen.items() if x is not start[name]} == fitted
