"""Kernels that take a measure of the problem at given parameters, and make no steps."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfit.core.columns import matmul
from jaxfit.core.evaluation import Request
from jaxfit.core.survey import Series
from jaxfit.core.tiles import Points, Tiles
from jaxfit.core.types import Count
from jaxfit.engine.kernel import Advance
from jaxfit.engine.packing import pack
from jaxfit.engine.report import double


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ExactHessian:
    """Gives the Hessian of the objective at a row's start, in the caller's units."""

    advance: Advance

    @property
    def width(self) -> int:
        """The length of the result."""
        return self.advance.p**2

    def __call__(self, common: Array, row: Array, tiles: Tiles) -> Float[Array, "width"]:
        objective, solver = self.advance.set_up(common, row, tiles)
        guess = jnp.zeros((*objective.series.extent.low.shape, self.advance.m), self.advance.dtype)
        evaluation = objective.evaluate(Request(params=solver.start, guess=guess))
        hessian = objective.hessian(solver.start, evaluation.linear)
        units = jax.tree.map(double, objective.units)
        return pack(double(hessian) * units.sse / jnp.outer(units.params, units.params))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NormalEquations:
    """Gives each member's `[[J'J, J'r], [r'J, objective]]`, in the caller's units.

    Nothing is eliminated: the members' coefficients follow the bounds in the row's vector.
    """

    advance: Advance

    @property
    def width(self) -> int:
        """The length of the result."""
        return self.advance.members * (self.advance.p + self.advance.m + 1) ** 2

    def __call__(self, common: Array, row: Array, tiles: Tiles) -> Float[Array, "width"]:
        objective, solver = self.advance.set_up(common, row, tiles)
        p = self.advance.p
        m = self.advance.m
        loss = objective.loss
        units = jax.tree.map(double, objective.units)
        scale = jnp.concatenate([units.params, jnp.full(m, units.y), jnp.ones(1)])

        def of_member(member: Count, series: Series, given: Array) -> Array:
            coefficients = (given / units.y).astype(self.advance.dtype)

            def add(total: Array, tile: Points) -> Array:
                slopes, residual, y = objective.linearised(
                    member, series, tile, solver.start, coefficients
                )
                value = jnp.sum(residual**2 if loss is None else loss.of_points(residual, y))
                if loss is not None:
                    weight, residual = loss.as_squares(residual, y)
                    slopes = slopes * weight[None]
                vectors = jnp.concatenate([slopes, residual[None]])
                is_last = jnp.arange(len(scale)) == p + m
                return total + jnp.where(
                    jnp.outer(is_last, is_last), value, matmul(vectors, vectors.T)
                )

            total = tiles.fold(member, add, jnp.zeros((len(scale),) * 2, coefficients.dtype))
            return double(total) * units.sse / jnp.outer(scale, scale)

        given = row[self.advance.header :].reshape(*objective.series.extent.low.shape, m)
        return pack(tiles.each(of_member, objective.series, given))
