"""Choose a rule's setting on some series, so that it can be scored on the others."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxfit.public import public
from jaxfit.results.result import Fit
from jaxfit.solver.status import was_fitted
from jaxfit.study.scoring import Goal, Lows

_TUNING_SHARE = 1 / 3


@public
class Setting(NamedTuple):
    """The value that was chosen, and whether it was the first or the last of those tried."""

    value: Any
    at_end: bool


def fit_numbers(fit: Fit) -> Int[np.ndarray, "*batch"]:
    """Number the fits of a batch from zero. The members of a group are one fit."""
    source = fit._source
    if source is None or (groups := source.groups) is None:
        return np.arange(math.prod(fit.shape)).reshape(fit.shape)
    return np.unique(groups[source.rows.ravel()], return_inverse=True)[1].reshape(fit.shape)


def for_tuning(fit: Fit, seed: int) -> Bool[np.ndarray, "*batch"]:
    """Pick at random a third of the series that can be fitted. A group stays together."""
    numbers = fit_numbers(fit)
    if not numbers.any():
        raise ValueError("a rule is Tuned, and there is one fit; expected at least two, to split")
    usable = np.unique(numbers[was_fitted(fit._table["status"])])
    order = np.random.default_rng(seed).permutation(len(usable))
    return np.isin(numbers, usable[order < math.ceil(_TUNING_SHARE * len(usable))])


def best_of(
    runs: Sequence[tuple[Fit, Lows | None]], goal: Goal, tuning: Bool[np.ndarray, "*batch"]
) -> int:
    """Return the index of the run that solves the most of the `tuning` series.

    Ties go to the fewest evaluations, then to the lowest SSE of the unsolved series, and then to
    the value nearest the middle of the range.
    """

    def rank(index: int) -> tuple[float, ...]:
        fit, lows = runs[index]
        arrival = goal.arrival(fit, lows)
        solved = goal.is_met(fit, arrival)
        unsolved = np.nan_to_num(fit._table["objective"][tuning & ~solved], nan=np.inf)
        spent = arrival.evaluations[tuning & solved]
        return -len(spent), spent.sum(), unsolved.sum(), abs(2 * index + 1 - len(runs))

    return min(range(len(runs)), key=rank)
