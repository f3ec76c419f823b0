"""Kernels that take a measure of the problem at given parameters, and make no steps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfit.solver.columns import gram
from jaxfit.solver.evaluation import Request
from jaxfit.solver.fit import SeriesSolver
from jaxfit.solver.report import double
from jaxfit.solver.scaling import Series
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import Count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ExactHessian:
    """Gives the Hessian of the objective at a row's start, in the caller's units."""

    def __call__(self, solver: SeriesSolver, given: Array) -> Float[Any, "p p"]:
        objective = solver.objective(solver.begin())
        params = objective.scaling.start.params
        guess = jnp.zeros((*given.shape[:-1], objective.reducer.linear_solver.m), params.dtype)
        evaluation = objective.evaluate(Request(params=params, guess=guess))
        hessian = objective.hessian(params, evaluation.linear)
        scales = jax.tree.map(double, objective.scales)
        return double(hessian) * scales.sse / jnp.outer(scales.params, scales.params)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NormalEquations:
    """Gives each member's `[[J'J, J'r], [r'J, objective]]`, in the caller's units.

    Nothing is eliminated: the members' coefficients are given.
    """

    def __call__(self, solver: SeriesSolver, given: Array) -> Float[Any, "*members k k"]:
        objective = solver.objective(solver.begin())
        params = objective.scaling.start.params
        loss = objective.loss
        scales = jax.tree.map(double, objective.scales)
        scale = jnp.concatenate([scales.params, jnp.full(given.shape[-1], scales.y), jnp.ones(1)])
        is_last = np.arange(len(scale)) == len(scale) - 1

        def of_member(member: Count, series: Series, given: Array) -> Array:
            coefficients = (given / scales.y).astype(params.dtype)

            def add(total: Array, tile: Points) -> Array:
                jacobian, residual, y = objective.linearised(
                    member, series, tile, params, coefficients
                )
                value = jnp.sum(residual**2 if loss is None else loss.of_points(residual, y))
                if loss is not None:
                    weight, residual = loss.as_squares(residual, y)
                    jacobian = jacobian * weight[None]
                products = gram(jnp.concatenate([jacobian, residual[None]]))
                return total + jnp.where(np.outer(is_last, is_last), value, products)

            total = solver.tiles.fold(member, add, jnp.zeros((len(scale),) * 2, params.dtype))
            return double(total) * scales.sse / jnp.outer(scale, scale)

        return solver.tiles.each(of_member, objective.series, given)
