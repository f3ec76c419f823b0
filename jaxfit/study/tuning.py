"""Choose a rule's setting on some series, so that it can be scored on the others."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfit.public import public
from jaxfit.results.result import Fit
from jaxfit.study.scoring import Arrival, Minimum, at_lowest, lowest_objective

_TUNING_SHARE = 1 / 3


@public
class Setting(NamedTuple):
    """The value that was chosen, and whether it was the first or the last of those tried."""

    value: Any
    at_end: bool


def for_tuning(fit: Fit, seed: int) -> Bool[np.ndarray, "*batch"]:
    """Pick a third of the series at random. A group stays together, as it is one fit."""
    groups = None if fit._source is None else fit._source.groups
    if groups is None or fit._source is None:
        groups = np.arange(math.prod(fit.shape))
    else:
        groups = np.unique(groups[fit._source.rows.ravel()], return_inverse=True)[1]
    count = int(groups.max()) + 1
    if count < 2:
        raise ValueError("a rule is Tuned, and there is one fit; expected at least two, to split")
    order = np.random.default_rng(seed).permutation(count)
    return (order < math.ceil(_TUNING_SHARE * count))[groups].reshape(fit.shape)


def best_of(fits: Sequence[Fit], minimum: Minimum | None) -> int:
    """Return the place of the fit with the most series at their lowest minimum.

    Of equals it is the one that gets there in the fewest evaluations, then the one that ends
    lowest, and then the one nearest the middle.
    """
    lowest = lowest_objective(fits, minimum)

    def rank(place: int) -> tuple[float, ...]:
        fit = fits[place]
        solved = at_lowest(fit, lowest)
        height = np.nan_to_num(fit._table["objective"][~solved], nan=np.inf).sum()
        spent = Arrival.of(fit, minimum).evaluations[solved].sum()
        return -solved.sum(), spent, height, abs(2 * place + 1 - len(fits))

    return min(range(len(fits)), key=rank)
