"""The SSE as a function of the nonlinear parameters alone, with its derivatives.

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
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.columns import Columns, as_matrix, weigh
from jaxfit.core.elimination import Route, Split, Vectors
from jaxfit.core.evaluation import LOSABLE_DIGITS, Evaluation, LinearPart, Units
from jaxfit.core.loss import Loss, robust_coefficients
from jaxfit.core.model import Frame, Model, Traits
from jaxfit.core.series import Extent, Moments, clean
from jaxfit.core.slopes import Partials, Weighted
from jaxfit.core.status import RUNNING
from jaxfit.core.terms import Terms
from jaxfit.core.tiles import Points, Tiles
from jaxfit.core.types import (
    Coefficients,
    Count,
    LooseParams,
    ParamMatrix,
    Params,
    Samples,
    Scalar,
    choose,
    epsilon,
)

# How often the coefficients may be refined in one evaluation.
_MAX_PASSES = 3
# Summing over the points leaves about this many rounding errors, even with orthogonal columns.
_SUMMING_ERRORS = 100


class Series(NamedTuple):
    """What is known of each member before it is fitted."""

    extent: Extent
    moments: Moments
    frame: Frame[Scalar]


@dataclasses.dataclass(frozen=True)
class Objective:
    """A model and a group of series that share their nonlinear parameters."""

    model: Model
    tiles: Tiles
    series: Series
    units: Units
    data_rounding: Scalar
    loss: Loss | None
    route: Route
    partials: Partials
    stiffness: Params | None
    """Stands in for the curvature along each idle parameter, which is zero."""

    @property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def stable(self) -> bool:
        return self.route.stable

    @property
    def is_sharp(self) -> bool:
        return self.route.stable and not self.traits.inexact

    @property
    def linked(self) -> Bool[np.ndarray, "p p"]:
        return self.partials.linked

    def evaluate(self, params: Params, guess: Float[Array, "*members m"]) -> Evaluation:
        """Eliminate the coefficients, and differentiate what is left. A good `guess` saves time."""

        def of_member(member: Count, series: Series, guess: Coefficients) -> Evaluation:
            return _Member(objective=self, place=member, series=series).evaluate(params, guess)

        tiles = self.tiles
        each = tiles.each(of_member, self.series, guess)
        group = Evaluation(
            value=tiles.total(each.value),
            gradient=tiles.total(each.gradient),
            curvature=tiles.total(each.curvature),
            sensitivity=tiles.total(each.sensitivity),
            term_sizes=tiles.total(each.term_sizes),
            rounding=tiles.total(each.rounding) + self.data_rounding,
            cancelled=tiles.total(each.cancelled),
            inflation=tiles.largest(each.inflation),
            linear=each.linear,
        )
        if self.stiffness is None:
            return group
        return group._replace(
            curvature=small.add_diagonal(group.curvature, self.stiffness),
            sensitivity=group.sensitivity + self.stiffness,
        )

    def linearised(
        self,
        member: Count,
        series: Series,
        tile: Points,
        params: Params,
        coefficients: Coefficients,
    ) -> tuple[Float[Array, "p+m n"], Samples, Samples]:
        """Return the weighted model's derivatives by all parameters, its residual, and the data."""
        weighted, y = _Member(objective=self, place=member, series=series)._weighted(tile)
        columns, slopes, residual = self.partials.slopes(weighted, params, coefficients)
        return jnp.concatenate([-as_matrix(slopes, y), as_matrix(columns, y)]), residual, y

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        """Return the exact Hessian, allowing for the way the best coefficients move."""

        def of_member(member: Count, series: Series, coefficients: Coefficients) -> ParamMatrix:
            return _Member(objective=self, place=member, series=series).hessian(
                params, coefficients
            )

        joint = self.tiles.total(self.tiles.each(of_member, self.series, linear.coefficients))
        hessian = _reduced(joint, len(params))
        return hessian if self.stiffness is None else small.add_diagonal(hessian, self.stiffness)


class _Pass(NamedTuple):
    split: Split
    coefficients: Coefficients
    cancelled: Scalar


@dataclasses.dataclass(frozen=True)
class _Member:
    """The objective of one series."""

    objective: Objective
    place: Count
    series: Series

    def evaluate(self, params: Params, guess: Coefficients) -> Evaluation:
        loss = self.objective.loss
        route = self.objective.route
        partials = self.objective.partials
        mixture = None
        if loss is None and partials.are_few and not route.shared:
            split, coefficients, cancelled = self._in_one_pass(params, guess)
            mixture = partials.mixture(coefficients)
        else:
            split, coefficients, cancelled = self._with_slopes(params)
        gram = route.remainder_gram(split, mixture)
        movement = split.coefficients
        norms = split.vector_norms
        if mixture is not None:
            movement = small.times(movement, mixture)
            norms = small.times(mixture.T**2, norms)
        value = sse = lax.max(gram[-1, -1], gram.dtype.type(0))
        if loss is not None:
            value = self._total(loss.total, params, coefficients)
            sse = self._total(_squares, params, coefficients)
        elif route.shared:
            value = sse = self._total(_squares, params, coefficients)
        if route.shared:  # Each member holds the remainder of the whole group.
            gram = gram / self.objective.tiles.members
        # Each term, and each parameter through its slope, brings a rounding error of its size.
        sensitivity = norms[:-1]
        of_terms = coefficients**2 * split.column_norms
        magnitude = jnp.sum(of_terms) + jnp.sum(params**2 * sensitivity)
        sound = split.full_rank | (self.series.extent.status != RUNNING)
        return Evaluation(
            value=value,
            gradient=2 * gram[:-1, -1],
            curvature=2 * gram[:-1, :-1],
            sensitivity=2 * sensitivity,
            term_sizes=partials.sizes(of_terms),
            rounding=epsilon(params) ** 2 * magnitude,
            cancelled=cancelled,
            inflation=choose(sound, _inflation(split), jnp.inf),
            linear=LinearPart(
                coefficients=coefficients,
                gram_inverse=split.gram_inverse,
                compensation=-movement[:, :-1],
                sse=sse,
                full_rank=split.full_rank,
            ),
        )

    def hessian(self, params: Params, coefficients: Coefficients) -> Float[Array, "p+s p+s"]:
        """Return the Hessian by the parameters and any shared coefficients."""
        p = len(params)
        loss = self.objective.loss
        route = self.objective.route
        both = jnp.concatenate([params, coefficients])

        def unreduced(both: Array, tile: Points) -> Scalar:
            weighted, y = self._weighted(tile)
            return (_squares if loss is None else loss.total)(
                weighted(both[:p]).value(-both[p:]), y
            )

        # A user's model has guards on its derivatives, which only forward mode can take.
        inner = jax.jacfwd if self.objective.traits.origin is None else jax.jacrev

        def add(total: Array, tile: Points) -> Array:
            return total + jax.jacfwd(inner(unreduced))(both, tile)

        joint = self.objective.tiles.fold(self.place, add, jnp.zeros((len(both),) * 2, both.dtype))
        if route.shared:
            order = np.r_[:p, np.roll(np.arange(p, len(both)), route.shared)]
            joint = joint[order][:, order]
        return _reduced(joint, p + route.shared)

    def _in_one_pass(self, params: Params, guess: Coefficients) -> _Pass:
        """Split the columns' derivatives, and the residual of the guess.

        At the best coefficients the SSE is flat in them, so they can be held while it is
        differentiated. The slopes are sums of these derivatives, and can be formed afterwards.
        """
        route = self.objective.route
        partials = self.objective.partials
        k = len(partials.terms) + 1
        eps = epsilon(params)

        def attempt(guess: Coefficients) -> _Pass:
            def vectors(tile: Points) -> list[Columns]:
                terms, derivatives = partials.evaluate(self._weighted(tile)[0], params)
                return [terms.columns, [*derivatives, terms.value(-guess)]]

            split = self._split(vectors, k)
            correction = split.coefficients[:, -1]
            return _Pass(
                split=split,
                coefficients=guess + correction,
                cancelled=jnp.sum(correction**2 * split.column_norms),
            )

        if route.stable or not route.m:  # Neither subtracts one sum of squares from another.
            return attempt(jnp.zeros_like(guess))._replace(cancelled=jnp.zeros((), guess.dtype))

        def refine(carry: tuple[Count, Coefficients, _Pass]) -> tuple[Count, Coefficients, _Pass]:
            left, guess, _ = carry
            attempted = attempt(guess)
            # A correction that dwarfs the residual has cost it digits, so it is made again.
            error = attempted.cancelled * (_inflation(attempted.split) + _SUMMING_ERRORS) * eps
            settled = error <= eps**LOSABLE_DIGITS * attempted.split.remainder[-1, -1]
            # Where the columns have grown a lot, the guess is worse than none.
            wild = (left == _MAX_PASSES) & ~(attempted.split.vector_norms[-1] < eps**-0.5)
            return choose(settled, 0, left - 1), choose(wild, 0, attempted.coefficients), attempted

        zeros = functools.partial(jnp.zeros, dtype=guess.dtype)
        blank = Split(
            coefficients=zeros((route.m, k)),
            remainder=zeros((k, k)),
            gram_inverse=zeros((route.m, route.m)),
            column_norms=zeros(route.m),
            vector_norms=zeros(k),
            full_rank=jnp.array(False),
        )
        carry = (
            jnp.int32(_MAX_PASSES),
            guess,
            _Pass(split=blank, coefficients=guess, cancelled=zeros(())),
        )
        return lax.while_loop(lambda carry: carry[0] > 0, refine, carry)[2]

    def _with_slopes(self, params: Params) -> _Pass:
        """Find the coefficients first, and then split the slopes of their residual."""
        loss = self.objective.loss
        coefficients = self._coefficients(params)

        def vectors(tile: Points) -> list[Columns]:
            weighted, y = self._weighted(tile)
            columns, slopes, residual = self.objective.partials.slopes(
                weighted, params, coefficients
            )
            if loss is None:
                return [columns, slopes, [residual]]
            weight, working = loss.as_squares(residual, y, None)
            return [weigh(columns, weight), weigh(slopes, weight), [working]]

        split = self._split(vectors, len(params) + 1)
        if loss is None:  # What is left of the columns is one step of iterative refinement.
            return _Pass(
                split=split,
                coefficients=coefficients + split.coefficients[:, -1],
                cancelled=jnp.zeros((), params.dtype),
            )
        return _Pass(split=split, coefficients=coefficients, cancelled=jnp.zeros((), params.dtype))

    def _coefficients(self, params: Params) -> Coefficients:
        loss = self.objective.loss
        route = self.objective.route
        if not route.m:
            return params[:0]

        def plain(tile: Points) -> list[Columns]:
            columns, target = self._weighted(tile)[0](params)
            return [columns, [jnp.asarray(target)]]

        def reweighted(b: Coefficients, floor: Scalar) -> tuple[Coefficients, Scalar]:
            def vectors(tile: Points) -> list[Columns]:
                weighted, y = self._weighted(tile)
                terms = weighted(params)
                weight, working = cast("Loss", loss).as_squares(terms.value(-b), y, floor)
                return [weigh(terms.columns, weight), [working]]

            split = self._split(vectors, 1)
            step = split.coefficients[:, 0]
            return step, route.pooled(jnp.sum(step**2 * split.column_norms) / _inflation(split))

        start = self._split(plain, 1).coefficients[:, 0]
        if loss is None:
            return start
        return robust_coefficients(
            start,
            reweighted,
            lambda b: route.pooled(self._total(loss.total, params, b)),
            loss.highest_floor,
        )

    def _total(
        self, of: Callable[[Samples, Samples], Scalar], params: Params, b: Coefficients
    ) -> Scalar:
        def add(total: Scalar, tile: Points) -> Scalar:
            weighted, y = self._weighted(tile)
            return total + of(weighted(params).value(-b), y)

        return self.objective.tiles.fold(self.place, add, jnp.zeros((), params.dtype))

    def _split(self, vectors: Vectors, k: int) -> Split:
        return self.objective.route.split(self.objective.tiles, self.place, vectors, k)

    def _weighted(self, tile: Points) -> tuple[Weighted, Samples]:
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


def _reduced(joint: Float[Array, "k k"], kept: int) -> Float[Array, "kept kept"]:
    """Return the Hessian by the first variables, with the others always at their best."""
    if kept == len(joint):
        return joint
    movement = small.times(small.invert(joint[kept:, kept:]).matrix, joint[kept:, :kept])
    return joint[:kept, :kept] - small.times(joint[:kept, kept:], movement)


def _inflation(split: Split) -> Scalar:
    return jnp.max(small.diagonal(split.gram_inverse) * split.column_norms, initial=1)


def _squares(residual: Samples, y: Samples) -> Scalar:
    return jnp.sum(residual**2)
