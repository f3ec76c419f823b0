"""Points that are given a tiny sigma to pin the curve to them.

Their rounding errors swamp the other points. But a curve can pass exactly through as many points as
it has parameters, and then it hardly matters how tiny their sigmas are. A pin that is W times as
tight as the rest moves the SSE by a share of `1 / W^2`, and its rounding by `(W eps)^2`.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float

from jaxfit.search.second_try import BestSoFar, Pins, Restart, RowMask, SecondTry, Way
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, was_fitted

# A point is a pin if its sigma is below eps to `_TIGHT_EXPONENT` times the other sigmas. It is then
# loosened to eps to `_LOOSE_EXPONENT` times them, which is 6e-6 in float64.
_LOOSE_EXPONENT = 1 / 3
_TIGHT_EXPONENT = 0.44


def may_hold_pins(sigma: Float[np.ndarray, "*shape"], eps: float) -> bool:
    """Whether the smallest of these sigmas is tight enough beside the largest to be a pin."""
    return bool(np.fmin.reduce(sigma, None) < eps**_TIGHT_EXPONENT * np.fmax.reduce(sigma, None))


@dataclasses.dataclass(frozen=True)
class LooserPins(SecondTry):
    """Where pins have spoilt a fit, fit again from the same starts with those pins loosened."""

    loosens_pins = True

    def ways(self, best: BestSoFar) -> int:
        sigma = best.chunk.distinct_sigma
        has_other_points = sigma.shape[-1] > best.estimates.covariance.shape[-1]
        return int(has_other_points and (best.xp is not np or may_hold_pins(sigma, best.eps)))

    def may_need(self, best: BestSoFar) -> RowMask:
        return was_fitted(best.estimates.status).any(axis=1)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, y, fit, eps = best.xp, best.chunk.y, best.estimates, best.eps
        count = fit.covariance.shape[-1]
        sigma = best.chunk.distinct_sigma
        sigma = xp.where(xp.isfinite(y) & (sigma > 0), sigma, np.inf)
        ordinary = _least_but(count, sigma, best)
        ordinary = xp.where(ordinary < np.inf, ordinary, 0)
        pins = Pins(tight=eps**_TIGHT_EXPONENT * ordinary, loose=eps**_LOOSE_EXPONENT * ordinary)
        is_pin = sigma < pins.tight[..., None]
        # Sigmas that only follow the size of the data bring no more rounding than any others do.
        squares = xp.nansum(xp.where(is_pin, 0, y / sigma) ** 2, axis=(1, 2))
        swamped = fit.rounding > eps ** (2 - 2 * _LOOSE_EXPONENT) * squares[:, None]
        spoilt = was_fitted(fit.status) & (swamped | (fit.status != Status.CONVERGED.value))
        return Restart((spoilt & is_pin.any(axis=-1)).any(axis=1), best.starts, pins)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        """Take any fit that has converged.

        Its weights differ, so the objectives cannot be compared.
        """
        return (other.status == Status.CONVERGED.value).any(axis=1)


def _least_but(count: int, sigma: Any, best: BestSoFar) -> Float[Any, "rows members"]:
    """Return the smallest sigma after the `count` smallest."""
    if best.xp is np:
        return np.partition(sigma, count, axis=-1)[..., count]
    return -lax.top_k(-sigma, count + 1)[0][..., count]
