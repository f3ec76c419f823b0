"""Random small programs, with nested loops and branches, give XLA's results in every lane."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.compilers.running import assert_agree, assert_same, call, kernel_of, numbers

# No product meets a sum, as either compiler may round those once or twice. Nor can any
# number become subnormal, which XLA alone would take as zero.
STEPS = [
    lambda a, b, k: a + b,
    lambda a, b, k: a - b[::-1],
    lambda a, b, k: jnp.maximum(jnp.floor(a) * b, -8.0),
    lambda a, b, k: jnp.minimum(a, b),
    lambda a, b, k: jnp.where(a < b, jnp.floor(a), -b),
    lambda a, b, k: jnp.sqrt(jnp.abs(a)),
    lambda a, b, k: a - jnp.max(b),
    lambda a, b, k: a + b[k],
    lambda a, b, k: lax.dynamic_update_slice(a, b[:2], [k]),
    lambda a, b, k: jnp.concatenate([b[1:], a[:1]]),
    lambda a, b, k: jnp.where(jnp.arange(len(a)) == k, b, a),
]


def random_program(rng, depth):
    """Return a function from two arrays and an index to others like them."""
    parts = [random_part(rng, depth) for _ in range(rng.integers(2, 4))]

    def program(state):
        for part in parts:
            state = part(state)
        return state

    return program


def random_part(rng, depth):
    kind = rng.integers(6) if depth else 0
    step = STEPS[rng.integers(len(STEPS))]
    if kind < 2:
        return lambda x: (x[1], step(*x), x[2] + 1 if kind else jnp.argmax(x[0]).astype(np.int32))
    inner = [random_program(rng, depth - 1) for _ in range(3)]
    turns = rng.choice([0, 2, 20])

    def loop(outer):
        """Each row takes its own number of turns, which also read what is outside the loop."""

        def turn(carry):
            a, b, k = inner[0](carry[1])
            return carry[0] + 1, (a, step(b, outer[0], k), k)

        return lax.while_loop(
            lambda x: (x[0] < outer[2] % 4) & ~(x[1][0][0] > 9), turn, (0, outer)
        )[1]

    return [
        lambda x: lax.cond(x[0][0] > x[1][1], inner[0], inner[1], x),
        lambda x: lax.switch(x[2], inner, x),
        lambda x: lax.fori_loop(0, turns, lambda _, x: inner[0](x), x),
        loop,
    ][kind - 2]


def rows_for(rng, length):
    return *numbers(rng, (2, 23, length), awkward=0.5 / length), numbers(rng, 23, "int32", 0.15)


@pytest.mark.parametrize("length", [3, 33], ids=["written out", "in loops"])
@pytest.mark.parametrize("seed", range(12))
def test_a_random_program(seed, length):
    rng = np.random.default_rng(seed)
    program = random_program(rng, depth=2)
    assert_agree(lambda *state: program(state), *rows_for(rng, length))


@pytest.mark.parametrize("seed", range(4))
def test_a_row_has_the_same_bits_beside_any_others(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, depth=2)
    rows = rows_for(rng, 3)
    kernel = kernel_of(lambda *state: jnp.sin(program(state)[0] * 1e14) * state[0] + 1, rows)
    together = call(kernel, rows).result
    for some in (rng.permutation(23), [5], [7, 7, 2]):
        assert_same(call(kernel, [x[some] for x in rows]).result, together[some])


def test_a_loop_that_would_never_end_is_not_run_by_a_row_that_skips_it():
    def countdown(n):
        def count():
            return lax.while_loop(lambda x: x[0] != 0, lambda x: (x[0] - 1, x[1] + 2), (n, 0.0))[1]

        return lax.cond(n >= 0, count, lambda: -1.0)

    assert_agree(countdown, np.array([3, -1, np.nan, 5, 0]))
