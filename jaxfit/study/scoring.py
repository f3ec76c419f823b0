"""Which runs have reached the lowest minimum, and how sure a share of them is."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.results.result import Fit

_SAME_SSE = 1e-5
# Below this share of the data's own sum of squares, any two values of the SSE count as zero.
_EXACT = 1e-14
# An SSE below this has reached a known minimum of zero.
_ZERO = 1e-10


def lowest_objective(
    fits: Iterable[Fit], known: float | None = None
) -> Float[np.ndarray, "*batch"]:
    """Return each series' lowest SSE, or robust loss, among fits of the same data."""
    lowest = np.fmin.reduce([fit._table["objective"] for fit in fits])
    if known is None:
        return lowest
    return np.fmin(lowest, known) if known else np.full(np.shape(lowest), _ZERO)


def at_lowest(fit: Fit, lowest: Float[np.ndarray, "*batch"]) -> Bool[np.ndarray, "*batch"]:
    """Find the series that a fit brought as low."""
    return (fit._table["objective"] <= lowest * (1 + _SAME_SSE)) | (1 - fit.r_squared < _EXACT)


def sampling_error(outcomes: Bool[np.ndarray, "runs"]) -> float:
    """Return half of Wilson's interval of one standard error, which is not zero at 0% or 100%."""
    n = len(outcomes)
    share = outcomes.mean()
    return float(np.sqrt(share * (1 - share) * n + 1 / 4) / (n + 1))
