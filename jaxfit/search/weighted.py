"""What the search works on: a model of frequencies, and series of unit size."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.engine.contract import Model
from jaxfit.inputs.batch import Chunk
from jaxfit.search.sampling import usable_points


class Periodic(Model):
    """Columns of `powers` trend terms, then a sine and cosine for each harmonic of a frequency."""

    powers: int
    harmonics: int

    @abc.abstractmethod
    def host_columns(
        self, t: Float[np.ndarray, "rows members n"], omega: Float[np.ndarray, "rows p"]
    ) -> list[Float[np.ndarray, "rows members n"]]:
        """Return the columns on centred times, computed by NumPy."""


class Weighted(NamedTuple):
    """Groups of series on centred times. Each member's weights have unit length."""

    t: Float[np.ndarray, "rows members n"]
    weight: Float[np.ndarray, "rows members n"]
    y: Float[np.ndarray, "rows members n"]
    """The weighted values, at most 1 in size within each group."""
    unit: Float[np.ndarray, "rows"]
    """The weighted value that is 1 here."""

    @classmethod
    def of(cls, chunk: Chunk, *, centre_values: bool) -> "Weighted":
        """Give unusable points zero weight."""
        t, y, sigma, usable = chunk.t, chunk.y, chunk.sigma, usable_points(chunk)
        with np.errstate(all="ignore"):
            weight = np.where(usable, 1 / sigma, 0)
            relative = to_unit_maximum(weight)
            unit = np.nan_to_num(relative / np.linalg.norm(relative, axis=-1, keepdims=True))

            def centred(values: np.ndarray) -> np.ndarray:
                # Going by way of the lowest value leaves exact zeros of a constant series.
                values = values - np.min(values, -1, keepdims=True, where=usable, initial=np.inf)
                mean = np.sum(unit**2 * values, axis=-1, keepdims=True, where=usable)
                return np.nan_to_num(np.where(usable, values - mean, 0), posinf=0, neginf=0)

            values = weight * (centred(y) if centre_values else np.where(usable, y, 0))
            return cls(centred(t), unit, to_unit_maximum(values), np.abs(values).max(axis=(1, 2)))

    @property
    def points(self) -> Int[np.ndarray, "rows members"]:
        """The number of usable points."""
        return np.count_nonzero(self.weight, axis=-1)

    def without(self, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return what the columns leave of the weighted values, and their orthonormal basis."""
        if not columns:
            return self.y, np.zeros((*self.y.shape[:2], 0, self.y.shape[2]))
        weighted = np.stack(columns, -1) * self.weight[..., None]
        left, values, _ = np.linalg.svd(weighted, full_matrices=False)
        basis = np.swapaxes(left * (values > 1e-11 * values[..., :1])[..., None, :], -1, -2)
        along = np.swapaxes(basis @ self.y[..., None], -1, -2)
        return self.y - (along @ basis)[..., 0, :], basis


def to_unit_maximum(values: np.ndarray) -> np.ndarray:
    """Scale each row to at most 1 in size."""
    largest = np.abs(values).max(axis=(1, 2), keepdims=True)
    return np.nan_to_num(values / np.where(largest > 0, largest, 1))
