"""Which runs have reached the lowest minimum, what that took, and how sure a share of them is."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.public import public
from jaxfit.results.result import Fit
from jaxfit.results.warning import warn

Minimum: TypeAlias = Float[np.ndarray, "*#batch"] | float

_SAME_SSE = 1e-5
# Below this share of the data's own sum of squares, any two values of the SSE count as zero.
_EXACT = 1e-14
# An SSE below this has reached a known minimum of zero.
_ZERO = 1e-10


@public
class Arrival(NamedTuple):
    """What each run had spent when it first came to the lowest minimum, or else to its own."""

    steps: Float[np.ndarray, "*batch"]
    evaluations: Float[np.ndarray, "*batch"]

    @classmethod
    def of(cls, fit: Fit, minimum: Minimum | None) -> "Arrival":
        """Read it off the path. A fit that has none is charged in full."""
        if "trace_evaluations" not in fit._table:
            return cls(np.asarray(fit.steps, float), np.asarray(fit.evaluations, float))
        path = fit._table["trace_sse"]
        end = fit._table["objective"]
        enough = np.fmax(lowest_objective([fit], minimum), end) * (1 + _SAME_SSE)
        # The data's own sum of squares is lost in `r_squared` if the fit is exact.
        with np.errstate(all="ignore"):
            total = np.fmin(fit.sse / (1 - fit.r_squared), path[..., 0])
        is_there = path <= np.fmax(enough, _EXACT * total)[..., None]
        steps = np.where(is_there.any(axis=-1), is_there.argmax(axis=-1), fit.steps)
        spent = np.take_along_axis(fit._table["trace_evaluations"], steps[..., None], axis=-1)
        return cls(steps.astype(float), spent[..., 0])


def searched_minimum(fit: Fit) -> Float[np.ndarray, "*batch"] | None:
    """Find each series' lowest minimum, by a search that does not depend on the fit's rule."""
    try:
        lowest = fit._require_source("a search").lowest_objective()
    except ValueError as error:
        warn(f"the best minimum is only that of these rules; pass reference, because {error}")
        return None
    return np.maximum(lowest, np.finfo(float).tiny)  # Zero would be taken as known.


def lowest_objective(
    fits: Iterable[Fit], minimum: Minimum | None = None
) -> Float[np.ndarray, "*batch"]:
    """Return each series' lowest SSE, or robust loss: its `minimum`, unless a fit is lower."""
    lowest = np.fmin.reduce([fit._table["objective"] for fit in fits])
    if minimum is None:
        return lowest
    return np.where(np.equal(minimum, 0), _ZERO, np.fmin(lowest, minimum))


def at_lowest(fit: Fit, lowest: Float[np.ndarray, "*batch"]) -> Bool[np.ndarray, "*batch"]:
    """Find the series that a fit brought as low. Every table and picture calls this a success."""
    return (fit._table["objective"] <= lowest * (1 + _SAME_SSE)) | (1 - fit.r_squared < _EXACT)


def sampling_error(outcomes: Bool[np.ndarray, "runs"]) -> float:
    """Return half of Wilson's interval of one standard error, which is not zero at 0% or 100%."""
    n = len(outcomes)
    share = outcomes.mean()
    return float(np.sqrt(share * (1 - share) * n + 1 / 4) / (n + 1))
