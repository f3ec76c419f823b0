"""The batch program's idea with nothing else, as a peer: what a fit costs at the least in JAX.

It has a pool of lanes and Levenberg-Marquardt steps. It has no bounds, weights, missing points,
statuses, errors or stable route, and it stops at a tolerance of 1e-5.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class State(NamedTuple):
    c: jax.Array
    b: jax.Array
    sse: jax.Array
    normal: jax.Array  # [J'J, J'r] of the reduced problem
    damping: jax.Array
    trial_c: jax.Array
    trial_b: jax.Array
    evaluations: jax.Array
    done: jax.Array


def gram(columns, t, y, c, b):
    """Inner products of the columns, the Jacobian at the coefficients b, and the residual."""

    def curve(*c):
        return sum(weight * column for weight, column in zip(b, columns(t, c), strict=True))

    # With one scalar tangent at a time, JAX drops the zeros.
    c = tuple(c)
    jacobian = [jax.jacfwd(curve, j)(*c) for j in range(len(c))]
    rows = [*columns(t, c), *jacobian, y - curve(*c)]
    upper = np.triu_indices(len(rows))
    sums = jnp.stack([jnp.sum(rows[i] * rows[j]) for i, j in zip(*upper, strict=True)])
    places = np.zeros((len(rows), len(rows)), int)
    places[upper] = places.T[upper] = np.arange(len(sums))
    return sums[places]


def sweep(matrix, count):
    """Eliminate the first unknowns by Gauss-Jordan."""
    for j in range(count):
        row = matrix[j] / matrix[j, j]
        matrix = jnp.where(
            np.arange(len(matrix))[:, None] == j, row, matrix - matrix[:, j, None] * row
        )
    return matrix


def select(condition, yes, no):
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def advance(columns, t, y, state):
    m, p = len(state.b), len(state.c)
    swept = sweep(gram(columns, t, y, state.trial_c, state.trial_b), m)
    trial = state.trial_c, state.trial_b + swept[:m, -1], swept[-1, -1], swept[m:-1, m:]
    accept = (trial[2] <= state.sse) | (state.evaluations < 2)
    c, b, sse, normal = select(accept, trial, state[:4])
    damping = jnp.where(accept, state.damping / 3, state.damping * 8)
    step = sweep(normal * (1 + damping * np.eye(p, p + 1)), p)[:, -1]
    first = state.evaluations == 0  # It only finds the coefficients.
    step = jnp.where(first, 0, step)
    done = ~first & ~(jnp.sum(step * normal[:, -1]) > 1e-10 * sse) | (state.evaluations > 60)
    next_b = b - accept * jnp.sum(swept[:m, m:-1] * step, 1)
    return State(c, b, sse, normal, damping, c + step, next_b, state.evaluations + 1, done)


@functools.partial(jax.jit, static_argnames=["columns", "m", "lanes"])
def fit(columns, m, t, y, starts, lanes=64):
    """Return a row for each series: its SSE, evaluations, c and b."""
    total, p = starts.shape

    def begin(c):
        b, zero = jnp.zeros(m), jnp.zeros(())
        return State(
            c, b, zero + jnp.inf, jnp.zeros((p, p + 1)), zero + 1e-3, c, b, jnp.int32(0), zero > 0
        )

    def turn(carry):
        series, waiting, state, results = carry
        times, axis = (t[series], 0) if t.shape == y.shape else (t, None)
        state = jax.vmap(functools.partial(advance, columns), (axis, 0, 0))(times, y[series], state)
        results = results.at[series].set(
            jnp.c_[state.sse, state.evaluations, state.c, state.b], mode="drop"
        )
        series = jnp.where(state.done, waiting + jnp.cumsum(state.done) - 1, series)
        fresh = jax.vmap(select)(state.done, jax.vmap(begin)(starts[series]), state)
        return series, waiting + state.done.sum(), fresh, results

    series = jnp.arange(lanes)
    carry = series, lanes, jax.vmap(begin)(starts[series]), jnp.zeros((total, 2 + p + m))
    return lax.while_loop(lambda carry: carry[0].min() < total, turn, carry)[-1]


def spot(t, c):
    return [
        jnp.exp(-((t[0] - c[0]) ** 2 + (t[1] - c[1]) ** 2) / (2 * c[2] ** 2)),
        jnp.ones(t.shape[1]),
    ]


def sigmoid(t, c):
    return [1 / (1 + jnp.exp(c[0] * (jnp.log(t) - jnp.log(c[1])))), jnp.ones(len(t))]


def two_peaks(t, c):
    return [
        jnp.exp(-(((t - c[0]) / c[1]) ** 2)),
        jnp.exp(-(((t - c[2]) / c[3]) ** 2)),
        jnp.ones(len(t)),
    ]


@jax.custom_jvp
def sincos(angle):
    """Taylor series about the nearest multiple of pi. XLA's own are scalar on a CPU."""
    turns = jnp.round(angle / np.pi)
    r, sign = angle - turns * np.pi, 1 - 4 * (turns / 2 - jnp.floor(turns / 2))

    def series(first):
        terms = [(-1) ** k / math.factorial(2 * k + first) for k in reversed(range(10))]
        return functools.reduce(lambda total, term: total * (r * r) + term, terms)

    return sign * r * series(1), sign * series(0)


@sincos.defjvp
def sincos_jvp(angle, change):
    sine, cosine = sincos(*angle)
    return (sine, cosine), (cosine * change[0], -sine * change[0])


def two_sinusoids(t, c):
    return [jnp.ones(len(t)), t, *sincos(c[0] * t), *sincos(c[1] * t)]


def on_two_threads(columns, m, t, y, starts):
    def half(rows):
        with jax.enable_x64(True):
            return np.asarray(
                fit(columns, m, t[rows] if t.shape == y.shape else t, y[rows], starts[rows])
            )

    with ThreadPoolExecutor(2) as threads:
        return np.concatenate(
            list(threads.map(half, [slice(len(y) // 2), slice(len(y) // 2, None)]))
        )[:, 0]
