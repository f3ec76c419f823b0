"""Find frequencies without a start: scan, refine the peaks, and add one component at a time."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.batch.arrays import Indices
from jaxfit.batch.data import Chunk
from jaxfit.engine.driver import Bounds, Driver
from jaxfit.sinusoids import ranking
from jaxfit.sinusoids.evidence import doubt
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.ranking import EXACT, Candidates
from jaxfit.sinusoids.sampling import Band, find_band
from jaxfit.sinusoids.scanner import Scanner, Weighted
from jaxfit.sinusoids.significance import false_alarm

SIGNIFICANCE = 0.01

_PEAKS, _PEAKS_WITH_HARMONICS, _PEAKS_AS_OVERTONES = 6, 20, 3
_REFINED_POINTS, _WEIGHED_POINTS = 2**21, 2**14
_CONTENDER = 2
_COARSER = 2.5  # Out of range only a dominant peak matters, which a coarser grid finds.
# With more points than this the SSE leaves no doubt.
_MAX_WEIGHED_POINTS = 2048


class Found(NamedTuple):
    """The outcome for rows that have the same number of components."""

    rows: Indices
    omega: Float[np.ndarray, "rows p"]
    false_alarm: Float[np.ndarray, "rows"]
    other_omega: Float[np.ndarray, "rows alternatives p"]
    other_sse: Float[np.ndarray, "rows alternatives"]


class _Stage(NamedTuple):
    """The candidates of the rows that are still being searched."""

    rows: Indices
    candidates: Candidates
    false_alarm: Float[np.ndarray, "rows"]

    def pick(self, keep: np.ndarray) -> "_Stage":
        return _Stage(self.rows[keep], self.candidates.pick(keep), self.false_alarm[keep])


@dataclasses.dataclass(frozen=True)
class Search:
    """The search over one chunk."""

    model: SinusoidModel
    driver: Driver
    chunk: Chunk
    series: Weighted
    band: Band

    @classmethod
    def of(
        cls, model: SinusoidModel, driver: Driver, chunk: Chunk, limits: tuple[float, float]
    ) -> "Search":
        """Set up a search. Candidates are refined by the default rule, just enough to rank them."""
        rough = driver.with_default_rule(tol=1e-4, max_steps=30, absolute_sigma=False)
        series = Weighted.of(chunk, centre_values=model.powers > 0)
        return cls(model, rough, chunk, series, find_band(chunk, limits))

    def bounds(self, rows: Indices) -> Bounds:
        """Return the range of these rows."""
        return self.band.low[rows, None], self.band.high[rows, None]

    def run(self, most: int, *, automatic: bool) -> list[Found]:
        """Find `most` components in each row, or as many of them as are significant."""
        with np.errstate(all="ignore"):
            return [
                self._conclude(stage) for stage in self._stages(most, automatic) if len(stage.rows)
            ]

    def _stages(self, most: int, automatic: bool) -> Iterator[_Stage]:
        """Yield each set of rows as it gets its last component."""
        rows = np.arange(len(self.chunk.y))
        unknown = np.full((len(rows), 1), np.nan)
        stage = _Stage(rows, Candidates(np.zeros((len(rows), 1, 0)), *[unknown] * 4), unknown[:, 0])
        for p in range(most):
            best = self._best(stage)
            starts, shares = self._scan(stage.rows, best.omega)
            # Exact for a first sinusoid, and a little high for later ones and for harmonics.
            chance = self._false_alarm(stage.rows, shares[:, 0], p, harmonics=1)
            hopeful = np.full(len(chance), True)
            if automatic:
                hopeful = np.isfinite(chance) & ~(best.objective < EXACT * best.rounding)
                hopeful &= (chance < 10 * SIGNIFICANCE) | (self.model.harmonics > 1)
            rows = stage.rows[hopeful]
            found = self._refine(rows, best.omega[hopeful], starts[hopeful], shares[hopeful])
            following = _Stage(rows, found, chance[hopeful])
            if len(rows):
                before = best.objective[hopeful] if p else self._objective_without(rows)
                after = self._best(following)
                share = np.where(before < EXACT * after.rounding, 0, 1 - after.objective / before)
                chance[hopeful] = self._false_alarm(rows, share, p, self.model.harmonics)
            going_on = hopeful & (chance < SIGNIFICANCE) if automatic else hopeful
            yield (stage if p else stage._replace(false_alarm=chance)).pick(~going_on)
            stage = following._replace(false_alarm=chance[hopeful]).pick(going_on[hopeful])
            if not len(stage.rows):
                break
        yield stage

    def _conclude(self, stage: _Stage) -> Found:
        """Search again for each component with the others in place; the first came without them."""
        rows, p = stage.rows, stage.candidates.omega.shape[2]
        for j in range(p if p > 1 else 0):
            others = np.delete(self._best(stage).omega, j, axis=1)
            starts, shares = self._scan(rows, others)
            starts[shares < shares[:, :1] / 4] = np.nan
            again = self._refine(rows, others, starts, shares)
            stage = stage._replace(candidates=stage.candidates.join(again))
        winner = self._winner(stage)
        runners_up = ranking.runners_up(stage.candidates, winner, self.band.span[rows])
        return Found(rows, stage.candidates.at(winner).omega, stage.false_alarm, *runners_up)

    def _scan(self, rows: Indices, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return starts for one more component, and the share of the SSE that each promises."""
        series, band = self.series.pick(rows), Band._make(field[rows] for field in self.band)
        scanner, harmonics = (
            Scanner(series, series.columns(self.model, known)),
            self.model.harmonics,
        )
        low = np.where(band.too_wide, np.nan, band.low)
        if harmonics == 1:
            return scanner.peaks(low, band.high, band.spacing, _PEAKS)
        omega, share = scanner.peaks(low, band.high, band.spacing, _PEAKS_WITH_HARMONICS)
        # The strongest sinusoid may be an overtone, as in an eclipsing binary, and out of range.
        top = np.minimum(harmonics * band.high, band.nyquist)
        beyond = scanner.peaks(
            band.high + 0 * low, top, _COARSER * band.spacing, _PEAKS_WITH_HARMONICS
        )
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
    ) -> Candidates:
        """Fit each start jointly with the known frequencies."""
        shape, p = starts.shape, known.shape[1] + 1
        found = Candidates(np.full((*shape, p), np.nan), *np.full((4, *shape), np.inf))
        owners, places = np.nonzero(np.isfinite(starts) & np.isfinite(known).all(axis=1)[:, None])
        each = max(_REFINED_POINTS // self.chunk.y[0].size, 1)
        for first in range(0, len(owners), each):
            owner, place = owners[first : first + each], places[first : first + each]
            start = np.column_stack([known[owner], starts[owner, place]])
            promising = shares[owner, place] > shares[owner, 0] / 2
            own = self.chunk.pick(rows[owner])
            fit = self.driver.fit(self.model, own, start, self.bounds(rows[owner]), promising)
            fit = fit if own.y.ndim == 3 else {name: x[:, None] for name, x in fit.items()}
            for whole, part in zip(found, ranking.summarise(fit, self.model), strict=True):
                whole[owner, place] = part
        weigh = self.model.harmonics > 1 and self.chunk.y.shape[-1] <= _MAX_WEIGHED_POINTS
        return self._weighed(rows, found) if weigh else found

    def _weighed(self, rows: Indices, found: Candidates) -> Candidates:
        """Score the fits that are nearly as good as the best by their evidence."""
        close = (
            found.score
            <= _CONTENDER * found.score.min(axis=1, keepdims=True) + EXACT * found.rounding
        )
        owners, places = np.nonzero(close & (found.score < np.inf))
        score = np.where(found.score < np.inf, np.finfo(float).max, np.inf)
        each = max(_WEIGHED_POINTS // self.chunk.y[0].size, 1)
        for first in range(0, len(owners), each):
            some = owners[first : first + each], places[first : first + each]
            score[some] = doubt(self.series.pick(rows[some[0]]), self.model, found.omega[some])
        return found._replace(score=score)

    def _objective_without(self, rows: Indices) -> np.ndarray:
        """Return the objective of the model that has no free component."""
        if self.driver.options.loss == "linear":
            series = self.series.pick(rows)
            return Scanner(series, series.columns(self.model, np.zeros((len(rows), 0)))).sse
        fit = self.driver.fit(self.model, self.chunk.pick(rows), np.zeros((len(rows), 0)))
        return np.fmax.reduce(fit["objective"].reshape(len(rows), -1), axis=1)

    def _winner(self, stage: _Stage) -> Indices:
        dof, members = self._freedom(stage.rows, stage.candidates.omega.shape[2])
        span = self.band.span[stage.rows]
        return ranking.choose(stage.candidates, span, self.model.harmonics, dof, members)

    def _best(self, stage: _Stage) -> Candidates:
        return stage.candidates.at(self._winner(stage))

    def _freedom(self, rows: Indices, p: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the degrees of freedom with `p` components, and the number of members fitted."""
        spare = self.series.points[rows] - self.model.width(p)
        return np.maximum(spare, 0).sum(axis=1) - p, np.maximum((spare > 0).sum(axis=1), 1)

    def _false_alarm(
        self, rows: Indices, share: np.ndarray, known: int, harmonics: int
    ) -> np.ndarray:
        series, (dof, members) = self.series.pick(rows), self._freedom(rows, known)
        variance = np.sum((series.weight * series.t) ** 2, axis=(1, 2)) / members
        spread = np.sqrt(variance * np.mean(np.arange(1, harmonics + 1) ** 2))
        width = (self.band.high - self.band.low)[rows] * spread
        chance = false_alarm(np.nan_to_num(share), dof, 2 * harmonics * members, width)
        return np.where(np.isfinite(share), chance, np.nan)
