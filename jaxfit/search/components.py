"""Find frequencies without a start: scan, refine the peaks, and add one component at a time."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.engine.contract import Starts, of_group
from jaxfit.engine.driver import Driver
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.batch import Chunk
from jaxfit.inputs.trees import join, pick
from jaxfit.search import ranking
from jaxfit.search.evidence import doubt
from jaxfit.search.ranking import EXACT
from jaxfit.search.sampling import Limits, find_band
from jaxfit.search.scanner import Scanner
from jaxfit.search.significance import false_alarm
from jaxfit.search.trials import Trials, try_starts
from jaxfit.search.weighted import Periodic, Weighted

SIGNIFICANCE = 0.01

_PEAKS, _PEAKS_WITH_HARMONICS, _PEAKS_AS_OVERTONES = 6, 20, 3
_WEIGHED_POINTS = 2**14
_CONTENDER = 2
_COARSER = 2.5  # Out of range only a dominant peak matters, which a coarser grid finds.
# With more points than this the SSE leaves no doubt.
_MAX_WEIGHED_POINTS = 2048


@dataclasses.dataclass(frozen=True)
class Found(Starts):
    """The starts of rows that have the same number of components, and what else was learnt."""

    too_wide: Bool[np.ndarray, "rows"]
    false_alarm: Float[np.ndarray, "rows"]
    other_omega: Float[np.ndarray, "rows alternatives p"]
    other_sse: Float[np.ndarray, "rows alternatives"]


class _Stage(NamedTuple):
    """The candidates of the rows that are still being searched."""

    rows: Indices
    candidates: Trials
    false_alarm: Float[np.ndarray, "rows"]


class Search:
    """The search over one chunk."""

    def __init__(self, model: Periodic, driver: Driver, chunk: Chunk, limits: Limits) -> None:
        self.model, self.chunk, self.band = model, chunk, find_band(chunk, limits)
        self.series = Weighted.of(chunk, centre_values=model.powers > 0)
        self.driver = driver.on_the_side(tol=1e-4, max_steps=30)  # Just enough to rank the peaks.

    def run(self, most: int, *, automatic: bool) -> Iterator[Found]:
        """Find `most` components in each row, or as many of them as are significant."""
        return (self._conclude(stage) for stage in self._stages(most, automatic) if len(stage.rows))

    def _bounds(self, rows: Indices) -> tuple[np.ndarray, np.ndarray]:
        return self.band.low[rows, None], self.band.high[rows, None]

    def _stages(self, most: int, automatic: bool) -> Iterator[_Stage]:
        """Yield each set of rows as it gets its last component."""
        rows = np.arange(len(self.chunk.y))
        unknown = np.full((len(rows), 1), np.nan)
        stage = _Stage(rows, Trials(np.zeros((len(rows), 1, 0)), *[unknown] * 5), unknown[:, 0])
        for p in range(most):
            best = self._best(stage)
            starts, shares = self._scan(stage.rows, best.params)
            # Exact for a first sinusoid, and a little high for later ones and for harmonics.
            chance = self._false_alarm(stage.rows, shares[:, 0], p, harmonics=1)
            hopeful = np.full(len(chance), True)
            if automatic:
                hopeful = np.isfinite(chance) & ~(best.objective < EXACT * best.rounding)
                hopeful &= (chance < 10 * SIGNIFICANCE) | (self.model.harmonics > 1)
            rows = stage.rows[hopeful]
            found = self._refine(rows, best.params[hopeful], starts[hopeful], shares[hopeful])
            following = _Stage(rows, found, chance[hopeful])
            if len(rows):
                before = best.objective[hopeful] if p else self._objective_without(rows)
                after = self._best(following)
                share = np.where(before < EXACT * after.rounding, 0, 1 - after.objective / before)
                chance[hopeful] = self._false_alarm(rows, share, p, self.model.harmonics)
            going_on = hopeful & (chance < SIGNIFICANCE) if automatic else hopeful
            yield pick(stage if p else stage._replace(false_alarm=chance), ~going_on)
            stage = pick(following._replace(false_alarm=chance[hopeful]), going_on[hopeful])
            if not len(stage.rows):
                break
        yield stage

    def _conclude(self, stage: _Stage) -> Found:
        """Search again for each component with the others in place; the first came without them."""
        rows, p = stage.rows, stage.candidates.params.shape[2]
        for j in range(p if p > 1 else 0):
            others = np.delete(self._best(stage).params, j, axis=1)
            starts, shares = self._scan(rows, others)
            starts[shares < shares[:, :1] / 4] = np.nan
            again = self._refine(rows, others, starts, shares)
            stage = stage._replace(candidates=join([stage.candidates, again], axis=1))
        winner = self._winner(stage)
        runners_up = ranking.runners_up(stage.candidates, winner, self.band.span[rows])
        best = Starts.at(stage.candidates.at(winner).params, *self._bounds(rows))
        learnt = self.band.too_wide[rows], stage.false_alarm, *runners_up
        return Found(rows, best.params, best.lower, best.upper, *learnt)

    def _scan(self, rows: Indices, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return starts for one more component, and the share of the SSE that each promises."""
        (series, band), harmonics = pick((self.series, self.band), rows), self.model.harmonics
        scanner = Scanner(series, self.model.host_columns(series.t, known))
        low = np.where(band.too_wide, np.nan, band.low)
        if harmonics == 1:
            return scanner.peaks(low, band.high, band.spacing, _PEAKS)
        omega, share = scanner.peaks(low, band.high, band.spacing, _PEAKS_WITH_HARMONICS)
        # The strongest sinusoid may be an overtone, as in an eclipsing binary, and out of range.
        top = np.minimum(harmonics * band.high, band.nyquist)
        beyond = scanner.peaks(band.high + 0 * low, top, _COARSER * band.spacing, omega.shape[1])
        starts, shares = [omega], [share]
        for k in range(2, harmonics + 1):
            slower = np.concatenate([omega, beyond[0]], axis=1) / k
            inside = (slower >= low[:, None]) & (slower <= band.high[:, None])
            heights = np.where(inside, np.concatenate([share, beyond[1]], axis=1), np.nan)
            order = np.argsort(-heights, axis=1)[:, :_PEAKS_AS_OVERTONES]
            shares.append(np.take_along_axis(heights, order, 1))
            starts.append(np.take_along_axis(slower, order, 1) + 0 * shares[-1])
        return np.concatenate(starts, axis=1), np.concatenate(shares, axis=1)

    def _refine(
        self, rows: Indices, known: np.ndarray, starts: np.ndarray, shares: np.ndarray
    ) -> Trials:
        """Fit each start jointly with the known frequencies."""
        joint = np.concatenate([known[:, None].repeat(starts.shape[1], 1), starts[..., None]], 2)
        chunk, bounds = self.chunk.pick(rows), self._bounds(rows)
        promising = shares > shares[:, :1] / 2
        trials = try_starts(self.driver, self.model, chunk, joint, bounds, promising)
        found = ranking.strongest_first(trials, self.model)
        weigh = self.model.harmonics > 1 and self.chunk.length <= _MAX_WEIGHED_POINTS
        return self._weighed(rows, found) if weigh else found

    def _weighed(self, rows: Indices, found: Trials) -> Trials:
        """Score the fits that are nearly as good as the best by their evidence."""
        lowest = found.score.min(axis=1, keepdims=True)
        close = found.score <= _CONTENDER * lowest + EXACT * found.rounding
        owners, places = np.nonzero(close & (found.score < np.inf))
        score = np.where(found.score < np.inf, np.finfo(float).max, np.inf)
        each = max(_WEIGHED_POINTS // self.chunk.y[0].size, 1)
        for first in range(0, len(owners), each):
            some = owners[first : first + each], places[first : first + each]
            score[some] = doubt(pick(self.series, rows[some[0]]), self.model, found.params[some])
        return found._replace(score=score)

    def _objective_without(self, rows: Indices) -> np.ndarray:
        """Return the objective of the model that has no free component."""
        none = np.zeros((len(rows), 0))
        if self.driver.options.loss != "linear":
            fit = self.driver.fit(self.model, self.chunk.pick(rows), Starts.at(none))
            return of_group(fit.objective)
        series = pick(self.series, rows)
        residual = series.without(self.model.host_columns(series.t, none))[0]
        return (np.linalg.norm(residual.reshape(len(rows), -1), axis=1) * series.unit) ** 2

    def _winner(self, stage: _Stage) -> Indices:
        dof, members = self._freedom(stage.rows, stage.candidates.params.shape[2])
        span = self.band.span[stage.rows]
        return ranking.choose(stage.candidates, span, self.model.harmonics, dof, members)

    def _best(self, stage: _Stage) -> Trials:
        return stage.candidates.at(self._winner(stage))

    def _freedom(self, rows: Indices, p: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the degrees of freedom with `p` components, and the number of members fitted."""
        spare = self.series.points[rows] - self.model.width(p)
        return np.maximum(spare, 0).sum(axis=1) - p, np.maximum((spare > 0).sum(axis=1), 1)

    def _false_alarm(
        self, rows: Indices, share: np.ndarray, known: int, harmonics: int
    ) -> np.ndarray:
        series, (dof, members) = pick(self.series, rows), self._freedom(rows, known)
        variance = np.sum((series.weight * series.t) ** 2, axis=(1, 2)) / members
        spread = np.sqrt(variance * np.mean(np.arange(1, harmonics + 1) ** 2))
        width = (self.band.high - self.band.low)[rows] * spread
        chance = false_alarm(np.nan_to_num(share), dof, 2 * harmonics * members, width)
        return np.where(np.isfinite(share), chance, np.nan)
