"""Propose starts for sinusoids, by the search that suits their number and their noise."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io.chunk import Chunk
from jaxfit.search.multistart import Multistart
from jaxfit.search.periods import coloured
from jaxfit.search.periods.joint import MOST_JOINTLY, find_jointly
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.prewhitening import prewhiten
from jaxfit.search.periods.sampling import FrequencyRange, by_sampling
from jaxfit.search.periods.search import FoundPeriods, PeriodSearch, searchable


@dataclasses.dataclass(frozen=True)
class PeriodFinder:
    """A `Search` for the `most` strongest periods or, if `automatic`, the significant ones."""

    frequencies: FrequencyRange
    most: int
    automatic: bool

    def __call__(self, loop: Multistart, chunk: Chunk, given: Starts) -> Iterator[FoundPeriods]:
        model = cast("Periodic", loop.model)
        if isinstance(given, FoundPeriods) and not self.automatic:
            yield from self._tested_again(model, loop.solver, chunk, given)
            return
        one_by_one = self.most > MOST_JOINTLY or loop.solver.options.coloured
        search = prewhiten if one_by_one else find_jointly
        chunk = searchable(chunk, model)
        for rows, band in by_sampling(chunk, self.frequencies):
            alike = chunk.pick(rows)
            parts = search(model, loop.solver, alike, band, self.most, automatic=self.automatic)
            yield from (dataclasses.replace(part, rows=rows[part.rows]) for part in parts)

    def _tested_again(
        self, model: Periodic, solver: ChunkSolver, chunk: Chunk, found: FoundPeriods
    ) -> Iterator[FoundPeriods]:
        """Keep the periods found under white noise, and test the last under coloured noise."""
        for rows, band in by_sampling(chunk, self.frequencies):
            part, starts = chunk.pick(rows), found.pick(rows)
            every = np.arange(len(rows))
            search = PeriodSearch(model, solver, part, band)
            test = search.test(every, np.ones(len(rows)), self.most - 1, model.harmonics)
            fit = solver.fit(model, part, starts)
            height, dof = coloured.height_of_last(solver, model, part, starts, fit)
            omega = of_group(fit.params)[:, -1:]
            chance = coloured.chance_of(height[:, None], dof[:, None], omega, band, test)
            yield dataclasses.replace(starts, false_alarm=chance[:, 0], test=None)
