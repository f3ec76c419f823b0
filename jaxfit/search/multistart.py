"""The one loop over starts: fit what is proposed, and keep the lowest.

A `Search` proposes the first starts of a chunk. Each `Proposer` then looks at the best fit so far,
and proposes other starts for the rows that might do better.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.contract import BatchModel
from jaxfit.batch.fitter import Fitter
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.search.lack_of_fit import lacks_fit, with_poor_runaways_stalled
from jaxfit.search.overflowing import fit_the_others
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import ROUNDING_MARGIN
from jaxfit.solver.status import Status
from jaxfit.solver.types import Places

Search: TypeAlias = Callable[["Multistart", Chunk, Starts], Iterator[Starts]]
"""Yields starts for the rows of a chunk, in parts if they differ in their number of parameters."""
Proposer: TypeAlias = Callable[["BestFit"], Iterator["Restart"]]

# Objectives that differ by less than this share are equal.
_SAME = 1e-9


def is_no_higher(
    fit: Estimates, other: Estimates, share: float = _SAME, xp: ModuleType = np
) -> Any:
    """Find the rows in which another fit is as good, but for this share of the objective."""
    before, after = of_group(fit.objective, xp), of_group(other.objective, xp)
    margin = share * before + ROUNDING_MARGIN * of_group(fit.rounding, xp)
    return xp.isfinite(after) & ~(after > before + margin)


class Restart(NamedTuple):
    """Another start for some rows."""

    rows: Indices
    params: Float[np.ndarray, "rows #members p"] | None
    """None keeps the first starts."""
    bounds: tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, "rows p"]] | None = None
    """Those of the parameters, if they are to be narrower."""
    chunk: Chunk | None = None
    """The rows' data, if they are to be weighted differently."""
    is_better: Callable[[Estimates, Estimates], Bool[np.ndarray, "rows"]] = is_no_higher
    """Is given the best fit so far and the new one."""
    tol: float | None = None
    """Replaces the default, if the model is too rough for that."""


@dataclasses.dataclass(kw_only=True)
class BestFit:
    """The lowest fit so far of some rows. Its `estimates` count the evaluations of every fit."""

    model: BatchModel
    fitter: Fitter
    chunk: Chunk
    given: Starts
    """Those of all the parameters, with any that are `eliminated`."""
    starts: Starts
    """Those of the parameters that the solver steps in."""
    eliminated: Places
    estimates: Estimates

    @functools.cached_property
    def lacks_fit(self) -> Bool[np.ndarray, "rows"]:
        """The rows whose best fit misses the shape of their data."""
        return lacks_fit(self.chunk, self.estimates)

    def explore(
        self,
        rows: Indices,
        starts: Starts,
        fitter: Fitter,
        model: BatchModel | None = None,
        may_use_stable: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Make a fit that only serves to choose a start."""
        other = fitter.fit(model or self.model, self.chunk.pick(rows), starts, may_use_stable)
        self.estimates.evaluations[rows] += other.evaluations
        return other

    def improve(self, proposers: Iterable[Proposer]) -> None:
        """Fit each restart as it is proposed, and keep it in the rows where it is better."""
        for restart in (x for one in proposers for x in one(self)):
            rows, params, bounds, chunk, is_better, tol = restart
            if not len(rows):
                continue
            starts = self.starts.pick(rows)
            if bounds is not None:
                starts = dataclasses.replace(starts, lower=bounds[0], upper=bounds[1])
            fitter = self.fitter
            if tol is not None:
                fitter = Fitter(fitter.options.with_default_tol(tol), fitter.rows)
            other = fitter.fit(
                self.model,
                self.chunk.pick(rows) if chunk is None else chunk,
                starts if params is None else starts.moved_to(params),
            )
            other = other.after(self.estimates.evaluations[rows])
            self.estimates.evaluations[rows] = other.evaluations
            kept = is_better(trees.pick(self.estimates, rows), other)
            if kept.any():
                self.estimates = trees.store(self.estimates, rows[kept], trees.pick(other, kept))
                vars(self).pop("lacks_fit", None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multistart:
    """How a model is fitted to any chunk. It goes to the workers, and so holds no series."""

    model: BatchModel
    fitter: Fitter
    eliminated: Places = ()
    """The places, among the given starts, of any that are of the model's coefficients."""
    search: Search | None = None
    restarts: tuple[Proposer, ...] = ()

    def run(self, chunk: Chunk, given: Starts) -> Iterator[tuple[Chunk, Starts, Estimates]]:
        """Yield the chunk in parts, each with its first starts and its lowest fit."""
        for starts in self.search(self, chunk, given) if self.search else [given]:
            part = chunk.pick(starts.rows)
            left = np.ones(len(part.y), bool)
            if starts.params.shape[-1] == len(self.eliminated) and starts.box is None:
                for rows, estimates in self.fitter.fit_linear(self.model, part):
                    left[rows] = False
                    yield part.pick(rows), starts.pick(rows), estimates
            if not left.all():
                part, starts = part.pick(np.flatnonzero(left)), starts.pick(np.flatnonzero(left))
            if left.any():
                yield part, starts, self.fit(part, starts)

    def fit(self, chunk: Chunk, given: Starts) -> Estimates:
        """Return the lowest fit from these starts, and from those that are proposed after them."""
        starts = given.without(self.eliminated)
        first = self.fitter.fit(self.model, chunk, starts)
        chunk, first, overflows = fit_the_others(self.fitter, self.model, chunk, starts, first)
        best = BestFit(
            model=self.model,
            fitter=self.fitter,
            chunk=chunk,
            given=given,
            starts=starts,
            eliminated=self.eliminated,
            estimates=first,
        )
        best.improve(self.restarts)
        if overflows.any():
            best.estimates.status[overflows] = Status.BAD_START
        return with_poor_runaways_stalled(chunk, best.estimates)
