"""Eliminate coefficients that have bounds, by an active set on the Gram matrix.

This is the bounded-variable least squares of Stark and Parker (1995), begun from the coefficients
that were held last time. Those on a bound drop out of the solve. The SSE is still flat in the
others, so its gradient is that of the residual at the best coefficients, as it is without bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.elimination import LinearSolver, Split
from jaxfit.solver.types import Coefficients, Count, epsilon

# A held coefficient is released only if it pulls inward by this many rounding errors. A smaller
# pull may be rounding, and could release and hold it for ever.
_LEAST_PULL = 16
# Each coefficient may be held and released about this often. The limit only guards against cycles.
_CHANGES_EACH = 4

Sides = Float[Array, "m"]
"""For each coefficient: -1 if it is held on its lower bound, 1 on its upper one, and else 0."""


class Box(NamedTuple):
    """Bounds on the coefficients."""

    lower: Float[Array, "*members m"]
    upper: Float[Array, "*members m"]

    def sides(self, coefficients: Coefficients) -> Sides:
        """Find the coefficients that are on a bound."""
        at_lower = (coefficients <= self.lower).astype(coefficients.dtype)
        return jnp.where(coefficients >= self.upper, 1, -at_lower)

    def holding(self, coefficients: Coefficients, sides: Sides) -> Coefficients:
        """Put the coefficients inside, and those that are held exactly on their bounds."""
        inside = jnp.clip(coefficients, self.lower, self.upper)
        return jnp.where(sides < 0, self.lower, jnp.where(sides > 0, self.upper, inside))


class _Search(NamedTuple):
    change: Coefficients
    sides: Sides
    split: Split
    remaining: Count


def split_within(
    linear_solver: LinearSolver, gram_matrix: Array, box: Box, start: Coefficients, sides: Sides
) -> tuple[Split, Sides]:
    """Split a Gram matrix whose last vector is the residual of the coefficients `start`.

    That vector's coefficients are then the best change that stays in the box.
    """
    m = linear_solver.m
    room = Box(lower=box.lower - start, upper=box.upper - start)
    norms = linear_solver.norms(gram_matrix)

    def solve(change: Coefficients, sides: Sides) -> Split:
        return linear_solver.split_gram(
            linear_solver.without(linear_solver.shifted(gram_matrix, change), sides != 0)
        )

    def improve(search: _Search) -> _Search:
        split = solve(search.change, search.sides)
        step = jnp.where(search.sides == 0, split.coefficients[:, -1], 0)
        # Go as far as the first bound on the way, and hold the coefficient that meets it.
        ahead = jnp.where(step > 0, room.upper, room.lower) - search.change
        reach = jnp.where(step == 0, jnp.inf, ahead / jnp.where(step == 0, 1, step))
        share = jnp.minimum(jnp.min(reach), 1)
        blocked = share < 1
        sides = jnp.where(blocked & (reach <= share), jnp.sign(step), search.sides)
        change = room.holding(search.change + share * step, sides)
        # If no bound is met, release the held coefficient that pulls inward most. Near the limit of
        # the loop nothing is released, so that the loop ends on a whole step.
        pull = linear_solver.pull(gram_matrix, change)
        gain = jnp.where(pull * sides < 0, pull**2 / norms[:m], 0)
        noise = (_LEAST_PULL * epsilon(pull)) ** 2 * (norms[-1] + jnp.sum(change**2 * norms[:m]))
        may_release = ~blocked & (search.remaining > m + 1)
        released = may_release & (gain > noise) & (gain >= jnp.max(gain))
        return _Search(
            change=change,
            sides=jnp.where(released, 0, sides),
            split=split,
            remaining=jnp.where(blocked | jnp.any(released), search.remaining - 1, 0),
        )

    none = jnp.zeros_like(start)
    first = _Search(
        change=none,
        sides=sides,
        split=Split.blank(
            m, len(gram_matrix) - m, linear_solver.remainder_width(gram_matrix), start.dtype
        ),
        remaining=jnp.int32((_CHANGES_EACH + 2) * (m + 1)),
    )
    change, sides, split, _ = lax.while_loop(lambda search: search.remaining > 0, improve, first)
    free = (sides == 0)[:, None]
    split = split._replace(
        coefficients=jnp.concatenate([free * split.coefficients[:, :-1], change[:, None]], axis=1),
        gram_inverse=free * split.gram_inverse,
        column_norms=norms[:m],
        vector_norms=norms[m:],
    )
    return split, sides
