"""Propose as many peaks as each series supports."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.options import Options
from jaxfit.batch.starts import Starts
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.searching import RowSearch, Screening
from jaxfit.search.multistart import Multistart
from jaxfit.search.peaks.judging import cautious_filter
from jaxfit.search.peaks.spectra import Spectra

# The prominent peaks are counted in a sample of about this many points.
_SAMPLED_POINTS = 2**16
# These losses would take a strong line for outliers, so the peaks are counted under `soft_l1`.
_FLAT_FAR_OUT = "cauchy", "arctan"


@dataclasses.dataclass(frozen=True)
class SupportedPeaks:
    """A `Search` that counts each row's peaks. Its starts leave out the slots that stay empty."""

    search: Screening
    follows_peaks: Bool[np.ndarray, "p"]
    """Marks a parameter that acts only through the peaks, as Shirley's does."""

    def __call__(self, loop: Multistart, chunk: Chunk, given: Starts) -> Iterator[Starts]:
        needs_stable = np.zeros(len(chunk.y), bool)
        starts = given.without(loop.eliminated)
        solver = loop.solver
        if solver.options.loss in _FLAT_FAR_OUT:
            solver = ChunkSolver(dataclasses.replace(solver.options, loss="soft_l1"), solver.rows)
        rows = RowSearch(
            search=self.search, solver=solver, chunk=chunk, starts=starts, needs_stable=needs_stable
        )
        growth, placed = self.search.place_peaks(rows, automatic=True)
        stepped = [j for j in range(given.params.shape[1]) if j not in loop.eliminated]
        order = np.argsort([*stepped, *loop.eliminated])
        params, columns = growth.empty_slots(placed)
        params[:, self.follows_peaks] = (placed.n_peaks == 0)[:, None]
        lower, upper = given.lower.copy(), given.upper.copy()
        centres = np.array(stepped)[growth.slots.centres]
        lower[:, centres], upper[:, centres] = growth.bounds_of_centres(placed)
        found = np.hstack([placed.params, placed.coefficients])[:, order].clip(lower, upper)
        moved = dataclasses.replace(given, params=found, lower=lower, upper=upper)
        yield moved.lacking(np.hstack([params, columns])[:, order], columns)


def most_prominent(batch: Batch, options: Options, sign: int | None, most: int) -> int:
    """Return the largest number of prominent peaks in a sample of the series."""
    length = max(int(batch.y.lengths.max()), 1)
    rows = np.unique(np.linspace(0, batch.size - 1, max(_SAMPLED_POINTS // length, 1)).astype(int))
    chunk = batch.take(rows[:, None], length)
    with np.errstate(all="ignore"):
        spectra = Spectra.of(chunk, options)
        filtered = cautious_filter(spectra, spectra.y * spectra.weight, options)
        bumps = filtered.prominent(np.full(len(rows), sign or 0), most)
    return int(np.count_nonzero(bumps.z, axis=1).max())
