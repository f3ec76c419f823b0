"""Find a few frequencies, refitting them all for every peak that is tried."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.io.chunk import Chunk
from jaxfit.io.trees import pick
from jaxfit.search.growth import add_components
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.sampling import Band
from jaxfit.search.periods.search import (
    SIGNIFICANCE,
    WORTH_REFINING,
    FoundPeriods,
    PeriodSearch,
    Stage,
)
from jaxfit.search.periods.significance import EXACT
from jaxfit.search.trials import Trials

MOST_JOINTLY = 5
"""With more components than this, refitting them all for every peak would take too long."""


def find_jointly(
    model: Periodic,
    solver: ChunkSolver,
    chunk: Chunk,
    band: Band,
    most: int,
    *,
    automatic: bool,
) -> list[FoundPeriods]:
    """Find `most` components in each row, or as many of them as are significant."""
    search = PeriodSearch(model, solver, chunk, band)
    if most == 1 and not automatic and search.scan_is_exact and solver.options.step is None:
        return [search.highest_peak()]
    growth = _Joint(search=search, most=most, automatic=automatic)
    return list(map(search.conclude, add_components(growth, _no_components(len(chunk.y)))))


class _Scan(NamedTuple):
    """The best fit so far, and the peaks of what it leaves."""

    known: Trials
    starts: Float[np.ndarray, "rows tries"]
    shares: Float[np.ndarray, "rows tries"]
    sse: Float[np.ndarray, "rows"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Joint:
    """A `Growth` of sinusoids. If `automatic`, a row ends at its first insignificant component."""

    search: PeriodSearch
    most: int
    automatic: bool

    def is_complete(self, stage: Stage) -> bool:
        return stage.candidates.params.shape[-1] == self.most

    def guess(self, stage: Stage) -> _Scan:
        known = self.search.best(stage)
        starts, shares, sse = self.search.scan(stage.rows, known.params)
        return _Scan(known=known, starts=starts, shares=shares, sse=sse)

    def take(self, stage: Stage, guesses: _Scan) -> tuple[Stage, Stage]:
        search = self.search
        p = stage.candidates.params.shape[-1]
        # This chance is exact for a first sinusoid, and a little high for later ones and for
        # harmonics.
        scanned = search.test(stage.rows, np.ones(len(stage.rows)), p, harmonics=1)
        chance = scanned.false_alarm(1 - guesses.shares[:, 0], np.zeros(1))
        is_refined = np.full(len(chance), True)
        if self.automatic:
            exact = guesses.known.objective < EXACT * guesses.known.rounding
            is_refined = (
                np.isfinite(chance) & ~exact & ((chance < WORTH_REFINING) | search.is_weighed)
            )
        grown = self._refined(stage.rows[is_refined], pick(guesses, is_refined))
        chance[is_refined] = grown.false_alarm
        going_on = is_refined & (chance < SIGNIFICANCE) if self.automatic else is_refined
        if not p:  # A row with no component reports the false alarm of its rejected candidate.
            stage = stage._replace(false_alarm=chance)
        return pick(stage, ~going_on), pick(grown, going_on[is_refined])

    def _refined(self, rows: np.ndarray, scan: _Scan) -> Stage:
        """Fit the peaks of these rows, and test the best."""
        search = self.search
        p = scan.known.params.shape[-1]
        candidates = search.refine(rows, scan.known.params, scan.starts, scan.shares, scan.sse)
        grown = Stage(rows=rows, candidates=candidates, false_alarm=np.full(len(rows), np.nan))
        if not len(rows):
            return grown
        before = scan.known.objective if p else search.objective_without(rows, scan.sse)
        after = search.best(grown)
        test = search.test(rows, before, p, search.model.harmonics)
        return grown._replace(false_alarm=test.false_alarm(after.objective, after.rounding))


def _no_components(rows: int) -> Stage:
    unknown = np.full((rows, 1), np.nan)
    candidates = Trials(
        params=np.zeros((rows, 1, 0)),
        objective=unknown,
        sse=unknown,
        rounding=unknown,
        coefficients=unknown,
        is_sound=np.zeros((rows, 1), bool),
        score=unknown,
    )
    return Stage(rows=np.arange(rows), candidates=candidates, false_alarm=unknown[:, 0])
