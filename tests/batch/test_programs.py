"""Few programs are compiled, and no two that differ are taken for one."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfit
from benchmarks.workloads import readme
from jaxfit.batch.cache.staging import stage

X = np.linspace(0, 4, 30)

only_on_a_cpu = pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="an accelerator's programs are sized to each batch"
)


def shape_with(gain):
    @jax.custom_jvp
    def shape(u):
        return gain * jnp.exp(u)

    shape.defjvp(lambda u, du: (gain * jnp.exp(u[0]), gain * jnp.exp(u[0]) * du[0]))
    return shape


def test_a_custom_rule_is_part_of_the_key():
    def fit(gain):
        shape = shape_with(gain)
        return jaxfit.curve_fit(lambda x, a, k: a * shape(-k * x), X, 3 * gain * np.exp(-X / 2))[0]

    assert_allclose([fit(np.ones(30)), fit(np.full(30, 2.0))], [[3, 0.5]] * 2)


def with_slope(slope):
    same = jax.custom_jvp(lambda u: u)
    same.defjvp(lambda u, du: (u[0], slope * du[0]))
    return same


def with_bend(bend):
    """The same values and first derivatives, and different second ones."""
    same = jax.custom_jvp(lambda u: u)
    same.defjvp(lambda u, du: (u[0], with_slope(bend)(u[0]) * du[0]))
    return same


def with_cotangent(factor):
    same = jax.custom_vjp(lambda u: u)
    same.defvjp(lambda u: (u, None), lambda _, back: (factor * back,))
    return same


def in_a_loop(values):
    return lambda u: jax.lax.fori_loop(0, 2, lambda _, x: jax.jit(lambda x: x * values)(x), u)


def by_callback(function):
    return lambda u: jax.pure_callback(function, jax.ShapeDtypeStruct(u.shape, u.dtype), u)


LONG = np.arange(5000.0)
UNLIKE = {
    "a slope": (with_slope(1.0), with_slope(2.0)),
    "a slope's array": (with_slope(np.ones(3)), with_slope(np.array([1, 1, 2.0]))),
    "a second derivative": (with_bend(1.0), with_bend(2.0)),
    "a reverse rule": (with_cotangent(1.0), with_cotangent(2.0)),
    "a nested array": (in_a_loop(np.ones(3)), in_a_loop(np.array([1, 1, 2.0]))),
    "the middle of a long array": (
        jax.jit(lambda u: u + jnp.sum(LONG * u[0])),
        jax.jit(lambda u: u + jnp.sum(np.where(LONG == 2500, 0, LONG) * u[0])),
    ),
    "the last bit": (lambda u: u * 1.0, lambda u: u * np.nextafter(1, 2)),
    "the sign of zero": (lambda u: jnp.arctan2(0.0, u), lambda u: jnp.arctan2(-0.0, u)),
    "a callback": (by_callback(lambda u: u), by_callback(lambda u: 2 * u)),
    "a random key": tuple(
        jax.jit(lambda u, key=key: u + jax.random.normal(key))
        for key in map(jax.random.key, (1, 2))
    ),
}


@pytest.mark.parametrize("pair", UNLIKE.values(), ids=list(UNLIKE))
def test_programs_that_differ_have_different_keys(pair, x64):
    first, second = (stage(f, np.ones(3)).identity for f in pair)
    assert first != second


def test_an_equal_function_made_again_has_the_same_portable_key(x64):
    keys = [stage(shape_with(np.ones(3)), np.ones(3)).identity for _ in "ab"]
    assert keys[0] == keys[1]
    assert keys[0].is_portable


def test_a_function_that_calls_jit_inside_is_portable(x64):
    assert stage(lambda x: jnp.where(x > 0, jnp.sinc(x), 0), np.ones(3)).identity.is_portable


@only_on_a_cpu
@pytest.mark.slow
def test_lengths_batch_sizes_and_gaps_share_their_programs(compilations, each_compiler):
    rng = np.random.default_rng(0)
    for series, points in [(50, 128), (1, 64), (3, 90), (700, 200), (9, 333), (2, 5000)]:
        t, y = readme(series, points)
        y[rng.random(y.shape) < 0.02] = np.nan
        assert_allclose(jaxfit.fit_sinusoids(t, y).omega, 1.759, atol=0.02)
    # XLA has one for many series, one for a few short ones and one for a few long ones.
    assert len(compilations) == {"fused": 1, "xla": 3}[each_compiler]


@only_on_a_cpu
def test_a_users_model_is_not_compiled_again_for_another_length(compilations, each_compiler):
    counts = []
    for points in (25, 47, 96):
        x = np.linspace(0, 4, points)
        popt, _ = jaxfit.curve_fit(lambda x, a, k: a * jnp.exp(-k * x), x, 3 * np.exp(-x / 2))
        assert_allclose(popt, [3, 0.5])
        counts.append(len(compilations))
    assert counts[0] == counts[-1] > 0


def test_a_file_of_numbers_is_fitted_without_the_slow_imports(tmp_path):
    t, y = readme(2)
    np.savetxt(tmp_path / "small.csv", np.column_stack([t, y.T]), delimiter=",")
    command = [sys.executable, "-X", "importtime", "-m", "jaxfit", "fit", tmp_path / "small.csv"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.split("|")[-1].strip() for line in lines}
    assert "jax" in loaded
    assert not loaded & {"pandas", "optax", "matplotlib", "scipy"}
