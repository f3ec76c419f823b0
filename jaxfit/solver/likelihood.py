"""The last passes over a fit under a loss: the curvature for its errors, and its deviance.

The curvature that steers such a fit is that of its own residuals. A few points can make up all of
it, as those near zero do under a narrow loss, or an empty bin does where the curve touches zero.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfit.solver import small
from jaxfit.solver.evaluation import Evaluation, Request
from jaxfit.solver.loss import FOR_ERRORS, REWEIGHTED, Poisson, Robust, Weights
from jaxfit.solver.member import Member
from jaxfit.solver.objective import Objective
from jaxfit.solver.scaling import Series
from jaxfit.solver.scatter import Scatter, scatter_of
from jaxfit.solver.series import usable
from jaxfit.solver.status import RUNNING
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import Coefficients, Count, Flag, Params, Samples, Scalar, choose, select

# A series cannot tell a level from zero if that adds fewer counts than this in all. A background
# that a third of the bins have to themselves then gets Poisson's upper limit, 3 counts among them.
_UNRESOLVED_COUNTS = 8.0
# The errors come from Fisher's information, unless empty bins have shrunk a variance by this
# factor.
_COLLAPSE = 1.2


class Likelihood(NamedTuple):
    """What the errors and the criteria of a fit come from."""

    evaluation: Evaluation
    deviance: Float[Array, "*members"] | None = None
    """Each member's deviance, in the caller's units. None stands for that of least squares."""
    scatter: Scatter | None = None
    """Each member's scatter under a robust loss.

    Its count of points is zero if it was not measured.
    """
    size: Float[Array, "*members"] | None = None
    """The size of each member's noise under a robust loss, which outliers do not move."""
    least_variance: Scalar | None = None
    """Under Poisson's loss, the least variance that the errors give to a count.

    Mostly it is zero.
    """


@dataclasses.dataclass(frozen=True)
class Ending:
    """An objective, with the point at which its fit has ended."""

    objective: Objective
    params: Params
    evaluation: Evaluation

    def likelihood(self, is_wanted: Flag | None, absolute_sigma: Flag) -> Likelihood:
        """Return the curvature for errors.

        If it is not wanted, keep the solver's own, as SciPy does.
        """
        loss = self.objective.loss
        if isinstance(loss, Poisson):
            return self._of_counts(loss, is_wanted)
        if loss is None or is_wanted is None:
            return Likelihood(self.evaluation)
        zero = jnp.zeros_like(self.evaluation.linear.sse)
        unmeasured = Likelihood(self.evaluation, zero, Scatter(zero, zero, zero, zero), zero)
        return lax.cond(is_wanted, lambda: self._robust(loss, absolute_sigma), lambda: unmeasured)

    def _robust(self, loss: Robust, absolute_sigma: Flag) -> Likelihood:
        scales = self.objective.scales

        def of_member(place: Count, series: Series, coefficients: Coefficients) -> tuple:
            def total(terms: Callable[[Samples], list[Samples]]) -> list[Scalar]:
                return self._total(place, series, coefficients, lambda left, _: terms(left))

            is_fitted = series.extent.status == RUNNING
            unit = 1 / (scales.y * scales.weight)
            found = scatter_of(loss, total, series.extent.points, unit, absolute_sigma)
            return jax.tree.map(lambda x: choose(is_fitted, x, 0), found)

        scatter, deviance, size = self._each(of_member)
        return Likelihood(self._reweighted(self.objective, REWEIGHTED), deviance, scatter, size)

    def _of_counts(self, loss: Poisson, is_wanted: Flag | None) -> Likelihood:
        objective, evaluation = self.objective, self.evaluation
        tiles, extent = objective.tiles, objective.series.extent

        def of_member(place: Count, series: Series, coefficients: Coefficients) -> Scalar:
            return self._total(place, series, coefficients, lambda *x: [loss.of_points(*x)])[0]

        def resolved() -> tuple[Evaluation, Scalar]:
            least = _UNRESOLVED_COUNTS / (tiles.largest(extent.points) * loss.unit)
            least = least.astype(loss.unit.dtype)
            floored = dataclasses.replace(objective, loss=loss._replace(resolution=least))
            other = self._reweighted(floored, FOR_ERRORS)
            return select(_has_collapsed(evaluation, other), (other, least), fishers)

        deviance = evaluation.value if tiles.members == 1 else self._each(of_member)
        chosen = fishers = evaluation, jnp.zeros_like(loss.unit)
        if is_wanted is not None:
            is_due = is_wanted & tiles.largest(extent.low < 1)  # Some bin is empty.
            # This loop runs at most once. Under `vmap`, a `cond` whose test differs between rows
            # would copy the points of the whole chunk for every lane.
            _, chosen = lax.while_loop(
                lambda last: last[0], lambda last: (~last[0], resolved()), (is_due, fishers)
            )
        return Likelihood(chosen[0], deviance * objective.scales.sse, least_variance=chosen[1])

    def _reweighted(self, objective: Objective, weights: Weights) -> Evaluation:
        """Return the evaluation with the curvature that other weights give."""
        own = self.evaluation
        at = objective.first_refinement(Request(self.params, own.linear.coefficients, afresh=False))
        assert at.reweighting is not None
        weights = Weights._make(map(jnp.full_like, at.reweighting.weights, weights))
        reweighting = at.reweighting._replace(weights=weights)
        other, _ = objective.evaluate_once(self.params, at._replace(reweighting=reweighting))
        linear = other.linear._replace(
            coefficients=own.linear.coefficients, sse=own.linear.sse, sides=own.linear.sides
        )
        return other._replace(value=own.value, gradient=own.gradient, linear=linear)

    def _each(self, of_member: Callable) -> Array:
        objective = self.objective
        coefficients = self.evaluation.linear.coefficients
        return objective.tiles.each(of_member, objective.series, coefficients)

    def _total(
        self,
        place: Count,
        series: Series,
        coefficients: Coefficients,
        terms: Callable[[Samples, Samples], list[Samples]],
    ) -> list[Scalar]:
        """Add up some functions of a member's weighted residuals and of its data."""
        member = Member(objective=self.objective, place=place, series=series)

        def add(totals: list[Scalar], tile: Points) -> list[Scalar]:
            weighted, y = member.weighted_terms(tile)
            each = terms(weighted(list(self.params)).value(-coefficients), y)
            used = usable(tile)
            return [x + jnp.sum(choose(used, new, 0)) for x, new in zip(totals, each, strict=True)]

        like = jax.ShapeDtypeStruct((1,), self.params.dtype)
        empty = [jnp.zeros((), like.dtype)] * len(jax.eval_shape(terms, like, like))
        return self.objective.tiles.fold(place, add, empty)


def _has_collapsed(fisher: Evaluation, floored: Evaluation) -> Flag:
    def precisions(evaluation: Evaluation) -> Array:
        of_coefficients = jnp.diagonal(evaluation.linear.gram_inverse, axis1=-2, axis2=-1)
        of_params = small.diagonal(evaluation.curvature_for_errors)
        return jnp.concatenate([of_params, 1 / of_coefficients.ravel()])

    return jnp.any(precisions(fisher) > _COLLAPSE * precisions(floored))
