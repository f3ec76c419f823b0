"""The correlation of neighbouring residuals, from which the host tells whether noise is white."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.likelihood import Ending
from jaxfit.solver.loss import Robust
from jaxfit.solver.member import Member
from jaxfit.solver.scaling import Series
from jaxfit.solver.series import usable
from jaxfit.solver.tiles import PAIR, Points
from jaxfit.solver.types import Coefficients, Count, Flag, Scalar, choose

CLIPPED = 2.0
"""Under a robust loss, a residual counts for at most `f_scale`, or so many times the noise."""


class _SoFar(NamedTuple):
    last_residual: Scalar
    last_time: Scalar
    squares: Scalar
    products: Scalar
    """The sum of neighbours' products. It is NaN once a point has come out of order."""


def correlation_of_neighbours(
    ending: Ending, size: Float[Array, "*members"] | None, is_wanted: Flag | None
) -> Float[Array, "*members"]:
    """Return the correlation of each member's neighbouring residuals. `size` clips outliers.

    It is NaN for a member whose points are out of order. The host then sorts the residuals.
    """
    objective = ending.objective
    tiles = objective.tiles
    linear = ending.evaluation.linear
    unknown = jnp.full_like(linear.sse, jnp.nan)
    like = tiles.read(0, 0)
    if is_wanted is None or len(jax.tree.leaves(like.t)) > 1 or objective.traits.linearised:
        return unknown

    def of_member(
        place: Count, series: Series, coefficients: Coefficients, size: Scalar | None
    ) -> Scalar:
        member = Member(objective=objective, place=place, series=series)

        def add(so_far: _SoFar, tile: Points) -> _SoFar:
            weighted, _ = member.weighted_terms(tile)
            # A point that is not used has a residual of zero.
            residuals = weighted(list(ending.params)).value(-coefficients)
            if isinstance(objective.loss, Robust):
                limit = jnp.maximum(objective.loss.scale, 0 if size is None else CLIPPED * size)
                residuals = jnp.clip(residuals, -limit, limit)
            points = residuals, *jax.tree.leaves(tile.t), usable(tile)
            if len(residuals) > PAIR:
                return lax.scan(lambda *x: (_with_point(*x), None), so_far, points)[0]
            return functools.reduce(
                _with_point, zip(*map(jnp.unstack, points), strict=True), so_far
            )

        zero = jnp.zeros((), unknown.dtype)
        before_all = jnp.full((), -jnp.inf, jax.tree.leaves(like.t)[0].dtype)
        total = tiles.fold(place, add, _SoFar(zero, before_all, zero, zero))
        return total.products / total.squares

    return lax.cond(
        is_wanted,
        lambda: tiles.each(of_member, objective.series, linear.coefficients, size),
        lambda: unknown,
    )


def _with_point(so_far: _SoFar, point: tuple[Array, ...]) -> _SoFar:
    residual, time, is_used = point
    products = so_far.products + residual * so_far.last_residual
    return _SoFar(
        last_residual=choose(is_used, residual, so_far.last_residual),
        last_time=choose(is_used, time, so_far.last_time),
        squares=so_far.squares + residual * residual,
        products=choose(is_used & (time < so_far.last_time), jnp.nan, products),
    )
