"""What the scan works on: weighted series of unit size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.io.arrays import distinct_rows
from jaxfit.io.chunk import Chunk
from jaxfit.search.periods.sampling import nearly_complete, usable_points


class Weighted(NamedTuple):
    """Groups of series on centred times. Each member's weights have unit length.

    Times and weights that the rows share stay one row, broadcast.
    """

    t: Float[np.ndarray, "rows members n"]
    weight: Float[np.ndarray, "rows members n"]
    y: Float[np.ndarray, "rows members n"]
    """The weighted values, at most 1 in size within each group."""
    unit: Float[np.ndarray, "rows"]
    """The weighted value that is 1 here."""

    @classmethod
    def of(cls, chunk: Chunk, *, centre_values: bool) -> "Weighted":
        """Give unusable points zero weight."""
        t = chunk.distinct_t
        y = chunk.y
        sigma = chunk.distinct_sigma
        usable = usable_points(chunk)
        shared = nearly_complete(chunk, usable).all()
        if len(sigma) == 1 and (usable == usable[0]).all():
            usable = usable[:1]
        with np.errstate(all="ignore"):
            weight = np.where(usable, 1 / sigma, 0)
            relative, _ = _to_unit_maximum(weight)
            unit = np.nan_to_num(relative / np.linalg.norm(relative, axis=-1, keepdims=True))

            def centred(values: np.ndarray, usable: np.ndarray, share: np.ndarray) -> np.ndarray:
                # Subtracting one of the values first leaves exact zeros in a constant series.
                values = np.broadcast_to(values, np.broadcast_shapes(values.shape, usable.shape))
                values = values - np.take_along_axis(values, usable.argmax(-1, keepdims=True), -1)
                _clear(values, unless=usable)
                values -= np.vecdot(values, share)[..., None]
                _clear(values, unless=usable)
                _clear(values, unless=np.isfinite(values))
                return values

            known = np.isfinite(t)
            t = centred(t, known, known / known.sum()) if shared else centred(t, usable, unit**2)
            values = centred(y, usable, unit**2) if centre_values else np.where(usable, y, 0)
            values *= weight
            values, largest = _to_unit_maximum(values)
            return cls(
                t=np.broadcast_to(t, y.shape),
                weight=np.broadcast_to(unit, y.shape),
                y=values,
                unit=largest,
            )

    @property
    def points(self) -> Int[np.ndarray, "rows members"]:
        """The number of usable points."""
        return np.broadcast_to(
            np.count_nonzero(distinct_rows(self.weight), axis=-1), self.y.shape[:2]
        )

    @property
    def time_variance(self) -> Float[np.ndarray, "#rows"]:
        """The weighted variance of the times, summed over the members."""
        t = distinct_rows(self.t)
        share = distinct_rows(self.weight) ** 2
        return np.sum(np.vecdot(share, t * t) - np.vecdot(share, t) ** 2, axis=1)

    def without(
        self, columns: list[np.ndarray]
    ) -> tuple[Float[np.ndarray, "rows members n"], Float[np.ndarray, "#rows members m n"]]:
        """Return what the columns leave of the weighted values, and their orthonormal basis."""
        weight = distinct_rows(self.weight)
        rows = max(len(x) for x in (weight, *columns))
        basis = np.zeros((rows, self.y.shape[1], len(columns), self.y.shape[2]))
        for j, column in enumerate(columns):
            rest = column * weight
            for _ in range(2 if j else 0):  # Gram-Schmidt needs a second round to be exact.
                rest = rest - _projection(basis[:, :, :j], rest)
            length = np.sqrt(np.vecdot(rest, rest))[..., None]
            basis[:, :, j] = rest / np.where(length > 1e-11, length, np.inf)
        return self.y - _projection(basis, self.y), basis


def _clear(values: np.ndarray, *, unless: np.ndarray) -> None:
    if not unless.all():
        np.copyto(values, 0, where=~unless)


def _to_unit_maximum(values: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "rows"]]:
    """Scale each row to at most 1 in size. Also return the size that it had."""
    largest = np.maximum(values.max(axis=(1, 2)), -values.min(axis=(1, 2)))
    scaled = values / np.where(largest > 0, largest, 1)[:, None, None]
    return scaled if np.isfinite(largest).all() else np.nan_to_num(scaled), largest


def _projection(basis: np.ndarray, vectors: Float[np.ndarray, "rows members n"]) -> np.ndarray:
    if basis.shape[:2] == (1, 1):  # One product for all the rows is far quicker than one for each.
        return (vectors[:, 0] @ basis[0, 0].T @ basis[0, 0])[:, None]
    return ((basis @ vectors[..., None]).mT @ basis)[..., 0, :]


def unit_sized(column: Float[np.ndarray, "*series n"]) -> Float[np.ndarray, "*series n"]:
    """Scale a column to at most 1 in each series, with zero where it is not finite."""
    finite = np.nan_to_num(column, posinf=0, neginf=0)
    largest = np.abs(finite).max(axis=-1, keepdims=True)
    return finite / np.where(largest > 0, largest, 1)
