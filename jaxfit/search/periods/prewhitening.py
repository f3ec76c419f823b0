"""Find many frequencies one by one from the residuals, and refit only those that can have moved.

Each new component is fitted together with the few that are most coupled to it. An earlier component
that should have moved leaves a peak at its own frequency, and is then refitted in the same way.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts, of_group
from jaxfit.batch.workers import note_progress
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.search.growth import add_components
from jaxfit.search.periods.coupling import coupling
from jaxfit.search.periods.model import JOINTLY, Periodic
from jaxfit.search.periods.ranking import ALTERNATIVES
from jaxfit.search.periods.sampling import Band, usable_points
from jaxfit.search.periods.search import (
    ROUGH_STEPS,
    ROUGH_TOL,
    SIGNIFICANCE,
    FoundPeriods,
    PeriodSearch,
)
from jaxfit.search.periods.significance import EXACT
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status

_LONG = 4096  # Up to this many points, refitting a component is too cheap to be worth avoiding.
# In a long series, components are refitted together if their waves correlate by this much.
_COUPLED = 0.1
# In cycles over the span: a peak within `_SAME_PEAK` of a component may be that component's misfit,
# and two components may come no closer than `_LEAST_GAP`.
_SAME_PEAK = 1.5
_LEAST_GAP = 0.1
_MOVED = 0.25  # A refit that gains this share of a peak has explained it.
# The refits that each component may bring about.
_ROUNDS_EACH = 20
# Against coloured noise, close lines hide each other until all but one are removed. So this many
# insignificant lines are removed on trial, to see whether a significant one then shows.
_ON_TRIAL = 2
# The search's share of a whole fit's time.
_SHARE_OF_WORK = 2 / 3


def prewhiten(
    model: Periodic,
    solver: ChunkSolver,
    chunk: Chunk,
    band: Band,
    most: int,
    *,
    automatic: bool,
) -> Iterator[FoundPeriods]:
    """Find `most` components in each row, or as many of them as are significant."""
    count = len(chunk.y)
    for rows in np.split(np.arange(count), count if chunk.length > _LONG else 1):
        prewhitening = _Prewhitening(
            model, solver, chunk.pick(rows), trees.pick(band, rows), most, automatic=automatic
        )
        for ended in add_components(prewhitening, _Round(rows=np.arange(len(rows)), number=0)):
            prewhitening.end(ended.rows)
        yield from (dataclasses.replace(x, rows=rows[x.rows]) for x in prewhitening.found())


class _Round(NamedTuple):
    """The rows that are still searched. Each round adds a component, or refits an earlier one."""

    rows: Indices
    number: int


class _Peak(NamedTuple):
    """The strongest component of the residuals, with the objective without it and with it."""

    found: FoundPeriods
    before: Float[np.ndarray, "rows"]
    after: Float[np.ndarray, "rows"]


class _Prewhitening:
    """A `Growth` that holds the components of some rows, and what they leave of the data."""

    def __init__(
        self,
        model: Periodic,
        solver: ChunkSolver,
        chunk: Chunk,
        band: Band,
        most: int,
        *,
        automatic: bool,
    ) -> None:
        rows, members, _ = chunk.y.shape
        t = chunk.distinct_t
        t = t - np.fmin.reduce(t, axis=(1, 2), keepdims=True)  # Small angles keep their digits.
        self.left = chunk._replace(predictors=np.broadcast_to(t, chunk.y.shape), y=chunk.y.copy())
        self.model = model.padding_above(1)
        self.band = band
        self.most = most
        self.automatic = automatic
        self.solver = solver.auxiliary(tol=ROUGH_TOL, max_steps=ROUGH_STEPS)
        self.memo: dict | None = {} if rows == 1 else None
        self.times = np.where(usable_points(chunk), t, np.nan)
        self.cycle = math.tau / band.span
        self.count = np.zeros(rows, int)
        self.sure = np.zeros(rows, int)
        """The number of components that are significant, and not just on trial."""
        self.omega = np.full((rows, most), np.nan)
        self.lower = np.repeat(band.low[:, None], most, 1)
        self.upper = np.repeat(band.high[:, None], most, 1)
        self.waves = np.zeros((rows, most, members, model.harmonics), complex)
        """Each sinusoid is the real part of its entry here times `exp(i k omega t)`."""
        self.rounding = np.zeros(rows)
        self.false_alarm = np.full(rows, np.nan)
        self.other_omega, self.other_sse = np.full((2, rows, ALTERNATIVES), np.nan)

    def is_complete(self, stage: _Round) -> bool:
        return stage.number == (_ROUNDS_EACH + 1) * self.most

    def guess(self, stage: _Round) -> _Peak:
        rows = stage.rows
        band = trees.pick(self.band, rows)
        left = self.left.pick(rows)
        search = PeriodSearch(self.model, self.solver, left, band, self.count[rows], self.memo)
        peak, before, after = search.strongest()
        return _Peak(found=peak, before=before, after=after)

    def take(self, stage: _Round, guesses: _Peak) -> tuple[_Round, _Round]:
        rows = stage.rows
        peak, before, after = guesses
        omega = peak.params[:, 0]
        exact = before < EXACT * self.rounding[rows]
        ended = np.isnan(omega + after) | (exact & self.automatic)
        moved = ~(ended | exact) & (stage.number < _ROUNDS_EACH * self.most)
        moved[moved] = self._explains_peak(rows[moved], omega[moved], before[moved], after[moved])
        real = ~moved & ((peak.false_alarm < SIGNIFICANCE) | (not self.automatic))
        on_trial = _ON_TRIAL * self.solver.options.coloured
        ended |= ~(moved | real) & (self.count[rows] >= self.sure[rows] + on_trial)
        adding = ~(ended | moved)
        # The components on trial are now dropped. If they are real, they will be found again.
        self._keep(rows[adding & real], self.sure)
        self.sure[rows[adding & real]] += 1
        told = (adding & real) | (self.count[rows] == 0)
        self.false_alarm[rows[told]] = peak.false_alarm[told]
        self._add(rows[adding], peak.pick(np.flatnonzero(adding)))
        series = np.count_nonzero(self.left.series[rows[adding]] >= 0)
        note_progress(_SHARE_OF_WORK * series / self.most)
        if not self.automatic:  # The final fit then says why the row has too few starts.
            self.count[rows[ended]] = self.sure[rows[ended]] = self.most
        ended |= self.count[rows] >= self.most
        return stage._replace(rows=rows[ended]), _Round(rows=rows[~ended], number=stage.number + 1)

    def end(self, rows: Indices) -> None:
        """Drop the components that are still on trial."""
        self.other_sse[rows[self.count[rows] > self.sure[rows]]] = np.nan
        self.count[rows] = self.sure[rows]

    def found(self) -> Iterator[FoundPeriods]:
        """Yield the rows of each count, with the strongest component first."""
        sizes = np.nansum(np.linalg.norm(self.waves, axis=-1), axis=-1)
        for count in np.unique(self.count):
            rows = np.flatnonzero(self.count == count)
            order = rows[:, None], np.argsort(-sizes[rows, :count], axis=1, kind="stable")
            omega = self.omega[order]
            lower = self.lower[order]
            upper = self.upper[order]
            # The runners-up are those for the last component found.
            others = np.where(order[1][:, None] == count - 1, np.nan, omega[:, None])
            others = np.fmax(others, np.isnan(others) * self.other_omega[rows, :, None])
            others[np.isnan(self.other_sse[rows])] = np.nan
            apart = (lower > self.band.low[rows, None]) | (upper < self.band.high[rows, None])
            yield FoundPeriods(
                rows=rows,
                params=omega,
                lower=lower,
                upper=upper,
                too_wide=self.band.too_wide[rows],
                false_alarm=self.false_alarm[rows],
                other_omega=others,
                other_sse=self.other_sse[rows],
                kept_apart=apart,
            )

    def _add(self, rows: Indices, peak: FoundPeriods) -> None:
        self.other_omega[rows] = peak.other_omega[..., 0]
        self.other_sse[rows] = peak.other_sse
        self.omega[rows, self.count[rows]] = peak.params[:, 0]
        self.count[rows] += 1
        self._refit(rows, self.count[rows] - 1)

    def _keep(self, rows: Indices, counts: Indices) -> None:
        """Keep the first `counts` components of these rows, and add the rest back to the data."""
        for row in rows[self.count[rows] > counts[rows]]:
            at = np.array([[row]]), np.arange(counts[row], self.count[row])[None]
            self.left.y[row] += self._values(self.left.pick(at[0][0]), at)[0]
            self.omega[at] = np.nan
            self.waves[at] = 0
            self.count[row] = counts[row]
            self.lower[at] = self.band.low[row]
            self.upper[at] = self.band.high[row]

    def _explains_peak(
        self, rows: Indices, peak: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> Bool[np.ndarray, "rows"]:
        """Refit any component under the peak, and return whether that explains the peak."""
        k = np.arange(1, self.model.harmonics + 1)
        known = np.nan_to_num(self.omega[rows, :, None, None], nan=np.inf) * k[:, None]
        gaps = np.abs(known - peak[:, None, None, None] * k).min(axis=(2, 3))
        near = gaps.min(axis=1) < _SAME_PEAK * self.cycle[rows]
        objective = before.copy()
        objective[near] = self._refit(rows[near], gaps.argmin(axis=1)[near])
        return before - objective > _MOVED * np.abs(before - after)

    def _refit(self, rows: Indices, centre: Indices) -> Float[np.ndarray, "rows"]:
        """Fit one component of each row with its most coupled neighbours. Return the objective."""
        objective = np.empty(len(rows))
        if not len(rows):
            return objective
        known = self.omega[rows, : self.count[rows].max()]
        middle = self.omega[rows, centre, None]
        # Even where neighbouring waves are orthogonal, their derivatives by frequency are not.
        by_derivatives = 0.55 * self.cycle[rows, None] / np.abs(known - middle)
        strength = np.maximum(coupling(self.times[rows], middle, known)[:, 0], by_derivatives)
        sizes = np.sum(strength >= (_COUPLED if self.left.length > _LONG else 0), axis=1)
        sizes = np.minimum(sizes, JOINTLY)
        order = np.argsort(-strength, axis=1)
        for size in np.unique(sizes):
            some = sizes == size
            objective[some] = self._fit(rows[some], order[some, :size])
        return objective

    def _fit(self, rows: Indices, places: Int[np.ndarray, "rows p"]) -> Float[np.ndarray, "rows"]:
        at = (rows[:, None], places)
        chunk = self.left.pick(rows)
        chunk = chunk._replace(y=chunk.y + self._values(chunk, at))
        starts = Starts.at(self.omega[at], self.lower[at], self.upper[at])
        fit = self.solver.fit(self.model, chunk, starts, may_use_stable=False)
        if places.shape[1] > 1 and len(merging := _hold_apart(fit, starts, self.cycle[rows])):
            again = self.solver.fit(self.model, chunk.pick(merging), starts.pick(merging), False)
            fit = trees.store(fit, merging, again)
            self.lower[at] = starts.lower
            self.upper[at] = starts.upper
        fitted = np.isfinite(of_group(fit.objective))
        omega = of_group(fit.params)
        waves = self._waves_of(fit)
        self.omega[at] = np.where(fitted[:, None], omega, self.omega[at])
        self.waves[at] = np.where(np.isfinite(waves), waves, self.waves[at])
        self.rounding[rows] = np.fmax(self.rounding[rows], of_group(fit.rounding))
        self.left.y[rows] = chunk.y - self._values(chunk, at)
        return of_group(fit.objective)

    def _waves_of(self, fit: Estimates) -> np.ndarray:
        rows, members, p = fit.params.shape
        harmonics = self.model.harmonics
        pairs = fit.coefficients[..., self.model.powers :][..., : 2 * harmonics * p]
        C, D = np.moveaxis(pairs.reshape(rows, members, p, harmonics, 2), -1, 0)
        turn = (fit.params * fit.frame.origin[..., None])[..., None] * np.arange(1, harmonics + 1)
        return ((D - 1j * C) * np.exp(-1j * turn)).swapaxes(1, 2)

    def _values(self, chunk: Chunk, at: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Add up some components of each row."""
        total = np.zeros(chunk.y.shape)
        for omega, waves in zip(self.omega[at].T, self.waves[at].swapaxes(0, 1), strict=True):
            for k, wave in enumerate(np.moveaxis(waves, -1, 0)[..., None], 1):
                if wave.any():
                    total += np.abs(wave) * np.cos(
                        k * omega[:, None, None] * chunk.t + np.angle(wave)
                    )
        return total


def _hold_apart(fit: Estimates, starts: Starts, cycle: Float[np.ndarray, "rows"]) -> Indices:
    """Put bounds between two frequencies that are merging, and return the rows in which any are.

    A pair merges to mimic one sinusoid of changing size. Its amplitudes grow without end, and
    no fit would converge.
    """
    omega = of_group(fit.params)
    least = _LEAST_GAP * cycle
    order = np.argsort(omega, axis=1)
    gaps = np.diff(np.take_along_axis(omega, order, 1))
    settled = (fit.status == Status.CONVERGED).any(axis=1)
    rows = np.flatnonzero(gaps.min(axis=1) < np.where(settled, 0.1, 0.99) * least)
    first = gaps[rows].argmin(axis=1)
    gap = least[rows]
    below = (rows, order[rows, first])
    above = (rows, order[rows, first + 1])
    middle = (omega[below] + omega[above]) / 2
    starts.upper[below] = np.maximum(middle - gap / 2, starts.lower[below] + gap / 10)
    starts.lower[above] = np.minimum(starts.upper[below] + gap, starts.upper[above] - gap / 10)
    starts.params[rows] = np.clip(omega[rows], starts.lower[rows], starts.upper[rows])
    return rows
