"""Screen many starts, fit the best few, and then move one term at a time while that helps."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.slopes import Partials
from jaxfit.engine.driver import Driver
from jaxfit.engine.starts import Starts
from jaxfit.engine.workers import note_progress
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.batch import Chunk
from jaxfit.model.user import SampledModel
from jaxfit.starts.periods.sampling import Limits, find_band
from jaxfit.starts.periods.scanner import Scanner
from jaxfit.starts.periods.weighted import Weighted
from jaxfit.starts.search.dimensions import Dimensions
from jaxfit.starts.search.drawing import Drawer
from jaxfit.starts.search.screening import Backdrop, screen
from jaxfit.starts.trials import try_starts

MOST_STARTS = 100_000

# One start in so many is fitted. By default that makes 2^p fits, within these limits.
_SCREENED_FOR_A_FIT = 64
_FITS = 3, 16
# Just enough to tell the minima apart.
ROUGH_TOL = 1e-3
ROUGH_STEPS = 25
# A move tries this many places for one term. Moving ends after so many rounds of all the terms.
_PLACES = 256
_ROUNDS = 4
# A move has helped if the objective falls by this share.
_GAIN = 1e-3
_PEAKS = 6
_TUNED_PLACES = 128


class Tries(NamedTuple):
    """Where each fit has ended. One that failed has an infinite objective."""

    params: Float[np.ndarray, "rows tries p"]
    objective: Float[np.ndarray, "rows tries"]

    def at(self, places: Indices) -> "Tries":
        """Return one try of each row."""
        rows = np.arange(len(places))
        return Tries(params=self.params[rows, places], objective=self.objective[rows, places])

    @property
    def best(self) -> "Tries":
        """The lowest of each row."""
        return self.at(self.objective.argmin(axis=1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search:
    """What to search: the `drawn` parameters of a model, from a `count` of starts."""

    model: SampledModel
    dimensions: Dimensions
    drawn: Bool[np.ndarray, "p"]
    """The others begin at their given starts."""
    count: int | None
    has_start: bool
    """Whether the given starts are worth a fit."""

    def run(self, driver: Driver, chunk: Chunk, starts: Starts) -> Tries:
        """Return every rough fit of each row."""
        rows = _Rows(search=self, driver=driver, chunk=chunk, starts=starts)
        tries = rows.first_tries()
        note_progress(chunk.series.size / 3)
        moves = [(block, k) for k in range(_ROUNDS) for block in self.blocks if self.blocks[1:]]
        idle = np.zeros(len(chunk.y), int)
        for seed, (block, _) in enumerate(moves, 1):
            best = tries.best
            live = np.flatnonzero((idle < len(self.blocks)) & np.isfinite(best.objective))
            if not len(live):
                break
            moved = rows.pick(live).moved(best.params[live], block, seed)
            blank = trees.blank(moved, len(idle))
            blank.objective[:] = np.inf
            tries = trees.join([tries, trees.store(blank, live, moved)], axis=1)
            idle = np.where(tries.best.objective < (1 - _GAIN) * best.objective, 0, idle + 1)
            note_progress(chunk.series.size / 2 / len(moves))
        return tries

    @functools.cached_property
    def dependence(self) -> Bool[np.ndarray, "m+1 p"]:
        """Which terms move with which parameters."""
        return self.model.dependence(len(self.drawn))

    @functools.cached_property
    def blocks(self) -> list[Bool[np.ndarray, "p"]]:
        """The sets of parameters that act on separate terms, as those of each peak do."""
        acts = self.drawn & self.dependence.any(axis=0)
        return list(np.unique(Partials.of(self.dependence).linked[acts], axis=0)[::-1])

    @property
    def fits(self) -> int:
        """How many of the first starts are fitted."""
        if self.count is None:
            return int(np.clip(2.0 ** self.drawn.sum(), *_FITS))
        return min(max(self.count // _SCREENED_FOR_A_FIT, _FITS[0]), self.count)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Rows:
    """The search of some rows."""

    search: Search
    driver: Driver
    chunk: Chunk
    starts: Starts

    def pick(self, rows: Indices) -> "_Rows":
        return dataclasses.replace(self, chunk=self.chunk.pick(rows), starts=self.starts.pick(rows))

    def first_tries(self) -> Tries:
        search = self.search
        count = search.count or search.fits * _SCREENED_FOR_A_FIT
        everything = np.ones_like(search.drawn)
        backdrop = Backdrop(
            params=self._drawer.draw(search.drawn, everything, 1, 0)[:, 0],
            terms=~self._terms_of(search.drawn),
        )
        starts = self._promising(everything, backdrop, count, search.fits, seed=0)
        if search.has_start:
            starts = np.concatenate([self.starts.params[:, None], starts], axis=1)
        return self._fitted(starts)

    def moved(self, params: Float[np.ndarray, "rows p"], block: np.ndarray, seed: int) -> Tries:
        """Try one term in place of itself, and where it adds most to all that there are."""
        others = ~self._terms_of(block)
        with_itself = np.append(np.ones(len(others) - 1, bool), others[-1])
        starts = [
            self._promising(block, Backdrop(params=params, terms=terms), _PLACES, 1, seed)
            for terms in (others, with_itself)
        ]
        return self._fitted(np.where(block, np.concatenate(starts, axis=1), params[:, None]))

    @functools.cached_property
    def _drawer(self) -> Drawer:
        return Drawer.of(self.search.dimensions, self.chunk, self.starts)

    def _terms_of(self, params: Bool[np.ndarray, "p"]) -> Bool[np.ndarray, "m+1"]:
        return self.search.dependence @ params

    def _promising(
        self, block: Bool[np.ndarray, "p"], backdrop: Backdrop, count: int, wanted: int, seed: int
    ) -> Float[np.ndarray, "rows tries p"]:
        """Return the best start of each of several equal sets, so that they are not all alike."""
        search = self.search
        drawn = block & search.drawn
        kept = block | ~search.dependence.any(axis=0)
        sets = [(self._drawer.draw(drawn, kept, count, seed), wanted)]
        if np.any(search.dimensions.periodic & drawn):
            peaks = self._peaks(backdrop)
            sets.append(
                (self._drawer.draw(drawn, kept, _TUNED_PLACES, seed, peaks), min(wanted, 2))
            )
        rows = np.arange(len(self.chunk.y))
        chosen = []
        for starts, parts in sets:
            scores = screen(
                search.model,
                self.chunk,
                self.driver.options,
                starts,
                self._terms_of(drawn),
                backdrop,
                self.starts.box,
            )
            for part in np.array_split(np.arange(starts.shape[1]), parts):
                best = part[0] + scores[:, part[0] : part[-1] + 1].argmin(axis=1)
                chosen.append(starts[rows % len(starts), best])
        return np.stack(chosen, axis=1)

    def _peaks(self, backdrop: Backdrop) -> Float[np.ndarray, "rows peaks"]:
        """Return the strongest angular frequencies that a line and the backdrop leave."""
        chunk = self.chunk
        series = Weighted.of(chunk, centre_values=True)
        known = [np.ones(chunk.y.shape), series.t]
        if self.search.model.traits.pointwise:
            params = np.broadcast_to(backdrop.params, self.starts.params.shape)
            each = params.repeat(chunk.y.shape[1], axis=0)[:, None]
            terms = self.search.model.terms_at(chunk.alone().t[:, 0], each)[backdrop.terms]
            known += list(np.nan_to_num(terms, posinf=0, neginf=0).reshape(-1, *chunk.y.shape))
        sizes = (np.abs(x).max(axis=-1, keepdims=True) for x in known)
        known = [x / np.where(size > 0, size, 1) for x, size in zip(known, sizes, strict=True)]
        band = find_band(chunk, Limits())
        low = np.where(band.too_wide, np.nan, band.low)
        return Scanner(series, known).peaks(low, band.high, band.spacing, _PEAKS)[0]

    def _fitted(self, starts: Float[np.ndarray, "rows tries p"]) -> Tries:
        bounds = self.starts.lower, self.starts.upper
        trials = try_starts(
            self.driver, self.search.model, self.chunk, starts, bounds, box=self.starts.box
        )
        ends = np.where(np.isnan(trials.params), starts, trials.params)
        return Tries(params=ends, objective=trials.score)
