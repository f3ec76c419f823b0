"""The exact Hessian of the loss, for Newton's method and the textbook's stable step size."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfit.solver import small
from jaxfit.solver.columns import Columns, as_matrix, matmul, sums
from jaxfit.solver.jacobian import Partials, WeightedTerms, along
from jaxfit.solver.types import Coefficients, LooseParams, Params, Samples, Scalar

_Values: TypeAlias = tuple[Columns, Samples]
"""The weighted columns and residual."""


class TileLoss(NamedTuple):
    """The loss over one tile, as a function of both the parameters and the coefficients."""

    weighted: WeightedTerms
    partials: Partials
    total: Callable[[Samples], Scalar]

    def hessian(self, params: Params, coefficients: Coefficients) -> Float[Array, "p+m p+m"]:
        """Differentiate twice, by the parameters and then the coefficients.

        The residual is linear in the coefficients, so their own block is `X' diag(loss'') X`.
        """
        upper, (columns, residual) = self._by_params(params, coefficients)
        _, bend = jax.jvp(jax.grad(self.total), (residual,), (jnp.ones_like(residual),))
        lower = jnp.hstack([upper[:, len(params) :].T, _weighted_gram(columns, bend)])
        return jnp.vstack([upper, lower])

    def _by_params(
        self, params: Params, coefficients: Coefficients
    ) -> tuple[Float[Array, "p p+m"], _Values]:
        """Return the Hessian's rows for the parameters, with the columns and the residual."""

        def at_each_point(params: LooseParams) -> tuple[Columns, _Values]:
            columns, jacobian, residual = self.partials.jacobian(
                self.weighted, params, coefficients
            )
            pull = jax.grad(self.total)(residual)
            terms: Columns
            if self.partials.are_loose:
                terms = [x * pull for x in jacobian] + [-x * pull for x in columns]
            else:
                terms = jnp.vstack([as_matrix(jacobian, pull), -as_matrix(columns, pull)])
                terms *= pull[None]
            return terms, (columns, residual)

        def gradient(params: Params) -> tuple[Array, _Values]:
            terms, values = at_each_point(params)
            return jnp.sum(jnp.asarray(terms), axis=1), values

        if not (self.partials.are_loose and len(params)):
            by_params, values = jax.jacfwd(gradient, has_aux=True)(params)
            return by_params.T, values
        passes = [along(at_each_point, list(params), [j]) for j in range(len(params))]
        rows = [jnp.stack(sums(moved)) for _, (moved, _) in passes]
        return as_matrix(rows, jnp.concatenate([params, coefficients])), passes[0][0][1]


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
