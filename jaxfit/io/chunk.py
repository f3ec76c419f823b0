"""Some series of a batch, as padded arrays for one worker."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfit.io import arrays, trees
from jaxfit.io.arrays import Indices

HostPredictors: TypeAlias = np.ndarray | dict[Hashable, np.ndarray]

QUANTITY, TIME = "_quantity", "_time"
"""The predictors of a series that holds several quantities."""

_HUGE = 1 / np.finfo(float).eps
# Noise is not taken to correlate over this many spans of the times.
_SPANS_APART = 3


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
    def clock(self) -> Float[np.ndarray, "#rows members n"]:
        """What puts the points in order, if `have_an_order`. Quantities come one after another."""
        *quantity, t = map(arrays.distinct_rows, jax.tree.leaves(self.predictors))
        if not quantity:
            return t
        last, first = (end.reduce(t, axis=-1, keepdims=True) for end in (np.fmax, np.fmin))
        return t + _SPANS_APART * (last - first) * quantity[0]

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

    def in_order(self) -> "Chunk":
        """Sort each member's points by their predictor, if there is just one."""
        t, *others = map(arrays.distinct_rows, jax.tree.leaves(self.predictors))
        if others or not np.any(t[..., 1:] < t[..., :-1]):
            return self
        order = np.argsort(t, axis=-1, kind="stable")

        def sort(values: np.ndarray) -> np.ndarray:
            if values.shape[-1] == 1:
                return values
            rows = arrays.distinct_rows(values)
            if order.size == self.length:  # One order for all is several times as quick.
                return arrays.spread(rows.take(order.ravel(), axis=-1), values.shape)
            return arrays.spread(np.take_along_axis(rows, order, axis=-1), values.shape)

        predictors, y, sigma = jax.tree.map(sort, (self.predictors, self.y, self.sigma))
        return self._replace(predictors=predictors, y=y, sigma=sigma)

    def with_huge_cells_infinite(self) -> "Chunk":
        """Rule out a member with a code such as 3.4e38, beside which its group would round away."""
        if self.y.shape[1] == 1:
            return self
        with np.errstate(all="ignore"):
            size = np.abs(self.y / self.sigma)
            if not np.any(size > _HUGE):
                return self
            largest = np.fmax.reduce(size, axis=-1, keepdims=True)
            own = _low_median(size, axis=-1)
            # A member in other units is large throughout, but varies and has finite squares.
            is_code = (size > _HUGE * own) | (own == largest) | np.isinf(size**2)
            is_huge = is_code & (size > _HUGE * np.fmax(_low_median(largest, axis=1), 1))
        return self._replace(y=np.where(is_huge & (self.sigma > 0), np.inf, self.y))

    def alone(self) -> "Chunk":
        """Return a row for each member."""
        shape = self.series.shape

        def flat(values: np.ndarray) -> np.ndarray:
            full = arrays.spread(values, shape + values.shape[2:])
            return full.reshape(self.series.size, 1, *values.shape[2:])

        return jax.tree.map(flat, self)


def have_an_order(predictors: object) -> bool:
    """Whether the points lie along one axis, which correlated noise needs."""
    return not isinstance(predictors, dict) or len(predictors) == 1 or QUANTITY in predictors


def _low_median(sizes: np.ndarray, axis: int) -> np.ndarray:
    """Leave out zeros and NaN."""
    ordered = np.sort(np.where(sizes > 0, sizes, np.nan), axis=axis)
    count = np.count_nonzero(ordered > 0, axis=axis, keepdims=True)
    return np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=axis)
