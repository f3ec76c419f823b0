"""Notice a fit whose minimum is at infinity.

On the way there the model comes ever closer to a limit, such as a power law or a step, in which
some estimates have no effect. Their variances grow without end while the SSE all but stands still.
In a slow but real descent, and under a tiny learning rate, the variances stay about as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfit.solver import small
from jaxfit.solver.evaluation import Evaluation, LinearPart
from jaxfit.solver.types import Count, Flag, ParamMatrix, Params, Scalar

# A fit runs away if a variance grows by `_GROWTH` while the SSE stands still, over at least
# `_LEAST_STEPS`. Estimates that run with it may be slower, as a midpoint is beside a height that
# goes with its square, and need only `_SLOWER_GROWTH`.
_GROWTH = 4
_SLOWER_GROWTH = 1.5
_LEAST_STEPS = 4
# The SSE stands still while it has fallen by less than the share `_STILL` in all. After
# `_FIRST_STEPS` the share grows with the fourth power of the steps, up to `_STILL_AT_MOST`, since a
# slow approach to infinity is not worth following.
_STILL = 1e-6
_FIRST_STEPS = 20
_STILL_AT_MOST = 1e-3
# That fall is also at most this multiple of the noise's variance, which no statistical test could
# see.
_INSIGNIFICANT = 0.1
# An estimate is about to arrive if what it has left to go is this share of how far it has come.
_ARRIVING = 0.1
# An estimate follows another if that explains all but this share of its variance.
_FOLLOWS = 1e-6


class Watch(NamedTuple):
    """The point at which the SSE last fell by much, and the estimates that have run since."""

    value: Scalar
    steps: Count
    estimates: Float[Array, "all"]
    """The parameters, and then every member's coefficients."""
    variances: Float[Array, "all"]
    running: Bool[Array, "all"]

    @classmethod
    def at(
        cls, params: Params, evaluation: Evaluation, inverse: ParamMatrix, steps: Count
    ) -> "Watch":
        """Begin at a point, given the inverse of its curvature."""
        linear = evaluation.linear
        p = len(params)
        moves = linear.compensation.reshape(linear.coefficients.size, p)
        of_coefficients = jnp.diagonal(linear.gram_inverse, axis1=-2, axis2=-1).ravel()
        of_coefficients += 2 * jnp.sum(small.times(moves, inverse) * moves, axis=1)
        variances = jnp.concatenate([2 * small.diagonal(inverse), of_coefficients])
        return cls(
            value=evaluation.value,
            steps=steps,
            estimates=jnp.concatenate([params, linear.coefficients.ravel()]),
            variances=variances,
            running=jnp.zeros(variances.shape, bool),
        )

    def updated(self, now: "Watch", dof: Count, resolution: Scalar) -> "Watch":
        """Restart the watch if the SSE has fallen. Otherwise mark the estimates that have run."""
        lateness = jnp.maximum(now.steps / _FIRST_STEPS, 1).astype(now.value.dtype)
        share = jnp.minimum(_STILL * lateness**4, _STILL_AT_MOST)
        share = jnp.minimum(share, _INSIGNIFICANT / jnp.maximum(dof, 1).astype(share.dtype))
        still = jnp.abs(self.value - now.value) <= share * now.value + resolution
        running = self._has_grown(now, _SLOWER_GROWTH) & (now.estimates != self.estimates)
        running &= now.steps >= self.steps + _LEAST_STEPS
        since = self._replace(running=self.running | running)
        return jax.tree.map(lambda old, new: jnp.where(still, old, new), since, now)

    def escapes(
        self,
        now: "Watch",
        lower: Float[Array, "all"],
        upper: Float[Array, "all"],
        to_go: Float[Array, "all"],
    ) -> Flag:
        """Whether an estimate runs with neither a bound nor a minimum just ahead of it."""
        travelled = now.estimates - self.estimates
        ahead = jnp.where(travelled > 0, upper, lower)
        arriving = (jnp.abs(to_go) < _ARRIVING * jnp.abs(travelled)) & jnp.all(now.variances > 0)
        return jnp.any(self.running & self._has_grown(now, _GROWTH) & jnp.isinf(ahead) & ~arriving)

    def _has_grown(self, now: "Watch", factor: float) -> Bool[Array, "all"]:
        # A variance of zero is one that has grown past what rounding can tell.
        grown = (now.variances > factor * self.variances) | (now.variances == 0)
        return grown & (self.variances > 0)


def left_to_go(gradient: Params, inverse: ParamMatrix, linear: LinearPart) -> Float[Array, "all"]:
    """Return how Gauss-Newton's step would move each estimate."""
    step = -small.times(inverse, gradient)
    moves = linear.compensation.reshape(linear.coefficients.size, len(step))
    return jnp.concatenate([step, -small.times(moves, step)])


def with_followers(running: Bool[Array, "k"], covariance: Float[Array, "k k"]) -> Bool[Array, "k"]:
    """Also mark the estimates that are tied by correlation to one that runs."""
    size = jnp.sqrt(small.diagonal(covariance))
    follows = (covariance / size[:, None] / size[None]) ** 2 > 1 - _FOLLOWS
    return running | jnp.any(follows & running[None], axis=1)
