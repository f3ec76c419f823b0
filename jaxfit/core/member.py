"""The objective of one series, from passes over its points.

This computes what `reference.sse` and its gradient do, in one pass over the points. Let r be the
residual at the best coefficients, J its slopes with those coefficients held, and P the projection
that removes the columns. The SSE is flat in the coefficients there, so exactly

    gradient = 2 J' r

The curvature is that of Gauss-Newton with Kaufman's (1975) Jacobian P J, which leaves out the one
term of Golub and Pereyra's that vanishes with r:

    curvature = 2 J' P J
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core import small
from jaxfit.core.active_set import Box, Sides, split_within
from jaxfit.core.columns import Columns, weigh
from jaxfit.core.elimination import Split, Vectors
from jaxfit.core.evaluation import LOSABLE_DIGITS, Evaluation, LinearPart
from jaxfit.core.loss import Loss, robust_coefficients
from jaxfit.core.model import Frame
from jaxfit.core.series import Extent, Moments, clean
from jaxfit.core.slopes import Weighted
from jaxfit.core.status import RUNNING
from jaxfit.core.terms import Terms
from jaxfit.core.tiles import Points, Tree
from jaxfit.core.types import (
    Coefficients,
    Count,
    LooseParams,
    Params,
    Samples,
    Scalar,
    choose,
    epsilon,
)

if TYPE_CHECKING:
    from jaxfit.core.objective import Objective

# How often the coefficients may be refined in one evaluation.
_MAX_PASSES = 3
# Summing over the points leaves about this many rounding errors, even with orthogonal columns.
_SUMMING_ERRORS = 100

# Gives the weighted terms over a tile at some parameters, and the tile's values.
_TermsOver: TypeAlias = Callable[[Points], tuple[Terms, Samples]]


class Series(NamedTuple):
    """What is known of each member before it is fitted."""

    extent: Extent
    moments: Moments
    frame: Frame[Scalar]


class _Pass(NamedTuple):
    """What one pass over the points gives."""

    split: Split
    coefficients: Coefficients
    """The best."""
    cancelled: Scalar
    """The sum of squares that the change to them has taken away."""
    sides: Sides | None
    summary: Array | None
    """This and the `sides` are kept only if the coefficients have bounds."""


@dataclasses.dataclass(frozen=True)
class Member:
    """The objective of one series."""

    objective: "Objective"
    place: Count
    series: Series
    box: Box | None = None

    def evaluate(self, params: Params, guess: Coefficients) -> Evaluation:
        loss = self.objective.loss
        route = self.objective.route
        partials = self.objective.partials
        mixture = None
        if loss is None and partials.are_few and not route.shared:
            split, coefficients, cancelled, sides, summary = self._in_one_pass(params, guess)
            mixture = partials.mixture(coefficients)
        else:
            split, coefficients, cancelled, sides, summary = self._with_slopes(params, guess)
        gram = route.remainder_gram(split, mixture)
        free = split if summary is None else self._with_none_held(split, sides, summary)
        movement = free.coefficients
        norms = split.vector_norms
        if mixture is not None:
            movement = small.times(movement, mixture)
            norms = small.times(mixture.T**2, norms)
        value = sse = lax.max(gram[-1, -1], gram.dtype.type(0))
        if loss is not None:
            terms_over = self._terms_at(params)
            value = self._total(loss.total, terms_over, coefficients)
            sse = self._total(_squares, terms_over, coefficients)
        elif route.shared:
            value = sse = self._total(_squares, self._terms_at(params), coefficients)
        if route.shared:  # Each member holds the remainder of the whole group.
            gram = gram / self.objective.tiles.members
        # Each term, and each parameter through its slope, brings a rounding error of its size.
        sensitivity = norms[:-1]
        of_terms = coefficients**2 * split.column_norms
        magnitude = jnp.sum(of_terms) + jnp.sum(params**2 * sensitivity)
        sound = ~jnp.any(split.undetermined) | (self.series.extent.status != RUNNING)
        linear = LinearPart(
            coefficients=coefficients,
            gram_inverse=free.gram_inverse,
            compensation=-movement[:, :-1],
            sse=sse,
            undetermined=free.undetermined,
            sides=sides,
        )
        free_gram = None if summary is None else route.remainder_gram(free, mixture)
        return Evaluation(
            value=value,
            gradient=2 * gram[:-1, -1],
            curvature=2 * gram[:-1, :-1],
            sensitivity=2 * sensitivity,
            term_sizes=partials.sizes(of_terms),
            rounding=epsilon(params) ** 2 * magnitude,
            cancelled=cancelled,
            inflation=choose(sound, _inflation(split), jnp.inf),
            linear=linear,
            free_curvature=None if free_gram is None else 2 * free_gram[:-1, :-1],
        )

    def _with_none_held(self, split: Split, sides: Sides | None, summary: Array) -> Split:
        """Eliminate the coefficients that are on a bound as well, for the sake of the errors."""
        route = self.objective.route

        def all_free() -> Split:
            free = route.split_summary(route.without(summary, jnp.zeros(route.m, bool)))
            return route.with_all_undetermined(summary, free)

        return lax.cond(jnp.any(sides != 0), all_free, lambda: split)

    def hessian(self, params: Params, linear: LinearPart) -> Float[Array, "p+s p+s"]:
        """Return the Hessian by the parameters and any shared coefficients."""
        p = len(params)
        loss = self.objective.loss
        route = self.objective.route
        both = jnp.concatenate([params, linear.coefficients])

        def unreduced(both: Array, tile: Points) -> Scalar:
            weighted, y = self.weighted_terms(tile)
            return (_squares if loss is None else loss.total)(
                weighted(both[:p]).value(-both[p:]), y
            )

        # A user's model has guards on its derivatives, which only forward mode can take.
        inner = jax.jacfwd if self.objective.traits.origin is None else jax.jacrev

        def add(total: Array, tile: Points) -> Array:
            return total + jax.jacfwd(inner(unreduced))(both, tile)

        joint = self.objective.tiles.fold(self.place, add, jnp.zeros((len(both),) * 2, both.dtype))
        if linear.sides is not None:  # A coefficient that is held does not move.
            held = jnp.pad(linear.sides != 0, (p, 0))
            joint = jnp.where(held[:, None] | held[None], 0, joint)
        if route.shared:
            order = np.r_[:p, np.roll(np.arange(p, len(both)), route.shared)]
            joint = joint[order][:, order]
        return reduced_hessian(joint, p + route.shared)

    def _in_one_pass(self, params: Params, guess: Coefficients) -> _Pass:
        """Split the columns' derivatives, and the residual of the guess.

        At the best coefficients the SSE is flat in them, so they can be held while it is
        differentiated. The slopes are sums of these derivatives, and can be formed afterwards.
        """
        route = self.objective.route
        partials = self.objective.partials
        k = len(partials.terms) + 1
        eps = epsilon(params)

        @self._for_many_passes
        def differentiate(tile: Points) -> tuple[Terms, list[Samples]]:
            weighted, _ = self.weighted_terms(tile)
            return partials.evaluate(weighted, params)

        def attempt(start: Coefficients, sides: Sides | None) -> _Pass:
            def vectors(tile: Points) -> list[Columns]:
                terms, derivatives = differentiate(tile)
                return [terms.columns, [*derivatives, terms.value(-start)]]

            return self._solve(vectors, k, start, sides)

        sides = self._sides(guess)
        if route.stable or not route.m:  # Neither subtracts one sum of squares from another.
            return attempt(self._from_nothing(guess), sides)._replace(cancelled=_zero(guess))

        def refine(carry: tuple[Count, Coefficients, _Pass]) -> tuple[Count, Coefficients, _Pass]:
            left, start, last = carry
            new = attempt(start, last.sides)
            # A correction that dwarfs the residual has cost it digits, so it is made again.
            error = new.cancelled * (_inflation(new.split) + _SUMMING_ERRORS) * eps
            settled = error <= eps**LOSABLE_DIGITS * new.split.remainder[-1, -1]
            # Where the columns have grown a lot, the guess is worse than none.
            wild = (left == _MAX_PASSES) & ~(new.split.vector_norms[-1] < eps**-0.5)
            start = choose(wild, self._from_nothing(new.coefficients), new.coefficients)
            return choose(settled, 0, left - 1), start, new

        blank = _Pass(
            split=Split.blank(route.m, k, k, guess.dtype),
            coefficients=guess,
            cancelled=_zero(guess),
            sides=sides,
            summary=None if sides is None else jnp.zeros((route.m + k,) * 2, guess.dtype),
        )
        carry = jnp.int32(_MAX_PASSES), self._inside(guess, sides), blank
        return lax.while_loop(lambda carry: carry[0] > 0, refine, carry)[2]

    def _with_slopes(self, params: Params, guess: Coefficients) -> _Pass:
        """Find the coefficients first, and then split the slopes of their residual."""
        loss = self.objective.loss
        coefficients = self._coefficients(params, guess)

        def vectors(tile: Points) -> list[Columns]:
            weighted, y = self.weighted_terms(tile)
            columns, slopes, residual = self.objective.partials.slopes(
                weighted, params, coefficients
            )
            if loss is None:
                return [columns, slopes, [residual]]
            weight, working = loss.as_squares(residual, y, None)
            return [weigh(columns, weight), weigh(slopes, weight), [working]]

        # What is left of the columns is one step of iterative refinement, for least squares.
        refined = self._solve(vectors, len(params) + 1, coefficients, self._sides(coefficients))
        refined = refined._replace(cancelled=_zero(params))
        return refined if loss is None else refined._replace(coefficients=coefficients)

    def _coefficients(self, params: Params, guess: Coefficients) -> Coefficients:
        loss = self.objective.loss
        route = self.objective.route
        if not route.m:
            return params[:0]
        first = self._from_nothing(guess)
        terms_over = self._terms_at(params)

        def plain(tile: Points) -> list[Columns]:
            terms, _ = terms_over(tile)
            residual = jnp.asarray(terms.offset) if self.box is None else terms.value(-first)
            return [terms.columns, [residual]]

        def reweighted(b: Coefficients, floor: Scalar) -> tuple[Coefficients, Scalar]:
            def vectors(tile: Points) -> list[Columns]:
                terms, y = terms_over(tile)
                weight, working = cast("Loss", loss).as_squares(terms.value(-b), y, floor)
                return [weigh(terms.columns, weight), [working]]

            better = self._solve(vectors, 1, b, self._sides(b))
            return better.coefficients, route.pooled(better.cancelled / _inflation(better.split))

        start = self._solve(plain, 1, first, self._sides(guess)).coefficients
        if loss is None:
            return start

        def total(b: Coefficients) -> Scalar:
            return route.pooled(self._total(loss.total, terms_over, b))

        return robust_coefficients(start, reweighted, total, loss.highest_floor)

    def _terms_at(self, params: Params) -> _TermsOver:
        def terms_over(tile: Points) -> tuple[Terms, Samples]:
            weighted, y = self.weighted_terms(tile)
            return weighted(params), y

        return self._for_many_passes(terms_over)

    def _for_many_passes(self, of_tile: Callable[[Points], Tree]) -> Callable[[Points], Tree]:
        """Keep what a function of the model gives, where one tile is all that there is."""
        if self.objective.traits.pointwise:
            return of_tile
        # A model that mixes its points, as a convolution does, is costly and has a single tile.
        kept = of_tile(self.objective.tiles.read(self.place, 0))
        return lambda tile: kept

    def _solve(self, vectors: Vectors, k: int, start: Coefficients, sides: Sides | None) -> _Pass:
        """Split some vectors, of which the last is the residual of the coefficients `start`."""
        route = self.objective.route
        summary = route.summary(self.objective.tiles, self.place, vectors, k)
        if self.box is None or sides is None:
            split = route.split_summary(summary)
        else:
            split, sides = split_within(route, summary, self.box, start, sides)
        change = split.coefficients[:, -1]
        return _Pass(
            split=split,
            coefficients=self._inside(start + change, sides),
            cancelled=jnp.sum(change**2 * split.column_norms),
            sides=sides,
            summary=None if sides is None else summary,
        )

    def _sides(self, coefficients: Coefficients) -> Sides | None:
        return None if self.box is None else self.box.sides(coefficients)

    def _inside(self, coefficients: Coefficients, sides: Sides | None) -> Coefficients:
        if self.box is None or sides is None:
            return coefficients
        return self.box.holding(coefficients, sides)

    def _from_nothing(self, guess: Coefficients) -> Coefficients:
        """Return the coefficients nearest to zero that hold the same ones as the guess does."""
        return self._inside(jnp.zeros_like(guess), self._sides(guess))

    def _total(
        self, of: Callable[[Samples, Samples], Scalar], terms_over: _TermsOver, b: Coefficients
    ) -> Scalar:
        def add(total: Scalar, tile: Points) -> Scalar:
            terms, y = terms_over(tile)
            return total + of(terms.value(-b), y)

        return self.objective.tiles.fold(self.place, add, _zero(b))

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
            return jax.tree.map(lambda x: jnp.zeros(x.shape, units.y.dtype), tile)

        # A member that cannot be fitted is left out of its group. The branch also makes XLA store
        # the clean tile, which it would otherwise compute again for every column.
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


def reduced_hessian(joint: Float[Array, "k k"], kept: int) -> Float[Array, "kept kept"]:
    """Return the Hessian by the first variables, with the others always at their best."""
    if kept == len(joint):
        return joint
    movement = small.times(small.invert(joint[kept:, kept:]).matrix, joint[kept:, :kept])
    return joint[:kept, :kept] - small.times(joint[:kept, kept:], movement)


def _inflation(split: Split) -> Scalar:
    return jnp.max(small.diagonal(split.gram_inverse) * split.column_norms, initial=1)


def _squares(residual: Samples, y: Samples) -> Scalar:
    return jnp.sum(residual**2)


def _zero(like: Array) -> Scalar:
    return jnp.zeros((), like.dtype)
