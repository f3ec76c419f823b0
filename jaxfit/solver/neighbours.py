"""The correlation of neighbouring residuals, from which the host tells whether noise is white."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfit.solver.member import Member
from jaxfit.solver.objective import Objective
from jaxfit.solver.series import usable
from jaxfit.solver.tiles import PAIR, Points
from jaxfit.solver.types import Coefficients, Flag, Params, Scalar, choose


class _SoFar(NamedTuple):
    last_residual: Scalar
    last_time: Scalar
    squares: Scalar
    products: Scalar
    """NaN, once a point has come out of order."""


def correlation_of_neighbours(
    objective: Objective, params: Params, coefficients: Coefficients, is_wanted: Flag | None
) -> Scalar:
    """Return it for a lone series that is read in pairs of points, in order of time.

    For any other it is NaN, and the host has to form the residuals and sort them.
    """
    tiles = objective.tiles
    unknown = jnp.full((), jnp.nan, params.dtype)
    if is_wanted is None:
        return unknown
    like = tiles.read(0, 0)
    is_lone = tiles.members == 1 and len(jax.tree.leaves(like.t)) == 1
    if not is_lone or len(like.y) != PAIR or objective.traits.linearised:
        return unknown
    member = Member(objective=objective, place=0, series=objective.series)

    def add(so_far: _SoFar, tile: Points) -> _SoFar:
        weighted, _ = member.weighted_terms(tile)
        residuals = weighted(list(params)).value(-coefficients)  # Zero at a point that is not used.
        points = map(jnp.unstack, (residuals, *jax.tree.leaves(tile.t), usable(tile)))
        for residual, time, is_used in zip(*points, strict=True):
            products = so_far.products + residual * so_far.last_residual
            so_far = _SoFar(
                last_residual=choose(is_used, residual, so_far.last_residual),
                last_time=choose(is_used, time, so_far.last_time),
                squares=so_far.squares + residual * residual,
                products=choose(is_used & (time < so_far.last_time), unknown, products),
            )
        return so_far

    def correlation() -> Scalar:
        zero = jnp.zeros_like(unknown)
        total = tiles.fold(0, add, _SoFar(zero, jnp.full((), -jnp.inf, like.y.dtype), zero, zero))
        return total.products / total.squares

    return lax.cond(is_wanted, correlation, lambda: unknown)
