"""The passes over the points of one series. Only here does the solver meet a formula."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.active_set import Box
from jaxfit.core.columns import Columns, sums, weigh
from jaxfit.core.evaluation import Evaluation, LinearPart, Request
from jaxfit.core.fusion import each_once
from jaxfit.core.hessian import TileLoss, reduced_hessian
from jaxfit.core.reduction import Sums
from jaxfit.core.refinement import UNWEIGHTED, Refinement
from jaxfit.core.series import clean
from jaxfit.core.slopes import Weighted
from jaxfit.core.status import RUNNING
from jaxfit.core.survey import Series
from jaxfit.core.terms import Terms
from jaxfit.core.tiles import Points
from jaxfit.core.types import (
    Coefficients,
    Count,
    LooseParams,
    Params,
    Samples,
    Scalar,
    Tree,
    choose,
)

if TYPE_CHECKING:
    from jaxfit.core.objective import Objective

# Gives the columns, some derivatives, the residual of these coefficients and the data, over a tile.
_Vectors: TypeAlias = Callable[[Coefficients, Points], tuple[Columns, Columns, Samples, Samples]]


@dataclasses.dataclass(frozen=True)
class Member:
    """The objective of one series."""

    objective: "Objective"
    place: Count | int
    series: Series
    box: Box | None = None

    def evaluate(self, request: Request) -> Evaluation:
        """Pass over the points until the coefficients have settled."""
        reducer = self.objective.reducer
        route = reducer.route
        params = request.params
        reweighted = self.objective.loss is not None
        needs_coefficients = route.m > 0 and not (reducer.mixes or reweighted)
        first = Refinement.of(
            request, self.box, reweighted=reweighted, stable=route.stable or needs_coefficients
        )
        if needs_coefficients:
            first = self._at_the_best(params, first)
        one_pass = self.passes_at(params)
        usable = self.series.extent.status == RUNNING

        def refine(carry: tuple[Evaluation, Refinement]) -> tuple[Evaluation, Refinement]:
            return reducer.reduce(params, one_pass(carry[1]), carry[1], self.box, usable)

        blank = Evaluation.blank(route.m, len(params), (), params.dtype, boxed=self.box is not None)
        if reducer.may_repeat:
            evaluation, _ = lax.while_loop(lambda x: x[1].remaining > 0, refine, (blank, first))
        else:
            evaluation, _ = refine((blank, first))
        if route.shared and not reweighted:  # The remainder is the whole group's.
            sse = self._sse(params, evaluation.linear.coefficients)
            return evaluation._replace(value=sse, linear=evaluation.linear._replace(sse=sse))
        return evaluation

    def passes_at(self, params: Params) -> Callable[[Refinement], Sums]:
        """Return a function that makes one pass over the points."""
        partials = self.objective.reducer.partials
        if not self.objective.reducer.mixes:

            def with_slopes(coefficients: Coefficients, tile: Points) -> tuple:
                weighted, y = self.weighted_terms(tile)
                return *partials.slopes(weighted, params, coefficients), y

            return functools.partial(self._pass, with_slopes, len(params))

        # At the best coefficients the SSE is flat in them, so they can be held while it is
        # differentiated. The slopes are sums of these derivatives, and can be formed afterwards.
        @self._for_many_passes
        def differentiate(tile: Points) -> tuple[Terms, list[Samples], Samples]:
            weighted, y = self.weighted_terms(tile)
            return *partials.evaluate(weighted, params), y

        def with_derivatives(coefficients: Coefficients, tile: Points) -> tuple:
            terms, derivatives, y = differentiate(tile)
            return terms.columns, derivatives, terms.value(-coefficients), y

        return functools.partial(self._pass, with_derivatives, len(partials.terms))

    def _at_the_best(self, params: Params, start: Refinement) -> Refinement:
        """Find the coefficients of least squares by a pass without derivatives."""

        def plain(coefficients: Coefficients, tile: Points) -> tuple:
            weighted, y = self.weighted_terms(tile)
            terms = weighted(params)
            residual = terms.offset if self.box is None else terms.value(-coefficients)
            return terms.columns, [], residual, y

        summary = self._pass(plain, 0, start).summary
        _, step = self.objective.reducer.solve(summary, start, self.box)
        return start._replace(coefficients=step.coefficients, sides=step.sides)

    def _pass(self, vectors: _Vectors, derivatives: int, at: Refinement) -> Sums:
        tiles = self.objective.tiles
        loss = self.objective.loss
        summariser = self.objective.reducer.route.summariser(tiles, derivatives + 1)

        def of_tile(tile: Points) -> tuple[Sequence[Columns], Scalar | None, Scalar | None]:
            columns, slopes, residual, y = vectors(at.coefficients, tile)
            if loss is None or at.reweighting is None:
                return [columns, slopes, [residual]], None, None
            floor = at.reweighting.floor
            weight, working = loss.as_squares(residual, y, floor)
            weight = choose(floor == UNWEIGHTED, 1, weight)
            working = choose(floor == UNWEIGHTED, residual, working)
            parts = [weigh(columns, weight), weigh(slopes, weight), [working]]
            total, sse = sums([loss.of_points(residual, y), residual**2])
            return parts, total, sse

        def add(so_far: Sums, tile: Points) -> Sums:
            parts, total, sse = self._without_repeats(of_tile, tile)
            return Sums(
                summary=summariser.add(so_far.summary, parts),
                total=jax.tree.map(lax.add, so_far.total, total),
                sse=jax.tree.map(lax.add, so_far.sse, sse),
            )

        zero = None if loss is None else jnp.zeros((), at.coefficients.dtype)
        found = tiles.fold(self.place, add, Sums(summary=summariser.empty, total=zero, sse=zero))
        return found._replace(summary=summariser.finish(found.summary))

    def _sse(self, params: Params, coefficients: Coefficients) -> Scalar:
        def add(total: Scalar, tile: Points) -> Scalar:
            weighted, _ = self.weighted_terms(tile)
            return total + jnp.sum(weighted(params).value(-coefficients) ** 2)

        return self.objective.tiles.fold(self.place, add, jnp.zeros((), params.dtype))

    def hessian(self, params: Params, linear: LinearPart) -> Float[Array, "p+s p+s"]:
        """Return the Hessian by the parameters and any shared coefficients."""
        p = len(params)
        objective = self.objective
        route = objective.reducer.route
        size = p + route.m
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
            return joint + self._without_repeats(of_tile, tile)

        joint = objective.tiles.fold(self.place, add, jnp.zeros((size, size), params.dtype))
        if linear.sides is not None:  # A coefficient that is held does not move.
            held = jnp.pad(linear.sides != 0, (p, 0))
            joint = jnp.where(held[:, None] | held[None], 0, joint)
        if route.shared:
            order = np.r_[:p, np.roll(np.arange(p, size), route.shared)]
            joint = joint[order][:, order]
        return reduced_hessian(joint, p + route.shared)

    def _without_repeats(self, of_tile: Callable[[Points], Tree], tile: Points) -> Tree:
        """Have what several results share computed once, if tiles are visited in a loop."""
        count = self.objective.tiles.count
        if count is None:
            return of_tile(tile)
        return each_once(lambda: of_tile(tile), never=count < 0)

    def _for_many_passes(self, of_tile: Callable[[Points], Tree]) -> Callable[[Points], Tree]:
        """Keep what a function of the model gives, where one tile is all that there is."""
        if self.objective.traits.pointwise:
            return of_tile
        # A model that mixes its points, as a convolution does, is costly and has a single tile.
        kept = of_tile(self.objective.tiles.read(self.place, 0))
        return lambda tile: kept

    def weighted_terms(self, tile: Points) -> tuple[Weighted, Samples]:
        """Return the weighted terms over a tile, and its values.

        The tile is cleaned and centred in float64, and then narrowed to the working precision.
        """
        model = self.objective.model
        units = self.objective.units
        extent = self.series.extent
        frame = self.series.frame
        framed = model.traits.origin is not None

        def cleaned() -> Points:
            if framed:
                points = clean(
                    Points(t=tile.t - frame.origin, y=tile.y - frame.level, weight=tile.weight), 0
                )
            else:
                points = clean(tile, extent.latest, pointwise=model.traits.pointwise)
            points = points._replace(weight=points.weight * (1 / units.weight.astype(tile.y.dtype)))
            return jax.tree.map(lambda x: x.astype(units.y.dtype), points)

        def nothing() -> Points:
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, units.y.dtype), tile)
            # A model that looks across its points may rely on their order.
            return zeros if model.traits.pointwise else zeros._replace(t=cleaned().t)

        if self.objective.tiles.members == 1:
            t, y, weight = cleaned()
        else:  # A member that cannot be fitted is left out of its group.
            t, y, weight = lax.cond(extent.status == RUNNING, cleaned, nothing)
        if framed:
            t = t, (1 / frame.reach).astype(y.dtype)
        # With several predictors, a gap is filled by a point that the series does not have.
        finite = (
            model.traits.pointwise
            and len(jax.tree.leaves(tile.t)) == 1
            and self.objective.tiles.members == 1
        )

        def weighted(params: LooseParams) -> Terms:
            if isinstance(params, list):
                columns, offset = model.terms(t, list(map(lax.mul, params, units.params)))
            else:
                columns, offset = model.terms(t, params * units.params)
            target = (y if offset is None else y - offset) * (1 / units.y)
            weighed = functools.partial(weigh, weight=weight, finite=finite)
            return Terms(weighed(columns), weighed([target])[0])

        return weighted, y * (1 / units.y)


def _squared(residual: Samples, y: Samples) -> Samples:
    return residual**2
