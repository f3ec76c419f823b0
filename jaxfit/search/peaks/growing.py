"""Fill a model's slots with peaks: all the prominent ones at once, and then one change at a time.

Each round fits a few changes of every row, and keeps the best if it helps. A peak is added where
the filtered residual is highest, or the peak there is split in two, or a doubtful one is taken out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.fitter import Fitter
from jaxfit.batch.starts import Starts
from jaxfit.functions.user import SampledModel
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, one_if_alike
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.drawing import Ruler
from jaxfit.search.general.screening import Residuals, weights_of
from jaxfit.search.growth import add_components
from jaxfit.search.peaks.filtering import SURE, Bumps, Filtered
from jaxfit.search.peaks.slots import Slots
from jaxfit.solver.status import ILL_CONDITIONED

# Enough to compare the objectives within a small part of the noise's variance.
_TOL = 1e-2
_STEPS = 25
# Noise gives a peak in about this share of series, wherever it lies and whatever its width.
_FALSE_ALARM = 0.01
# The filter sees about this share of the height that a fit would, in standard deviations.
_SEEN = 0.87
# A peak is doubtful if its squared height, in standard errors, is below this many thresholds.
_DOUBTFUL = 2
# An exchange has helped if it gains this many variances of the noise.
_GAIN = 1
# The halves of a peak lie this share of its width from its centre, and have this share of it.
_APART = 0.25
_NARROWER = 0.75
# A peak may have spread if it is this many times as wide as one on top of it.
_SPREAD = 1.5
# A peak's centre may lie beyond the data by this share of their span.
_BEYOND = 0.05
# Data are first taken for dips if the deepest bump exceeds the highest so far.
_DIPS = 1.6
# Peaks of both signs have to gain this many variances of the noise.
_MIXED = 9
# A fit that leaves less than this share of the variance is exact.
_EXACT = 1e-10

Baseline: TypeAlias = Callable[[Indices, np.ndarray, bool], np.ndarray]
"""Starts the other terms, given some rows, their parameters and whether those hold peaks."""


class Placed(NamedTuple):
    """The peaks of some rows, as they were last fitted."""

    rows: Indices
    params: Float[np.ndarray, "rows p"]
    allowed: Float[np.ndarray, "rows"]
    """The sign that new peaks are to have, or zero for either."""
    sign: Float[np.ndarray, "rows slots"]
    """That of each peak as it was put in. It is zero for an empty slot."""
    fwhm: Float[np.ndarray, "rows slots"]
    rounds: Indices
    is_supported: Bool[np.ndarray, "rows"]
    """Whether every peak was significant when it was added."""
    is_clean: Bool[np.ndarray, "rows"]
    """Whether the residuals show no bump."""
    coefficients: Float[np.ndarray, "rows m"]
    strength: Float[np.ndarray, "rows slots"]
    """The squared heights in standard errors; negative for one that has changed its sign."""
    objective: Float[np.ndarray, "rows"]
    floor: Float[np.ndarray, "rows"]
    """The objective of an exact fit."""
    dof: Indices

    @property
    def n_peaks(self) -> Indices:
        """The number of peaks."""
        return np.count_nonzero(self.sign, axis=1)

    @property
    def is_sure(self) -> Bool[np.ndarray, "rows"]:
        """Whether every peak is needed, and the residuals show no other."""
        stands = (self.strength > 0) | (self.sign == 0)
        return self.is_clean & self.is_supported & stands.all(axis=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PeakGrowth:
    """A `Growth` of lone series. Unless it is `automatic`, it fills every slot."""

    model: SampledModel
    slots: Slots
    fitter: Fitter
    chunk: Chunk
    starts: Starts
    drawn: Bool[np.ndarray, "p"]
    """The other parameters keep their starts."""
    automatic: bool
    is_hard: Bool[np.ndarray, "rows"]
    """The first fits mark the rows that need the stable solver."""

    def run(self, baseline: Baseline | None) -> Placed:
        """Return every row, with its peaks in order and any empty slots last.

        Where either sign is allowed, the peaks are first given one, as two that cancel can mimic
        any lump.
        """
        params = self.starts.params
        empty = self._unfitted(
            baseline(np.arange(len(params)), params, False) if baseline else params
        )
        filtered = self._beside_baseline(empty)
        high, deep = filtered.extremes().z.T
        is_free = self._allowed == 0
        usual = np.where(is_free, np.where(-deep > _DIPS * high, -1, 1), self._allowed)
        placed = self._grown_from(empty._replace(allowed=usual), filtered, baseline)
        if len(rows := np.flatnonzero(is_free & ~placed.is_sure)):
            some, first = trees.pick((empty, placed), rows)
            mixed = self._grown_from(some, self._beside_baseline(some), baseline)
            cost = (mixed.n_peaks - first.n_peaks) * self._threshold[rows] + _MIXED
            is_better = (self._gain(first, mixed) > cost) | np.isinf(first.objective)
            placed = trees.store(placed, rows[is_better], trees.pick(mixed, is_better))
        return self._in_order(placed)

    def _grown_from(self, empty: Placed, filtered: Filtered, baseline: Baseline | None) -> Placed:
        bumps = filtered.prominent(empty.allowed, len(self.slots.columns))
        first = self._with(empty, bumps.centre, bumps.fwhm, np.sign(bumps.z))
        placed = self._fitted(first, is_first=True)
        if baseline:
            other = self._fitted(first._replace(params=baseline(first.rows, first.params, True)))
            trees.assign(placed, other.objective < placed.objective, other)
        if len(rows := np.flatnonzero((placed.strength < 0).any(axis=1))):
            upright = first._replace(sign=np.where(placed.strength < 0, 0, first.sign))
            placed = trees.store(placed, rows, self._fitted(trees.pick(upright, rows)))
        if len(lost := np.flatnonzero(np.isinf(placed.objective))):
            trees.store(placed, lost, self._fitted(trees.pick(empty, lost), is_first=True))
        for ended in add_components(self, placed):
            placed = trees.store(placed, np.searchsorted(placed.rows, ended.rows), ended)
        return placed

    def is_complete(self, stage: Placed) -> bool:
        return bool(stage.rounds[0] > 3 * len(self.slots.columns) + 2)

    def guess(self, stage: Placed) -> list[Placed]:
        bumps = self._filtered(stage).extremes()
        threshold = self._threshold[stage.rows]
        is_exact = stage.objective <= stage.floor
        is_seen = (np.abs(bumps.z) > _SEEN * np.sqrt(threshold)[:, None]) & ~is_exact[:, None]
        stage.is_clean[:] = is_exact | (np.abs(bumps.z).max(axis=1) ** 2 < threshold)
        has_room = stage.n_peaks < len(self.slots.columns)
        doubtful = self._doubtful(stage)
        is_fitted = np.isfinite(stage.objective)
        reduced = stage._replace(sign=np.where(doubtful, 0, stage.sign))
        if self.automatic:
            grown = self._grown(stage, bumps, is_seen & (has_room & is_fitted)[:, None])
            return [
                *grown,
                trees.pick(reduced, np.flatnonzero(doubtful.any(axis=1))),
                *self._narrowed(stage, ~is_exact),
            ]
        is_weak = np.any(doubtful & (stage.strength < _DOUBTFUL * threshold[:, None]), axis=1)
        exchanges = ~has_room & ~is_exact & (is_weak | (~stage.is_clean & doubtful.any(axis=1)))
        base = stage._replace(sign=np.where(has_room[:, None], stage.sign, reduced.sign))
        wanted = (has_room | exchanges) & is_fitted
        grown = self._grown(base, bumps, np.stack([wanted, wanted], axis=1))
        return grown + self._narrowed(stage, ~has_room & ~is_exact)

    def take(self, stage: Placed, guesses: list[Placed]) -> tuple[Placed, Placed]:
        best = trees.pick(stage, np.arange(len(stage.rows)))
        merit = np.zeros(len(stage.rows))
        tries = trees.join(guesses)
        tries = self._fitted(tries) if len(tries.rows) else tries
        at = np.searchsorted(stage.rows, tries.rows)
        before = trees.pick(stage, at)
        gain, threshold = self._gain(before, tries), self._threshold[tries.rows]
        added = tries.n_peaks - before.n_peaks
        flipped = np.sum(tries.strength < 0, axis=1) > np.sum(before.strength < 0, axis=1)
        cost = np.where(added, added * threshold * self.automatic, _GAIN)
        own = np.where(flipped, -np.inf, gain - cost)
        if not self.automatic:  # A slot has to be filled, however little that gains.
            own = np.where((added > 0) & (gain > -np.inf), np.maximum(own, 0) + 1, own)
            tries.is_supported[:] &= (gain > threshold) | (added <= 0)
        order = np.argsort(np.nan_to_num(own, nan=-np.inf), kind="stable")
        order = order[own[order] > 0]  # Of several for one row, the last stays.
        trees.store(best, at[order], trees.pick(tries, order))
        merit[at[order]] = own[order]
        best.rounds[:] += 1
        return trees.pick(best, merit <= 0), trees.pick(best, merit > 0)

    def empty_slots(
        self, placed: Placed
    ) -> tuple[Bool[np.ndarray, "rows p"], Bool[np.ndarray, "rows m"]]:
        """Mark the parameters and the columns of the slots that hold no peak."""
        params, columns = (np.zeros(x.shape, bool) for x in (placed.params, placed.coefficients))
        columns[:, self.slots.columns] = placed.sign == 0
        params[:, self.slots.params] = (placed.sign == 0)[..., None]
        return params, columns

    @functools.cached_property
    def _weight(self) -> Float[np.ndarray, "rows n"]:
        return weights_of(self.chunk, self.fitter.options)

    @functools.cached_property
    def _threshold(self) -> Float[np.ndarray, "rows"]:
        """What a peak has to gain, in variances of the noise. Each point is one more chance."""
        return 2 * np.log(np.maximum(np.count_nonzero(self._weight, axis=1), 1) / _FALSE_ALARM)

    @functools.cached_property
    def _allowed(self) -> Float[np.ndarray, "rows"]:
        """The sign that the bounds allow a peak, or zero for either."""
        if self.starts.box is None:
            return np.zeros(len(self.chunk.y))
        lower, upper = self.starts.box[:, 0, :, self.slots.columns[0]].T
        return self.slots.form.polarity * (1.0 * (lower >= 0) - (upper <= 0))

    @functools.cached_property
    def _in_view(self) -> Starts:
        """The starts, with bounds that keep a peak from becoming a baseline or one point."""
        starts = self.starts
        ruler = Ruler.of(np.where(self._weight[:, None] > 0, self.chunk.t, np.nan))
        first = ruler.ordered[:, :1] + np.zeros(len(self.slots.columns))
        nothing = np.full(starts.params.shape, np.nan)
        ends = [
            self.slots.placed(nothing, first + side * ruler.span, fwhm)
            for side, fwhm in ((-_BEYOND, ruler.spacing), (1 + _BEYOND, ruler.span))
        ]
        lower = np.fmax(starts.lower, np.where(self.drawn, np.minimum(*ends), np.nan))
        upper = np.fmin(starts.upper, np.where(self.drawn, np.maximum(*ends), np.nan))
        has_room = lower < upper
        lower, upper = np.where(has_room, [lower, upper], [starts.lower, starts.upper])
        return dataclasses.replace(starts, lower=lower, upper=upper)

    def _unfitted(self, params: Float[np.ndarray, "rows p"]) -> Placed:
        rows, p = params.shape
        slots = len(self.slots.columns)
        return Placed(
            rows=np.arange(rows),
            params=params,
            allowed=np.zeros(rows),
            sign=np.zeros((rows, slots)),
            fwhm=np.ones((rows, slots)),
            rounds=np.zeros(rows, int),
            is_supported=np.ones(rows, bool),
            is_clean=np.zeros(rows, bool),
            coefficients=np.zeros((rows, self.model.width(p))),
            strength=np.zeros((rows, slots)),
            objective=np.full(rows, np.inf),
            floor=np.zeros(rows),
            dof=np.zeros(rows, int),
        )

    def _fitted(self, placed: Placed, *, is_first: bool = False) -> Placed:
        rough = self.fitter.auxiliary(max_steps=_STEPS, tol=_TOL, max_evaluations=2 * _STEPS)
        starts = self._in_view.pick(placed.rows)
        starts = starts.moved_to(np.clip(placed.params, starts.lower, starts.upper)[:, None])
        starts = starts.lacking(*self.empty_slots(placed))
        chunk = self.chunk.pick(placed.rows)
        fit = rough.fit(self.model, chunk, starts, self.is_hard[placed.rows])
        # A baseline that is ill-conditioned from the start needs the stable solver. Peaks that
        # merge on the way are not worth it.
        stuck = (fit.status[:, 0] == ILL_CONDITIONED) & (fit.steps[:, 0] == 0) & is_first
        if len(rows := np.flatnonzero(stuck)):
            self.is_hard[placed.rows[rows]] = True
            fit = trees.store(fit, rows, rough.fit(self.model, chunk.pick(rows), starts.pick(rows)))
        params = np.where(np.isnan(fit.params[:, 0]), starts.params, fit.params[:, 0])
        coefficients = np.nan_to_num(fit.coefficients[:, 0])
        heights = coefficients[:, self.slots.columns] * self.slots.form.polarity * placed.sign
        variances = fit.covariance[:, 0].diagonal(0, -2, -1)[
            :, params.shape[1] + self.slots.columns
        ]
        objective = np.nan_to_num(fit.objective[:, 0], nan=np.inf, posinf=np.inf)
        fwhm = self.slots.fwhm(params)
        return trees.pick(placed, np.arange(len(params)))._replace(
            params=params,
            fwhm=np.where(np.isnan(fwhm), placed.fwhm, fwhm),
            coefficients=coefficients,
            strength=np.where(heights < 0, -1, np.nan_to_num(heights**2 / variances)),
            objective=objective,
            floor=np.fmax(_EXACT * objective / (1 - fit.r_squared[:, 0]), 1e4 * fit.rounding[:, 0]),
            dof=np.array(fit.dof[:, 0], int),
        )

    def _filtered(self, placed: Placed) -> Filtered:
        chunk = self.chunk.pick(placed.rows)
        x = one_if_alike(chunk.t[:, 0])
        terms = self.model.terms_at(x, placed.params[:, None])[:, :, 0]
        residual = chunk.y[:, 0] - terms[-1]
        for column, coefficient in zip(terms[:-1], placed.coefficients.T, strict=True):
            rows = np.flatnonzero(coefficient)
            residual[rows] -= coefficient[rows, None] * column[rows]
        absolute = bool(self.fitter.options.absolute_sigma)
        return Filtered(x, residual, self._weight[placed.rows], absolute=absolute)

    def _beside_baseline(self, empty: Placed) -> Filtered:
        """Filter what the other terms leave of the data, at their starts."""
        chunk = self.chunk.pick(empty.rows)
        x = one_if_alike(chunk.t[:, 0])
        terms = self.model.terms_at(x, one_if_alike(empty.params)[:, None])[:, :, 0]
        others = np.delete(terms, self.slots.columns, axis=0)
        left = Residuals.of(chunk, self.fitter.options, others, has_offset=True)
        absolute = bool(self.fitter.options.absolute_sigma)
        return Filtered(x, left.residual / left.weight, left.weight, absolute=absolute)

    def _with(
        self, placed: Placed, centre: np.ndarray, fwhm: np.ndarray, sign: np.ndarray
    ) -> Placed:
        """Put peaks in the slots that are given a centre, if that is within their bounds."""
        lower, upper = (
            x[placed.rows][:, self.slots.centres] for x in (self.starts.lower, self.starts.upper)
        )
        centre = np.clip(centre, lower, upper)
        params = np.where(self.drawn, self.slots.placed(placed.params, centre, fwhm), placed.params)
        is_new = ~np.isnan(centre)
        return placed._replace(
            params=params,
            sign=np.where(is_new, sign, placed.sign),
            fwhm=np.where(is_new, fwhm, placed.fwhm),
        )

    def _grown(
        self, placed: Placed, bumps: Bumps, wanted: Bool[np.ndarray, "rows 2"]
    ) -> list[Placed]:
        """Return rows with a peak added at a bump, and rows with the peak beside it split."""
        rows = np.arange(len(placed.rows))
        centres = placed.params[:, self.slots.centres]
        distances = np.abs(bumps.centre[..., None] - centres[:, None]) / placed.fwhm[:, None]
        distances = np.where((placed.sign[:, None] != 0) & (distances >= 0), distances, np.inf)
        is_inside = distances.min(axis=2) < 1.5
        allowed = placed.allowed
        usual = np.where(allowed, allowed, np.sign(placed.sign.sum(axis=1)))
        side = np.where(usual, usual < 0, np.abs(bumps.z).argmax(axis=1)).astype(int)
        sizes = np.abs(bumps.z)
        stands_out = sizes[rows, 1 - side] > np.maximum(1.5 * sizes[rows, side], _SEEN * SURE)
        side ^= (allowed == 0) & stands_out & ~is_inside[rows, 1 - side]
        is_free = np.arange(centres.shape[1]) == np.argmin(placed.sign != 0, axis=1)[:, None]

        def in_free_slot(values: np.ndarray) -> np.ndarray:
            return np.where(is_free, values[:, None], np.nan)

        centre, fwhm = (in_free_slot(x[rows, side]) for x in bumps[:2])
        added = self._with(placed, centre, fwhm, 1.0 - 2 * side[:, None])

        stronger = sizes.argmax(axis=1)
        target = distances[rows, stronger].argmin(axis=1)
        is_target = np.arange(centres.shape[1]) == target[:, None]
        centre, fwhm, sign = (x[rows, target][:, None] for x in (centres, placed.fwhm, placed.sign))
        halves = np.where(
            is_free | is_target, centre + _APART * fwhm * np.where(is_free, 1, -1), np.nan
        )
        split = self._with(placed, halves, _NARROWER * fwhm, sign)
        may_split = (
            wanted[rows, stronger]
            & (is_inside[rows, stronger] | (not self.automatic))
            & (placed.n_peaks > 0)
        )
        may_add = wanted[rows, side] & ~np.isnan(bumps.centre[rows, side])
        return [trees.pick(added, may_add), trees.pick(split, may_split)]

    def _narrowed(self, placed: Placed, wanted: Bool[np.ndarray, "rows"]) -> list[Placed]:
        """Return rows whose widest peak is made like a narrower one that it lies under.

        It may have spread to stand in for a neighbour, so it is tried on either side as well.
        """
        centres = placed.params[:, self.slots.centres]
        fwhm = np.where(placed.sign != 0, placed.fwhm, 0)
        rows, widest = np.arange(len(fwhm)), fwhm.argmax(axis=1)
        centre, width = centres[rows, widest, None], fwhm[rows, widest, None]
        is_above = (np.abs(centres - centre) < 0.7 * width) & (_SPREAD * fwhm < width)
        narrower = np.max(fwhm * is_above, axis=1, keepdims=True)
        is_widest = np.arange(fwhm.shape[1]) == widest[:, None]
        each = (np.where(is_widest, centre + side * width, np.nan) for side in (-0.4, 0, 0.4))
        moved = [self._with(placed, x, narrower, placed.sign) for x in each]
        return trees.pick(moved, wanted & (narrower[:, 0] > 0))

    def _doubtful(self, placed: Placed) -> Bool[np.ndarray, "rows slots"]:
        """Mark the weakest peak if it may be spare, and with a free count all that are zero."""
        strength = np.where(placed.sign != 0, placed.strength, np.inf)
        is_weak = strength < _DOUBTFUL * self._threshold[placed.rows, None]
        if not self.automatic:  # Two may also stand for one, while another is left out.
            centres = placed.params[:, self.slots.centres]
            gaps = np.abs(centres[..., None] - centres[:, None]) / placed.fwhm[:, None]
            is_weak |= np.count_nonzero(np.minimum(gaps, gaps.mT) < 1, axis=2) > 1
        strength = np.where(is_weak, strength, np.inf)
        weakest = is_weak & (np.arange(is_weak.shape[1]) == strength.argmin(axis=1)[:, None])
        heights = placed.coefficients[:, self.slots.columns]
        return weakest | (is_weak & (heights == 0) & self.automatic)

    def _gain(self, before: Placed, after: Placed) -> Float[np.ndarray, "rows"]:
        """Return the fall of the objective, in variances of the noise."""
        old, new = (np.fmax(x.objective, before.floor) for x in (before, after))
        if self.fitter.options.absolute_sigma:
            return old - new
        return np.maximum(np.minimum(before.dof, after.dof), 0.5) * np.log(old / new)

    def _in_order(self, placed: Placed) -> Placed:
        centres = np.where(placed.sign != 0, placed.params[:, self.slots.centres], np.inf)
        order = np.argsort(centres, axis=1, kind="stable")
        params, coefficients = placed.params.copy(), placed.coefficients.copy()
        for values, places in ((params, self.slots.params.T), (coefficients, [self.slots.columns])):
            for some in places:
                values[:, some] = np.take_along_axis(values[:, some], order, 1)
        by_slot = {
            x: np.take_along_axis(getattr(placed, x), order, 1)
            for x in ("sign", "fwhm", "strength")
        }
        return placed._replace(params=params, coefficients=coefficients, **by_slot)


def are_alike(
    slots: Slots, starts: Starts, drawn: Bool[np.ndarray, "p"]
) -> Bool[np.ndarray, "rows"]:
    """Find the rows in which the caller has told no slot from another, by bounds or by starts."""
    told = [
        x[:, slots.params] for x in (starts.lower, starts.upper, np.where(drawn, 0, starts.params))
    ]
    if starts.box is not None:
        told.append(starts.box[:, 0][..., slots.columns].mT)
    return np.all([np.all(x == x[:, :1], axis=(1, 2)) for x in told], axis=0)
