"""From the small matrix of one pass to an evaluation. Nothing here sees a formula or a point.

This computes what `reference.sse` and its gradient do. Let r be the residual at the best
coefficients, J its slopes with those coefficients held, and P the projection that removes the
columns. The SSE is flat in the coefficients there, so exactly

    gradient = 2 J' r

The curvature is that of Gauss-Newton with Kaufman's (1975) Jacobian P J, which leaves out the one
term of Golub and Pereyra's that vanishes with r:

    curvature = 2 J' P J
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core import small
from jaxfit.core.active_set import Box, Sides, split_within
from jaxfit.core.elimination import GramRoute, Route, Split, StableRoute
from jaxfit.core.evaluation import Evaluation, LinearPart
from jaxfit.core.model import Outline
from jaxfit.core.refinement import Refinement, Step, inside
from jaxfit.core.slopes import Partials
from jaxfit.core.survey import Survey
from jaxfit.core.types import Flag, Params, Scalar, choose, epsilon

# A gain within this many squared rounding errors of the terms is none.
_GAIN_ERRORS = 16


class Sums(NamedTuple):
    """What one pass over a member's points gives.

    The `summary` is a route's, of the columns, the derivatives and the residual. If the model's
    `Partials` are few the derivatives are those of its terms, and else those of the residual.
    """

    summary: Array
    total: Scalar | None = None
    """This and the next are added up only under a loss: its value, and the plain SSE."""
    sse: Scalar | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reducer:
    """Eliminates the coefficients of one member."""

    route: Route
    partials: Partials
    loss: str
    members: int
    boxed: bool

    @classmethod
    def of(
        cls,
        outline: Outline,
        partials: Partials,
        survey: Survey,
        *,
        stable: bool,
        loss: str,
        members: int = 1,
    ) -> "Reducer":
        """Choose the route."""
        route = (StableRoute if stable else GramRoute)(
            m=outline.m,
            comparable=outline.traits.comparable_columns,
            dtype=survey.units.y.dtype,
            shared=int(outline.shared.sum()) if members > 1 else 0,
            ridge=survey.ridge,
        )
        boxed = survey.start.box is not None
        return cls(route=route, partials=partials, loss=loss, members=members, boxed=boxed)

    @property
    def mixes(self) -> bool:
        """Whether a pass takes each term's derivatives, to be mixed into slopes afterwards."""
        return self.partials.are_few and not self.route.shared

    @property
    def may_repeat(self) -> bool:
        """Whether one pass may not be enough.

        The Gram route subtracts sums of squares. And on either route, a large change to the
        coefficients hides a slight pull on one that is held on a bound.
        """
        subtracts = self.mixes and (self.boxed or not self.route.stable)
        return self.route.m > 0 and (self.loss != "linear" or subtracts)

    def solve(self, summary: Array, at: Refinement, box: Box | None) -> tuple[Split, Step]:
        """Split a summary whose last vector is the residual `at` some coefficients."""
        sides = at.sides
        if box is None or sides is None:
            split = self.route.split_summary(summary)
        else:
            split, sides = split_within(self.route, summary, box, at.coefficients, sides)
        change = split.coefficients[:, -1]
        coefficients = inside(at.coefficients + change, box, sides)
        terms = jnp.sum(coefficients**2 * split.column_norms)
        return split, Step(
            coefficients=coefficients,
            sides=sides,
            total=split.remainder[-1, -1],
            gain=jnp.sum(change**2 * split.column_norms),
            rounding=_GAIN_ERRORS * epsilon(summary) ** 2 * terms,
        )

    def reduce(
        self, params: Params, sums: Sums, at: Refinement, box: Box | None, usable: Flag
    ) -> tuple[Evaluation, Refinement]:
        """Return the evaluation of a member, which stands if no further pass is asked for."""
        split, step = self.solve(sums.summary, at, box)
        cancelled = unsettled = jnp.zeros((), params.dtype)
        after = at._replace(remaining=jnp.zeros_like(at.remaining))
        if self.may_repeat and sums.total is None and self.route.stable:
            step = step._replace(total=jnp.sum(split.remainder[-1] ** 2))
            after = at.after_squares(step, jnp.ones_like(step.total), split.vector_norms[-1], box)
        elif self.may_repeat and sums.total is None:
            after = at.after_squares(step, _inflation(split), split.vector_norms[-1], box)
            cancelled = step.gain
        elif self.may_repeat:
            step = self._weighted(step, sums, split)
            after = at.after_weighted(step, self.loss, box)
            unsettled = at.unsettled(step) / (self.members if self.route.shared else 1)
            kept = choose(at.is_slight(step), step.coefficients, at.coefficients)
            step = step._replace(coefficients=kept)
        evaluation = self._evaluation(params, sums, split, step, usable)
        return evaluation._replace(cancelled=cancelled, unsettled=unsettled), after

    def _weighted(self, step: Step, sums: Sums, split: Split) -> Step:
        """Give a step the loss that it began with, and its true gain `2 d'X'r - d'X'X d`."""
        route = self.route
        change = split.coefficients[:, -1]
        pulls = route.pull(sums.summary, jnp.zeros_like(change)) + route.pull(sums.summary, change)
        assert sums.total is not None
        return step._replace(
            total=route.pooled(sums.total),
            gain=route.pooled(jnp.sum(change * pulls)),
            rounding=route.pooled(step.rounding),
        )

    def _evaluation(
        self, params: Params, sums: Sums, split: Split, step: Step, usable: Flag
    ) -> Evaluation:
        route = self.route
        coefficients = step.coefficients
        mixture = self.partials.mixture(coefficients) if self.mixes else None
        gram = route.remainder_gram(split, mixture)
        free = split if step.sides is None else self._none_held(split, step.sides, sums.summary)
        movement = free.coefficients
        norms = split.vector_norms
        if mixture is not None:
            movement = small.times(movement, mixture)
            norms = small.times(mixture.T**2, norms)
        squares = lax.max(gram[-1, -1], gram.dtype.type(0))
        if route.shared:  # Each member holds the remainder of the whole group.
            gram = gram / self.members
        # Each term, and each parameter through its slope, brings a rounding error of its size.
        sensitivity = norms[:-1]
        of_terms = coefficients**2 * split.column_norms
        magnitude = jnp.sum(of_terms) + jnp.sum(params**2 * sensitivity)
        sound = ~jnp.any(split.undetermined) | ~usable
        linear = LinearPart(
            coefficients=coefficients,
            gram_inverse=free.gram_inverse,
            compensation=-movement[:, :-1],
            sse=squares if sums.sse is None else sums.sse,
            undetermined=free.undetermined,
            sides=step.sides,
        )
        free_gram = None if step.sides is None else route.remainder_gram(free, mixture)
        return Evaluation(
            value=squares if sums.total is None else sums.total,
            gradient=2 * gram[:-1, -1],
            curvature=2 * gram[:-1, :-1],
            sensitivity=2 * sensitivity,
            term_sizes=self.partials.sizes(of_terms),
            rounding=epsilon(params) ** 2 * magnitude,
            cancelled=jnp.zeros_like(squares),
            inflation=choose(sound, _inflation(split), jnp.inf),
            unsettled=jnp.zeros_like(squares),
            linear=linear,
            free_curvature=None if free_gram is None else 2 * free_gram[:-1, :-1],
        )

    def _none_held(self, split: Split, sides: Sides, summary: Array) -> Split:
        """Eliminate the coefficients that are on a bound as well, for the sake of the errors."""
        route = self.route

        def all_free() -> Split:
            free = route.split_summary(route.without(summary, jnp.zeros(route.m, bool)))
            return route.with_all_undetermined(summary, free)

        return lax.cond(jnp.any(sides != 0), all_free, lambda: split)


def completed(group: Evaluation, survey: Survey) -> Evaluation:
    """Allow for the rounding of the data, and for idle parameters, in a group's evaluation."""
    group = group._replace(rounding=group.rounding + survey.data_rounding)
    if survey.stiffness is None:
        return group
    stiffened = functools.partial(small.add_diagonal, extra=survey.stiffness)
    return group._replace(
        curvature=stiffened(group.curvature),
        free_curvature=jax.tree.map(stiffened, group.free_curvature),
        sensitivity=group.sensitivity + survey.stiffness,
    )


def _inflation(split: Split) -> Scalar:
    return jnp.max(small.diagonal(split.gram_inverse) * split.column_norms, initial=1)
