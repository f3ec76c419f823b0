"""What a result can tell from its data, which it refers to and never copies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.functions.arranging import sum_of_squares
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk, have_an_order
from jaxfit.noise.correlation import neighbour_correlation
from jaxfit.results.fields import Fields, NoiseKind
from jaxfit.results.source import Source
from jaxfit.solver.status import Status

_SLAB_POINTS = 2**17
# What is clearly above chance: in standard deviations, and in the size that matters at all.
_CLEAR = 4
_SLIGHT = 0.1
# The least share of a batch that is worth a note.
_FEW = 0.02


class NoDataError(ValueError, AttributeError):
    """A stored result lacks its data. Being an attribute's error too, it lets `hasattr` say so."""


class Slab(NamedTuple):
    """Some series of a result, with their points in the order given."""

    places: Indices
    fields: Fields
    chunk: Chunk
    residuals: Float[np.ndarray, "rows n"]
    covariance: Float[np.ndarray, "n n"] | None

    @property
    def weighted(self) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "rows n"]]:
        """The weights, and the residuals times them. Both are zero where a point is missing."""
        weight = np.where(np.isnan(self.residuals), 0, 1 / self.chunk.sigma[:, 0])
        return weight, np.nan_to_num(self.residuals * weight)

    @property
    def is_true(self) -> Bool[np.ndarray, "rows"]:
        """Whether the data still give the SSE, which they do not if the caller has changed them."""
        weight, weighted = self.weighted
        sse = self.fields["sse"]
        size = sum_of_squares(
            np.nan_to_num(self.chunk.y[:, 0] * weight), weight > 0, self.covariance
        )
        found = sum_of_squares(weighted, weight > 0, self.covariance)
        return np.abs(found - sse) <= 0.01 * sse + 1e-9 * size


def over_slabs(source: Source, table: Fields, find: Callable[[Slab], np.ndarray]) -> np.ndarray:
    """Return what is found for each series, with the batch shape in front."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        parts = [(slab.places, find(slab)) for slab in _slabs(source, table)]
    if not parts:
        return np.zeros(table["status"].shape)
    places, values = (np.concatenate(x) for x in zip(*parts, strict=True))
    return values[np.argsort(places)].reshape(table["status"].shape + values.shape[1:])


def check_unchanged(source: Source, table: Fields, purpose: str) -> None:
    """Refuse to go on with other data than were fitted. A result holds no copy of them."""
    changed = ~over_slabs(source, table, lambda slab: slab.is_true).astype(bool)
    if count := np.count_nonzero(changed & (table["status"] == Status.CONVERGED)):
        raise ValueError(
            f"{purpose} needs the data as they were fitted, and {count:,} of these series no "
            "longer give their SSE; expected the arrays of the data, and of the model, to be "
            "unchanged. Give each fit its own copy of them, or fit again."
        )


def residuals(source: Source, table: Fields) -> np.ndarray | list[np.ndarray]:
    """Return data less model: as an array, or as a list if the series differ in length."""
    lengths = source.batch.y.lengths[source.rows.ravel()]
    each = [np.zeros(0)] * len(lengths)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for slab in _slabs(source, table):
            for place, series in zip(slab.places.tolist(), slab.residuals, strict=True):
                each[place] = series[: lengths[place]]
    if source.options.halves:
        each = [series[: len(series) // 2] + 1j * series[len(series) // 2 :] for series in each]
    if len(set(lengths.tolist())) > 1:
        return each
    return np.reshape(each, (*table["status"].shape, len(each[0]) if each else 0))


def correlation(slab: Slab, *, halves: bool) -> Float[np.ndarray, "rows"]:
    """Return the correlation of neighbouring weighted residuals, in order of time."""
    clock = slab.chunk.clock[:, 0] if have_an_order(slab.chunk.predictors) and not halves else None
    coefficient = neighbour_correlation(slab.residuals / slab.chunk.sigma[:, 0], clock)
    return np.where(slab.is_true, coefficient, np.nan)


def correlation_note(table: Fields, option: str) -> str:
    """Say in a line if the residuals are clearly correlated, where the errors assume not."""
    correlations = table["residual_correlation"]
    points = table["points"]
    white = table.get("noise", np.zeros(correlations.shape)) == NoiseKind.WHITE
    counted = np.isfinite(correlations) & white & (table["r_squared"] < 1 - 1e-12)
    correlations = correlations[counted]
    points = points[counted]
    clear = (correlations > _SLIGHT) & (correlations * np.sqrt(points) > _CLEAR)
    if not clear.any() or clear.mean() < _FEW:  # Many short series may still show it together.
        together = len(correlations) > 1 and correlations.mean() > max(
            _SLIGHT, _CLEAR / np.sqrt(points.sum())
        )
        if not together:
            return ""
        clear[:] = True
    which = f" in {clear.mean():.0%} of series" if not clear.all() else ""
    return (
        f"Neighbouring residuals correlate by {np.median(correlations[clear]):.2f}{which}, so "
        f"the errors may be too small; {option} allows for that."
    )


def _slabs(source: Source, table: Fields) -> Iterator[Slab]:
    rows = source.rows.ravel()
    rank = table["status"].ndim
    lengths = np.maximum(source.batch.y.lengths[rows], 1)
    sizes = np.frexp(lengths)[1]
    shape = table["status"].shape or (1,)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        each = max(_SLAB_POINTS // int(lengths[alike].max()), 1)
        for places in np.split(alike, range(each, len(alike), each)):
            at = np.unravel_index(places, shape)
            fields = {name: (x if rank else x[None])[at] for name, x in table.items()}
            chunk = source.batch.take(rows[places, None], int(lengths[places].max()))
            left = chunk.y[:, 0] - source.values(fields, chunk)
            yield Slab(
                places=places,
                fields=fields,
                chunk=chunk,
                covariance=source.model.covariance,
                residuals=np.where(chunk.sigma[:, 0] < np.inf, left, np.nan),
            )
