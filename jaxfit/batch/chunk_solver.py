"""Choose the programs that fit a chunk, and run them until every row has ended.

Ill-conditioned rows start again on the stable solver, which is compiled only when a row needs it.
"""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch import choice, linear
from jaxfit.batch.calls import Caller, Form, Measure
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.fused_calls import FusedCaller
from jaxfit.batch.options import MOST, Options
from jaxfit.batch.plan import task_points
from jaxfit.batch.rules import as_data, default_as_data
from jaxfit.batch.starts import MemberStarts, Starts
from jaxfit.batch.workers import on_cpu
from jaxfit.batch.xla_calls import XlaCaller
from jaxfit.compilers.xla.layout import FEW_ROWS, Layout, Room, whole_tile
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, as_slice, distinct_rows
from jaxfit.io.chunk import Chunk
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.fit import Settings
from jaxfit.solver.rule import StepRule, has_line_search, seed_of
from jaxfit.solver.status import ILL_CONDITIONED, Status
from jaxfit.solver.tiles import PAIR
from jaxfit.solver.types import Tree

# The steps that a member of a global fit may take for each trial of the shared parameters. It
# starts from its last solution, and usually needs a few.
_MEMBER_STEPS = 200


class ChunkSolver:
    """Fits the chunks of one model with one set of options.

    `rows` is the size of the whole batch. For the members of a global fit, `held` marks the
    parameters that stay put. Unless it `reports`, it skips the passes that only errors need.
    """

    def __init__(
        self,
        options: Options,
        rows: int = 1,
        held: Bool[np.ndarray, "p"] | None = None,
        *,
        reports: bool = True,
    ) -> None:
        self.options = options
        self.rows = rows
        self._held = held
        self._reports = reports
        self._rules: dict[int, StepRule] = {}
        self._designs: dict[bytes, linear.Design | None] = {}
        self._factoring = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        # Traced rules and executors do not pickle, and a worker has no use for the groups.
        return ChunkSolver, (
            dataclasses.replace(self.options, groups=None, executor=None),
            self.rows,
        )

    def fit_linear(self, model: BatchModel, chunk: Chunk) -> Iterator[tuple[Indices, Estimates]]:
        """Fit a linear model without bounds to the rows that share their columns."""
        if design := self._design(model, chunk):
            options = self.options
            y = chunk.y[:, 0]
            for rows, estimates in linear.fit(design, y, absolute_sigma=options.absolute_sigma):
                if options.tests_noise and design.is_in_order:
                    found = linear.correlation(design, y[as_slice(rows)], estimates)
                    estimates = estimates._replace(correlation=found[:, None])
                yield rows, estimates

    def fit(
        self,
        model: BatchModel,
        chunk: Chunk,
        starts: Starts,
        may_use_stable: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Fit each row from its start. Only the rows that `may_use_stable` get that slow solver."""
        if isinstance(starts, MemberStarts):
            return self._fit_globally(model, chunk, starts)
        padded, slots = model.padded(starts.params.shape[1])
        if padded is not model:
            used = np.split(~np.asarray(padded.masked(slots)), [-slots])
            return self.fit(padded, chunk, starts.padded(slots), may_use_stable).only(*used)
        whole = None
        total = len(chunk.y)
        for rows, arranged, part in model.arrange(chunk):
            own = starts if len(rows) == total else starts.pick(rows)
            ends, estimates = self._run(arranged, part, own, stable=False)
            allowed = may_use_stable if isinstance(may_use_stable, bool) else may_use_stable[rows]
            if len(hard := np.flatnonzero((ends == ILL_CONDITIONED) & allowed)):
                estimates = self._on_stable_solver(arranged, part, own, estimates, hard)
            if len(rows) == total:
                return estimates
            whole = trees.store(whole or trees.blank(estimates, total), rows, estimates)
        assert whole is not None
        return whole

    def _on_stable_solver(
        self, model: BatchModel, chunk: Chunk, starts: Starts, estimates: Estimates, rows: Indices
    ) -> Estimates:
        """Fit these ill-conditioned rows again, and put their new estimates among the others."""
        if (left := self.budget_left(estimates.evaluations[rows])) is not None:
            spent = rows[left < 1]
            has_no_status = estimates.status[spent] == ILL_CONDITIONED
            estimates.status[spent] = np.where(
                has_no_status, Status.MAX_STEPS, estimates.status[spent]
            )
            rows, left = rows[left > 0], left[left > 0]
        for solver, some in self._within(left, rows):
            again = solver._run(model, chunk.pick(some), starts.pick(some), stable=True)[1]
            estimates = trees.store(estimates, some, again.after(estimates.evaluations[some]))
        return estimates

    def budget_left(
        self, evaluations: Int[np.ndarray, "rows members"]
    ) -> Int[np.ndarray, "rows"] | None:
        """Return how many more evaluations each row may make, or None if there is no budget."""
        budget = self.options.budget
        return None if budget is None else budget - evaluations.max(axis=1)

    def fit_within(
        self,
        budgets: Int[np.ndarray, "rows"] | None,
        model: BatchModel,
        chunk: Chunk,
        starts: Starts,
        may_use_stable: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Fit as `fit` does, but with any `budgets`, of which each row has its own."""
        if budgets is None:
            return self.fit(model, chunk, starts, may_use_stable)
        whole = None
        allowed = np.broadcast_to(may_use_stable, len(budgets))
        for solver, rows in self._within(budgets, np.arange(len(budgets))):
            part = solver.fit(model, chunk.pick(rows), starts.pick(rows), allowed[rows])
            whole = trees.store(whole or trees.blank(part, len(budgets)), rows, part)
        assert whole is not None
        return whole

    def _within(
        self, budgets: Int[np.ndarray, "rows"] | None, rows: Indices
    ) -> Iterator[tuple["ChunkSolver", Indices]]:
        """Yield a solver for each distinct budget, with its rows. A call has one limit for all."""
        if budgets is None:
            yield self, rows
            return
        for budget in np.unique(budgets):
            options = dataclasses.replace(self.options, budget=int(budget))
            solver = ChunkSolver(options, self.rows, self._held, reports=self._reports)
            solver._rules = self._rules  # So a user's rule is not traced again.
            yield solver, rows[budgets == budget]

    def _fit_globally(self, model: BatchModel, chunk: Chunk, starts: MemberStarts) -> Estimates:
        from jaxfit.batch.members import Members
        from jaxfit.batch.sharing import GlobalSolver

        options = self.auxiliary(max_steps=_MEMBER_STEPS, tol=self.options.tol).options
        members = chunk.y.shape[1]

        def fit_alone(
            chunk: Chunk, starts: Starts, held: Bool[np.ndarray, "p"], is_last: bool
        ) -> Estimates:
            solver = ChunkSolver(options, self.rows * members, held, reports=is_last)
            return solver.fit(model, chunk, starts)

        each = Members(fit_alone, chunk, starts, self.options.eps)
        rule = self._rule(model, int(starts.shared.sum()))
        return GlobalSolver(each, rule, self.options, model.traits.inexact).run(self._reports)

    def measure(
        self,
        measure: Measure[Tree],
        model: BatchModel,
        chunk: Chunk,
        at: Starts,
        given: Float[np.ndarray, "rows members size"] | None = None,
        of_points: Callable[[Chunk, int], list[np.ndarray]] | None = None,
        *,
        stable: bool = False,
    ) -> Tree:
        """Take a measure at these parameters. In a global fit, each member gets a row of its own.

        The measure is passed what is `given` for each member. A measure that takes whole series
        also gets the arrays that `of_points(chunk, points in a tile)` returns.
        """
        if given is None:
            given = np.zeros((*chunk.series.shape, 0))
        if (alone := at.alone()) is not None:
            given = given.reshape(chunk.series.size, 1, given.shape[-1])
            chunk = chunk.alone()
            at = alone
        bounded = at.as_vectors()
        parts = []
        for rows, arranged_model, arranged in model.arrange(chunk):
            points = arranged_model.linearise(arranged, at.pick(rows), False)
            extra, tile = given[rows], None
            if of_points is not None:
                is_padded = arranged_model.traits.pointwise
                tile = whole_tile(points.length) if is_padded else points.length
                extra = np.concatenate([extra, *of_points(arranged, tile)], axis=-1)
            extra = extra.reshape(len(rows), extra[0].size)
            caller = self._caller(arranged_model, points, at, stable, measure, extra.shape[1], tile)
            for some in caller.parts(points):
                found = caller.measure(trees.pick(points, some), bounded[rows[some]], extra[some])
                parts.append((rows[some], found))
        rows, results = trees.join(parts)
        return trees.pick(results, as_slice(np.argsort(rows)))

    def auxiliary(
        self,
        *,
        max_steps: int,
        tol: float | None,
        max_evaluations: int = MOST,
        reports: bool = False,
    ) -> "ChunkSolver":
        """Return a solver for work that the caller does not see: the default rule, and no path."""
        options = dataclasses.replace(
            self.options,
            step=None,
            max_steps=max_steps,
            tol=tol,
            max_evaluations=max_evaluations,
            budget=None,
            trace=False,
            gradient_tol=0.0,
        )
        return ChunkSolver(options, self.rows, reports=reports)

    def _rule(self, model: BatchModel, p: int) -> StepRule:
        """Return the rule for `p` parameters, with its settings as data."""
        options = self.options
        if options.step is None:
            return default_as_data(options.precision, model.bounded)
        if p not in self._rules:
            self._rules[p] = as_data(options.step, p, options.precision, options.seed)
        return self._rules[p]

    def _design(self, model: BatchModel, chunk: Chunk) -> linear.Design | None:
        """Factor the columns, if the rows are lone series that share them."""
        shared = jax.tree.map(distinct_rows, (chunk.predictors, chunk.sigma))
        arrays = jax.tree.leaves(shared)
        options = self.options
        plain = options.loss == "linear" and not (options.trace or options.coloured)
        if not plain or any(x.shape[:2] != (1, 1) for x in arrays):
            return None
        if not model.traits.pointwise:
            return None
        key = b"".join(x.tobytes() for x in arrays)
        with self._factoring:
            if key not in self._designs:
                self._designs.clear()
                t, sigma = jax.tree.map(lambda x: x[0, 0], shared)
                self._designs[key] = linear.factor(model, t, sigma)
            return self._designs[key]

    def _caller(
        self,
        model: BatchModel,
        chunk: Chunk,
        starts: Starts,
        stable: bool,
        measure: Measure | None = None,
        given: int = 0,
        tile: int | None = None,
    ) -> Caller:
        """Choose the program that fits these rows, or that takes a `measure` of them.

        A measure is `given` so many numbers for each row, and may take each series as one `tile`.
        """
        options = self.options
        p = starts.params.shape[1]
        traits = model.traits
        m = (model if traits.pointwise else model.sized(chunk.length)).width(p)
        rule = self._rule(model, p)
        form = Form(
            m=m,
            p=p,
            dtype=options.precision,
            boxed=starts.box is not None,
            stable=stable,
            numbered=measure is None and seed_of(rule) is not None,
        )
        keeps_path = bool(options.trace)

        def settings(length: int, *, is_fused: bool) -> Settings:
            # A second program of XLA's takes seconds, so fits with and without the test of the
            # noise share one.
            may_test = not options.absolute_sigma and (options.noise != "white" or not is_fused)
            number: Any = np.array  # The program reads these as its own scalars.
            return Settings(
                model=model.sized(length),
                rule=rule,
                limits=options.limits,
                f_scale=number(options.f_scale, options.precision),
                absolute_sigma=number(options.absolute_sigma, bool),
                tests_noise=number(self._reports and options.tests_noise) if may_test else None,
                corrects_errors=number(self._reports) if options.corrects_errors else None,
                loss=options.loss,
                is_fused=is_fused,
                for_sharing=self._held is not None,
            )

        whole = tile is not None
        if not traits.pointwise:  # Such a model would see any padding, or any cut into tiles.
            tile = chunk.length
        obstacle = model.obstacle(chunk.length) or choice.obstacle_of_size(
            chunk.y.shape, m + p, self.rows, whole=tile is not None
        )
        if choice.may_fuse(obstacle):
            fused = FusedCaller.of(
                form,
                settings(tile or PAIR, is_fused=True),
                chunk,
                is_alone=self.rows == 1,
                keeps_path=keeps_path,
                measure=measure,
                given=given,
                tile=tile,
            )
            if fused is not None:
                return fused
        # A few rows of a large batch use the batch's program, which is already compiled.
        many = max(len(chunk.y), self.rows) >= FEW_ROWS
        # In several lanes, all would wait for the longest line search, and idle lanes would call
        # back to Python in vain.
        many &= not has_line_search(rule) and not traits.calls_back
        most = Room(on_cpu=on_cpu(), points=task_points())
        layout = Layout.of(
            chunk, traits, most, estimates=m + p, many=many, whole=whole, rare=stable
        )
        if keeps_path or model.runs_in_python:  # The host must then see every iteration.
            layout = dataclasses.replace(layout, lanes=layout.lanes._replace(iterations=1))
        return XlaCaller(
            form=form,
            layout=layout,
            settings=settings(layout.tile, is_fused=False),
            keeps_path=keeps_path,
            of_rows=measure,
        )

    def _run(
        self, model: BatchModel, chunk: Chunk, starts: Starts, *, stable: bool
    ) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates."""

        def linearised(rows: Indices, trials: Float[np.ndarray, "rows p"]) -> Chunk:
            at = dataclasses.replace(starts.pick(rows), params=trials)
            return model.linearise(chunk.pick(rows), at, False)

        points = model.linearise(chunk, starts, True)
        vectors = starts.as_vectors(self._held)
        if seed_of(self._rule(model, starts.params.shape[1])) is not None:
            vectors = np.column_stack([vectors, chunk.series[:, 0]])
        ends, estimates = self._caller(model, points, starts, stable).fit(
            points, vectors, linearised if model.runs_in_python else None
        )
        if estimates.path and not self.options.trace_coefficients:
            estimates = estimates._replace(path=estimates.path._replace(coefficients=None))
        return ends, estimates
