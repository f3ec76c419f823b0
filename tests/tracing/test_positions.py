"""Which parameters move with the predictor, as read from a model's program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfit.batch.cache.staging import stage
from jaxfit.tracing.positions import positions_of

X = np.linspace(0, 4, 300, dtype=np.float32)
MODELS = [
    (lambda x, a, b, c: a * jnp.exp(-(((x - b) / c) ** 2)), (1,)),
    (lambda x, a, b, c: jnp.tanh(a - x) + jnp.cos(-x + c + 2) * b, (0, 2)),
    (lambda x, a, b, c: jnp.where(x > a, b, c * (x - a)), (0,)),
    (lambda x, a, b, c: c * jnp.sin(x[:, None] - jnp.array([a, b])[None]).sum(axis=1), (0, 1)),
    (lambda x, *c: jnp.sin((x - jnp.array(c)[2]) * jnp.array(c)[0]), (2,)),
    (lambda x, a, b, c: (x - a) / (b - a) + jnp.sin(x - b) * c, (0, 1)),
    (lambda x, a, b, c: a * jnp.sin(x - x[0]) + b * c, ()),
    (lambda x, a, b, c: a * jnp.exp(-b * x) + c, None),
    (lambda x, a, b, c: jnp.sin(x - a) + b * x + c, None),
    (lambda x, a, b, c: jnp.sin((x - a) / a) + b * c, None),
    (lambda x, a, b, c: jnp.sin(x + a) + b * c, None),
    (lambda x, a, b, c: jnp.sin(x - a - b) * c, None),
    (lambda x, a, b, c: jnp.where(x > 2, jnp.sin(x - a), b * c), None),
    (lambda x, a, b, c: x - b * c, None),
]


@pytest.mark.parametrize(("f", "expected"), MODELS)
def test_positions_are_found_only_where_a_shift_changes_no_value(f, expected):
    start = np.array([1.1, 2.3, 0.7], np.float32)
    staged = stage(lambda x, params: f(x, *params), X, list(start))
    assert positions_of(staged, 3) == expected
    if expected is not None:
        shifted = start + 0.5 * np.isin(range(3), expected)
        assert_allclose(jax.jit(f)(X + 0.5, *shifted), jax.jit(f)(X, *start), atol=1e-5)
