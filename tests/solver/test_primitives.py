"""Least squares, trigonometry, small matrices and phases."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfit
from jaxfit.solver import small as algebra
from jaxfit.solver.logarithm import log
from jaxfit.solver.lstsq import _svd, triangle, with_column
from jaxfit.solver.trig import sincos
from tests.oracles import design, quietly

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


def test_lstsq_has_a_reverse_derivative_by_y_alone(x64):
    X = design(np.arange(9.0), [1])
    assert_allclose(
        jax.jacrev(lambda y: jaxfit.lstsq(X, y))(np.ones(9)), np.linalg.pinv(X), atol=1e-13
    )


def test_the_logarithm_is_numpys_over_the_whole_range(x64):
    rng = np.random.default_rng(0)
    near_one = 1 + rng.normal(size=1000) * np.logspace(-16, -1, 1000)
    x = np.concatenate([np.exp(rng.uniform(-708, 709, 5000)), rng.uniform(0.5, 2, 5000), near_one])
    assert np.all(np.abs(jax.jit(log)(x) - np.log(x)) <= 1.5 * np.abs(np.spacing(np.log(x))))
    special = jax.jit(log)(np.array([0, -0.0, -1, np.inf, -np.inf, np.nan, 1]))
    assert_allclose(special, [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, 0])


@pytest.mark.parametrize("condition", [1, 1e6, 1e13])
def test_small_factors_are_as_good_as_lapacks(condition, x64):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 5)))[0] for n in (12, 5))
    values = np.geomspace(1, 1 / condition, 5)
    matrix = left * values @ right
    assert_allclose(np.linalg.svdvals(triangle(jnp.asarray(matrix.T))), values, atol=2e-15)
    span, found, back = _svd(jnp.asarray(matrix))
    assert_allclose(np.sort(found)[::-1], values, atol=2e-15)
    assert_allclose(span * found[None] @ back, matrix, atol=2e-15)
    assert_allclose(span.T @ span, np.eye(5), atol=1e-14)


@pytest.mark.parametrize("size", [1, 1e-100, 1e-160, 1e-200])
def test_a_column_joins_a_triangle_however_small_its_entries(size, x64):
    rng = np.random.default_rng(0)
    lower, column = np.tril(rng.normal(size=(4, 4))), rng.normal(size=4)
    joined = np.asarray(with_column(jnp.asarray(lower * size), jnp.asarray(column * size))) / size
    assert_allclose(joined @ joined.T, lower @ lower.T + np.outer(column, column), atol=1e-14)
    assert not np.triu(joined, 1).any()


def test_a_step_that_overflows_on_the_stable_solver_is_not_taken_for_a_perfect_fit(each_compiler):
    def powell(x, a, b):
        return x + jnp.array([1e4 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001])

    problem = jaxfit.problems.standard(starts=40)["Powell badly scaled"]
    with quietly():
        fit = dataclasses.replace(problem, f=powell)(step=jaxfit.steps.BarzilaiBorwein())
    with np.errstate(over="ignore"):
        real = [np.sum((problem.f(problem.x, *popt) - problem.y) ** 2) for popt in fit.popt]
    assert_allclose(fit.sse, real, rtol=1e-6, atol=1e-20)
