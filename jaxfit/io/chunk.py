"""Some series of a batch, as padded arrays for one worker."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfit.io import arrays, trees
from jaxfit.io.arrays import Indices

HostPredictors: TypeAlias = np.ndarray | dict[Hashable, np.ndarray]


class Chunk(NamedTuple):
    """Rows of one length, with NaN for padding. A row is a group, often of one member.

    Predictors, sigmas and shifts that all the rows share are `arrays.is_repeated`.
    """

    predictors: HostPredictors
    y: Float[np.ndarray, "rows members n"]
    sigma: Float[np.ndarray, "rows members #n"]
    series: Int[np.ndarray, "rows members"]
    """The place of each member in the batch, or -1 if it only pads its group."""
    shift: Float[np.ndarray, "rows members"]
    """How long after its epoch each member's times are counted from."""

    @property
    def t(self) -> Float[np.ndarray, "rows members n"]:
        """The times."""
        if isinstance(self.predictors, dict):
            raise ValueError("the fit has several predictors; expected one, the time")
        return self.predictors

    @property
    def distinct_t(self) -> Float[np.ndarray, "#rows members n"]:
        """The times, as one row if all share them."""
        return arrays.distinct_rows(self.t)

    @property
    def distinct_sigma(self) -> Float[np.ndarray, "#rows members #n"]:
        """The sigmas, as one row if all share them."""
        return arrays.distinct_rows(self.sigma)

    @property
    def length(self) -> int:
        """The number of points in each member, with padding."""
        return self.y.shape[-1]

    def pick(self, rows: Indices) -> "Chunk":
        """Return some of the rows."""
        some = arrays.as_slice(rows)
        every = isinstance(some, slice) and len(rows) == len(self.y)
        return self if every else trees.pick(self, some)

    def alone(self) -> "Chunk":
        """Return a row for each member."""
        shape = self.series.shape

        def flat(values: np.ndarray) -> np.ndarray:
            full = arrays.spread(values, shape + values.shape[2:])
            return full.reshape(self.series.size, 1, *values.shape[2:])

        return jax.tree.map(flat, self)
