"""Points that are given a tiny sigma to pin the curve to them.

Their rounding errors swamp the other points. But a curve can pass exactly through as many points as
it has parameters, and then it hardly matters how tiny their sigmas are. A pin that is W times as
tight as the rest moves the SSE by a share of `1 / W^2`, and its rounding by `(W eps)^2`.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxfit.search.multistart import BestFit, Restart
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, was_fitted

# A pin is loosened to this power of eps, beside the other sigmas, if it is tighter than the next.
_LOOSE_EXPONENT = 1 / 3
_TIGHT_EXPONENT = 0.44


def looser_pins(best: BestFit) -> Iterator[Restart]:
    """Propose the rows whose pins have spoilt their fit again, with those pins loosened."""
    chunk, fit, eps = best.chunk, best.estimates, best.fitter.options.eps
    count = fit.covariance.shape[-1]
    sigma = chunk.distinct_sigma
    tight = eps**_TIGHT_EXPONENT
    has_pins = np.fmin.reduce(sigma, None) < tight * np.fmax.reduce(sigma, None)
    if sigma.shape[-1] <= count or not has_pins:
        return
    sigma = np.where(np.isfinite(chunk.y) & (sigma > 0), sigma, np.nan)
    ordinary = np.partition(sigma, count, axis=-1)[..., count, None]
    is_pin = (sigma < tight * ordinary) & (ordinary < np.inf)
    loose = eps**_LOOSE_EXPONENT
    # Sigmas that only follow the size of the data bring no more rounding than any others do.
    squares = np.nansum(np.where(is_pin, 0, chunk.y / sigma) ** 2, axis=(1, 2))
    swamped = fit.rounding > (eps / loose) ** 2 * squares[:, None]
    spoilt = was_fitted(fit.status) & (swamped | (fit.status != Status.CONVERGED))
    rows = np.flatnonzero((spoilt & is_pin.any(axis=-1)).any(axis=1))
    loosened = chunk._replace(sigma=np.where(is_pin, loose * ordinary, chunk.sigma))
    yield Restart(rows, params=None, chunk=loosened.pick(rows), is_better=_has_converged)


def _has_converged(_: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    """With other weights, the objectives cannot be compared."""
    return np.any(other.status == Status.CONVERGED, axis=1)
