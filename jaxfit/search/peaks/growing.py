"""Fill a model's slots with peaks: all the prominent ones at once, and then one change at a time.

Each round fits a few changes of every row, and keeps the best if it helps. A peak is added where
the filtered residual is highest, or the peak there is split in two, or a doubtful one is taken out.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts
from jaxfit.functions.user import SampledModel
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, one_if_alike
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.drawing import Ruler
from jaxfit.search.general.screening import Residuals
from jaxfit.search.growth import add_components
from jaxfit.search.peaks.filtering import SURE, Bumps, Filtered
from jaxfit.search.peaks.noise import quantile
from jaxfit.search.peaks.slots import Slots
from jaxfit.search.peaks.spectra import Curves, Spectra
from jaxfit.solver.status import ILL_CONDITIONED

# The rough fits compare objectives to within a small part of the noise's variance.
_TOL = 1e-2
_STEPS = 25
# Noise gives a peak in about this share of series, wherever it lies and whatever its width.
_FALSE_ALARM = 0.01
# The filter sees about this share of the height that a fit would, in standard deviations.
SEEN = 0.87
# A peak is doubtful if its squared height, in standard errors, is below this many thresholds.
DOUBTFUL = 2
# An exchange has helped if it gains this many variances of the noise.
LEAST_GAIN = 1
# The halves of a split peak lie `_APART` of its width from its centre, and have `_NARROWER` of that
# width.
_APART = 0.25
_NARROWER = 0.75
# A peak may have spread over a neighbour if it is this many times as wide as a peak on top of it.
_SPREAD = 1.5
# A peak's centre may lie beyond the data by this share of their span.
_BEYOND = 0.05
# The data are first taken for dips if the deepest bump is this many times the highest.
_DIPS = 1.6
# Peaks of both signs have to gain this many variances of the noise.
_MIXED = 9
# A fit that leaves less than this share of the variance is exact.
_EXACT = 1e-10

Baseline: TypeAlias = Callable[[Indices, np.ndarray, bool], np.ndarray]
"""Draws starts for the other terms, given rows, their parameters and whether peaks are in place."""


class Placed(NamedTuple):
    """The peaks of some rows, as they were last fitted."""

    rows: Indices
    params: Float[np.ndarray, "rows p"]
    allowed: Float[np.ndarray, "rows"]
    """The sign that new peaks are to have, or zero for either."""
    sign: Float[np.ndarray, "rows slots"]
    """The sign of each peak as it was put in, or zero for an empty slot."""
    fwhm: Float[np.ndarray, "rows slots"]
    rounds: Indices
    is_supported: Bool[np.ndarray, "rows"]
    """Whether every peak was significant when it was added."""
    is_clean: Bool[np.ndarray, "rows"]
    """Whether the residuals show no bump."""
    coefficients: Float[np.ndarray, "rows m"]
    strength: Float[np.ndarray, "rows slots"]
    """Each height squared, in standard errors.

    It is negative if the height has changed its sign.
    """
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
class PeakGrowth(abc.ABC):
    """A `Growth` of lone series. A subclass says which changes to try, and which to keep."""

    model: SampledModel
    slots: Slots
    solver: ChunkSolver
    chunk: Chunk
    starts: Starts
    drawn: Bool[np.ndarray, "p"]
    """Marks the parameters that may be set. The others keep their starts."""
    needs_stable: Bool[np.ndarray, "rows"]
    """Marks the rows whose first fits needed the stable solver."""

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

    @abc.abstractmethod
    def guess(self, stage: Placed) -> list[Placed]:
        """Return the changes that are worth a fit."""

    @abc.abstractmethod
    def _merit(
        self, before: Placed, after: Placed, has_flipped: np.ndarray
    ) -> Float[np.ndarray, "tries"]:
        """Return by how much each change is better than it has to be.

        `has_flipped` marks the changes in which a peak has turned over.
        """

    @abc.abstractmethod
    def _first_filter(self, spectra: Spectra, left: Float[np.ndarray, "rows n"]) -> Filtered:
        """Filter what the baseline leaves of the data, before any peak is fitted."""

    def take(self, stage: Placed, guesses: list[Placed]) -> tuple[Placed, Placed]:
        best = trees.pick(stage, np.arange(len(stage.rows)))
        has_changed = np.zeros(len(stage.rows), bool)
        if len((tries := trees.join(guesses)).rows):
            tries = self._fitted(tries)
            at = np.searchsorted(stage.rows, tries.rows)
            before = trees.pick(stage, at)
            flipped = np.sum(tries.strength < 0, axis=1) > np.sum(before.strength < 0, axis=1)
            merit = self._merit(before, tries, flipped)
            order = np.argsort(np.nan_to_num(merit, nan=-np.inf), kind="stable")
            # Of several changes of one row, the best is stored last.
            order = order[merit[order] > 0]
            trees.store(best, at[order], trees.pick(tries, order))
            has_changed[at[order]] = True
        best.rounds[:] += 1
        return trees.pick(best, ~has_changed), trees.pick(best, has_changed)

    def empty_slots(
        self, placed: Placed
    ) -> tuple[Bool[np.ndarray, "rows p"], Bool[np.ndarray, "rows m"]]:
        """Mark the parameters and the columns of the slots that hold no peak."""
        params, columns = (np.zeros(x.shape, bool) for x in (placed.params, placed.coefficients))
        columns[:, self.slots.linear] = (placed.sign == 0)[..., None]
        params[:, self.slots.params] = (placed.sign == 0)[..., None]
        return params, columns

    def bounds_of_centres(self, placed: Placed) -> list[Float[np.ndarray, "rows slots"]]:
        """Keep each centre within half a usual width of the data.

        A peak that shows only its foot would otherwise move away, and grow without limit.
        """
        usual = quantile(placed.fwhm, placed.sign != 0, 0.5)[:, None]
        reach, x = np.minimum(placed.fwhm, usual) / 2, self._spectra.x
        first, last = (end.reduce(x, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
        lower, upper = (x[:, self.slots.centres] for x in (self.starts.lower, self.starts.upper))
        near = np.fmax(lower, first - reach), np.fmin(upper, last + reach)
        return list(np.where(near[0] < near[1], near, [lower, upper]))

    @functools.cached_property
    def _spectra(self) -> Spectra:
        return Spectra.of(self.chunk, self.solver.options)

    @functools.cached_property
    def _threshold(self) -> Float[np.ndarray, "rows"]:
        """What a peak has to gain, in variances of the noise.

        More points give noise more chances.
        """
        points = np.count_nonzero(self._spectra.weight, axis=1)
        return 2 * np.log(np.maximum(points, 1) / _FALSE_ALARM)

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
        ruler = Ruler.of(self._spectra.x[:, None])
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
        rough = self.solver.auxiliary(max_steps=_STEPS, tol=_TOL, max_evaluations=2 * _STEPS)
        starts = self._in_view.pick(placed.rows)
        starts = starts.moved_to(np.clip(placed.params, starts.lower, starts.upper)[:, None])
        starts = starts.lacking(*self.empty_slots(placed))
        chunk = self.chunk.pick(placed.rows)
        fit = rough.fit(self.model, chunk, starts, self.needs_stable[placed.rows])
        # A baseline that is ill-conditioned from the start needs the stable solver. Peaks that
        # merge on the way are not worth it.
        stuck = (fit.status[:, 0] == ILL_CONDITIONED) & (fit.steps[:, 0] == 0) & is_first
        if len(rows := np.flatnonzero(stuck)):
            self.needs_stable[placed.rows[rows]] = True
            fit = trees.store(fit, rows, rough.fit(self.model, chunk.pick(rows), starts.pick(rows)))
        params = np.where(np.isnan(fit.params[:, 0]), starts.params, fit.params[:, 0])
        coefficients = np.nan_to_num(fit.coefficients[:, 0])
        heights = coefficients[:, self.slots.columns] * self.slots.form.polarity * placed.sign
        variances = fit.covariance[:, 0].diagonal(0, -2, -1)[
            :, params.shape[1] + self.slots.columns
        ]
        objective = np.nan_to_num(fit.objective[:, 0], nan=np.inf, posinf=np.inf)
        fwhm = self.slots.fwhm(params)
        spread = objective / np.fmax(1 - fit.r_squared[:, 0], _EXACT)
        return trees.pick(placed, np.arange(len(params)))._replace(
            params=params,
            fwhm=np.where(np.isnan(fwhm), placed.fwhm, fwhm),
            coefficients=coefficients,
            strength=np.where(heights < 0, -1, np.nan_to_num(heights**2 / variances)),
            objective=objective,
            floor=np.fmax(_EXACT * spread, 1e4 * fit.rounding[:, 0]),
            dof=np.array(fit.dof[:, 0], int),
        )

    def _curves(self, placed: Placed) -> Curves:
        spectra = trees.pick(self._spectra, placed.rows)
        terms = self.model.terms_at(one_if_alike(spectra.x), placed.params[:, None])[:, :, 0]
        level = terms[-1].copy()
        peaks, squares = np.zeros((2, *level.shape))
        for j, coefficient in enumerate(placed.coefficients.T):
            rows = np.flatnonzero(coefficient)
            level[rows] += (term := coefficient[rows, None] * terms[j, rows])
            if j in self.slots.columns:
                peaks[rows] += (size := np.abs(term))
                squares[rows] += size * np.fmax.reduce(size, axis=1, keepdims=True)
        signal = np.maximum(peaks, np.sqrt(squares))
        return spectra.curves(level, signal, self.solver.options)

    def _beside_baseline(self, empty: Placed) -> Filtered:
        """Filter what the other terms leave of the data, at their starts."""
        spectra = trees.pick(self._spectra, empty.rows)
        x, weight = one_if_alike(spectra.x), one_if_alike(spectra.weight)
        terms = self.model.terms_at(x, one_if_alike(empty.params)[:, None])[:, :, 0]
        others = np.delete(terms, self.slots.linear.ravel(), axis=0)
        left = Residuals.beside(others, spectra.y, weight, has_offset=True)
        return self._first_filter(spectra, np.where(weight > 0, left.residual, 0))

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
        self, placed: Placed, bumps: Bumps, wanted: Bool[np.ndarray, "rows 2"], *, splits_any: bool
    ) -> list[Placed]:
        """Return rows with a peak added at a bump, and rows with the nearest peak split.

        Unless it `splits_any`, that peak has to reach the bump.
        """
        rows = np.arange(len(placed.rows))
        centres = placed.params[:, self.slots.centres]
        distances = np.abs(bumps.centre[..., None] - centres[:, None]) / placed.fwhm[:, None]
        distances = np.where((placed.sign[:, None] != 0) & (distances >= 0), distances, np.inf)
        is_inside = distances.min(axis=2) < 1.5
        allowed = placed.allowed
        usual = np.where(allowed, allowed, np.sign(placed.sign.sum(axis=1)))
        side = np.where(usual, usual < 0, np.abs(bumps.z).argmax(axis=1)).astype(int)
        sizes = np.abs(bumps.z)
        stands_out = sizes[rows, 1 - side] > np.maximum(1.5 * sizes[rows, side], SEEN * SURE)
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
            wanted[rows, stronger] & (is_inside[rows, stronger] | splits_any) & (placed.n_peaks > 0)
        )
        may_add = wanted[rows, side] & ~np.isnan(bumps.centre[rows, side])
        return [trees.pick(added, may_add), trees.pick(split, may_split)]

    def _narrowed(self, placed: Placed, wanted: Bool[np.ndarray, "rows"]) -> list[Placed]:
        """Return rows whose widest peak is narrowed to the width of a peak on top of it.

        The wide peak may have spread to stand in for a neighbour, so it is also tried on either
        side.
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

    def _are_blended(self, placed: Placed) -> Bool[np.ndarray, "rows slots"]:
        """Mark the peaks that lie within a width of another, since the two may be one line."""
        centres = np.where(placed.sign != 0, placed.params[:, self.slots.centres], np.nan)
        gaps = np.abs(centres[..., None] - centres[:, None]) / placed.fwhm[:, None]
        return np.count_nonzero(np.minimum(gaps, gaps.mT) < 1, axis=2) > 1

    def _gain(self, before: Placed, after: Placed) -> Float[np.ndarray, "rows"]:
        """Return the fall of the objective, in variances of the noise."""
        old, new = (np.fmax(x.objective, before.floor) for x in (before, after))
        if self.solver.options.absolute_sigma:
            return old - new
        return np.maximum(np.minimum(before.dof, after.dof), 0.5) * np.log(old / new)

    def _in_order(self, placed: Placed) -> Placed:
        centres = np.where(placed.sign != 0, placed.params[:, self.slots.centres], np.inf)
        order = np.argsort(centres, axis=1, kind="stable")
        params, coefficients = placed.params.copy(), placed.coefficients.copy()
        for values, places in ((params, self.slots.params.T), (coefficients, self.slots.linear.T)):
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
        told += [starts.box[:, 0][..., columns].mT for columns in slots.linear.T]
    return np.all([np.all(x == x[:, :1], axis=(1, 2)) for x in told], axis=0)
