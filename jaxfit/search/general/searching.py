"""Screen many starts, fit the best few, and then move one term at a time while that helps."""

import dataclasses
import functools
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts
from jaxfit.batch.workers import note_progress
from jaxfit.functions.traced import TracedModel
from jaxfit.functions.user import OnHost, SampledModel
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.blocks import Block, like_columns
from jaxfit.search.general.dimensions import Dimensions, Specimen, find_dimensions
from jaxfit.search.general.drawing import Drawer
from jaxfit.search.general.screening import Backdrop, screen
from jaxfit.search.peaks.filling import PeakFilling
from jaxfit.search.peaks.growing import PeakGrowth, Placed, are_alike
from jaxfit.search.peaks.judging import PeakCount
from jaxfit.search.peaks.slots import Slots
from jaxfit.search.periods.sampling import FrequencyRange, find_band
from jaxfit.search.periods.scanner import Scanner
from jaxfit.search.periods.weighted import Weighted, unit_sized
from jaxfit.search.trials import try_starts
from jaxfit.solver.types import Places

# Of every `_SCREENED_FOR_A_FIT` starts, one is fitted. By default there are 2^p fits, within the
# limits `_FITS`.
_SCREENED_FOR_A_FIT = 64
_FITS = 3, 16
# Where a parameter's units are unknown, this many times as many starts are screened.
_FACTOR_WITHOUT_UNITS = 4
# The rough fits only have to tell the minima apart.
ROUGH_TOL = 1e-3
ROUGH_STEPS = 25
# A move tries 2^p times this many places for a term with p parameters, up to a limit.
_PLACES = 64
_MOST_PLACES = 1024
# Moving ends after this many rounds of all the terms.
_ROUNDS = 4
# A move has helped if the objective falls by this share.
_GAIN = 1e-3
# A term is split into two whose widths are this factor above and below its own.
_SPLIT = 1.5
# Up to this many peaks are also searched for by draws and moves, unless their own search is sure.
_FEW_PEAKS = 5
# A period is also drawn near the `_SPECTRAL_PEAKS` highest peaks of a scan, `_TUNED_PLACES` times.
_SPECTRAL_PEAKS = 6
_TUNED_PLACES = 128


class Tries(NamedTuple):
    """Where each rough fit has ended. A fit that failed has an infinite objective."""

    params: Float[np.ndarray, "rows tries p"]
    objective: Float[np.ndarray, "rows tries"]
    has_mixed_signs: Bool[np.ndarray, "rows tries"]
    """Whether like peaks have opposite signs."""

    @classmethod
    def of_some(cls, tries: "Tries", rows: Indices, count: int) -> "Tries":
        """Return tries for `count` rows, which count as failed except in these `rows`."""
        every = trees.blank(tries, count)
        every.objective[:] = np.inf
        return trees.store(every, rows, tries)

    def at(self, places: Indices) -> "Tries":
        """Return one try of each row."""
        rows = np.arange(len(places))
        return Tries._make(field[rows, places] for field in self)

    @property
    def best(self) -> "Tries":
        """The lowest try of each row."""
        return self.at(self.objective.argmin(axis=1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Screening:
    """What to search: the `drawn` parameters of a model, from a `count` of starts."""

    model: SampledModel
    dimensions: Dimensions
    drawn: Bool[np.ndarray, "p"]
    """Marks the parameters to draw. The others begin at their given starts."""
    count: int | None
    has_start: bool
    """Whether the given starts are worth a fit."""
    slots: Slots | None = None
    """The model's like peaks, if it has any. The model then has `optional_terms`."""

    @classmethod
    def of(
        cls, model: SampledModel, terms: OnHost, p: int, batch: Batch, at_zero: Places = ()
    ) -> "Screening":
        """Search all `p` parameters with the default count. `terms` evaluates the model in NumPy.

        The parameters `at_zero` have no effect on the peaks while they are zero.
        """
        slots = None
        if isinstance(model, TracedModel) and model.pointwise and batch.predictor_names is None:
            slots = Slots.of(terms, model.dependence(p), np.isin(range(p), at_zero))
        if slots is not None:
            model = dataclasses.replace(cast("TracedModel", model), optional_terms=True)
        # The columns of many peaks can stand in for any change, and so hide every symmetry.
        is_many = slots is not None and len(slots.columns) > _FEW_PEAKS
        dimensions = find_dimensions(terms, None if is_many else Specimen.of(terms, p, batch), p)
        if slots is not None and is_many:
            slots.describe(dimensions)
        return cls(
            model=model,
            slots=slots,
            dimensions=dimensions,
            drawn=np.ones(p, bool),
            count=None,
            has_start=False,
        )

    def run(
        self, solver: ChunkSolver, chunk: Chunk, starts: Starts
    ) -> tuple[Tries, Bool[np.ndarray, "rows"]]:
        """Return every rough fit of each row, and the rows that need the stable solver for any."""
        count = len(chunk.y)
        needs_stable, is_open = np.zeros(count, bool), np.ones(count, bool)
        every = RowSearch(
            search=self, solver=solver, chunk=chunk, starts=starts, needs_stable=needs_stable
        )
        tries = []
        peaks = self.peaks if chunk.y.shape[1] == 1 else None
        if peaks and len(rows := np.flatnonzero(are_alike(peaks, starts, self.drawn))):
            some = every.pick(rows)
            placed = self.place_peaks(some, automatic=False)[1]
            needs_stable[rows] = some.needs_stable
            objective = np.where(placed.sign.all(axis=1), placed.objective, np.inf)
            found = placed.params, objective, self.has_mixed_signs(placed.coefficients)
            tries.append(Tries.of_some(Tries._make(x[:, None] for x in found), rows, count))
            is_open[rows] = ~self._settles(placed) | np.isinf(objective)
        if len(rows := np.flatnonzero(is_open)):
            some = every.pick(rows)
            tries.append(Tries.of_some(some.by_draws(), rows, count))
            needs_stable[rows] = some.needs_stable
        return trees.join(tries, axis=1), needs_stable

    def place_peaks(self, rows: "RowSearch", *, automatic: bool) -> tuple[PeakGrowth, Placed]:
        """Fill the slots of the `peaks`, or as many as each row supports."""
        assert self.peaks is not None
        growth = (PeakCount if automatic else PeakFilling)(
            # The peaks' starts are close, and need none of the caution that bounds otherwise bring.
            model=dataclasses.replace(cast("TracedModel", self.model), bounded=False),
            slots=self.peaks,
            solver=rows.solver,
            chunk=rows.chunk,
            starts=rows.starts,
            drawn=self.drawn,
            needs_stable=rows.needs_stable,
        )
        return growth, growth.run(rows.baseline if self.beside_peaks.any() else None)

    def _settles(self, placed: Placed) -> Bool[np.ndarray, "rows"]:
        """Find the rows that draws and moves could not improve, or would take too long on."""
        if placed.sign.shape[1] > _FEW_PEAKS:
            return np.ones(len(placed.rows), bool)
        return placed.is_sure & (self.count is None) & (not self.beside_peaks.any())

    def has_mixed_signs(
        self, coefficients: Float[np.ndarray, "*rows m"]
    ) -> Bool[np.ndarray, "*rows"]:
        """Find the fits in which like peaks have opposite signs."""
        heights = coefficients[..., [] if self.slots is None else self.slots.columns]
        return np.asarray((heights > 0).any(axis=-1) & (heights < 0).any(axis=-1))

    @functools.cached_property
    def peaks(self) -> Slots | None:
        """The slots whose positions are to be found."""
        slots = None if self.slots is None else self.slots.among(self.drawn)
        return slots if slots is not None and len(slots.columns) else None

    @functools.cached_property
    def beside_peaks(self) -> Bool[np.ndarray, "p"]:
        """The parameters that are drawn, and are not those of the `peaks`."""
        own = np.zeros(0) if self.peaks is None else self.peaks.params
        return self.drawn & ~np.isin(np.arange(len(self.drawn)), own)

    @functools.cached_property
    def dependence(self) -> Bool[np.ndarray, "m+1 p"]:
        """Which terms move with which parameters."""
        return self.model.dependence(len(self.drawn))

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """The terms that can be moved one at a time."""
        return Block.each(self.dependence, self.drawn, self.dimensions)

    @property
    def swaps(self) -> list[tuple[int, int]]:
        """The pairs of drawn parameters, other than positions, that could trade their values."""
        may_trade = self.drawn & (self.dimensions.axis < 0)
        return [pair for pair in self.dimensions.swaps if may_trade[list(pair)].all()]

    @property
    def lacks_units(self) -> bool:
        """Whether the units of a parameter are unknown, so that most of its draws are wasted."""
        return bool(np.isnan(self.dimensions.power_of_x[self.drawn]).any())

    @property
    def fits(self) -> int:
        """How many of the screened starts are fitted."""
        if self.count is None:
            return int(np.clip(2.0 ** (self.drawn.sum() + self.lacks_units), *_FITS))
        return min(max(self.count // _SCREENED_FOR_A_FIT, _FITS[0]), self.count)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RowSearch:
    """The search of some rows."""

    search: Screening
    solver: ChunkSolver
    chunk: Chunk
    starts: Starts
    needs_stable: Bool[np.ndarray, "rows"]
    """Marks the rows whose first tries all needed the stable solver.

    In any other row, a try that needs it has merged two terms or run away, and is dropped.
    """

    def pick(self, rows: Indices) -> "RowSearch":
        return dataclasses.replace(
            self,
            chunk=self.chunk.pick(rows),
            starts=self.starts.pick(rows),
            needs_stable=self.needs_stable[rows],
        )

    def by_draws(self) -> Tries:
        tries = self.first_tries()
        note_progress(self.chunk.series.size / 4)
        if (signed := self.of_one_sign()) is not None:
            tries = trees.join([tries, signed], axis=1)
            note_progress(self.chunk.series.size / 2)
        return self.moved(tries)

    def baseline(
        self, rows: Indices, params: Float[np.ndarray, "rows p"], has_peaks: bool
    ) -> np.ndarray:
        """Draw the parameters that are not the peaks', beside any peaks that are in place."""
        others = self.search.beside_peaks
        fixed_terms = ~self._terms_of(others if has_peaks else self.search.drawn)
        backdrop = Backdrop(params=params, terms=fixed_terms)
        drawn = self.pick(rows)._promising(others, backdrop, _MOST_PLACES, 1, seed=0)
        return np.where(others, drawn[:, 0], params)

    def first_tries(self) -> Tries:
        starts = self._first_starts(self.search.fits)
        if self.search.has_start:
            starts = np.concatenate([self.starts.params[:, None], starts], axis=1)
        tries, is_sound = self._fitted(starts)
        if len(hard := np.flatnonzero(~is_sound.any(axis=1))):
            self.needs_stable[hard] = True
            trees.store(tries, hard, self.pick(hard)._fitted(starts[hard])[0])
        return tries

    def of_one_sign(self) -> Tries | None:
        """Search with like terms all upward or all downward, unless their bounds decide that.

        Two that overlap with opposite signs can mimic any lump, and so trap most free fits.
        """
        columns = like_columns(self.search.blocks)
        box = self.starts.box
        if box is None:
            shape = *self.chunk.series.shape, 2, len(self.search.dependence) - 1
            box = np.broadcast_to([[-np.inf], [np.inf]], shape)
        is_free = (box[:, :, 0, columns] < 0) & (box[:, :, 1, columns] > 0)
        if len(columns) < 2 or not len(rows := np.flatnonzero(is_free.all(axis=(1, 2)))):
            return None
        some = self.pick(rows)
        boxes = np.stack([box[rows]] * 2)
        boxes[0][:, :, 0, columns] = boxes[1][:, :, 1, columns] = 0
        sides = [some._within(one) for one in boxes]
        wanted = -(-self.search.fits // 4)
        each = [x.moved(x._fitted(x._first_starts(wanted))[0], rounds=1) for x in sides]
        is_downward = each[1].best.objective < each[0].best.objective
        signed = some._within(boxes[is_downward.astype(int), np.arange(len(rows))])
        best = signed.moved(trees.join(each, axis=1), first=1).best
        return Tries.of_some(some._fitted(best.params[:, None])[0], rows, len(box))

    def moved(self, tries: Tries, first: int = 0, rounds: int = _ROUNDS) -> Tries:
        """Add the tries of moving each term in turn, until a whole round has not helped."""
        blocks = self.search.blocks
        moves_without_gain = np.zeros(len(self.chunk.y), int)
        for move in range(first * len(blocks), rounds * len(blocks) if blocks[1:] else 0):
            best = tries.best
            live = np.flatnonzero((moves_without_gain < len(blocks)) & np.isfinite(best.objective))
            if not len(live):
                break
            some = self.pick(live)
            moved, _ = some._fitted(some._moves(best.params[live], move))
            tries = trees.join([tries, Tries.of_some(moved, live, len(moves_without_gain))], axis=1)
            moves_without_gain = np.where(
                tries.best.objective < (1 - _GAIN) * best.objective, 0, moves_without_gain + 1
            )
        return tries

    def _within(self, box: Float[np.ndarray, "rows members 2 m"]) -> "RowSearch":
        return dataclasses.replace(self, starts=dataclasses.replace(self.starts, box=box))

    def _first_starts(self, wanted: int) -> Float[np.ndarray, "rows tries p"]:
        search = self.search
        count = (
            search.count
            or search.fits * _SCREENED_FOR_A_FIT * _FACTOR_WITHOUT_UNITS**search.lacks_units
        )
        everything = np.ones_like(search.drawn)
        backdrop = Backdrop(
            params=self._drawer.draw(search.drawn, everything, 1, 0)[:, 0],
            terms=~self._terms_of(search.drawn),
        )
        return self._promising(everything, backdrop, count, wanted, seed=0)

    def _moves(
        self, params: Float[np.ndarray, "rows p"], move: int
    ) -> Float[np.ndarray, "rows tries p"]:
        """Return up to four starts, in each of which one term has moved.

        In the first, the term is removed and placed anew. In the second it is placed anew while its
        old column stays. In the third a like term takes its place, and it is placed anew. In the
        fourth it is split with that like term, since it may be covering for two.
        """
        blocks = self.search.blocks
        turn, place = divmod(move, len(blocks))
        block = blocks[place]
        beside_itself = np.append(np.ones(len(block.terms) - 1, bool), ~block.terms[-1])
        backdrops = [Backdrop(params=params, terms=x) for x in (~block.terms, beside_itself)]
        unscreened = []
        if others := [x for x in blocks[place + 1 :] + blocks[:place] if x.is_like(block)]:
            other = others[turn % len(others)]
            taken_over = params.copy()
            split = params.copy()
            for units, j in other.by_units.items():
                own = block.by_units[units]
                taken_over[:, j] = params[:, own]
                factor = 1 if self.search.dimensions.axis[j] >= 0 else _SPLIT
                split[:, j] = params[:, own] * factor
                split[:, own] /= factor
            bounds = self.starts.lower, self.starts.upper
            backdrops.append(Backdrop(params=taken_over.clip(*bounds), terms=~block.terms))
            unscreened.append(split.clip(*bounds)[:, None])
        count = min(_PLACES * 2 ** int(np.sum(block.params & self.search.drawn)), _MOST_PLACES)
        count *= _FACTOR_WITHOUT_UNITS**self.search.lacks_units
        starts = [
            np.where(
                block.params,
                self._promising(block.params, backdrop, count, 1, seed=1 + move),
                backdrop.params[:, None],
            )
            for backdrop in backdrops
        ]
        return np.concatenate(starts + unscreened, axis=1)

    @functools.cached_property
    def _drawer(self) -> Drawer:
        return Drawer.of(self.search.dimensions, self.chunk, self.starts)

    def _terms_of(self, params: Bool[np.ndarray, "p"]) -> Bool[np.ndarray, "m+1"]:
        return self.search.dependence @ params

    def _promising(
        self, block: Bool[np.ndarray, "p"], backdrop: Backdrop, count: int, wanted: int, seed: int
    ) -> Float[np.ndarray, "rows tries p"]:
        """Screen `count` draws in `wanted` sets, and return the best of each set."""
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
                self.solver.options,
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
            known += list(terms.reshape(-1, *chunk.y.shape))
        known = list(map(unit_sized, known))
        band = find_band(chunk, FrequencyRange())
        low = np.where(band.too_wide, np.nan, band.low)
        return Scanner(series, known).peaks(low, band.high, band.spacing, _SPECTRAL_PEAKS)[0]

    def _fitted(
        self, starts: Float[np.ndarray, "rows tries p"]
    ) -> tuple[Tries, Bool[np.ndarray, "rows tries"]]:
        """Fit roughly from these starts. Also mark the fits that did not need the stable solver."""
        trials = try_starts(
            self.solver,
            self.search.model,
            self.chunk,
            starts,
            bounds=(self.starts.lower, self.starts.upper),
            may_use_stable=np.broadcast_to(self.needs_stable[:, None], starts.shape[:2]),
            box=self.starts.box,
        )
        ends = np.where(np.isnan(trials.params), starts, trials.params)
        has_mixed_signs = np.asarray(self.search.has_mixed_signs(trials.coefficients).any(axis=-1))
        return Tries(
            params=ends, objective=trials.score, has_mixed_signs=has_mixed_signs
        ), trials.is_sound
