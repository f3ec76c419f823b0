"""Fit a user's model by its trace, and check the result against the model itself."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxfit.api.problem import FitProblem, fit_problem
from jaxfit.batch.plan import group_codes
from jaxfit.functions.adapting import Tracing
from jaxfit.functions.trace_cache import OTHER_ON_WORKERS
from jaxfit.results.fields import Fields
from jaxfit.results.result import Fit
from jaxfit.results.warning import silenced, warn, warn_if_slow
from jaxfit.solver.status import Status


def fit_verified(
    trace: Callable[[bool], Tracing], build: Callable[[Tracing, bool], FitProblem]
) -> Fit:
    """Return the first fit that the model confirms: by a cached trace, a new trace, or by calls.

    `trace` is told whether it may use the cache, and `build` whether it may use the trace.
    """
    for may_recall in (True, False):
        tracing = trace(may_recall)
        problem = build(tracing, True)
        warn_if_slow(tracing.obstacle.message, problem.data.size)
        result = fit_problem(problem)
        is_called_elsewhere = tracing.model is None and problem.options.executor is not None
        if is_called_elsewhere and _disproved(problem, result).any():
            raise ValueError(OTHER_ON_WORKERS)
        wrong = np.zeros(problem.data.size, bool)
        if tracing.needs_verifying:
            wrong = _disproved(problem, result, trusts_converged=tracing.trusts_converged)
        is_stale = wrong.any() or (
            _may_be_held_back(problem, result) and tracing.has_a_stale_threshold()
        )
        if not (tracing.is_recalled and is_stale):
            break
    # The place of a jump has no slope. It is found only by differences that reach across points.
    flat = result._table["status"].ravel() == Status.DEGENERATE
    flat &= problem.has_own_step and tracing.model is not None
    if not (wrong | flat).any():
        return result
    with silenced():  # A second fit would repeat the warnings of the first.
        by_calls = build(tracing, False)
    mended = _mended(result, wrong | flat, by_calls)
    if wrong.any() and mended is not result and len(wrong) > 1:
        warn(
            f"{np.count_nonzero(wrong):,} of {len(wrong):,} series were fitted about as slowly as "
            "by a loop, because the model's trace gives other values than the model itself at "
            "their solutions. It may keep state, or write into an array that is not its own."
        )
    return mended


def _may_be_held_back(problem: FitProblem, result: Fit) -> bool:
    """Whether the slope at a fit's end suggests that a jump kept it from a lower minimum."""
    table = result._table
    is_level = (table["status"] == Status.CONVERGED.value) & table["is_level"]
    return problem.search is not None or bool(np.any(np.isfinite(table["sse"]) & ~is_level))


def _disproved(
    problem: FitProblem, result: Fit, *, trusts_converged: bool = False
) -> Bool[np.ndarray, "series"]:
    claim = problem.claim(result._table)
    return claim.disproved(problem.data, problem.starts.params, trusts_converged=trusts_converged)


def _mended(result: Fit, wrong: Bool[np.ndarray, "series"], by_calls: FitProblem) -> Fit:
    """Fit the series that are `wrong` again, with the rest of their groups."""
    batch = by_calls.data
    table = result._table
    groups = group_codes(batch.grouped(by_calls.options.groups), batch.shape)
    again = wrong if groups is None else np.isin(groups, groups[wrong])
    params = by_calls.starts.params
    if by_calls.search is not None:
        found = result._curve.as_starts(table).reshape(params.shape)
        params = np.where(np.isnan(found), params, found)
    # Paths with and without elimination have different parameters, and cannot share an array.
    kept = ~again & (not by_calls.options.trace)
    starts = dataclasses.replace(by_calls.starts, params=np.where(kept[:, None], np.nan, params))
    earlier = result._curve.without_elimination(table)
    of_search = {name: table[name] for name in ("alternative", "ambiguous") if name in table}

    def merged(fields: Fields) -> Fields:
        if kept.any():
            old = kept.reshape(batch.shape).T
            fields = {name: np.where(old, earlier[name].T, x.T).T for name, x in fields.items()}
        return fields | of_search

    mended = fit_problem(dataclasses.replace(by_calls, starts=starts, search=None), merged)
    if np.isnan([np.ravel(fit.sse)[wrong] for fit in (result, mended)]).all():
        return result  # The starts of those series are bad for the real model too.
    return mended
