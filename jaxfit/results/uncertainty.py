"""Intervals and bands that follow from the covariance alone."""

import jax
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


def by_series(factor: Float[np.ndarray, "*batch"], values: Data) -> Data:
    """Multiply each series' values by its own factor. They may be a list of series."""
    if isinstance(values, list):
        return list(map(np.multiply, factor, values))
    return (np.transpose(factor) * np.transpose(values)).T


def band(centre: Data, variance: Data, reach: Float[np.ndarray, "*batch"]) -> tuple[Data, Data]:
    """Return the curve less and plus `reach` deviations."""
    half = by_series(reach, jax.tree.map(lambda x: by_parts(np.sqrt, x), variance))
    return jax.tree.map(np.subtract, centre, half), jax.tree.map(np.add, centre, half)
