"""The host's loop over starts: fit what is proposed, and keep the lowest.

A `Search` proposes the first starts of a chunk. Each `SecondTry` then looks at the best fit so far,
and proposes other starts for the rows that might do better.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, as_slice
from jaxfit.io.chunk import Chunk
from jaxfit.search.overflowing import fit_the_others
from jaxfit.search.second_try import BestSoFar, Restart, Scouting, SecondTry
from jaxfit.search.trials import try_starts
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status
from jaxfit.solver.types import Places

Search: TypeAlias = Callable[["Multistart", Chunk, Starts], Iterator[Starts]]
"""Yields starts for the rows of a chunk, in parts if they differ in their number of parameters."""


@dataclasses.dataclass(kw_only=True)
class BestOnHost(BestSoFar):
    """The best fit so far, in NumPy. It fits again just the rows that a try wants."""

    model: BatchModel
    solver: ChunkSolver
    given: Starts
    """The starts and bounds of all the parameters, with any that are `eliminated`."""
    eliminated: Places

    @classmethod
    def of(
        cls,
        model: BatchModel,
        solver: ChunkSolver,
        chunk: Chunk,
        estimates: Estimates,
        *,
        given: Starts,
        starts: Starts,
        eliminated: Places,
    ) -> "BestOnHost":
        """Begin with the `estimates` of a first fit."""
        # A group's starts say nothing of each member's coefficients.
        has_linear = eliminated and estimates.coefficients.shape[1] == 1 and given.params.ndim == 2
        return cls(
            xp=np,
            chunk=chunk,
            starts=starts,
            linear_start=given.params[:, eliminated] if has_linear else None,
            held=model.held,
            dependence=model.dependence(starts.params.shape[-1]),
            eps=solver.options.eps,
            first=of_group(estimates.params),
            estimates=estimates,
            model=model,
            solver=solver,
            given=given,
            eliminated=eliminated,
        )

    def pick(self, rows: Indices) -> "BestOnHost":
        """Return some of the rows."""
        if len(rows) == len(self.first):
            return self
        names = "linear_start", "first", "estimates", "known_variance"
        arrays = trees.pick({name: getattr(self, name) for name in names}, as_slice(rows))
        records = {name: getattr(self, name).pick(rows) for name in ("chunk", "starts", "given")}
        return dataclasses.replace(self, **arrays, **records)

    def explore(
        self,
        rows: Indices,
        starts: Starts,
        solver: ChunkSolver,
        model: BatchModel | None = None,
        may_use_stable: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Make a fit that only serves to choose a start."""
        budgets = self.solver.budget_left(self.estimates.evaluations[rows])
        chunk = self.chunk.pick(rows)
        other = solver.fit_within(budgets, model or self.model, chunk, starts, may_use_stable)
        self.estimates.evaluations[rows] += other.evaluations
        return other

    def improve(self, tries: Iterable[SecondTry]) -> None:
        """Make each try in turn, and keep its fit in the rows where that is better."""
        picked_for = None
        for one in tries:
            if not (ways := one.ways(self)) or not (needed := one.may_need(self)).any():
                continue
            if needed is not picked_for:  # Most tries need the same rows, until a fit is replaced.
                picked_for, rows = needed, np.flatnonzero(needed)
                part = self.pick(rows)
            for way in range(1 if one.takes_lowest else ways):
                restart = (
                    self._lowest(one, rows, part) if one.takes_lowest else one.restart(part, way)
                )
                if not len(wanted := np.flatnonzero(restart.wanted & self._can_afford(rows))):
                    continue
                if self._fit_again(one, rows[wanted], part.pick(wanted), _rows_of(restart, wanted)):
                    picked_for = None
                    part = self.pick(rows) if way < ways - 1 and not one.takes_lowest else part

    def _can_afford(self, rows: Indices, evaluations: int = 1) -> Bool[np.ndarray, "rows"] | bool:
        """Find the rows whose budget, if there is one, allows so many more evaluations."""
        left = self.solver.budget_left(self.estimates.evaluations[rows])
        return True if left is None else left >= evaluations

    def _lowest(self, one: SecondTry, rows: Indices, part: "BestOnHost") -> Restart:
        """Evaluate every restart of a try in one call, and return the lowest."""
        restarts = [one.restart(part, way) for way in range(one.ways(part))]
        starts = np.stack([restart.starts.params for restart in restarts], axis=1)
        no_steps = self.solver.auxiliary(max_steps=0, tol=None)
        bounds = part.starts.lower, part.starts.upper
        never = np.zeros(starts.shape[:2], bool)
        trials = try_starts(
            no_steps, self.model, part.chunk, starts, bounds, never, part.starts.box
        )
        is_paid_for = self._can_afford(rows, len(restarts))
        self.estimates.evaluations[rows] += np.reshape(is_paid_for, (-1, 1)) * len(restarts)
        lowest = trials.at(trials.score.argmin(axis=1))
        is_lower = (lowest.score < part.estimates.objective[:, 0]) & is_paid_for
        return Restart(is_lower, dataclasses.replace(part.starts, params=lowest.params))

    def _fit_again(
        self, one: SecondTry, rows: Indices, part: "BestOnHost", restart: Restart
    ) -> bool:
        """Fit these rows again. `part` is their best fit. Return whether any has been replaced."""
        starts = restart.starts
        if one.scouting and not one.takes_lowest:
            scouted, params = self._scout(one.scouting, rows, starts)
            is_promising = one.is_promising(part, scouted) & self._can_afford(rows)
            if not len(promising := np.flatnonzero(is_promising)):
                return False
            rows, part = rows[promising], part.pick(promising)
            starts = part.starts.moved_to(params[promising])
        chunk = part.chunk
        if restart.pins is not None:
            tight, loose = (x[..., None] for x in restart.pins)
            is_pin = (chunk.sigma > 0) & (chunk.sigma < tight)
            chunk = chunk._replace(sigma=np.where(is_pin, loose, chunk.sigma))
        solver = self.solver
        if one.least_tol > solver.options.limits.tol:
            solver = ChunkSolver(
                dataclasses.replace(solver.options, tol=one.least_tol), solver.rows
            )
        spent = self.estimates.evaluations[rows]
        other = solver.fit_within(solver.budget_left(spent), self.model, chunk, starts).after(spent)
        self.estimates.evaluations[rows] = other.evaluations
        if not (kept := one.is_better(part, other)).any():
            return False
        self.replace(rows[kept], trees.pick(other, kept))
        return True

    def replace(self, rows: Indices, other: Estimates) -> None:
        """Make another fit the best of these rows."""
        self.estimates = trees.store(self.estimates, rows, other)
        for stale in ("params", "lacks_fit", "is_doubtful"):
            vars(self).pop(stale, None)

    def _scout(
        self, scouting: Scouting, rows: Indices, starts: Starts
    ) -> tuple[Estimates, Float[np.ndarray, "rows members p"]]:
        """Return the scouting fit, and where it has left the parameters that are stepped."""
        steps = scouting.max_steps
        steps = steps if scouting.unreduced else min(steps, self.solver.options.max_steps)
        solver = self.solver.auxiliary(max_steps=steps, tol=scouting.tol)
        model: Any = scouting.unreduced or self.model
        if scouting.is_cautious:
            model = dataclasses.replace(model, bounded=True)
        if scouting.unreduced is None:
            end = self.explore(rows, starts, solver, model, may_use_stable=scouting.max_steps > 0)
            return end, end.params
        end = self.explore(
            rows, dataclasses.replace(self.given.pick(rows), box=None), solver, model
        )
        return end, np.delete(end.params, self.eliminated, axis=-1)


def _rows_of(restart: Restart, rows: Indices) -> Restart:
    return Restart(restart.wanted[rows], restart.starts.pick(rows), trees.pick(restart.pins, rows))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multistart:
    """How to fit a model to any chunk. It is sent to the workers, and so holds no series."""

    model: BatchModel
    solver: ChunkSolver
    eliminated: Places = ()
    """Indices into the given starts of the parameters that are eliminated."""
    search: Search | None = None
    tries: tuple[SecondTry, ...] = ()

    def run(self, chunk: Chunk, given: Starts) -> Iterator[tuple[Chunk, Starts, Estimates]]:
        """Yield the chunk in parts, each with its first starts and its lowest fit."""
        for starts in self.search(self, chunk, given) if self.search else [given]:
            part = chunk.pick(starts.rows)
            left = np.ones(len(part.y), bool)
            if starts.params.shape[-1] == len(self.eliminated) and starts.box is None:
                for rows, estimates in self.solver.fit_linear(self.model, part):
                    left[rows] = False
                    yield part.pick(rows), starts.pick(rows), estimates
            if not left.all():
                part, starts = part.pick(np.flatnonzero(left)), starts.pick(np.flatnonzero(left))
            if left.any():
                yield part, starts, self.fit(part, starts)

    def fit(self, chunk: Chunk, given: Starts) -> Estimates:
        """Return the lowest fit from these starts, and from those of the second tries."""
        starts = given.without(self.eliminated)
        first = self.solver.fit(self.model, chunk, starts)
        chunk, first, overflows = fit_the_others(self.solver, self.model, chunk, starts, first)
        best = BestOnHost.of(
            self.model,
            self.solver,
            chunk,
            first,
            given=given,
            starts=starts,
            eliminated=self.eliminated,
        )
        best.improve(self.tries)
        status = best.estimates.status
        if overflows.any():
            status[overflows] = Status.BAD_START
        if status.shape[1] == 1 and len(rows := np.flatnonzero(status == Status.RUNAWAY.value)):
            status[rows] = best.pick(rows).final_status()
        return best.estimates
