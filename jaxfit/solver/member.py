"""The sums over the points of one series. This is the only place where the solver calls a model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver.active_set import Box
from jaxfit.solver.columns import MAX_FUSED_WIDTH, Columns, as_matrix, joined, sums, weigh, without
from jaxfit.solver.evaluation import Evaluation, LinearPart
from jaxfit.solver.hessian import TileLoss, reduced_hessian
from jaxfit.solver.jacobian import WeightedTerms
from jaxfit.solver.loss import Weighting
from jaxfit.solver.reduction import Sums
from jaxfit.solver.refinement import Refinement
from jaxfit.solver.scaling import Series
from jaxfit.solver.series import filled
from jaxfit.solver.status import RUNNING
from jaxfit.solver.terms import Terms
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import (
    Coefficients,
    Count,
    LooseParams,
    Params,
    Samples,
    Scalar,
    choose,
    select,
)

if TYPE_CHECKING:
    from jaxfit.solver.objective import Objective

# Gives the columns, some derivatives, the residual of these coefficients and the data, over a tile.
_Vectors: TypeAlias = Callable[[Coefficients, Points], tuple[Columns, Columns, Samples, Samples]]


@dataclasses.dataclass(frozen=True)
class Member:
    """The objective of one series, which is a member of a group or is fitted alone."""

    objective: "Objective"
    place: Count | int
    series: Series
    box: Box | None = None

    def evaluate_once(self, params: Params, at: Refinement) -> tuple[Evaluation, Refinement]:
        """Return an evaluation, and the refinement to make next.

        With none remaining, it is final.
        """
        reducer = self.objective.reducer
        taken_at = self._at_the_best(params, at) if reducer.needs_coefficients else at
        usable = self.series.extent.status == RUNNING
        found = self._with_derivatives(params, taken_at)
        evaluation, after = self.objective.with_linear_solver(
            lambda reducer: reducer.reduce(params, found, taken_at, self.box, usable)
        )
        # A member that has settled repeats its evaluation until the others have.
        if self.objective.tiles.members > 1:
            settled = (at.remaining == 0) | (after.remaining == 0)
            after = select(settled, at._replace(remaining=jnp.int32(0)), after)
        if reducer.linear_solver.shared and self.objective.loss is None:
            # With shared coefficients the remainder is the whole group's, so sum the member's own
            # SSE.
            sse = self._sse(params, evaluation.linear.coefficients)
            evaluation = evaluation._replace(value=sse, linear=evaluation.linear._replace(sse=sse))
        return evaluation, after

    def _with_derivatives(self, params: Params, at: Refinement) -> Sums:
        partials = self.objective.reducer.partials

        def with_jacobian(coefficients: Coefficients, tile: Points) -> tuple:
            weighted, y = self.weighted_terms(tile)
            return *partials.jacobian(weighted, params, coefficients), y

        # At the best coefficients the SSE is flat in them, so they can be held while it is
        # differentiated. The Jacobian is made of these derivatives, and can be formed afterwards.
        def with_partials(coefficients: Coefficients, tile: Points) -> tuple:
            weighted, y = self.weighted_terms(tile)
            terms, derivatives = partials.evaluate(weighted, params)
            return terms.columns, derivatives, terms.value(-coefficients), y

        if self.objective.reducer.mixes:
            return self._sum_over_points(with_partials, len(partials.terms), at)
        return self._sum_over_points(with_jacobian, len(params), at)

    def _at_the_best(self, params: Params, start: Refinement) -> Refinement:
        """Find the coefficients of least squares by an evaluation without derivatives."""

        def plain(coefficients: Coefficients, tile: Points) -> tuple:
            weighted, y = self.weighted_terms(tile)
            terms = weighted(params)
            residual = terms.offset if self.box is None else terms.value(-coefficients)
            return terms.columns, [], residual, y

        gram_matrix = self._sum_over_points(plain, 0, start).gram_matrix
        step = self.objective.with_linear_solver(
            lambda reducer: reducer.solve(gram_matrix, start, self.box)[1]
        )
        return start._replace(coefficients=step.coefficients, sides=step.sides)

    def _sum_over_points(self, vectors: _Vectors, derivatives: int, at: Refinement) -> Sums:
        loss = self.objective.loss
        with_linear_solver = self.objective.with_linear_solver

        def add(so_far: Sums, tile: Points) -> Sums:
            columns, jacobian, residual, y = vectors(at.coefficients, tile)
            if loss is not None and at.reweighting is not None:
                found = sums([loss.of_points(residual, y), residual**2])
                total, sse = jax.tree.map(lax.add, [so_far.total, so_far.sse], list(found))
                so_far = so_far._replace(total=total, sse=sse)
                weights = at.reweighting.weights
                weight, working = loss.as_squares(residual, y, weights)
                is_unweighted = weights.kind == Weighting.NONE.value
                weight = choose(is_unweighted, 1, weight)
                residual = choose(is_unweighted, residual, working)
                columns, jacobian = weigh(columns, weight), weigh(jacobian, weight)
            rows = joined([columns, jacobian, [residual]], residual)
            return so_far._replace(
                gram_matrix=with_linear_solver(
                    lambda x: x.linear_solver.add(so_far.gram_matrix, rows)
                )
            )

        zero = None if loss is None else jnp.zeros((), at.coefficients.dtype)
        gram_matrix = with_linear_solver(lambda x: x.linear_solver.empty(derivatives + 1))
        empty = Sums(gram_matrix=gram_matrix, total=zero, sse=zero)
        return self.objective.tiles.fold(self.place, add, empty)

    def _sse(self, params: Params, coefficients: Coefficients) -> Scalar:
        def add(total: Scalar, tile: Points) -> Scalar:
            weighted, _ = self.weighted_terms(tile)
            return total + jnp.sum(weighted(params).value(-coefficients) ** 2)

        return self.objective.tiles.fold(self.place, add, jnp.zeros((), params.dtype))

    def hessian(self, params: Params, linear: LinearPart) -> Float[Array, "p+s p+s"]:
        """Return the Hessian by the parameters and any shared coefficients."""
        p = len(params)
        objective = self.objective
        linear_solver = objective.reducer.linear_solver
        size = p + linear_solver.m
        of_points = _squared if objective.loss is None else objective.loss.of_points

        def of_tile(tile: Points) -> Array:
            weighted, y = self.weighted_terms(tile)
            loss = TileLoss(
                weighted=weighted,
                partials=objective.reducer.partials,
                total=lambda residual: jnp.sum(of_points(residual, y)),
            )
            return loss.hessian(params, linear.coefficients)

        def add(joint: Array, tile: Points) -> Array:
            return joint + of_tile(tile)

        joint = objective.tiles.fold(self.place, add, jnp.zeros((size, size), params.dtype))
        if linear.sides is not None:  # A coefficient that is held does not move.
            held = jnp.pad(linear.sides != 0, (p, 0))
            joint = jnp.where(held[:, None] | held[None], 0, joint)
        if linear_solver.shared:
            order = np.r_[:p, np.roll(np.arange(p, size), linear_solver.shared)]
            joint = joint[order][:, order]
        return reduced_hessian(joint, p + linear_solver.shared)

    def weighted_terms(self, tile: Points) -> tuple[WeightedTerms, Samples]:
        """Return the weighted terms over a tile, and its values.

        The tile is cleaned and centred in float64, and then narrowed to the working precision.
        """
        model = self.objective.model
        scales = self.objective.scales
        extent = self.series.extent
        frame = self.series.frame
        framed = model.traits.origin is not None

        # Only NaN needs a test: a series with an infinity has been ruled out as a whole.
        used = ~jnp.isnan(functools.reduce(lax.add, jax.tree.leaves(tile))) & (tile.weight > 0)
        if self.objective.tiles.members > 1:
            used &= extent.status == RUNNING
        t, y, weight = tile
        if framed:
            t, y = t - frame.origin, y - frame.level
        elif not model.traits.pointwise:  # A missing time would spread to the other points.
            t = filled(t, extent.latest)
        y = choose(used, y, 0)
        weight = choose(used, weight * (1 / scales.weight.astype(y.dtype)), 0)
        t, y, weight = jax.tree.map(lambda x: x.astype(scales.y.dtype), (t, y, weight))
        if framed:
            t = t, (1 / frame.reach).astype(y.dtype)

        def weighted(params: LooseParams) -> Terms:
            if isinstance(params, list):
                columns, offset = model.terms(t, list(map(lax.mul, params, scales.params)))
            else:
                columns, offset = model.terms(t, params * scales.params)
            if len(columns) + len(params) > MAX_FUSED_WIDTH:
                columns = as_matrix(columns, y)
            if model.traits.optional_terms:
                columns = without(columns, jnp.asarray(self.objective.scaling.ridge) != 0)
            target = (y if offset is None else y - offset) * (1 / scales.y)
            return Terms(weigh(columns, weight), weigh([target], weight)[0])

        return weighted, y * (1 / scales.y)


def _squared(residual: Samples, y: Samples) -> Samples:
    return residual**2
