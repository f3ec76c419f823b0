"""The Hessian of a tile is that of the plain loss, differentiated by all its variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfit.solver.hessian import TileLoss
from jaxfit.solver.jacobian import Partials
from jaxfit.solver.terms import as_terms

T = np.linspace(0, 3, 16)


def cauchy(residual):
    return jnp.sum(jnp.log1p(residual**2))


@pytest.mark.parametrize(("p", "m"), [(2, 3), (2, 0), (0, 2), (9, 1), (2, 17)])
def test_with_few_or_many_of_either_kind(x64, p, m):
    def weighted(c):
        phase = sum((x * T / (1 + j) for j, x in enumerate(c)), 0 * T)
        return as_terms([jnp.cos(k * T + phase) for k in range(m)], T + jnp.sin(phase), T, p)

    both = np.random.default_rng(0).normal(size=p + m)
    loss = TileLoss(
        weighted=weighted, partials=Partials.of(np.ones((m + 1, p), bool)), total=cauchy
    )
    found = jax.jit(loss.hessian)(both[:p], both[p:])
    expected = jax.jit(jax.hessian(lambda x: cauchy(weighted(x[:p]).value(-x[p:]))))(both)
    assert_allclose(found, expected, rtol=1e-10, atol=1e-11)
