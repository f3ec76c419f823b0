"""Find starts for any sum: each component guesses, and the guess that fits best is kept."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.engine.driver import Driver
from jaxfit.engine.starts import Starts
from jaxfit.inputs.chunk import Chunk
from jaxfit.model.component import Guess
from jaxfit.model.sum import Sum
from jaxfit.starts.growth import add_components
from jaxfit.starts.periods.sampling import Band, Limits, find_band, usable_points
from jaxfit.starts.periods.scanner import Scanner
from jaxfit.starts.periods.weighted import Weighted
from jaxfit.starts.trials import try_starts

# Just enough to tell the guesses apart.
_ROUGH_TOL = 1e-5
_ROUGH_STEPS = 60


def guess_starts(
    model: Sum, p: int, driver: Driver, chunk: Chunk, limits: Limits, within: Starts | None = None
) -> Starts:
    """Return starts for the `p` nonlinear parameters of every row, `within` any bounds."""
    within = within or Starts.at(np.zeros((len(chunk.y), p)))
    options = driver.on_the_side(tol=_ROUGH_TOL, max_steps=_ROUGH_STEPS).options
    guessing = _Guessing(
        model=model,
        p=p,
        driver=Driver(options, single=False),
        chunk=chunk,
        band=find_band(chunk, limits),
        within=within,
    )
    (starts,) = add_components(guessing, Starts.at(np.zeros((len(chunk.y), 0))))
    return _in_order(dataclasses.replace(starts, box=within.box), model)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Guessing:
    """A `Growth` in which every row gets every component."""

    model: Sum
    p: int
    driver: Driver
    chunk: Chunk
    band: Band
    within: Starts

    def is_complete(self, stage: Starts) -> bool:
        return stage.params.shape[1] == self.p

    def guess(self, stage: Starts) -> Guess:
        known = stage.params.shape[1]
        block = next(x for x in self.model.blocks(self.p) if known in x.params)
        wanted = np.count_nonzero(block.params[:, 0] >= known)
        residual = _Residual(
            model=self.model, chunk=self.chunk, known=stage.params, range=self.band
        )
        return block.component.guess(residual, int(wanted))

    def take(self, stage: Starts, guesses: Guess) -> tuple[Starts, Starts]:
        rows, tries, count = guesses.starts.shape
        starts = np.concatenate([stage.params[:, None].repeat(tries, axis=1), guesses.starts], 2)
        lower = np.hstack([stage.lower, np.broadcast_to(guesses.lower, (rows, count))])
        upper = np.hstack([stage.upper, np.broadcast_to(guesses.upper, (rows, count))])
        p = lower.shape[1]
        lower = np.maximum(lower, self.within.lower[:, :p])
        upper = np.minimum(upper, self.within.upper[:, :p])
        starts = np.where(
            np.isnan(lower[:, None]), starts, np.clip(starts, lower[:, None], upper[:, None])
        )
        box = None if self.within.box is None else self.within.box[..., : self.model.width(p)]
        trials = try_starts(self.driver, self.model, self.chunk, starts, (lower, upper), box=box)
        best = trials.at(np.argmin(trials.score, axis=1)).params
        # If no guess could be fitted, the final fit from the first one says why.
        grown = Starts.at(np.where(np.isnan(best), starts[:, 0], best), lower, upper)
        return grown.pick(np.arange(0)), grown


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Residual:
    """A `Residual`, of which only what a component asks for is worked out."""

    model: Sum
    chunk: Chunk
    known: Float[np.ndarray, "rows p"]
    range: Band

    @property
    def span(self) -> Float[np.ndarray, "rows"]:
        return self.range.span

    @property
    def band(self) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"]]:
        return np.where(self.range.too_wide, np.nan, self.range.low), self.range.high

    @functools.cached_property
    def t(self) -> Float[np.ndarray, "rows members n"]:
        if self.model.origin == "first":
            return self._elapsed
        if self.model.origin == "mean":
            return self._weighted(taper=0).t * self._usable
        return np.where(self._usable, self.chunk.t, 0)

    @functools.cached_property
    def y(self) -> Float[np.ndarray, "rows members n"]:
        return self._weighted(taper=0).without(self._columns)[0]

    def peaks(self, count: int, taper: float = 0) -> Float[np.ndarray, "rows count"]:
        scanner = Scanner(self._weighted(taper), self._columns)
        return scanner.peaks(*self.band, self.range.spacing, count)[0]

    @functools.cached_property
    def _usable(self) -> Bool[np.ndarray, "rows members n"]:
        return usable_points(self.chunk)

    @functools.cached_property
    def _elapsed(self) -> Float[np.ndarray, "rows members n"]:
        first = np.min(self.chunk.t, axis=-1, keepdims=True, where=self._usable, initial=np.inf)
        return np.where(self._usable, self.chunk.t - first, 0)

    @functools.cached_property
    def _columns(self) -> list[Float[np.ndarray, "rows members n"]]:
        """The columns so far, each at most 1 in size."""
        columns = []
        for column in self.model.numpy_columns(self.t, self.known, 1.0):
            finite = np.nan_to_num(column, posinf=0, neginf=0)
            largest = np.abs(finite).max(axis=-1, keepdims=True)
            columns.append(finite / np.where(largest > 0, largest, 1))
        return columns

    def _weighted(self, taper: float) -> Weighted:
        chunk = self.chunk
        sigma = chunk.sigma * np.exp(taper / 2 * self._elapsed / self.span[:, None, None])
        return Weighted.of(chunk._replace(sigma=sigma), centre_values=self.model.powers > 0)


def _in_order(starts: Starts, model: Sum) -> Starts:
    """Sort the copies of each component that has an order."""
    rows, p = starts.params.shape
    places = np.tile(np.arange(p), (rows, 1))
    for block in model.blocks(p):
        if block.component.ordered_by is not None and not block.fixed:
            key = block.params[:, block.component.nonlinear_names.index(block.component.ordered_by)]
            places[:, block.params] = block.params[np.argsort(starts.params[:, key], axis=1)]
    # Copies whose bounds differ have been told apart by the caller, and stay where they are.
    alike = np.ones(rows, bool)
    for bound in (starts.lower, starts.upper):
        alike &= np.all(np.take_along_axis(bound, places, axis=1) == bound, axis=1)
    if starts.box is not None:
        for block in model.blocks(p):
            of_copies = starts.box[..., block.columns]
            alike &= np.all(of_copies == of_copies[..., :1, :], axis=(1, 2, 3, 4))
    ordered = np.take_along_axis(starts.params, places, axis=1)
    return dataclasses.replace(starts, params=np.where(alike[:, None], ordered, starts.params))
