"""Fit each member of a global fit by itself, with the shared parameters held."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.arrow import Arrow, invert
from jaxfit.batch.starts import MemberStarts, Starts
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.solver.covariance import NO_EFFECT_VARIANCE
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import ROUNDING_MARGIN, Evaluation
from jaxfit.solver.status import Status, was_fitted

FitAlone: TypeAlias = Callable[[Chunk, Starts, Bool[np.ndarray, "p"], bool], Estimates]
"""Fits lone series with some parameters held, and keeps their evaluations.

The last argument marks the final fit, whose evaluations serve for errors and not for steps.
"""

# Two fits whose objectives differ by less than this share are at one minimum.
_SAME_MINIMUM = 1e-7


class MemberFits(NamedTuple):
    """The members of some groups, each at its best. Every array begins `(rows, members)`."""

    estimates: Estimates
    evaluation: Evaluation
    """Each member's last evaluation, which is zero for a member that was not fitted."""

    @property
    def fitted(self) -> Bool[np.ndarray, "rows members"]:
        """Marks the members that count in their group's objective."""
        return was_fitted(self.estimates.status)

    @property
    def objective(self) -> Float[np.ndarray, "rows"]:
        """The objective of each group."""
        return np.sum(self.evaluation.value, axis=1)

    def is_below(self, other: "MemberFits") -> Bool[np.ndarray, "rows members"]:
        """Find the members that are in a lower minimum here than in the other fits."""
        ours = self.evaluation
        margin = _SAME_MINIMUM * ours.value + ROUNDING_MARGIN * ours.rounding
        return self.fitted & (~other.fitted | (ours.value + margin < other.evaluation.value))


class Members:
    """The members of a chunk's groups. A member that cannot be fitted from its start drops out."""

    def __init__(self, fit_alone: FitAlone, chunk: Chunk, starts: MemberStarts, eps: float) -> None:
        self.starts = starts
        self.eps = eps
        self.evaluations = np.zeros(chunk.series.shape, np.int32)
        self._fit_alone = fit_alone
        self.chunk = chunk

    def fit(
        self,
        rows: Indices,
        params: Float[np.ndarray, "rows members p"],
        held: Bool[np.ndarray, "p"] | None = None,
        *,
        is_last: bool = False,
    ) -> MemberFits:
        """Fit each member from these parameters. A member whose parameters are NaN is skipped."""
        held = self.starts.shared if held is None else held
        starts = self.starts.pick(rows).moved_to(params)
        estimates = self._fit_alone(self.chunk.pick(rows).alone(), starts.alone(), held, is_last)
        shape = params.shape[:2]
        fitted = was_fitted(estimates.status[:, 0])

        def of_evaluation(values: np.ndarray) -> np.ndarray:
            values[~fitted] = 0
            return values.reshape(*shape, *values.shape[1:])

        def of_estimates(values: np.ndarray) -> np.ndarray:
            return values.reshape(*shape, *values.shape[2:])

        fits = MemberFits(
            estimates=jax.tree.map(of_estimates, estimates._replace(evaluation=None)),
            evaluation=jax.tree.map(of_evaluation, estimates.evaluation),
        )
        self.evaluations[rows] += fits.estimates.evaluations
        return fits

    def follow(
        self, rows: Indices, before: MemberFits, shared: Float[np.ndarray, "rows s"]
    ) -> MemberFits:
        """Fit the members at new shared parameters, from where they were `before`.

        A member that does not settle from there also tries its own start.
        """
        params = self.with_shared(before.estimates.params, shared)
        params[~before.fitted] = np.nan
        fits = self.fit(rows, params)
        astray = before.fitted & ~self._is_settled(rows, fits)
        if astray.any():
            self.start_again(rows, fits, shared, astray)
        return fits

    def start_again(
        self,
        rows: Indices,
        fits: MemberFits,
        shared: Float[np.ndarray, "rows s"],
        chosen: Bool[np.ndarray, "rows members"],
    ) -> Bool[np.ndarray, "rows members"]:
        """Fit the `chosen` members from their starts. Put any lower fit in `fits`, and mark it."""
        params = self.with_shared(self.starts.params[rows], shared)
        params[~chosen] = np.nan
        fresh = self.fit(rows, params)
        lower = fresh.is_below(fits)
        trees.assign(fits, lower, fresh)
        return lower

    def with_shared(
        self, params: Float[np.ndarray, "rows members p"], shared: Float[np.ndarray, "rows s"]
    ) -> Float[np.ndarray, "rows members p"]:
        """Return a copy of the members' parameters, with these for the shared ones."""
        params = params.copy()
        params[..., self.starts.shared] = shared[:, None]
        return params

    def arrow(
        self,
        fits: MemberFits,
        individual: Bool[np.ndarray, "*#batch p"],
        *,
        for_errors: bool = False,
    ) -> Arrow:
        """Eliminate some of the members' own parameters from their curvature."""
        evaluation = fits.evaluation
        curvature = np.asarray(
            evaluation.curvature_for_errors if for_errors else evaluation.curvature
        )
        sensitivity = np.asarray(evaluation.sensitivity)
        return Arrow.of(curvature, sensitivity, self.starts.shared, individual, self.eps)

    def _is_settled(self, rows: Indices, fits: MemberFits) -> Bool[np.ndarray, "rows members"]:
        """Find the members that have converged where each of their own parameters has an effect."""
        evaluation = jax.tree.map(np.asarray, fits.evaluation)
        individual = self.starts.roles.individual
        inverse = invert(evaluation.curvature, evaluation.sensitivity, individual, self.eps)
        variances = 2 * inverse.matrix.diagonal(0, -2, -1)
        weak = is_weak(
            fits.estimates.params, self.starts.params[rows], variances, evaluation.rounding
        )
        lost = (inverse.undetermined | weak).any(axis=-1) | evaluation.linear.undetermined.any(
            axis=-1
        )
        return (fits.estimates.status == Status.CONVERGED) & ~lost


def is_weak(
    params: Float[np.ndarray, "*batch p"],
    starts: Float[np.ndarray, "*batch p"],
    variances: Float[np.ndarray, "*batch p"],
    rounding: Float[np.ndarray, "*batch"],
) -> Bool[np.ndarray, "*batch p"]:
    """Find the parameters that rounding alone could move by a hundredth of their size."""
    size = np.maximum(np.abs(params), np.where(starts == 0, 1, np.abs(starts)))
    return variances * rounding[..., None] >= NO_EFFECT_VARIANCE * size**2
