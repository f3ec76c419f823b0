"""sse and solve, inside JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfit
from tests.core.test_primitives import BINS
from tests.oracles import design, differences, small, textbook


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
