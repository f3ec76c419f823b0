"""Give the rows that failed another start."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxfit.core.status import Status
from jaxfit.engine.contract import BatchModel
from jaxfit.engine.options import MOST
from jaxfit.engine.starts import Starts
from jaxfit.fitting.attempt import Attempt
from jaxfit.inputs.arrays import Indices

_FAILURES = Status.STALLED, Status.DEGENERATE, Status.BAD_START
# A curve that has run away and explains less than this has gone the wrong way from its start.
_POOR_R_SQUARED = 0.5
# So has one whose nonlinear parameters all stay within this factor of their starts: two terms have
# merged, and only their coefficients have run.
_NEAR_START = 3
# A guide has this many times the steps of a fit.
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


def try_again(
    attempt: Attempt, given: Starts, stepped: list[int], guide: BatchModel, *, patient: bool
) -> None:
    """Start the rows that failed from another basin, and keep the lower fit.

    `given` starts every parameter, of which the solver has the `stepped`. The `guide` is the model
    with none eliminated. A fit that is not `patient` has been told how many evaluations to make.
    """
    estimates = attempt.estimates
    if not estimates.status.any():
        return
    failures = (*_FAILURES, Status.MAX_STEPS) if patient else _FAILURES
    failed = np.isin(estimates.status, failures).any(axis=1) | _has_twins(attempt)
    astray = _is_astray(attempt)
    on_a_bound = estimates.active_bounds.any(axis=(1, 2))
    if estimates.active_coefficients is not None:
        on_a_bound |= estimates.active_coefficients.any(axis=(1, 2))
    options = attempt.driver.options
    rough = attempt.driver.on_the_side(max_steps=_ROUGH_STEPS, tol=_ROUGH_TOL)

    # At a bound a component may have vanished, and with it the slopes that could bring it back.
    if len(rows := np.flatnonzero((failed | astray) & on_a_bound)):
        inside = _clear_of_bounds(given.pick(rows), stepped)
        _finish(attempt, rows, attempt.fit(rows, inside, driver=rough).params)
    if len(stepped) == given.params.shape[1]:
        return
    # Without elimination, the starts of the linear parameters choose the basin.
    thorough = attempt.driver.on_the_side(
        max_steps=min(_PATIENCE * options.max_steps, MOST), tol=options.tol
    )
    still_failed = np.isin(estimates.status, failures).any(axis=1) | _has_twins(attempt)
    still_failed &= ~_has_lost_a_term(attempt)
    for chosen, driver in ((failed & still_failed, thorough), (astray & ~on_a_bound, rough)):
        if len(rows := np.flatnonzero(chosen)):
            unboxed = dataclasses.replace(given.pick(rows), box=None)
            guided = attempt.fit(rows, unboxed, driver=driver, model=guide)
            _finish(attempt, rows, guided.params[..., stepped])


def try_apart(attempt: Attempt) -> None:
    """Start the runaways whose parameters began equal with those apart, and keep the lower fit.

    Otherwise only rounding parts like terms, and so chooses their basin.
    """
    rows = np.flatnonzero(attempt.estimates.status[:, 0] == Status.RUNAWAY)
    if not len(rows):
        return
    starts = attempt.starts.pick(rows)
    equal = starts.params[:, None] == starts.params[..., None]
    earlier_twins = np.tril(equal, -1).sum(axis=-1)
    apart = np.clip(starts.params * _APART**earlier_twins, starts.lower, starts.upper)
    moved = np.any(apart != starts.params, axis=1)
    if moved.any():
        _finish(attempt, rows[moved], apart[moved, None])


def _is_astray(attempt: Attempt) -> Bool[np.ndarray, "rows"]:
    """Find the runaways that may have missed a finite minimum."""
    estimates = attempt.estimates
    p = estimates.params.shape[-1]
    ran = np.isinf(estimates.covariance.diagonal(0, -2, -1)[..., :p])
    ratio = estimates.params / attempt.starts.params[:, None]
    merged = np.all(~ran | ((ratio > 1 / _NEAR_START) & (ratio < _NEAR_START)), axis=-1)
    poor = estimates.r_squared < _POOR_R_SQUARED
    return np.any((estimates.status == Status.RUNAWAY) & (poor | merged), axis=1)


def _has_twins(attempt: Attempt) -> Bool[np.ndarray, "rows"]:
    """Find the runaways in which parameters began equal and stayed so.

    Only rounding parts like terms, and decides whether they end as `runaway` or as `degenerate`.
    """
    ran = attempt.estimates.status[:, 0] == Status.RUNAWAY
    start = attempt.starts.params[ran]
    end = attempt.estimates.params[ran, 0]
    equal = (start[:, None] == start[..., None]) & np.isclose(end[:, None], end[..., None], _MERGED)
    ran[ran] = np.tril(equal & (end != start)[:, None], -1).any(axis=(1, 2))
    return ran


def _has_lost_a_term(attempt: Attempt) -> Bool[np.ndarray, "rows"]:
    """Find the rows that are only degenerate with a coefficient on its bound."""
    estimates = attempt.estimates
    if estimates.active_coefficients is None:
        return np.zeros(len(estimates.status), bool)
    held = estimates.active_coefficients.any(axis=-1)
    return (held & (estimates.status == Status.DEGENERATE)).any(axis=1)


def _clear_of_bounds(given: Starts, stepped: list[int]) -> Starts:
    """Return the solver's starts, with every bound moved toward its parameter's start."""

    def moved(bound: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(bound), bound + _CLEARANCE * (given.params - bound), bound)

    inside = Starts.at(given.params, moved(given.lower), moved(given.upper))
    linear = [place for place in range(given.params.shape[1]) if place not in stepped]
    bounds = inside.lower[:, linear], inside.upper[:, linear]
    return inside.of_params(stepped).within(*bounds, len(linear))


def _finish(attempt: Attempt, rows: Indices, params: np.ndarray) -> None:
    second = attempt.fit(rows, attempt.starts.pick(rows).moved_to(params))
    attempt.adopt(rows, second, attempt.is_no_higher(rows, second))
