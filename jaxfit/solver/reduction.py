"""From the Gram matrix to an evaluation. Nothing here sees a formula or a point.

This computes what `reference.sse` and its gradient do. Let r be the residual at the best
coefficients, J its Jacobian with those coefficients held, and P the projection that removes the
columns. The SSE is flat in the coefficients there, so exactly

    gradient = 2 J' r

The curvature is that of Gauss-Newton with Kaufman's (1975) Jacobian P J, which leaves out the one
term of Golub and Pereyra's that vanishes with r:

    curvature = 2 J' P J
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.solver import small
from jaxfit.solver.active_set import Box, Sides, split_within
from jaxfit.solver.elimination import GramSolver, LinearSolver, Split, StableSolver
from jaxfit.solver.evaluation import SHARP_EXPONENT, Evaluation, LinearPart
from jaxfit.solver.jacobian import Partials
from jaxfit.solver.model import Outline
from jaxfit.solver.refinement import Refinement, Step, inside
from jaxfit.solver.scaling import Scaling
from jaxfit.solver.types import Flag, Params, Scalar, choose, epsilon

# A gain is no gain if it is within this many squared rounding errors of the model's terms.
_GAIN_ERRORS = 16


class Sums(NamedTuple):
    """What one evaluation of a member gives.

    The `gram_matrix` is a linear solver's, of the columns, the derivatives and the residual. If the
    model's `Partials` are few the derivatives are those of its terms, and else those of the
    residual.
    """

    gram_matrix: Array
    total: Scalar | None = None
    """The value of the loss. It and the plain `sse` are added up only if there is a loss."""
    sse: Scalar | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reducer:
    """Eliminates the coefficients of one member."""

    linear_solver: LinearSolver
    partials: Partials
    loss: str
    members: int
    boxed: bool
    inexact: bool

    @classmethod
    def of(
        cls,
        outline: Outline,
        partials: Partials,
        scaling: Scaling,
        *,
        stable: bool,
        loss: str,
        members: int = 1,
    ) -> "Reducer":
        """Choose the linear solver."""
        linear_solver = (StableSolver if stable else GramSolver)(
            m=outline.m,
            comparable=outline.traits.comparable_columns,
            dtype=scaling.scales.y.dtype,
            shared=int(outline.shared.sum()) if members > 1 else 0,
            ridge=scaling.ridge,
        )
        boxed = scaling.start.box is not None
        return cls(
            linear_solver=linear_solver,
            partials=partials,
            loss=loss,
            members=members,
            boxed=boxed,
            inexact=outline.traits.inexact,
        )

    @property
    def mixes(self) -> bool:
        """Whether the Gram matrix holds each term's derivatives, which are summed afterwards."""
        return self.partials.are_few and not self.linear_solver.shared

    @property
    def needs_coefficients(self) -> bool:
        """Whether a first pass must find the best coefficients, before any derivative is taken."""
        return self.linear_solver.m > 0 and not self.mixes and self.loss == "linear"

    @property
    def may_repeat(self) -> bool:
        """Whether one evaluation may not be enough.

        The Gram solver subtracts sums of squares. And on either solver, a large change to the
        coefficients hides a small pull on one that is held on a bound.
        """
        subtracts = self.mixes and (self.boxed or not self.linear_solver.stable)
        return self.linear_solver.m > 0 and (self.loss != "linear" or subtracts)

    def solve(self, gram_matrix: Array, at: Refinement, box: Box | None) -> tuple[Split, Step]:
        """Split a Gram matrix whose last vector is the residual `at` some coefficients."""
        sides = at.sides
        if box is None or sides is None:
            split = self.linear_solver.split_gram(gram_matrix)
        else:
            split, sides = split_within(
                self.linear_solver, gram_matrix, box, at.coefficients, sides
            )
        change = split.coefficients[:, -1]
        coefficients = inside(at.coefficients + change, box, sides)
        terms = jnp.sum(coefficients**2 * split.column_norms)
        return split, Step(
            coefficients=coefficients,
            sides=sides,
            total=split.remainder[-1, -1],
            gain=jnp.sum(change**2 * split.column_norms),
            rounding=_GAIN_ERRORS * epsilon(gram_matrix) ** 2 * terms,
        )

    def reduce(
        self, params: Params, sums: Sums, at: Refinement, box: Box | None, usable: Flag
    ) -> tuple[Evaluation, Refinement]:
        """Return a member's evaluation, and the refinement of its coefficients to make next."""
        split, step = self.solve(sums.gram_matrix, at, box)
        cancelled = unsettled = jnp.zeros((), params.dtype)
        after = at._replace(remaining=jnp.zeros_like(at.remaining))
        if self.may_repeat and sums.total is None and self.linear_solver.stable:
            step = step._replace(total=jnp.sum(split.remainder[-1] ** 2))
            after = at.after_squares(step, jnp.ones_like(step.total), split.vector_norms[-1], box)
        elif self.may_repeat and sums.total is None:
            after = at.after_squares(step, _inflation(split), split.vector_norms[-1], box)
            cancelled = step.gain
        elif self.may_repeat:
            step = self._weighted(step, sums, split)
            after = at.after_weighted(step, self.loss, box)
            unsettled = at.unsettled(step) / (self.members if self.linear_solver.shared else 1)
            kept = choose(at.gains_too_little(step), step.coefficients, at.coefficients)
            step = step._replace(coefficients=kept)
        evaluation = self._evaluation(params, sums, split, step, usable)
        return evaluation._replace(cancelled=cancelled, unsettled=unsettled), after

    def _weighted(self, step: Step, sums: Sums, split: Split) -> Step:
        """Put in the loss before a weighted step, and the step's true gain `2 d'X'r - d'X'X d`."""
        linear_solver = self.linear_solver
        change = split.coefficients[:, -1]
        pulls = linear_solver.pull(sums.gram_matrix, jnp.zeros_like(change)) + linear_solver.pull(
            sums.gram_matrix, change
        )
        assert sums.total is not None
        return step._replace(
            total=linear_solver.pooled(sums.total),
            gain=linear_solver.pooled(jnp.sum(change * pulls)),
            rounding=linear_solver.pooled(step.rounding),
        )

    def _evaluation(
        self, params: Params, sums: Sums, split: Split, step: Step, usable: Flag
    ) -> Evaluation:
        linear_solver = self.linear_solver
        coefficients = step.coefficients
        mixture = self.partials.mixture(coefficients) if self.mixes else None
        gram = linear_solver.remainder_gram(split, mixture)
        free = split if step.sides is None else self._none_held(split, step.sides, sums.gram_matrix)
        movement = free.coefficients
        norms = split.vector_norms
        if mixture is not None:
            movement = small.times(movement, mixture)
            norms = small.times(mixture.T**2, norms)
        squares = lax.max(gram[-1, -1], gram.dtype.type(0))
        if linear_solver.shared:  # Each member holds the remainder of the whole group.
            gram = gram / self.members
        # Each term, and each parameter through its derivative, brings a rounding error of its size.
        sensitivity = norms[:-1]
        # The Gram solver reports such a series as ill-conditioned.
        if linear_solver.stable and linear_solver.m:
            gram = self._without_redundant(gram, sensitivity)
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
        free_gram = None if step.sides is None else linear_solver.remainder_gram(free, mixture)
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

    def _without_redundant(self, gram: Array, sensitivity: Params) -> Array:
        """Take out any parameter whose effect the coefficients undo, as `x0` in `a exp(x - x0)`.

        Its slope and its curvature are rounding errors, whose quotient is a step of any length.
        """
        eps = epsilon(gram)
        cutoff = small.PIVOT_CUTOFF * eps * (1 if self.inexact else eps**SHARP_EXPONENT)
        is_redundant = small.diagonal(gram) < jnp.pad(cutoff * sensitivity, (0, 1))
        return choose(small.outer(lax.bitwise_or, is_redundant, is_redundant), 0, gram)

    def _none_held(self, split: Split, sides: Sides, gram_matrix: Array) -> Split:
        """Eliminate the coefficients that are on a bound as well, for the sake of the errors."""
        linear_solver = self.linear_solver

        def all_free() -> Split:
            free = linear_solver.split_gram(
                linear_solver.without(gram_matrix, jnp.zeros(linear_solver.m, bool))
            )
            return linear_solver.with_all_undetermined(gram_matrix, free)

        return lax.cond(jnp.any(sides != 0), all_free, lambda: split)


def _inflation(split: Split) -> Scalar:
    return jnp.max(small.diagonal(split.gram_inverse) * split.column_norms, initial=1)
