"""Fits on several devices. Each script runs in a process of its own, which has four."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SETUP = """
import jax, jax.numpy as jnp, numpy as np, optax, jaxfit
from numpy.testing import assert_allclose
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
t = np.linspace(0, 4, 30)
rates = np.array([0.5, 0.8, 1.1, 1.4])
y = 3 * np.exp(-rates[:, None] * t) + 1
P = jax.P

def rates_of(stretch, t, y, **options):
    f = lambda t, a, k, c: a * jnp.exp(-k * jnp.where(t < 9, stretch * t, 0)) + c
    return jaxfit.curve_fit(f, t, y, [2, 1, 0], **options)[0][..., 1]

def check(function, y, expected=rates):
    slopes = jax.grad(lambda s, y: (jnp.nansum(k := function(s, y)), k), has_aux=True)
    slope, found = jax.jit(slopes)(1.0, y)
    assert_allclose([*np.ravel(found), slope], [*expected, -np.nansum(expected)], 1e-6)
    return found
"""


def run(script):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SETUP + script], env=environment, check=True)


def test_under_shard_map_with_an_empty_series_and_on_the_host_while_a_mesh_is_set():
    run("""
mesh = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("i", "j"))
each = lambda *given: rates_of(*given, step=optax.lbfgs())
sharded = jax.shard_map(each, mesh=mesh, in_specs=(P(), P("i"), P("i")), out_specs=P("i"))
gap = np.array([0, 0, np.nan, 0])
check(lambda s, y: sharded(s, np.tile(t, (4, 1)), y), y + gap[:, None], rates + gap)
with jax.set_mesh(jax.make_mesh((4,), ("i",))):
    popt, _ = jaxfit.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, y)
assert_allclose(popt[:, 1], rates)
""")


def test_explicit_axes_stay_sharded_and_leave_nothing_to_later_calls():
    run("""
mesh = jax.make_mesh((2, 2), ("i", "j"))
sharded = jax.device_put(y.reshape(2, 2, -1), jax.NamedSharding(mesh, P("i", "j")))
assert check(lambda s, y: rates_of(s, t, y), sharded).sharding.spec == P("i", "j")
with jax.set_mesh(mesh):
    mapped = lambda s, y: jax.vmap(lambda one: rates_of(s, t, one))(y)
    assert check(mapped, jax.device_put(y, P("j"))).sharding.spec == P("j")
    waves = jax.device_put(np.sin(5 * rates[:, None] * t), P("i"))
    found = jax.jit(lambda y: jaxfit.fit_sinusoids(t, y, omega=5.1 * rates[:, None]))(waves)
    assert_allclose(found.omega, 5 * rates[:, None])
assert_allclose(jax.jit(rates_of)(1.0, t, y[0]), rates[0])
""")
