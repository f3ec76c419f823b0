"""What a result can tell from its data, which it refers to and never copies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.engine.contract import BatchModel
from jaxfit.inference.fields import Fields, NoiseKind
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk

_SLAB_POINTS = 2**17
# What is clearly above chance: in standard deviations, and in the size that matters at all.
_CLEAR = 4
_SLIGHT = 0.1
# The least share of a batch that is worth a note.
_FEW = 0.02


class NoDataError(ValueError, AttributeError):
    """A stored result lacks its data. Being an attribute's error too, it lets `hasattr` say so."""


class Refitting(Protocol):
    """Ways to go back to a whole batch. `wanted` holds the places of the series that matter."""

    model: BatchModel
    halves: bool
    """Whether each series is the real parts of its data, and then their imaginary parts."""

    @property
    def groups(self) -> Indices | None:
        """The group of each series, if there are any."""

    def check_model(self, purpose: str) -> None:
        """Raise if a user's model is no longer the one that was fitted."""

    def values(self, fields: Fields, chunk: Chunk) -> Float[np.ndarray, "rows n"]:
        """Return the fitted model at the points of lone series."""

    def stable_epsilon(self) -> np.ndarray:
        """Return it for every series."""

    def profile(
        self, name: str, entries: Indices, quantile: np.ndarray, wanted: Indices
    ) -> np.ndarray:
        """Return the ends of some entries' intervals, as `(*batch, 2, entries)`."""

    def bootstrap(
        self, name: str, entries: Indices, level: float, seed: int, wanted: Indices
    ) -> np.ndarray:
        """Return the same by resampling."""


class Source(NamedTuple):
    """The data behind a result, and the place among them of each of its series."""

    batch: Batch
    refitter: Refitting
    rows: np.ndarray


class Slab(NamedTuple):
    """Some series of a result, with their points in the order given."""

    places: Indices
    fields: Fields
    chunk: Chunk
    residuals: Float[np.ndarray, "rows n"]

    @property
    def weighted(self) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "rows n"]]:
        """The weights, and the residuals times them. Both are zero where a point is missing."""
        weight = np.where(np.isnan(self.residuals), 0, 1 / self.chunk.sigma[:, 0])
        return weight, np.nan_to_num(self.residuals * weight)

    @property
    def is_true(self) -> np.ndarray:
        """Whether the data still give the SSE, which they do not if the caller has changed them."""
        weight, weighted = self.weighted
        sse = self.fields["sse"]
        rounding = 1e-9 * np.nansum((self.chunk.y[:, 0] * weight) ** 2, axis=1)
        agrees = np.abs(np.vecdot(weighted, weighted) - sse) <= 0.01 * sse + rounding
        return agrees | (self.fields.get("noise", 0 * sse) == NoiseKind.STATED)


def over_slabs(source: Source, table: Fields, find: Callable[[Slab], np.ndarray]) -> np.ndarray:
    """Return what is found for each series, with the batch shape in front."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        parts = [(slab.places, find(slab)) for slab in _slabs(source, table)]
    if not parts:
        return np.zeros(table["status"].shape)
    places, values = (np.concatenate(x) for x in zip(*parts, strict=True))
    return values[np.argsort(places)].reshape(table["status"].shape + values.shape[1:])


def residuals(source: Source, table: Fields) -> np.ndarray | list[np.ndarray]:
    """Return data less model: as an array, or as a list if the series differ in length."""
    lengths = source.batch.y.lengths[source.rows.ravel()]
    each = [np.zeros(0)] * len(lengths)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for slab in _slabs(source, table):
            for place, series in zip(slab.places.tolist(), slab.residuals, strict=True):
                each[place] = series[: lengths[place]]
    if source.refitter.halves:
        each = [series[: len(series) // 2] + 1j * series[len(series) // 2 :] for series in each]
    if len(set(lengths.tolist())) > 1:
        return each
    return np.reshape(each, (*table["status"].shape, len(each[0]) if each else 0))


def correlation(slab: Slab, *, halves: bool) -> Float[np.ndarray, "rows"]:
    """Return the correlation of neighbouring weighted residuals, in order of time."""
    _, weighted = slab.weighted
    t = jax.tree.leaves(slab.chunk.predictors)
    in_order = len(t) == 1 and not halves
    clock = np.where(np.isnan(slab.residuals), np.inf, t[0][:, 0] if in_order else 0)
    if np.any(clock[:, 1:] < clock[:, :-1]):
        weighted = np.take_along_axis(weighted, np.argsort(clock, axis=1, kind="stable"), 1)
    weighted = weighted / np.abs(weighted).max(axis=1, keepdims=True)
    coefficient = np.vecdot(weighted[:, 1:], weighted[:, :-1]) / np.vecdot(weighted, weighted)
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
            left = chunk.y[:, 0] - source.refitter.values(fields, chunk)
            yield Slab(
                places=places,
                fields=fields,
                chunk=chunk,
                residuals=np.where(chunk.sigma[:, 0] < np.inf, left, np.nan),
            )
