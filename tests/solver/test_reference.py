"""Every fast computation has the value and the gradient of the plain method."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxfit
from jaxfit.batch import chunk_solver
from jaxfit.solver import reference
from jaxfit.steps import FixedStep
from tests.oracles import quietly, textbook

T = np.sort(np.random.default_rng(0).uniform(0, 10, 128))
Y = np.sin(2 * T) + np.exp(-T / 2) + np.random.default_rng(1).normal(0, 0.3, (2, 128))
EPSILON = 1e-3


def waves(t, omega):
    pairs = [wave(w * t) for w in omega for wave in (jnp.sin, jnp.cos)]
    return jnp.column_stack([t**0, t, *pairs])


def decays(t, c):
    return jnp.column_stack([t**0, *(jnp.exp(-rate * t) for rate in c)])


def entangled(t, c):
    """Every column depends on every parameter, which makes too many derivatives for one pass."""
    return jnp.column_stack([jnp.cos(c[0] * t + k * c[1] * t / (c[2] + t)) for k in range(4)])


def by_math(t, c):
    return [1, [math.exp(-c[0] * x) for x in t]]


def each_its_own(t, omega):
    return jax.scipy.linalg.block_diag(waves(T, omega), waves(T, omega))


def one_shape(t, omega):
    trends = scipy.linalg.block_diag(*[np.column_stack([T**0, T])] * 2)
    return jnp.hstack([trends, jnp.tile(waves(T, omega)[:, 2:], (2, 1))])


def sinusoids(y, c, **options):
    return jaxfit.fit_sinusoids(T, y, omega=c, **options)


def columns(basis):
    return lambda y, c, **options: jaxfit.fit(basis, T, y, c, **options)


def globally(y, c, **options):
    """No amplitude is eliminated from a model that cannot be traced, so each member is fitted."""
    return jaxfit.curve_fit(
        lambda t, k, a, b: a + b * np.exp(-np.vectorize(float)(k) * t),
        T,
        y,
        [*c, 1, 1],
        shared=["k"],
        tol=1e-8,
        return_fit=True,
        **options,
    )


def with_a_bound(y, c, **options):
    """The constant would be positive, so it is held at zero."""
    return jaxfit.fit(decays, T, y, c, coefficient_bounds=(-np.inf, [0, np.inf]), **options)


def two_decays(t, c):
    return jax.scipy.linalg.block_diag(decays(T, c), decays(T, c))


grouped = functools.partial(sinusoids, groups=[0, 0])
COMPUTATIONS = {
    "one pass": (sinusoids, waves, Y[0], [1.9, 4.1]),
    "a matrix of columns": (sinusoids, waves, Y[0], 1.9 * np.arange(1, 8)),
    "two passes": (columns(entangled), entangled, Y[0], [1.7, 2.5, 1]),
    "a user's columns": (columns(decays), decays, Y[0], [0.4, 3]),
    "untraced": (columns(by_math), decays, Y[0], [0.4]),
    "a held coefficient": (with_a_bound, lambda t, c: decays(t, c)[:, 1:], Y[0] + 1, [0.4]),
    "a group": (grouped, each_its_own, Y, [1.9]),
    "one shape": (functools.partial(grouped, share_shape=True), one_shape, Y, [1.9]),
    "a global fit": (globally, two_decays, Y, [0.4]),
}


def assert_steps_as_the_reference(fitter, design, y, c, tolerance):
    with quietly():
        fit = fitter(y, c, step=FixedStep(EPSILON), max_steps=1, trace=True)
    trace = (fit[0] if fit.shape else fit).trace
    with jax.enable_x64(True):
        data = T, jnp.ravel(y)
        both = jax.jit(
            lambda c: (reference.sse(design, c, *data), reference.step(design, c, *data, EPSILON))
        )
        value, after = map(np.asarray, both(np.asarray(c, float)))
    step = after - c
    assert_allclose(trace.sse[0], value, rtol=1e-11)
    assert_allclose(trace.params[1, : len(c)] - c, step, atol=tolerance * np.abs(step).max())


@pytest.mark.parametrize("computation", COMPUTATIONS)
def test_a_computation_has_the_references_value_and_gradient(computation, each_compiler):
    assert_steps_as_the_reference(
        *COMPUTATIONS[computation], 1e-5 if computation in ("untraced", "a global fit") else 1e-9
    )


@pytest.mark.parametrize("computation", ["one pass", "two passes"])
def test_so_has_the_stable_solver(computation, monkeypatch, each_compiler):
    finish = chunk_solver.ChunkSolver._run
    monkeypatch.setattr(
        chunk_solver.ChunkSolver, "_run", lambda *a, stable: finish(*a, stable=True)
    )
    assert_steps_as_the_reference(*COMPUTATIONS[computation], 1e-9)


def test_so_has_the_layout_for_accelerators(monkeypatch, by_xla):
    monkeypatch.setattr(chunk_solver, "on_cpu", lambda: False)
    assert_steps_as_the_reference(*COMPUTATIONS["one pass"], 1e-9)


def test_so_have_the_function_for_jax_and_the_fit_with_nothing_to_iterate(x64):
    c = jnp.array([1.9, 4.1])
    expected = jax.jit(jax.value_and_grad(lambda c: reference.sse(waves, c, T, Y[0])))(c)
    found = jax.jit(jax.value_and_grad(lambda c: jaxfit.sse(jaxfit.sinusoid_basis, c, T, Y[0])))(c)
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10)
    fixed = jaxfit.fit_sinusoids(T, Y, fixed_periods=2 * np.pi / np.asarray(c))
    assert_allclose(fixed.sse[0], expected[0], rtol=1e-11)


def test_the_reference_has_the_textbooks_hand_derived_gradient(x64):
    omega = np.array([1.9, 4.1])
    sse, gradient, _ = textbook(T, Y[0], omega)
    assert_allclose(reference.sse(waves, omega, T, Y[0]), sse, rtol=1e-12)
    assert_allclose(reference.step(waves, omega, T, Y[0], 1.0), omega - gradient, rtol=1e-10)
