"""The chance that white noise fits as well as a component did."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

EXACT = 1e4
"""An SSE below this multiple of its rounding counts as zero."""


class Test(NamedTuple):
    """What the significance of one more component depends on, apart from how well it fits."""

    before: Float[np.ndarray, "rows"]
    """The objective without the component."""
    dof: Int[np.ndarray, "rows"]
    terms: Int[np.ndarray, "rows"]
    width: Float[np.ndarray, "rows"]

    def false_alarm(self, objective: np.ndarray, rounding: np.ndarray) -> Float[np.ndarray, "rows"]:
        """Return the chance that noise would lower the objective so far."""
        share = np.where(self.before < EXACT * rounding, 0, 1 - objective / self.before)
        return np.where(np.isfinite(share), false_alarm(np.nan_to_num(share), *self[1:]), np.nan)


def false_alarm(
    share: np.ndarray, dof: np.ndarray, terms: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Return the chance that `terms` columns explain this share of the SSE somewhere in a range.

    `dof` is that of the model without them, and `terms` is even. `width` is the range of angular
    frequency times the standard deviation of the times. At one frequency the share has a beta
    distribution. Rice's formula adds the expected number of rises past it over the range, which
    bounds the probability from above, and closely where it is small (Baluev 2008, 2009).
    """
    enough = dof > terms + 1
    half = terms / 2
    rest = np.where(enough, dof - terms, 2) / 2
    share = np.clip(share, 1e-300, 1 - 1e-16)
    log_share = np.log(share)
    log_left = np.log1p(-share)
    at_one = np.zeros_like(share)
    log_term = rest * log_left
    for j in range(int(half.max(initial=0))):
        at_one += np.where(j < half, np.exp(log_term), 0)
        log_term = log_term + log_share + np.log((rest + j) / (j + 1))
    log_rate = _log_gamma(rest + half - 0.5) - _log_gamma(np.maximum(half, 1)) - _log_gamma(rest)
    log_rate = log_rate + (half - 0.5) * log_share + (rest - 0.5) * log_left
    rises = width / math.sqrt(math.pi) * np.exp(log_rate)
    return np.where(enough, np.minimum(at_one * np.exp(-rises) - np.expm1(-rises), 1), 1.0)


def _log_gamma(values: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([math.lgamma(x) for x in distinct])[places].reshape(np.shape(values))
