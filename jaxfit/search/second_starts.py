"""Propose second starts for the rows whose fit has failed."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxfit.batch.contract import BatchModel
from jaxfit.batch.fitter import Fitter
from jaxfit.batch.options import MOST
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.search.lack_of_fit import SLIGHT_R_SQUARED, imitates_a_baseline
from jaxfit.search.mirrors import EQUAL
from jaxfit.search.multistart import BestFit, Restart, is_no_higher
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, is_any_of
from jaxfit.solver.types import Places

_FAILURES = Status.STALLED, Status.DEGENERATE, Status.BAD_START
# A curve that has run away and explains less than this has gone the wrong way from its start.
_POOR_R_SQUARED = 0.5
# So has one whose nonlinear parameters all stay within this factor of their starts: two terms have
# merged, and only their coefficients have run.
_NEAR_START = 3
# A term is clearly there if its coefficient is so many standard errors from zero.
_CLEAR = 4
# A fit that eliminates nothing gets this many times as many steps.
_PATIENCE = 10
# A rough fit only has to find a basin.
_ROUGH_TOL = 1e-4
_ROUGH_STEPS = 30
# If a bound was hit, the rough fit keeps this share of the start's distance from it.
_CLEARANCE = 0.1
# Parameters within this share of each other have merged.
_MERGED = 1e-3
# Equal starts are set apart by this factor.
_APART = 2.0
# A start that has had no effect is moved by this share. One of zero has no scale, and moves by 1.
_NUDGE = 0.1
# A parameter that started at zero is still there if it ends within this much of it.
_AT_ZERO = 1e-2


@dataclasses.dataclass(frozen=True, kw_only=True)
class OtherBasin:
    """Proposes starts from rough fits that keep clear of the bounds, or that eliminate nothing."""

    unreduced: BatchModel
    """The model with all its parameters stepped."""
    patient: bool
    """Whether running out of steps is a failure. It is not if the caller has set their limit."""

    def __call__(self, best: BestFit) -> Iterator[Restart]:
        estimates = best.estimates
        on_a_bound = estimates.active_bounds.any(axis=(1, 2))
        if estimates.active_coefficients is not None:
            on_a_bound |= estimates.active_coefficients.any(axis=(1, 2))
        poor = best.lacks_fit
        astray = poor | (on_a_bound & (estimates.r_squared[:, 0] < _POOR_R_SQUARED))
        astray |= _has_turned_over(best)
        if not (estimates.status.any() or astray.any()):
            return
        failed = self._has_failed(best)
        astray |= _is_astray(best)
        options = best.fitter.options
        rough = best.fitter.auxiliary(max_steps=_ROUGH_STEPS, tol=_ROUGH_TOL)

        # At a bound a component may have vanished, and with it the gradient that could restore it.
        if len(rows := np.flatnonzero((failed | astray) & on_a_bound)):
            inside = _clear_of_bounds(best.given.pick(rows), best.eliminated)
            yield _if_promising(best, rows, best.explore(rows, inside, rough), failed)
        if not best.eliminated:
            return
        # Without elimination, the starts of the linear parameters choose the basin.
        steps = min(_PATIENCE * options.max_steps, MOST)
        thorough = best.fitter.auxiliary(max_steps=steps, tol=options.tol)
        failed &= self._has_failed(best) & ~_has_lost_a_term(best)
        for chosen, fitter in (
            (failed, thorough),
            (astray & ~failed & (poor | ~on_a_bound), rough),
        ):
            if len(rows := np.flatnonzero(chosen)):
                end = self._explore(best, rows, fitter)
                yield _if_promising(best, rows, end, failed)
                # A long first step may have lost a term. Bounded models begin with shorter ones.
                is_lost = imitates_a_baseline(trees.pick(best.estimates, rows), end)
                if len(rows := rows[is_lost & (end.status[:, 0] != Status.CONVERGED)]):
                    end = self._explore(best, rows, rough, cautious=True)
                    yield _if_promising(best, rows, end, failed)

    def _explore(
        self, best: BestFit, rows: Indices, fitter: Fitter, *, cautious: bool = False
    ) -> Estimates:
        """Step in all the parameters, and return those that are otherwise stepped."""
        model: Any = self.unreduced
        model = dataclasses.replace(model, bounded=True) if cautious else model
        unboxed = dataclasses.replace(best.given.pick(rows), box=None)
        end = best.explore(rows, unboxed, fitter, model)
        return end._replace(params=np.delete(end.params, best.eliminated, axis=-1))

    def _has_failed(self, best: BestFit) -> Bool[np.ndarray, "rows"]:
        failures = (*_FAILURES, Status.MAX_STEPS) if self.patient else _FAILURES
        return is_any_of(best.estimates.status, *failures).any(axis=1) | _has_twins(best)


def _if_promising(
    best: BestFit, rows: Indices, rough: Estimates, failed: Bool[np.ndarray, "rows"]
) -> Restart:
    """Finish a rough fit where the best one has failed, or where it is as low already."""
    chosen = failed[rows] | _is_preferred(trees.pick(best.estimates, rows), rough)
    return Restart(rows[chosen], rough.params[chosen], is_better=_is_preferred)


def _is_preferred(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    """Take the lower fit, but a clear finite minimum before one that only imitates a baseline.

    A minimum lies above the fit of a constant only if the model has none. A peak can then become
    one by widening, which is lower but says nothing of the peak that was started on.
    """
    m = other.coefficients.shape[-1]  # A rough fit has none, and is judged once it is finished.
    variances = other.covariance.diagonal(0, -2, -1)[..., other.covariance.shape[-1] - m :]
    variances = variances * (fit.sse / other.sse)[..., None]  # The missing constant is no noise.
    is_clear = np.all(other.coefficients**2 > _CLEAR**2 * variances, axis=-1)
    is_clear &= other.status == Status.CONVERGED
    return is_no_higher(fit, other) | (is_clear[:, 0] & imitates_a_baseline(fit, other))


def _has_turned_over(best: BestFit) -> Bool[np.ndarray, "rows"]:
    """Find the fits that explain next to nothing, with every coefficient opposite to its start."""
    is_slight = best.estimates.r_squared[:, 0] < SLIGHT_R_SQUARED
    if not (best.eliminated and is_slight.any()):
        return np.zeros_like(is_slight)
    signs = best.estimates.coefficients[:, 0] * best.given.params[:, best.eliminated]
    return is_slight & np.all(signs < 0, axis=1)


def nudged_starts(best: BestFit) -> Iterator[Restart]:
    """Propose starts on either side of one at which a parameter may have had no effect.

    That happens under `if n == 1`, and for a skew of zero, which only does what the centre can.
    """
    start = best.starts.params
    if not (best.estimates.status.any() or ((start == 0).any() and best.lacks_fit.any())):
        return
    is_free = ~np.isin(np.arange(start.shape[1]), best.model.held)
    for sign in (1, -1):
        failed = is_any_of(best.estimates.status[:, 0], *_FAILURES[:2], Status.RUNAWAY)
        rows = np.flatnonzero(failed | best.lacks_fit)
        starts, end = best.starts.pick(rows), best.estimates.params[rows, 0]
        start = starts.params
        zero = (start == 0) & is_free
        stuck = ((end == start) & failed[rows, None]) | (zero & best.lacks_fit[rows, None])
        nudge = sign * (stuck & is_free) * np.where(start == 0, 1, _NUDGE * start)
        # A fit that was drawn to such a zero has reached a saddle. The path from the start may
        # only lead there again, so it leaves from the saddle.
        at_saddle = np.any(zero & stuck & (end != 0) & (np.abs(end) < _AT_ZERO), axis=1)
        origin = np.where(at_saddle[:, None], end, start)
        nudged = np.clip(origin + nudge, starts.lower, starts.upper)
        moved = np.any(nudged != origin, axis=1) & np.isfinite(origin).all(axis=1)
        yield Restart(rows[moved], nudged[moved, None], is_better=_is_lower)


def _is_lower(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    return ~is_no_higher(other, fit, EQUAL) & np.isfinite(of_group(other.objective))


def parted_starts(best: BestFit) -> Iterator[Restart]:
    """For the runaways in which some parameters began equal, propose starts with those apart.

    Otherwise only rounding parts like terms, and so chooses their basin.
    """
    rows = np.flatnonzero(best.estimates.status[:, 0] == Status.RUNAWAY)
    if not len(rows):
        return
    starts = best.starts.pick(rows)
    equal = starts.params[:, None] == starts.params[..., None]
    earlier_twins = np.tril(equal, -1).sum(axis=-1)
    apart = np.clip(starts.params * _APART**earlier_twins, starts.lower, starts.upper)
    moved = np.any(apart != starts.params, axis=1)
    yield Restart(rows[moved], apart[moved, None])


def _is_astray(best: BestFit) -> Bool[np.ndarray, "rows"]:
    """Find the runaways that may have missed a finite minimum."""
    estimates = best.estimates
    p = estimates.params.shape[-1]
    ran = np.isinf(estimates.covariance.diagonal(0, -2, -1)[..., :p])
    ratio = estimates.params / best.starts.params[:, None]
    merged = np.all(~ran | ((ratio > 1 / _NEAR_START) & (ratio < _NEAR_START)), axis=-1)
    poor = estimates.r_squared < _POOR_R_SQUARED
    return np.any((estimates.status == Status.RUNAWAY) & (poor | merged), axis=1)


def _has_twins(best: BestFit) -> Bool[np.ndarray, "rows"]:
    """Find the runaways in which parameters began equal and stayed so.

    Only rounding parts like terms, and decides whether they end as `runaway` or as `degenerate`.
    """
    ran = best.estimates.status[:, 0] == Status.RUNAWAY
    start = best.starts.params[ran]
    end = best.estimates.params[ran, 0]
    equal = (start[:, None] == start[..., None]) & np.isclose(end[:, None], end[..., None], _MERGED)
    ran[ran] = np.tril(equal & (end != start)[:, None], -1).any(axis=(1, 2))
    return ran


def _has_lost_a_term(best: BestFit) -> Bool[np.ndarray, "rows"]:
    """Find the rows that are only degenerate with a coefficient on its bound."""
    estimates = best.estimates
    if estimates.active_coefficients is None:
        return np.zeros(len(estimates.status), bool)
    held = estimates.active_coefficients.any(axis=-1)
    return (held & (estimates.status == Status.DEGENERATE)).any(axis=1)


def _clear_of_bounds(given: Starts, eliminated: Places) -> Starts:
    """Return the solver's starts, with every bound moved toward its parameter's start."""

    def moved(bound: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(bound), bound + _CLEARANCE * (given.params - bound), bound)

    inside = Starts.at(given.params, moved(given.lower), moved(given.upper))
    bounds = inside.lower[:, eliminated], inside.upper[:, eliminated]
    return inside.without(eliminated).within(*bounds, len(eliminated))
