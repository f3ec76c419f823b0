"""The exact Hessian of the loss, for Newton's method and the textbook's stable step size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfit.solver import small
from jaxfit.solver.columns import Columns, as_matrix, matmul, sums
from jaxfit.solver.jacobian import Partials, WeightedTerms, along
from jaxfit.solver.types import Coefficients, LooseParams, Params, Samples, Scalar


class TileLoss(NamedTuple):
    """The `total` of a residual over one tile, with the coefficients not yet eliminated."""

    weighted: WeightedTerms
    partials: Partials
    total: Callable[[Samples], Scalar]

    def hessian(self, params: Params, coefficients: Coefficients) -> Float[Array, "p+m p+m"]:
        """Differentiate twice, by the parameters and then the coefficients.

        The residual is linear in the coefficients, so their own block is `X' diag(loss'') X`.
        """
        upper = self._by_params(params, coefficients)
        columns, _, residual = self.partials.jacobian(self.weighted, params, coefficients)
        _, bend = jax.jvp(jax.grad(self.total), (residual,), (jnp.ones_like(residual),))
        lower = jnp.hstack([upper[:, len(params) :].T, _weighted_gram(columns, bend)])
        return jnp.vstack([upper, lower])

    def _by_params(self, params: Params, coefficients: Coefficients) -> Float[Array, "p p+m"]:
        """Return how the whole gradient moves with each parameter."""

        def at_each_point(params: LooseParams) -> Columns:
            columns, jacobian, residual = self.partials.jacobian(
                self.weighted, params, coefficients
            )
            pull = jax.grad(self.total)(residual)
            if self.partials.are_loose:
                return [x * pull for x in jacobian] + [-x * pull for x in columns]
            return jnp.vstack([as_matrix(jacobian, pull), -as_matrix(columns, pull)]) * pull[None]

        if not self.partials.are_loose:
            return jax.jacfwd(lambda x: jnp.sum(jnp.asarray(at_each_point(x)), axis=1))(params).T
        moved = (along(at_each_point, list(params), [j])[1] for j in range(len(params)))
        rows = [jnp.stack(sums(terms)) for terms in moved]
        return as_matrix(rows, jnp.concatenate([params, coefficients]))


def reduced_hessian(joint: Float[Array, "k k"], kept: int) -> Float[Array, "kept kept"]:
    """Return the Hessian by the first variables, with the others always at their best."""
    if kept == len(joint):
        return joint
    movement = small.times(small.invert(joint[kept:, kept:]).matrix, joint[kept:, :kept])
    return joint[:kept, :kept] - small.times(joint[:kept, kept:], movement)


def _weighted_gram(columns: Columns, weight: Samples) -> Float[Array, "m m"]:
    if not (isinstance(columns, list) and columns):
        matrix = as_matrix(columns, weight)
        return matmul(matrix * weight[None], matrix.T)
    # Only the lower triangle is added up, a row in each pass.
    rows = [sums([x * weight * other for other in columns[: i + 1]]) for i, x in enumerate(columns)]
    places = range(len(rows))
    return jnp.array([[rows[max(i, j)][min(i, j)] for j in places] for i in places])
