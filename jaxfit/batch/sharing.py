"""A global fit: a group shares some parameters, and each member has others of its own.

This carries variable projection one step further. At any shared parameters, each member's own are
fitted by the solver, as one more series of a batch. What is left is an objective of the shared
parameters alone, whose derivatives follow from `arrow`, and the same solver descends that.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch.contract import infinite_where
from jaxfit.batch.members import MemberFits, Members, is_weak
from jaxfit.batch.options import Options
from jaxfit.batch.starts import Starts, of_group
from jaxfit.batch.stepping import Sample, Stepper
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.solver.elimination import INVOLVED
from jaxfit.solver.estimates import Estimates, Path
from jaxfit.solver.evaluation import ROUNDING_MARGIN
from jaxfit.solver.rule import StepRule
from jaxfit.solver.scatter import Scatter, Variances
from jaxfit.solver.status import RUNNING, Status, was_fitted

# A group descends again if its members find lower minima once it has ended, up to this many times.
_MAX_DESCENTS = 4
# A member is at a smooth minimum if a Newton step would gain less than this share of its objective.
_SMOOTH_GAP = 1e-6


class _Iterate(NamedTuple):
    """The state of some groups just after a step, for their paths."""

    rows: Indices
    step: Int[np.ndarray, "rows"]
    params: Float[np.ndarray, "rows members p"]
    coefficients: Float[np.ndarray, "rows members m"]
    objective: Float[np.ndarray, "rows"]
    gradient_norm: Float[np.ndarray, "rows"]
    evaluations: Int[np.ndarray, "rows members"]


class GlobalSolver:
    """Fits the groups of a chunk. The `rule` steps in the shared parameters."""

    def __init__(self, members: Members, rule: StepRule, options: Options, inexact: bool) -> None:
        self._members = members
        self._rule = rule
        self._options = options
        self._inexact = inexact
        self._starts = members.starts
        self._roles = members.starts.roles
        self._every = np.arange(len(members.starts.params))
        self._shared = self._starts.params[:, 0, self._roles.shared].copy()
        self._fits = members.fit(self._every, self._starts.params)
        self._status = np.full(len(self._every), Status.CONVERGED, np.int32)
        self._running = np.zeros(self._shared.shape, bool)
        self._iterates = np.zeros(len(self._every), np.int32)
        self._path: list[_Iterate] = []

    def run(self, reports: bool) -> Estimates:
        """Fit every group. With `reports`, the members also make the passes that errors need."""
        if np.any(self._roles.shared & self._roles.linear):
            self._solve_for_linear_starts()
        rows = np.flatnonzero(self._fits.fitted.any(axis=1) & (self._dof() >= 0))
        if not self._roles.shared.any():
            self._note(rows, np.zeros(len(rows)))
            rows = rows[:0]
        for descent in range(_MAX_DESCENTS):
            if descent:
                rows = self._with_lower_members(rows)
            if not len(rows):
                break
            self._descend(rows)
        if reports and (self._options.corrects_errors or self._options.tests_noise):
            self._fit_for_errors()
        return self._estimates()

    def _fit_for_errors(self) -> None:
        """Evaluate the members once more, for their errors. Each keeps the status that it had."""
        fits = self._fits
        last = self._members.fit(self._every, fits.estimates.params, is_last=True)
        last = last._replace(
            estimates=last.estimates._replace(
                status=fits.estimates.status, covariance=fits.estimates.covariance
            )
        )
        trees.assign(fits, fits.fitted & np.isfinite(last.estimates.sse), last)

    def _solve_for_linear_starts(self) -> None:
        """Begin at the least-squares values of the shared linear parameters, if that ends lower.

        Their starts are often left at 1, in any units, which would send the members far off.
        """
        members = self._members
        roles = self._roles
        at_start = members.fit(self._every, self._starts.params, held=np.ones_like(roles.held))
        arrow = members.arrow(at_start, roles.individual & roles.linear)
        step = arrow.solve(-np.asarray(at_start.evaluation.gradient), roles.linear[roles.shared])
        params = np.clip(self._starts.params + step, self._starts.lower, self._starts.upper)
        params[~self._fits.fitted] = np.nan
        solved = members.fit(self._every, params)
        complete = (solved.fitted == self._fits.fitted).all(axis=1)
        lower = complete & (solved.objective < self._fits.objective)
        trees.assign(self._fits, lower[:, None] & solved.fitted, solved)
        self._shared[lower] = of_group(params[lower])[:, roles.shared]

    def _descend(self, rows: Indices) -> None:
        """Step in the shared parameters of these groups until each has ended."""
        shared = self._roles.shared
        lower = self._starts.lower[rows, 0][:, shared]
        upper = self._starts.upper[rows, 0][:, shared]
        stepper = Stepper(
            Starts.at(self._shared[rows], lower, upper),
            self._members.chunk.series[rows, 0],
            self._dof()[rows],
            self._rule,
            self._options.limits,
            self._options.precision,
            inexact=self._inexact,
        )
        running = np.arange(len(rows))
        trial = trees.pick(self._fits, rows)
        while True:
            groups = rows[running]
            tried = stepper.trial[running]
            counted = self._fits.fitted[groups]
            verdict = stepper.tell(running, self._sample(trial, counted))
            moved = groups[verdict.moved]
            current = trees.pick(self._fits, groups)
            trees.assign(current, verdict.moved[:, None] & counted, trial)
            trees.store(self._fits, groups, current)
            self._shared[moved] = tried[verdict.moved]
            self._status[groups] = verdict.status
            self._running[groups] = verdict.running & (verdict.status == Status.RUNAWAY)[:, None]
            self._note(moved, verdict.gradient_norm[verdict.moved])
            going_on = verdict.status == RUNNING
            if (budget := self._options.budget) is not None:
                has_spent = going_on & (self._members.evaluations[groups].max(axis=1) >= budget)
                self._status[groups[has_spent]] = Status.MAX_STEPS
                going_on &= ~has_spent
            running = running[going_on]
            if not len(running):
                return
            before = trees.pick(current, going_on)
            trial = self._members.follow(rows[running], before, stepper.trial[running])

    def _sample(self, fits: MemberFits, counted: Bool[np.ndarray, "rows members"]) -> Sample:
        """Return the objective of the shared parameters.

        It is infinite if a `counted` member fails.
        """
        shared = self._roles.shared
        each = jax.tree.map(np.asarray, fits.evaluation)
        pressing = fits.estimates.active_bounds * each.gradient < 0
        arrow = self._members.arrow(fits, self._roles.individual & ~pressing)
        # A member stops just short of its minimum, and a Newton step makes up for that. A member on
        # a kink has no such step to take, so its own parameters stay put.
        gap = np.vecdot(each.gradient, (arrow.of_members.matrix @ each.gradient[..., None])[..., 0])
        smooth = gap <= _SMOOTH_GAP * each.value + ROUNDING_MARGIN * each.rounding
        value = np.maximum(each.value - smooth * gap / 2, 0).sum(axis=1)
        largest_term = each.term_sizes[..., shared].sum(axis=1).max(axis=1, keepdims=True)
        return Sample(
            value=np.where((counted & ~fits.fitted).any(axis=1), np.inf, value),
            gradient=arrow.gradient(each.gradient * (smooth[..., None] | shared)),
            curvature=arrow.curvature,
            sensitivity=arrow.sensitivity,
            term_sizes=largest_term.repeat(shared.sum(), axis=1),
            rounding=each.rounding.sum(axis=1),
            cancelled=each.cancelled.sum(axis=1),
        )

    def _with_lower_members(self, rows: Indices) -> Indices:
        """Fit the members of settled groups from their starts again. Return the groups that gain.

        A member chose its minimum when the shared parameters were still poor.
        """
        rows = rows[np.isin(self._status[rows], (Status.CONVERGED, Status.STALLED))]
        if not len(rows) or not self._roles.individual.any():
            return rows[:0]
        fits = trees.pick(self._fits, rows)
        lower = self._members.start_again(rows, fits, self._shared[rows], fits.fitted)
        trees.store(self._fits, rows, fits)
        return rows[lower.any(axis=1)]

    def _note(self, rows: Indices, gradient_norm: Float[np.ndarray, "rows"]) -> None:
        if self._options.trace:
            fits = trees.pick(self._fits, rows)
            iterate = _Iterate(
                rows=rows,
                step=self._iterates[rows],
                params=fits.estimates.params,
                coefficients=fits.estimates.coefficients,
                objective=fits.objective,
                gradient_norm=gradient_norm,
                evaluations=self._members.evaluations[rows],
            )
            self._path.append(iterate)
        self._iterates[rows] += 1

    def _dof(self) -> Int[np.ndarray, "rows"]:
        estimates = self._fits.estimates
        per_member = estimates.coefficients.shape[-1] + self._roles.individual.sum()
        spare = np.sum(estimates.points - per_member, axis=1, where=self._fits.fitted)
        return spare - self._roles.shared.sum()

    def _estimates(self) -> Estimates:
        """Report each member as part of its group."""
        members = self._fits.estimates
        shape = members.status.shape
        unit, unidentifiable = self._covariance()
        status = self._statuses(np.asarray(unidentifiable.any(axis=-1)))
        fitted = was_fitted(status)
        dof = np.maximum(self._dof(), 0)[:, None]
        objective = self._fits.objective[:, None]
        variances = self._variances(dof)

        def if_fitted(values: np.ndarray) -> np.ndarray:
            return np.where(fitted.reshape(*shape, *[1] * (values.ndim - 2)), values, np.nan)

        params = if_fitted(members.params)
        covariance = unit * variances.of_inverse[..., None, None]
        covariance = if_fitted(infinite_where(covariance, unidentifiable))
        # A member with too few points for parameters of its own still has the group's.
        short = (status == Status.TOO_SHORT)[..., None] & self._roles.shared
        params = np.where(short, of_group(params)[:, None], params)
        short = np.pad(short, [(0, 0), (0, 0), (0, members.coefficients.shape[-1])])
        common = of_group(covariance)[:, None]
        covariance = np.where(short[..., None] & short[..., None, :], common, covariance)
        at_lower = params <= self._starts.lower
        at_upper = params >= self._starts.upper
        active = np.where(self._roles.shared, at_upper * 1 - at_lower, members.active_bounds)
        return members._replace(
            params=params,
            coefficients=if_fitted(members.coefficients),
            covariance=covariance,
            sse=if_fitted(members.sse),
            objective=if_fitted(objective),
            rounding=if_fitted(np.sum(self._fits.evaluation.rounding, axis=1, keepdims=True)),
            deviance=if_fitted(members.deviance),
            r_squared=if_fitted(members.r_squared),
            variance_of_mean=if_fitted(members.variance_of_mean * variances.of_point),
            scatter=None,
            is_level=np.zeros(shape, bool),  # That is not measured for the shared parameters.
            robust_dispersion=members.scatter and if_fitted(variances.dispersion),
            status=status,
            dof=np.full(shape, dof, np.int32),
            steps=np.full(shape, np.maximum(self._iterates - 1, 0)[:, None], np.int32),
            evaluations=self._members.evaluations,
            active_bounds=(active * ~self._roles.held).astype(np.int8),
            path=self._joined_path() if self._options.trace else None,
        )

    def _variances(self, dof: Int[np.ndarray, "rows 1"]) -> Variances:
        """Return the variances by which each group's errors are multiplied."""
        is_stated = self._options.absolute_sigma
        variance = np.ones(dof.shape) if is_stated else self._fits.objective[:, None] / dof
        if (each := self._fits.estimates.scatter) is None:
            return Variances(variance, variance, variance)
        fitted = self._fits.fitted
        scatter = Scatter._make(np.sum(x, axis=1, where=fitted, keepdims=True) for x in each)
        robust = scatter.variances(scatter.points if is_stated else dof, np)
        robust = robust._replace(of_point=variance) if is_stated else robust
        return Variances._make(np.where(scatter.points > 0, x, variance) for x in robust)

    def _statuses(self, undetermined: Bool[np.ndarray, "rows members"]) -> np.ndarray:
        """Give each member its group's failure, or else its own."""
        common = np.where(self._dof() < 0, Status.TOO_SHORT, self._status)[:, None]
        failed = self._fits.fitted & (common != Status.CONVERGED)
        status = np.where(failed, common, self._fits.estimates.status)
        explained = ~was_fitted(status) | np.isin(status, (Status.DIVERGED, Status.RUNAWAY))
        return np.where(undetermined & ~explained, Status.DEGENERATE, status).astype(np.int32)

    def _covariance(
        self,
    ) -> tuple[Float[np.ndarray, "rows members p+m p+m"], Bool[np.ndarray, "rows members p+m"]]:
        """Return the covariance for unit noise, and the estimates that are unidentifiable.

        As in SciPy, it takes no notice of bounds.
        """
        estimates = self._fits.estimates
        each = jax.tree.map(np.asarray, self._fits.evaluation)
        linear = each.linear
        shared = self._roles.shared
        arrow = self._members.arrow(self._fits, self._roles.individual, for_errors=True)
        of_params = 2 * arrow.inverse()
        cross = -linear.compensation @ of_params
        of_coefficients = linear.gram_inverse - cross @ linear.compensation.mT

        of_shared = arrow.of_shared()
        null = np.concatenate([arrow.of_members.null, arrow.follows @ of_shared.null[:, None]], -1)
        unidentifiable_params = np.sum(null**2, axis=-1) * each.sensitivity > INVOLVED
        unidentifiable_params |= arrow.of_members.undetermined
        unidentifiable_params[..., shared] |= (of_shared.undetermined | self._running)[:, None]
        variances = of_params.diagonal(0, -2, -1)
        unidentifiable_params |= is_weak(
            estimates.params, self._starts.params, variances, each.rounding
        )
        moves = np.sum((linear.compensation @ null) ** 2, axis=-1)
        unidentifiable_coefficients = moves > INVOLVED * linear.gram_inverse.diagonal(0, -2, -1)
        unidentifiable = np.concatenate(
            [unidentifiable_params, unidentifiable_coefficients | linear.undetermined], axis=-1
        )
        ran = (estimates.status == Status.RUNAWAY)[..., None]
        unidentifiable |= ran & np.isinf(estimates.covariance.diagonal(0, -2, -1))
        return np.block([[of_params, cross.mT], [cross, of_coefficients]]), unidentifiable

    def _joined_path(self) -> Path:
        estimates = self._fits.estimates
        length = max(self._iterates.max(), 1)

        def blank(like: np.ndarray) -> np.ndarray:
            return np.full((*like.shape[:2], length, *like.shape[2:]), np.nan)

        coefficients = blank(estimates.coefficients)
        path = Path(
            params=blank(estimates.params),
            sse=blank(estimates.sse[:, :1]),
            gradient_norm=blank(estimates.sse[:, :1]),
            evaluations=blank(estimates.sse),
            coefficients=coefficients if self._options.trace_coefficients else None,
        )
        for iterate in self._path:
            at = iterate.rows, slice(None), iterate.step
            path.params[at] = iterate.params
            path.sse[at] = iterate.objective[:, None]
            path.gradient_norm[at] = iterate.gradient_norm[:, None]
            path.evaluations[at] = iterate.evaluations
            coefficients[at] = iterate.coefficients
        return path
