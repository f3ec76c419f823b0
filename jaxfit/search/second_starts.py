"""Second tries for the rows whose fit has failed, or has gone to the wrong basin."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxfit.batch.contract import BatchModel
from jaxfit.batch.options import MOST, Options
from jaxfit.search.lack_of_fit import NEGLIGIBLE_R_SQUARED, imitates_a_baseline
from jaxfit.search.limits import ShortOfBounds
from jaxfit.search.scattered import ScatteredStarts
from jaxfit.search.second_try import (
    EQUAL,
    POOR_R_SQUARED,
    BestSoFar,
    Restart,
    RowMask,
    Scouting,
    SecondTry,
    Way,
    is_no_higher,
    restart_at,
)
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, is_any_of

# In a runaway whose nonlinear parameters all stay within this factor of their starts, two terms
# have merged, and only their coefficients have run.
_NEAR_START = 3
# A term is clearly present if its coefficient is this many standard errors from zero.
_CLEAR = 4
# A fit that eliminates nothing converges more slowly, and gets this many times as many steps.
_PATIENCE = 10
# A rough fit only has to find a basin.
_ROUGH = Scouting(max_steps=30, tol=1e-4)
# If a bound was hit, the rough fit keeps this share of the start's distance from it.
_CLEARANCE = 0.1
# Parameters within this share of each other have merged.
_MERGED = 1e-3
# Equal starts are set apart by this factor.
_APART = 2.0
# A start that has had no effect is moved by this share. A start of zero has no scale, and moves by
# 1.
_NUDGE = 0.1
# A parameter that started at zero is still there if it ends within this much of it.
_AT_ZERO = 1e-2


@dataclasses.dataclass(frozen=True)
class NudgedStarts(SecondTry):
    """Start on either side of a start at which a parameter may have had no effect.

    That happens under `if n == 1`, and for a skew of zero, which only does what the centre can.
    """

    def ways(self, best: BestSoFar) -> int:
        return 2

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, start, end = best.xp, best.starts.params, best.params
        status = best.estimates.status
        failed = is_any_of(status, Status.STALLED, Status.DEGENERATE, Status.RUNAWAY)
        is_zero = (start == 0) & best.is_free
        stuck = ((end == start) & failed & best.is_free) | (is_zero & best.lacks_fit[:, None])
        nudge = (1 - 2 * way) * xp.where(stuck, xp.where(start == 0, 1, _NUDGE * start), 0)
        # A fit that was drawn to such a zero has reached a saddle. The path from the start may only
        # lead there again, so the restart leaves from the saddle.
        at_saddle = (is_zero & stuck & (end != 0) & (abs(end) < _AT_ZERO)).any(axis=1)
        origin = xp.where(at_saddle[:, None], end, start)
        nudged = xp.clip(origin + nudge, best.starts.lower, best.starts.upper)
        moved = (stuck & (nudged != origin)).any(axis=1) & xp.isfinite(origin).all(axis=1)
        return restart_at(best, moved, nudged)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        is_lower = ~is_no_higher(other, best.estimates, EQUAL, best.xp)
        return is_lower & best.xp.isfinite(other.objective[:, 0])


@dataclasses.dataclass(frozen=True)
class PartedStarts(SecondTry):
    """Where parameters began equal and the fit has failed, start them apart.

    Otherwise only rounding parts like terms, and so chooses their basin.
    """

    def ways(self, best: BestSoFar) -> int:
        return int(best.is_free.sum() > 1)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, starts = best.xp, best.starts
        earlier_twins = _earlier_twins(best).sum(axis=-1).astype(starts.params.dtype)
        apart = xp.clip(starts.params * _APART**earlier_twins, starts.lower, starts.upper)
        failed = is_any_of(best.estimates.status[:, 0], Status.RUNAWAY, Status.DEGENERATE)
        moved = ((earlier_twins > 0) & (apart != starts.params)).any(axis=1)
        return restart_at(best, failed & moved, apart)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OtherBasin(SecondTry):
    """Scouts for another basin, and finishes there if the best fit has failed or is no lower."""

    patient: bool
    """Whether running out of steps counts as a failure. It does not if the caller set the limit."""

    def may_need(self, best: BestSoFar) -> RowMask:
        if self.patient:
            return best.is_doubtful
        return best.is_doubtful & (best.estimates.status[:, 0] != Status.MAX_STEPS.value)

    def is_promising(self, best: BestSoFar, scouted: Estimates) -> RowMask:
        return self._has_failed(best) | self.is_better(best, scouted)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        """Take the lower fit, but a clear finite minimum before one that only imitates a baseline.

        A minimum lies above the fit of a constant only if the model has none. A peak can then
        become one by widening, which is lower but says nothing of the peak that was started on.
        """
        xp, fit = best.xp, best.estimates
        # A missing constant is not noise, so scale the errors to the lower SSE. A scouting fit
        # without elimination has no coefficients, and so passes this test.
        errors = other.errors_of_coefficients(xp) * xp.sqrt(fit.sse / other.sse)[..., None]
        is_clear = (abs(other.coefficients) > _CLEAR * errors).all(axis=-1)
        is_clear &= other.status == Status.CONVERGED.value
        return is_no_higher(fit, other, xp=xp) | (is_clear[:, 0] & imitates_a_baseline(fit, other))

    def _has_failed(self, best: BestSoFar) -> RowMask:
        failures = [Status.STALLED, Status.DEGENERATE, Status.BAD_START]
        failures += [Status.MAX_STEPS] * self.patient
        return is_any_of(best.estimates.status[:, 0], *failures) | _has_merged_twins(best)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClearOfBounds(_OtherBasin):
    """Move the bounds inward. On a bound a term may have vanished, and its gradient with it."""

    scouting = _ROUGH

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, starts = best.xp, best.starts

        def drawn_in(bound: Any, start: Any) -> Any:
            return xp.where(xp.isfinite(bound), bound + _CLEARANCE * (start - bound), bound)

        box = starts.box
        if box is not None and best.linear_start is not None:
            box = drawn_in(box, best.linear_start[:, None, None])
        lower, upper = (drawn_in(x, starts.params) for x in (starts.lower, starts.upper))
        wanted = (self._has_failed(best) | _is_astray(best)) & _is_on_a_bound(best)
        return Restart(wanted, dataclasses.replace(starts, lower=lower, upper=upper, box=box))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShorterSteps(_OtherBasin):
    """Leave the same starts with shorter steps, since a long first step may have lost a term."""

    scouting = _ROUGH._replace(is_cautious=True)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        return Restart(self._has_failed(best) | _is_astray(best), best.starts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _InAllParameters(_OtherBasin):
    """Scout without elimination, so that the starts of the linear parameters choose the basin."""

    scouting: Scouting

    def _has_failed(self, best: BestSoFar) -> RowMask:
        return super()._has_failed(best) & ~_has_lost_a_term(best)

    def _has_missed(self, best: BestSoFar) -> RowMask:
        """Find the fits that have gone astray, but for good ones that only rest on a bound."""
        return _is_astray(best) & (best.lacks_fit | ~_is_on_a_bound(best))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoughlyInAllParameters(_InAllParameters):
    """For a fit that has ended soundly in the wrong basin, a few steps show a better basin."""

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        return Restart(self._has_missed(best) & ~self._has_failed(best), best.starts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ThoroughlyInAllParameters(_InAllParameters):
    """For a fit that has failed, follow the whole path that SciPy's solvers would take."""

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        return Restart(self._has_failed(best), best.starts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CautiouslyInAllParameters(_InAllParameters):
    """For a fit that explains next to nothing, also take shorter steps.

    In a model with no baseline, a long first step can turn a peak over or widen it into a baseline.
    """

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        explains_nothing = best.estimates.r_squared[:, 0] < NEGLIGIBLE_R_SQUARED
        is_wrong = self._has_failed(best) | self._has_missed(best)
        return Restart(is_wrong & explains_nothing, best.starts)


def tries_of_failed_fits(
    model: BatchModel,
    unreduced: BatchModel | None,
    p: int,
    options: Options,
    *,
    patient: bool,
    integrates: bool,
) -> list[SecondTry]:
    """List the second tries of a lone series, in the order in which they are made.

    The `model` steps in `p` parameters. `unreduced` is the same model with nothing eliminated, if
    that can be fitted. A `patient` caller has set no limit on the steps.
    """
    short_of_bounds: list[SecondTry] = [ShortOfBounds()] * model.bounded
    tries = [*short_of_bounds, NudgedStarts()]
    tries.append((ClearOfBounds if model.bounded else ShorterSteps)(patient=patient))
    if unreduced is not None:
        rough = _ROUGH._replace(unreduced=unreduced)
        thorough = Scouting(min(_PATIENCE * options.max_steps, MOST), options.tol, unreduced)
        tries.append(RoughlyInAllParameters(scouting=rough, patient=patient))
        tries.append(ThoroughlyInAllParameters(scouting=thorough, patient=patient))
        has_baseline = not model.dependence(p)[:-1].any(axis=1).all()
        if not (has_baseline or model.bounded):  # A bounded model begins with short steps anyway.
            cautious = rough._replace(is_cautious=True)
            tries.append(CautiouslyInAllParameters(scouting=cautious, patient=patient))
    tries.append(PartedStarts())
    if not integrates:  # Twenty more integrations would cost more than a fit.
        tries.append(ScatteredStarts())
    return tries + short_of_bounds  # Any of the tries may have ended just short of a bound too.


def _is_on_a_bound(best: BestSoFar) -> RowMask:
    fit = best.estimates
    on_a_bound = (fit.active_bounds != 0).any(axis=(1, 2))
    if fit.active_coefficients is None:
        return on_a_bound
    return on_a_bound | (fit.active_coefficients != 0).any(axis=(1, 2))


def _is_astray(best: BestSoFar) -> RowMask:
    """Find the fits that may have missed the minimum to which their starts point."""
    xp, fit = best.xp, best.estimates
    r_squared = fit.r_squared[:, 0]
    has_run = xp.isinf(fit.covariance[:, 0].diagonal(0, -2, -1)[:, : len(best.is_free)])
    ratio = best.params / best.starts.params
    has_merged = (~has_run | ((ratio > 1 / _NEAR_START) & (ratio < _NEAR_START))).all(axis=1)
    is_runaway = fit.status[:, 0] == Status.RUNAWAY.value
    astray = best.lacks_fit | (is_runaway & has_merged)
    astray |= (r_squared < POOR_R_SQUARED) & (is_runaway | _is_on_a_bound(best))
    if best.linear_start is None:
        return astray
    has_turned_over = (fit.coefficients[:, 0] * xp.sign(best.linear_start) < 0).all(axis=1)
    return astray | (has_turned_over & (r_squared < NEGLIGIBLE_R_SQUARED))


def _earlier_twins(best: BestSoFar) -> Bool[Any, "rows p p"]:
    """For each free parameter, mark the earlier free ones that have the same start."""
    start = best.starts.params
    pairs = np.tril(np.outer(best.is_free, best.is_free), -1)
    return (start[:, None] == start[..., None]) & pairs


def _has_merged_twins(best: BestSoFar) -> RowMask:
    """Find the runaways in which parameters began equal and stayed so.

    Only rounding parts like terms, and decides whether they end as `runaway` or as `degenerate`.
    """
    end = best.params
    are_close = abs(end[:, None] - end[..., None]) <= _MERGED * abs(end[..., None])
    merged = _earlier_twins(best) & are_close & (end != best.starts.params)[:, None]
    return (best.estimates.status[:, 0] == Status.RUNAWAY.value) & merged.any(axis=(1, 2))


def _has_lost_a_term(best: BestSoFar) -> RowMask:
    """Find the rows that are degenerate only because a coefficient is on its bound."""
    fit = best.estimates
    is_held = fit.active_coefficients is not None and (fit.active_coefficients != 0).any(axis=-1)
    return (is_held & (fit.status == Status.DEGENERATE.value)).any(axis=1)
