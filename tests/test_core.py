"""The traceable core."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfit
from jaxfit.core import small as algebra
from jaxfit.core.trig import sincos
from tests.oracles import design, differences, small, textbook

SEEDS = st.integers(0, 2**32 - 1)
BINS = np.arange(64.0), 2 * np.pi / 64


@given(SEEDS)
def test_lstsq_matches_numpy_whatever_the_columns_units(seed):
    rng = np.random.default_rng(seed)
    X, y, units = rng.normal(size=(20, 4)), rng.normal(size=20), 10.0 ** rng.integers(-99, 99, 4)
    with jax.enable_x64(True):
        found = np.asarray(jaxfit.lstsq(X * units, y))
    assert_allclose(found * units, np.linalg.lstsq(X, y)[0], atol=1e-12)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_lstsq_has_the_derivatives_of_the_normal_equations(x64, outer, inner):
    data = jnp.asarray(np.random.default_rng(0).normal(size=(6, 3)))

    def ours(d):
        return jaxfit.lstsq(d[:, :2], d[:, 2])

    def normal(d):
        return jnp.linalg.solve(d[:, :2].T @ d[:, :2], d[:, :2].T @ d[:, 2])

    found, expected = (
        jax.jit(lambda d, f=f: (inner(f)(d), outer(inner(f))(d)))(data) for f in (ours, normal)
    )
    chex.assert_trees_all_close(found, expected, atol=1e-11)


def test_lstsq_is_finite_with_its_derivatives_when_rank_deficient(x64):
    t = np.linspace(0, 1, 9)
    X = np.column_stack([t, t, 0 * t, 1 + 0 * t])
    assert_allclose(jaxfit.lstsq(X, 4 * t + 1), [2, 2, 0, 1], atol=1e-12)
    chex.assert_tree_all_finite(jax.jit(jax.hessian(lambda X: jaxfit.lstsq(X, t**2).sum()))(X))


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


@pytest.mark.parametrize(
    ("dtype", "largest", "error"), [("float64", 1e8, 1e-15), ("float32", 1e3, 1e-6)]
)
def test_sincos_is_good_to_a_few_rounding_errors(x64, dtype, largest, error):
    angles = np.concatenate(
        [np.geomspace(1e-9, largest, 5000), np.pi / 2 * np.arange(-99, 99)]
    ).astype(dtype)
    exact = angles.astype(float)
    assert_allclose(jax.jit(sincos)(angles), [np.sin(exact), np.cos(exact)], atol=error, rtol=0)


def test_the_small_inverse_matches_numpy_and_drops_a_dependent_direction(x64):
    root = np.random.default_rng(0).normal(size=(9, 4))
    assert_allclose(algebra.invert(jnp.asarray(root.T @ root)).matrix, np.linalg.inv(root.T @ root))
    root[:, 3] = root[:, 0] + root[:, 1]
    inverse = algebra.invert(jnp.asarray(root.T @ root))
    assert not inverse.definite
    assert_allclose(inverse.matrix[:3, :3], np.linalg.inv(root[:, :3].T @ root[:, :3]))


@given(st.floats(1e-9, 1e9), st.floats(-3.14, np.pi))
def test_amplitude_and_phase_round_trip(amplitude, phase):
    C, D = jaxfit.from_amplitude_phase(amplitude, phase)
    assert_allclose(
        C * np.sin(1) + D * np.cos(1), amplitude * np.sin(1 + phase), atol=1e-15 * amplitude
    )
    assert_allclose(jaxfit.to_amplitude_phase(C, D), (amplitude, phase), atol=1e-15)


def test_the_phase_is_pi_and_never_minus_pi():
    assert jaxfit.to_amplitude_phase(-1.0, -0.0) == (1, np.pi)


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


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_solution_has_the_derivative_that_differences_give(x64, jacobian):
    t = np.linspace(0, 4, 12)
    y = 1 + 2 * np.exp(-0.8 * t) + np.random.default_rng(0).normal(0, 0.05, 12)

    def solution(inputs):
        power, stretch, bound, values = *inputs[:3], inputs[3:]

        def basis(t, c):
            return [1, jnp.exp(-c[0] * (t + 0.1) ** power)]

        found = jaxfit.solve(basis, t * stretch, values, [0.3], tol=1e-12, bounds=(0, bound))
        return jnp.concatenate([found.params, found.coefficients, found.sse[None]])

    free, bounded = np.r_[1.1, 1, 9, y], np.r_[1.1, 1, 0.5, y]
    found = jax.jit(jax.vmap(jacobian(solution)))(np.array([free, bounded]))
    compiled = jax.jit(solution)
    assert_allclose(found, [differences(compiled, x, 1e-5) for x in (free, bounded)], atol=1e-6)
    assert found[1, 0, 2] == pytest.approx(1)


def test_lstsq_has_a_reverse_derivative_by_y_alone(x64):
    X = design(np.arange(9.0), [1])
    assert_allclose(
        jax.jacrev(lambda y: jaxfit.lstsq(X, y))(np.ones(9)), np.linalg.pinv(X), atol=1e-13
    )
