"""How alike two frequencies look at a series' times."""

import numpy as np
from jaxtyping import Float

# A sample of this many times gives a correlation to about 0.03.
_MOST_POINTS = 1024


def coupling(
    t: Float[np.ndarray, "rows members n"],
    some: Float[np.ndarray, "rows a"],
    others: Float[np.ndarray, "rows b"],
) -> Float[np.ndarray, "rows a b"]:
    """Return the size of the correlation of each pair of waves: 1 for equals and for aliases.

    Times that are NaN are left out. Of many points a sample is taken, so it is good to about 0.03.
    """
    if t.shape[-1] > _MOST_POINTS:  # Every k-th point would have aliases of its own.
        t = t[..., np.random.default_rng(0).choice(t.shape[-1], _MOST_POINTS, replace=False)]
    first, second = (
        np.nan_to_num(np.exp(1j * omega[:, None, :, None] * t[:, :, None]))
        for omega in (some, others)
    )
    sums = np.maximum(np.abs(first @ second.mT), np.abs(first.conj() @ second.mT))
    return sums.sum(axis=1) / np.maximum(np.isfinite(t).sum(axis=(1, 2)), 1)[:, None, None]
