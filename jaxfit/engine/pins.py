"""Points that are given a tiny sigma to pin the curve to them.

Their rounding errors swamp the other points. But a curve can pass exactly through as many points as
it has parameters, and then it hardly matters how tiny their sigmas are. A pin that is W times as
tight as the rest moves the SSE by a share of `1 / W^2`, and its rounding by `(W eps)^2`.
"""

import numpy as np

from jaxfit.core.status import Status, was_fitted
from jaxfit.engine.contract import Estimates
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.chunk import Chunk

# A pin is loosened to this power of eps, beside the other sigmas, if it is tighter than the next.
_LOOSE_EXPONENT = 1 / 3
_TIGHT_EXPONENT = 0.44


def softened(chunk: Chunk, fit: Estimates, eps: float) -> tuple[Indices, Chunk] | None:
    """Return the rows whose pins have spoilt their fit, and those rows with looser pins."""
    count = fit.covariance.shape[-1]
    sigma = chunk.distinct_sigma
    tight = eps**_TIGHT_EXPONENT
    if sigma.shape[-1] <= count or not np.fmin.reduce(sigma, None) < tight * np.fmax.reduce(
        sigma, None
    ):
        return None
    sigma = np.where(np.isfinite(chunk.y) & (sigma > 0), sigma, np.nan)
    ordinary = np.partition(sigma, count, axis=-1)[..., count, None]
    is_pin = (sigma < tight * ordinary) & (ordinary < np.inf)
    loose = eps**_LOOSE_EXPONENT
    # Sigmas that only follow the size of the data bring no more rounding than any others do.
    squares = np.nansum(np.where(is_pin, 0, chunk.y / sigma) ** 2, axis=(1, 2))
    swamped = fit.rounding > (eps / loose) ** 2 * squares[:, None]
    spoilt = was_fitted(fit.status) & (swamped | (fit.status != Status.CONVERGED))
    if not len(rows := np.flatnonzero((spoilt & is_pin.any(axis=-1)).any(axis=1))):
        return None
    sigma = np.where(is_pin, loose * ordinary, chunk.sigma)
    return rows, chunk._replace(sigma=sigma).pick(rows)
