"""Intervals and bands that follow from the covariance alone."""

import numpy as np
from jaxtyping import Float

from jaxfit.io.containers import Data
from jaxfit.results.fields import Fields
from jaxfit.results.propagation import by_parts

# Student's t with this many degrees of freedom is the normal distribution.
_KNOWN_NOISE = 1e15


def quantile(table: Fields, level: float) -> Float[np.ndarray, "*batch"]:
    """Return how many standard errors reach to the end of an interval."""
    from scipy import special  # Slow to import.

    if isinstance(level, bool) or not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level is {level!r}; expected a number between 0 and 1, such as 0.95")
    return special.stdtrit(dof_of_noise(table), (1 + level) / 2)


def dof_of_noise(table: Fields) -> Float[np.ndarray, "*batch"]:
    """Return how well the size of the noise is known: all but exactly, with `absolute_sigma`."""
    return np.where(table["absolute_sigma"], _KNOWN_NOISE, table["dof"])


def noise_variance(table: Fields) -> Float[np.ndarray, "*batch"]:
    """Return the variance of a new point that has the series' typical sigma."""
    return table["noise_variance"] * table["variance"]


def band(
    centre: Data, variance: Data, reach: np.ndarray, noise: np.ndarray | None
) -> tuple[Data, Data]:
    """Return the curve less and plus `reach` deviations. No `noise` stands for that of counts."""

    def width(
        centre: np.ndarray, variance: np.ndarray, reach: np.ndarray, noise: np.ndarray | None
    ) -> np.ndarray:
        per_series = (..., *[None] * (np.ndim(centre) - np.ndim(reach)))
        extra = np.maximum(centre, 0) if noise is None else np.asarray(noise)[per_series]
        return np.asarray(reach)[per_series] * by_parts(
            lambda part: np.sqrt(part + extra), variance
        )

    if not isinstance(centre, list):
        half = width(centre, variance, reach, noise)
        return centre - half, centre + half
    each = zip(
        centre, variance, reach, [None] * len(reach) if noise is None else noise, strict=True
    )
    halves = [width(*of_series) for of_series in each]
    return list(map(np.subtract, centre, halves)), list(map(np.add, centre, halves))
