"""The search for one more frequency: scan, refine the peaks, and rank the minima."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.io.trees import join, pick
from jaxfit.search.periods import coloured, ranking
from jaxfit.search.periods.evidence import neg2_log_evidence
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.pooled import Pooled
from jaxfit.search.periods.runs import Stretches, best_fringes
from jaxfit.search.periods.sampling import Band, usable_points
from jaxfit.search.periods.scanner import Scanner
from jaxfit.search.periods.significance import EXACT, Test
from jaxfit.search.periods.weighted import Weighted
from jaxfit.search.trials import Trials, try_starts

# With `n="auto"`, a component is kept if its false alarm is below this.
SIGNIFICANCE = 0.01
WORTH_REFINING = 10 * SIGNIFICANCE
"""A peak whose false alarm in the scan is above this will not be significant once refined."""

# The peaks of a scan that are refined. With harmonics the scan ranks them less well, so there are
# more.
_PEAKS = 6
_PEAKS_WITH_HARMONICS = 20
# The rough fits only have to rank the peaks.
ROUGH_TOL = 1e-4
ROUGH_STEPS = 30
# The points whose evidence is weighed at a time.
_WEIGHED_POINTS = 2**14
# A fit's evidence is weighed if its objective is within this factor of the lowest.
_CONTENDER = 2
# A scanned peak with this share of the highest peak's height may still win, once both are refined.
_CLOSE = 0.8
# With more points than this, the SSE alone ranks the peaks, and no evidence is weighed.
_MAX_WEIGHED_POINTS = 2048


@dataclasses.dataclass(frozen=True)
class FoundPeriods(Starts):
    """The starts of rows with the same number of components, and the search's findings."""

    too_wide: Bool[np.ndarray, "rows"]
    false_alarm: Float[np.ndarray, "rows"]
    other_omega: Float[np.ndarray, "rows alternatives p"]
    other_sse: Float[np.ndarray, "rows alternatives"]
    test: Test | None = None
    """If given, the starts are unrefined peaks, and this test judges their final fit."""
    kept_apart: Bool[np.ndarray, "rows p"] | None = None
    """Which components have a bound that only keeps them from merging with a neighbour."""


class Stage(NamedTuple):
    """The candidates of the rows that are still being searched."""

    rows: Indices
    candidates: Trials
    false_alarm: Float[np.ndarray, "rows"]


def searchable(chunk: Chunk, model: Periodic) -> Chunk:
    """Leave out members that any frequency would fit exactly, if their group has others."""
    if chunk.y.shape[1] == 1:
        return chunk
    enough = usable_points(chunk).sum(axis=-1) > (
        model.powers if model.shares_shape else model.width(1)
    )
    useless = ~enough & enough.any(axis=1, keepdims=True)
    return chunk._replace(y=np.where(useless[..., None], np.nan, chunk.y))


class PeriodSearch:
    """The search over rows that are sampled alike.

    If they are residuals, `spent` counts the components that are gone, and `memo` is the scanner's.
    """

    def __init__(
        self,
        model: Periodic,
        solver: ChunkSolver,
        chunk: Chunk,
        band: Band,
        spent: Indices | int = 0,
        memo: dict | None = None,
    ) -> None:
        self.model = model
        self.chunk = chunk
        self.band = band
        self._memo = memo
        self.series = Weighted.of(chunk, centre_values=model.powers > 0)
        self._points = self.series.points
        self._spent = np.broadcast_to(spent, len(chunk.y))
        self._time_variance = np.broadcast_to(self.series.time_variance, len(chunk.y))
        self._pooled = (
            Pooled.of(chunk, model) if model.shares_shape and chunk.y.shape[1] > 1 else None
        )
        self.solver = solver.auxiliary(tol=ROUGH_TOL, max_steps=ROUGH_STEPS)

    def _bounds(self, rows: Indices) -> tuple[np.ndarray, np.ndarray]:
        return self.band.low[rows, None], self.band.high[rows, None]

    def highest_peak(self) -> FoundPeriods:
        """Find one component. A peak without a rival is left for the final fit to refine."""
        stage, test = self._first()
        return dataclasses.replace(self.conclude(stage), test=test)

    def strongest(
        self,
    ) -> tuple[FoundPeriods, Float[np.ndarray, "rows"], Float[np.ndarray, "rows"]]:
        """Find one component, and return it with the objective before and after."""
        stage, test = self._first()
        best = self.best(stage)
        chance = test.false_alarm(best.objective, best.rounding)
        if self.solver.options.coloured:
            stage, chance = self._against_the_noise(stage, test, chance)
            best = self.best(stage)
        return self.conclude(stage._replace(false_alarm=chance)), test.before, best.objective

    def _against_the_noise(
        self, stage: Stage, test: Test, as_white: np.ndarray
    ) -> tuple[Stage, np.ndarray]:
        """Add peaks from all over the band, and rank by height those that stand out from the noise.

        If none does, the plain ranking stays: the highest may be hidden by another line beside it.
        """
        rows = stage.rows
        none = np.zeros((len(stage.rows), 0))
        scanner = Scanner(self.series, self.model.scan_columns(self.series.t, none), self._memo)
        starts, _ = coloured.peaks_of_each_part(scanner, self.band)
        more = try_starts(
            self.solver,
            self.model,
            self.chunk,
            starts[..., None],
            self._bounds(rows),
            np.zeros(starts.shape, bool),
        )
        candidates = join([stage.candidates, more], axis=1)
        height, chance = coloured.against_the_noise(
            self.solver, self.model, self.chunk, self.band, candidates, test
        )
        best = self.best(stage)
        told = np.isfinite(height).any(axis=1) & ~(best.objective < EXACT * best.rounding)
        ranked = told & (chance < WORTH_REFINING).any(axis=1)
        score = np.where(
            chance < SIGNIFICANCE, 1 / (1 + height), np.nan_to_num(1 + chance, nan=np.inf)
        )
        plain = np.pad(
            stage.candidates.score, ((0, 0), (0, starts.shape[1])), constant_values=np.inf
        )
        stage = stage._replace(
            candidates=candidates._replace(score=np.where(ranked[:, None], score, plain))
        )
        return stage, np.where(told, chance[np.arange(len(rows)), self._winner(stage)], as_white)

    def _first(self) -> tuple[Stage, Test]:
        rows = np.arange(len(self.chunk.y))
        starts, shares, sse = self.scan(rows, none := np.zeros((len(rows), 0)))
        rivals = shares[:, 1:2] >= _CLOSE * shares[:, :1]
        candidates = self.refine(rows, none, starts, shares, sse, worth_it=rivals)
        test = self.test(rows, self.objective_without(rows, sse), 0, self.model.harmonics)
        return Stage(rows=rows, candidates=candidates, false_alarm=np.full(len(rows), np.nan)), test

    def conclude(self, stage: Stage) -> FoundPeriods:
        """Search again for each component with the others in place, and then choose the winner."""
        rows = stage.rows
        p = stage.candidates.params.shape[2]
        for j in range(p if p > 1 else 0):
            others = np.delete(self.best(stage).params, j, axis=1)
            starts, shares, sse = self.scan(rows, others)
            starts[shares < shares[:, :1] / 4] = np.nan
            again = self.refine(rows, others, starts, shares, sse)
            stage = stage._replace(candidates=join([stage.candidates, again], axis=1))
        winner = self._winner(stage)
        other_omega, other_sse = ranking.runners_up(stage.candidates, winner, self.band.span[rows])
        best = Starts.at(stage.candidates.at(winner).params, *self._bounds(rows))
        return FoundPeriods(
            rows=rows,
            params=best.params,
            lower=best.lower,
            upper=best.upper,
            too_wide=self.band.too_wide[rows],
            false_alarm=stage.false_alarm,
            other_omega=other_omega,
            other_sse=other_sse,
        )

    def _across_gaps(self, rows: Indices, candidates: Trials) -> Trials:
        """Add the winner's best fringes, and those of its alias below the runs' own limit."""
        runs = pick(self._runs, rows)
        omega = candidates.at(candidates.score.argmin(axis=1)).params
        has_alias = np.any(omega > runs.nyquist[:, None], axis=1)
        has_alias &= runs.nyquist > self.band.low[rows]
        bounds = self._bounds(rows)

        def fit(starts: Float[np.ndarray, "rows tries p"]) -> Trials:
            inside = np.clip(starts, *(x[..., None] for x in bounds))
            never = np.zeros(starts.shape[:2], bool)
            trials = try_starts(
                self.solver, self.model, self.chunk.pick(rows), inside, bounds, never
            )
            return self._scored(rows, trials, inside)

        for start, is_wanted in (
            (omega, np.isfinite(runs.fringe)),
            (runs.folded(omega), has_alias),
        ):
            if is_wanted.any():
                more = best_fringes(fit, np.where(is_wanted[:, None], start, np.nan), runs.fringe)
                candidates = join([candidates, more], axis=1)
        if has_alias.any():
            candidates = runs.slow_first(candidates, self._freedom(rows, omega.shape[1])[0])
        return candidates

    @functools.cached_property
    def _runs(self) -> Stretches:
        return Stretches.of(self.chunk)

    def scan(self, rows: Indices, known: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return starts for one more component, the share that each promises, and the SSE."""
        series, band = pick((self.series, self.band), rows)
        if self._pooled is None:
            scanner = Scanner(series, self.model.scan_columns(series.t, known), self._memo)
            count = _PEAKS if self.model.harmonics == 1 else _PEAKS_WITH_HARMONICS
            return *scanner.candidates(band, self.model.harmonics, count), scanner.sse
        starts, shares = pick(self._pooled, rows).candidates(self.model, band, known)
        none = Starts.at(known, *self._bounds(rows))
        before = self.solver.auxiliary(max_steps=0, tol=None).fit(
            self.model, self.chunk.pick(rows), none
        )
        return starts, shares, np.nansum(before.sse, axis=1)

    def refine(
        self,
        rows: Indices,
        known: np.ndarray,
        starts: np.ndarray,
        shares: np.ndarray,
        sse: np.ndarray,
        worth_it: np.ndarray | bool = True,
    ) -> Trials:
        """Fit each start jointly with the known frequencies."""
        joint = np.concatenate([known[:, None].repeat(starts.shape[1], 1), starts[..., None]], 2)
        chunk = self.chunk.pick(rows)
        bounds = self._bounds(rows)
        promising = shares > shares[:, :1] / 2
        # Where the scan is exact, a peak well below the highest cannot win, and is not refined.
        exact = not known.shape[1] and self.scan_is_exact
        beaten = exact & np.isfinite(shares) & ~(worth_it & (shares >= _CLOSE * shares[:, :1]))
        tried = np.where(beaten[..., None], np.nan, joint)
        trials = try_starts(self.solver, self.model, chunk, tried, bounds, promising)
        beaten &= beaten[:, :1] | (trials.score[:, :1] < np.inf)
        trials.rounding[beaten] = 0
        trials.params[beaten] = joint[beaten]
        for field in (trials.objective, trials.sse, trials.score):
            field[beaten] = (np.maximum(1 - shares, 0) * sse[:, None])[beaten]
        return self._across_gaps(rows, self._scored(rows, trials, joint))

    def _scored(self, rows: Indices, trials: Trials, starts: np.ndarray) -> Trials:
        """Order each trial's components, and weigh its evidence where that ranks them."""
        ordered = ranking.strongest_first(trials, self.model)
        if self._pooled is not None:
            return pick(self._pooled, rows).weighed(
                self.model, pick(self.band, rows), ordered, starts
            )
        weigh = self.is_weighed and self.chunk.length <= _MAX_WEIGHED_POINTS
        return self._weighed(rows, ordered) if weigh else ordered

    def _weighed(self, rows: Indices, candidates: Trials) -> Trials:
        """Score the fits that are nearly as good as the best by their evidence."""
        lowest = candidates.score.min(axis=1, keepdims=True)
        close = candidates.score <= _CONTENDER * lowest + EXACT * candidates.rounding
        owners, places = np.nonzero(close & (candidates.score < np.inf))
        score = np.where(candidates.score < np.inf, np.finfo(float).max, np.inf)
        each = max(_WEIGHED_POINTS // self.chunk.y[0].size, 1)
        for first in range(0, len(owners), each):
            some = owners[first : first + each], places[first : first + each]
            score[some] = neg2_log_evidence(
                pick(self.series, rows[some[0]]), self.model, candidates.params[some]
            )
        return candidates._replace(score=score)

    @property
    def scan_is_exact(self) -> bool:
        """Whether the scan for a first component has the same model and loss as the fit."""
        return self._is_least_squares and not self.is_weighed

    @property
    def is_weighed(self) -> bool:
        """Whether peaks are ranked by their evidence, and not by the SSE alone."""
        return self.model.harmonics > 1 or self._pooled is not None

    @property
    def _is_least_squares(self) -> bool:
        return self.solver.options.loss == "linear"

    def objective_without(self, rows: Indices, sse: np.ndarray) -> np.ndarray:
        """Return the objective of the model that has no free component."""
        if self._is_least_squares:
            return sse
        none = Starts.at(np.zeros((len(rows), 0)))
        return of_group(self.solver.fit(self.model, self.chunk.pick(rows), none).objective)

    def _winner(self, stage: Stage) -> Indices:
        dof, members = self._freedom(stage.rows, stage.candidates.params.shape[2])
        span = self.band.span[stage.rows]
        return ranking.choose(stage.candidates, span, self.model.harmonics, dof, members)

    def best(self, stage: Stage) -> Trials:
        """Return each row's winner."""
        return stage.candidates.at(self._winner(stage))

    def _freedom(self, rows: Indices, p: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the degrees of freedom with `p` components, and the number of members fitted."""
        count = p + self._spent[rows]
        points = self._points[rows]
        width = self.model.width(0) + 2 * self.model.harmonics * count
        if self._pooled is not None:
            beyond_trends = np.maximum(points - self.model.powers, 0).sum(axis=1)
            return beyond_trends - (width - self.model.powers) - count, np.ones(len(rows), int)
        spare = points - width[:, None]
        return np.maximum(spare, 0).sum(axis=1) - count, np.maximum((spare > 0).sum(axis=1), 1)

    def test(self, rows: Indices, before: np.ndarray, known: int, harmonics: int) -> Test:
        """Return the test of one more component, given the number of `known` components."""
        dof, members = self._freedom(rows, known)
        variance = self._time_variance[rows] / np.maximum((self._points[rows] > 0).sum(axis=1), 1)
        spread = np.sqrt(variance * np.mean(np.arange(1, harmonics + 1) ** 2))
        width = (self.band.high - self.band.low)[rows] * spread
        return Test(before=before, dof=dof, terms=2 * harmonics * members, width=width)
