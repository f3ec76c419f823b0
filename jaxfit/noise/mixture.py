"""Weigh noise models against one series' residuals, in time that is linear in its points.

Each model is white noise plus one Ornstein-Uhlenbeck process, whose correlation over a gap is
`exp(-gap / time)`. It is Markov, so a Kalman filter gives its likelihood at any spacing. A gap of
infinity starts afresh, which is how a series begins and how its padding is ignored.
"""

import functools
import itertools
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.columns import matmul
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Samples, Scalar

Values = TypeVar("Values", Array, np.ndarray)

_SHORT = 1024
# In typical gaps, and in spans.
_SHORTEST_TIME = 0.7
_LONGEST_TIME = 1.0
_PRIOR_OF_WHITE = 0.6
# The prior of a model falls as this power of its variance. Otherwise the mean is that of a few slow
# models whose noise the fit could have hidden, and 95% intervals cover 99% in simulations.
_THRIFT = 1.5
_RIDGE = 1e-12
_FACTORS = 16  # Logarithms are slow, and a product of this many cannot overflow.
# What the red part may do at the slowest frequencies: stay level, be higher by a factor, or rise as
# 1/f from a knee. That is given as a share of the frequency at which it would level off.
_HEIGHTS = np.array([1, 2, 4, 1, 1])
_KNEES = np.array([0, 0, 0, 0.5, 1])
_PRIORS_OF_KNEES = np.array([0.48, 0.01, 0.01, 0.25, 0.25])


class Grid(NamedTuple):
    """The models: each of `size` correlation times, with each red share of the variance."""

    size: int
    shares: tuple[float, ...]

    @classmethod
    def of(cls, length: int) -> "Grid":
        """Choose a finer grid for series that can tell more models apart."""
        if length <= _SHORT:
            return cls(8, (0.1, 0.4, 0.8, 0.9999))
        return cls(16, (0.02, 0.1, 0.3, 0.6, 0.8, 0.93, 0.99, 0.9999))

    @property
    def red(self) -> Float[np.ndarray, "shares times"]:
        """Each model's share. The first, which would be all but white, is exactly so."""
        red = np.repeat(self.shares, self.size).reshape(-1, self.size)
        red[0, 0] = 0
        return red

    def times(self, xp: ModuleType, gap: Values, span: Values) -> Values:
        """Space the correlation times evenly in their logarithm, along a new last axis."""
        low, high = (xp.log(x)[..., None] for x in (_SHORTEST_TIME * gap, _LONGEST_TIME * span))
        return xp.exp(
            low + (high - low) * np.linspace(0, 1, self.size).reshape(*np.ndim(gap) * [1], -1)
        )


def weigh(
    grid: Grid,
    memory: Float[Array, "n times"],
    vectors: Float[Array, "v n"],
    points: Scalar,
    *,
    in_turn: bool = False,
) -> tuple[Float[Array, "shares times"], Float[Array, "shares times"]]:
    """Return each model's probability and sum of squares, given slow columns and the residuals.

    The likelihood is the restricted one, of what those columns leave. It knows that the fit has
    absorbed the slowest noise, which the residuals therefore no longer show.

    A kernel takes the models `in_turn`, and keeps one's sums in registers. XLA takes them at once.
    """
    red = grid.red.ravel()
    if in_turn:
        times = np.tile(np.arange(grid.size, dtype=np.int32), len(grid.shares))
        squares, log_size = lax.map(
            lambda model: _summed(*_filter_one(model[0], entry(memory.T, model[1]), vectors)),
            (red, times),
        )
    else:
        squares, log_size = _summed(*_filter_all(red, jnp.tile(memory, len(grid.shares)), vectors))
    dof = points - jnp.sum(jnp.any(vectors[:-1] != 0, axis=1))
    prior = np.where(red == 0, _PRIOR_OF_WHITE, (1 - _PRIOR_OF_WHITE) / (len(red) - 1))
    misfit = log_size + (dof + 2 * _THRIFT) * jnp.log(squares)
    chance = _normalised(jnp.log(prior) - misfit / 2)
    return chance.reshape(grid.red.shape), squares.reshape(grid.red.shape)


def _sharpened(red: Any, precision: Array, kept: Array) -> Array:
    """Return the precision of Kalman's next prediction, which does not depend on the data."""
    state_variance = (1 - red) * (1 - (1 - red) * precision)
    return 1 / (1 + kept * kept * (state_variance - red))


def _filter_one(
    red: Scalar, memory: Float[Array, "n"], vectors: Float[Array, "v n"]
) -> tuple[Float[Array, "v v"], Float[Array, "n"]]:
    """Return the Gram matrix of the vectors under one model, and each point's precision."""

    def step(carry: tuple, given: tuple[Array, Array]) -> tuple[tuple, Array]:
        precision, states, sums = carry
        kept, values = given
        precision = _sharpened(red, precision, kept)
        innovations = [value - kept * state for value, state in zip(values, states, strict=True)]
        scaled = [x * precision for x in innovations]
        states = [value - (1 - red) * x for value, x in zip(values, scaled, strict=True)]
        sums = {(i, j): total + innovations[i] * scaled[j] for (i, j), total in sums.items()}
        return (precision, states, sums), precision

    places = range(len(vectors))
    triangle = dict.fromkeys(itertools.combinations_with_replacement(places, 2), jnp.zeros(()))
    start = jnp.zeros(()), [jnp.zeros(())] * len(vectors), triangle
    (_, _, sums), precisions = lax.scan(step, start, (memory, vectors.T))
    return jnp.array([[sums[min(i, j), max(i, j)] for j in places] for i in places]), precisions


def _filter_all(
    red: Float[np.ndarray, "models"], memory: Float[Array, "n models"], vectors: Float[Array, "v n"]
) -> tuple[Float[Array, "v v models"], Float[Array, "n models"]]:
    """Return the same with the models along the last axis, which XLA vectorises."""

    def step(carry: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, None]:
        states, gram = carry
        kept, precision, values = given
        innovations = values[:, None] - kept[None] * states
        scaled = innovations * precision[None]
        states = values[:, None] - (1 - red)[None] * scaled
        return (states, gram + innovations[:, None] * scaled[None]), None

    # The precisions have a loop of their own, or XLA would repeat their division for every product.
    precisions = lax.scan(lambda *x: (_sharpened(red, *x),) * 2, jnp.zeros(len(red)), memory)[1]
    count = len(vectors)
    start = jnp.zeros((count, len(red))), jnp.zeros((count, count, len(red)))
    return lax.scan(step, start, (memory, precisions, vectors.T))[0][1], precisions


def _summed(
    gram: Float[Array, "v v *models"], precisions: Float[Array, "n *models"]
) -> tuple[Float[Array, "*models"], Float[Array, "*models"]]:
    """Return the residuals' sum of squares, and the log determinants that go with it."""
    squares, of_columns = _eliminated(gram)
    padding = [(0, -len(precisions) % _FACTORS), *[(0, 0)] * (precisions.ndim - 1)]
    factors = jnp.split(jnp.pad(precisions, padding, constant_values=1), _FACTORS)
    return squares, of_columns - jnp.sum(jnp.log(functools.reduce(lax.mul, factors)), axis=0)


def slower_noise(
    white: Scalar,
    red: Float[Array, "j"],
    corner: Scalar,
    vectors: Float[Array, "v j"],
    doubt: Scalar,
) -> Float[Array, "j"]:
    """Return the power to add at each slow cosine, given the spectrum and the vectors along them.

    One correlation time levels off below a `corner`, counted in half cycles, where 1/f noise keeps
    rising. Only the slowest cosines can show such a rise, so it is weighed against them alone.
    The prior of a rise goes by the `doubt` that one process explains all the faster noise.
    """
    level = white + red
    half_cycles = np.maximum(np.arange(len(red)), 0.5)
    excess = (jnp.maximum(corner * (_KNEES / half_cycles[:, None]), _HEIGHTS[None]) - 1) * (
        red / level
    )[:, None]
    precision = 1 / (level[:, None] * (1 + excess))
    gram = jnp.sum(
        vectors[:, None, :, None] * vectors[None, :, :, None] * precision[None, None], axis=2
    )
    # What a column has beyond these cosines also helps to fix its coefficient.
    beyond = jnp.pad(jnp.maximum(1 - jnp.sum(vectors[:-1] ** 2, axis=1), 0), (0, 1)) / level[-1]
    squares, of_columns = _eliminated(gram + jnp.diag(beyond)[..., None])
    misfit = jnp.log1p(excess).sum(axis=0) + of_columns + squares
    priors = _PRIORS_OF_KNEES * jnp.where(_KNEES > 0, doubt, 1)
    return level * jnp.sum(excess * _normalised(jnp.log(priors) - misfit / 2)[None], axis=1)


def shapes(xp: ModuleType, omega: Values, times: Values, neighbours: Values) -> Values:
    """Return the rough spectrum of each red process, given the points within its time of one."""
    return xp.maximum(1 - neighbours, 0) + neighbours / (1 + (omega[..., None] * times) ** 2)


def crowding(memory: Float[Array, "n times"], points: Scalar) -> Float[Array, "times"]:
    """Return each process's true spectrum at zero: the sum of a point's correlations with all."""

    def step(carry: tuple[Array, Array], kept: Array) -> tuple[tuple[Array, Array], None]:
        earlier = kept * (carry[0] + 1)
        return (earlier, carry[1] + earlier), None

    none = jnp.zeros(memory.shape[1])
    return 1 + 2 * lax.scan(step, (none, none), memory)[0][1] / jnp.maximum(points, 1)


def covariance_of_sums(
    memory: Float[Array, "n times"],
    white: Scalar,
    red: Float[Array, "times"],
    vectors: Float[Array, "k n"],
) -> Float[Array, "k k"]:
    """Return `V C V'`, for noise whose covariance C has these variances."""

    def step(sums: Float[Array, "times k"], given: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier = given[0][:, None] * sums
        return earlier + given[1][None], jnp.sum(earlier * red[:, None], axis=0)

    past = lax.scan(step, jnp.zeros((len(red), len(vectors))), (memory, vectors.T))[1]
    half = matmul(past.T + (white + jnp.sum(red)) / 2 * vectors, vectors.T)
    return half + half.T


def typical_gap(gaps: Samples) -> tuple[Scalar, Scalar]:
    """Return the geometric mean of the gaps that are finite and not zero, and their sum."""
    real = (gaps > 0) & (gaps < jnp.inf)
    logs = jnp.sum(jnp.log(jnp.where(real, gaps, 1))) / jnp.maximum(jnp.sum(real), 1)
    return jnp.exp(logs), jnp.maximum(jnp.sum(jnp.where(real, gaps, 0)), jnp.exp(logs))


def _eliminated(gram: Float[Array, "v v *models"]) -> tuple[Array, Array | float]:
    """Return what the others leave of the last vector's square, and their log determinant."""
    log_size: Array | float = 0.0
    for _ in range(len(gram) - 1):
        pivot = jnp.maximum(gram[0, 0], 0) + _RIDGE
        gram = gram[1:, 1:] - gram[1:, :1] * (gram[:1, 1:] / pivot[None, None])
        log_size = log_size + jnp.log(pivot)
    return jnp.maximum(gram[0, 0], 1e-300), log_size


def _normalised(logs: Array) -> Array:
    weights = jnp.exp(logs - jnp.max(logs))
    return weights / jnp.sum(weights)
