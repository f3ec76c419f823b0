"""The five programs of a split fit. The fields of each are all that selects it.

`Begin` runs once, then `Summarise`, `Reduce` and `Step` for each pass, and last `Conclude`. Each
returns the array that it was given last, rewritten.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxfit.core.elimination import EitherRoute
from jaxfit.core.evaluation import Evaluation
from jaxfit.core.loss import POISSON
from jaxfit.core.member import Member
from jaxfit.core.model import Model, Outline, Traits
from jaxfit.core.objective import Objective
from jaxfit.core.quadratic import Quadratic
from jaxfit.core.reduction import Reducer, Sums, completed
from jaxfit.core.refinement import Refinement
from jaxfit.core.slopes import Partials
from jaxfit.core.solver import Solver
from jaxfit.core.state import State
from jaxfit.core.status import RUNNING
from jaxfit.core.survey import Survey, survey_of
from jaxfit.core.tiles import Group, Points, entry, with_entry
from jaxfit.core.types import choose
from jaxfit.engine.kernel import read_start
from jaxfit.engine.packing import Packing, pack
from jaxfit.engine.report import Report
from jaxfit.engine.split.loops import Loops, Only, Target
from jaxfit.engine.split.table import Row, Settings, Table


class Shape(NamedTuple):
    """The sizes of a problem, and what is peculiar to it."""

    m: int
    p: int
    dtype: str
    boxed: bool
    loss: str


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Begin:
    """Surveys each row and asks for its start, unless it is to `resume` rows that were `saved`."""

    table: Table
    shape: Shape
    traits: Traits
    points: Packing[Points]
    at_once: int | None

    def __call__(
        self, loops: Loops, buffers: Array, resume: Array, starts: Array, saved: Array, table: Array
    ) -> Array:
        m, p, dtype, boxed, loss = self.shape

        def restored(block: Array, table: Array) -> Array:
            return with_entry(table, block, entry(saved, block))

        def begin(settings: Settings, row: Array) -> Array:
            start = read_start(entry(starts, row), p, m if boxed else None, 1, dtype)
            tiles = loops.tiles(buffers, self.points.like, row, whole=self.at_once is not None)
            outline = Outline(traits=self.traits, m=m, idle=settings.idle)
            survey = survey_of(outline, tiles, start, counts=loss == POISSON)
            evaluation = Evaluation.blank(m, p, (), dtype, boxed=boxed)
            state = State.blank(settings.rule, evaluation, self.traits)
            state = state._replace(status=survey.status)
            solver = _solver(settings, survey, self.traits, start.params, evaluation)
            return pack((survey, state, *_asking(solver, state, settings, loss != "linear")))

        # Without any that were saved, those rows are blank. They clear the lanes that are not used.
        table = lax.fori_loop(choose(resume, 0, loops.blocks - 1), loops.blocks, restored, table)
        fresh = choose(resume, 0, loops.settings.rows)
        return loops.over_rows(begin, [], Target(table), at_once=self.at_once, count=fresh)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Summarise:
    """Makes one pass over each row's points. No other program is compiled for each model."""

    table: Table
    model: Packing[Model]
    points: Packing[Points]
    loss: str
    stable: bool | None
    """None leaves that to the settings."""
    at_once: int | None

    def __call__(
        self, loops: Loops, buffers: Array, numbers: Array, table: Array, sums: Array
    ) -> Array:
        def summarise(settings: Settings, place: Array, vector: Array) -> Array:
            row = self.table.row.unpack(vector)
            objective = Objective.of(
                self.model.unpack(numbers),
                loops.tiles(buffers, self.points.like, place, whole=self.at_once is not None),
                row.survey,
                stable=bool(self.stable),
                loss=self.loss,
                f_scale=settings.f_scale,
            )
            if self.stable is None:
                route = EitherRoute(**vars(objective.reducer.route), for_stable=settings.stable)
                reducer = dataclasses.replace(objective.reducer, route=route)
                objective = dataclasses.replace(objective, reducer=reducer)
            member = Member(objective=objective, place=0, series=row.survey.series)
            found = member.passes_at(row.params)(row.refinement)
            return pack(found._replace(summary=objective.reducer.route.square(found.summary)))

        if numbers.size:  # A model may not need its numbers, but `as_one_function` must use them.
            never = loops.settings.minus_zero > 0
            loops = loops._replace(common=choose(never, numbers[0], loops.common))
        return loops.over_rows(
            summarise, [table], Target(sums), _asks(self.table), at_once=self.at_once
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Reduce:
    """Eliminates the coefficients from the sums, which gives an evaluation."""

    table: Table
    sums: Packing[Sums]
    traits: Traits
    dependence: tuple[tuple[bool, ...], ...]
    loss: str
    stable: bool

    def __call__(self, loops: Loops, sums: Array, table: Array) -> Array:
        partials = Partials.of(np.array(self.dependence, bool))
        outline = Outline(traits=self.traits, m=len(self.dependence) - 1)

        def reduce(settings: Settings, vector: Array, of_sums: Array) -> Array:
            survey, _, params, before, _ = self.table.row.unpack(vector)
            reducer = Reducer.of(outline, partials, survey, stable=self.stable, loss=self.loss)
            usable = survey.series.extent.status == RUNNING
            evaluation, after = reducer.reduce(
                params, self.sums.unpack(of_sums), before, survey.start.box, usable
            )
            after = after._replace(remaining=choose(before.remaining > 0, after.remaining, 0))
            return pack((after, completed(evaluation, survey)))

        target = Target(table, self.table.first(self.table.places.refinement))
        if not self.stable:
            return loops.over_blocks(reduce, [None, sums], target, _asks(self.table))
        at_once = None if self.table.on_cpu else self.table.capacity
        return loops.over_rows(
            lambda x, _, *own: reduce(x, *own),
            [None, sums],
            target,
            _asks(self.table),
            at_once=at_once,
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Step:
    """Gives the solver each evaluation that has settled, and asks it for the next trial."""

    table: Table
    traits: Traits

    def __call__(self, loops: Loops, table: Array) -> Array:
        def step(settings: Settings, vector: Array) -> Array:
            row = self.table.row.unpack(vector)
            solver = _solver(settings, row.survey, self.traits, row.params, row.evaluation)
            state, _ = solver.receive(row.state, row.params, row.evaluation)
            reweighted = row.refinement.reweighting is not None
            new = state, *_asking(solver, state, settings, reweighted)
            old = row.state, row.params, row.refinement
            ready = (row.state.status == RUNNING) & (row.refinement.remaining == 0)
            return pack(jax.tree.map(lambda yes, no: choose(ready, yes, no), new, old))

        places = self.table.places
        running = Only(places.state.status, lambda status: status == RUNNING)
        return loops.over_blocks(
            step, [None], Target(table, self.table.first(places.state)), running
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Conclude:
    """Gives the status of each row's loop, and its estimates."""

    table: Table
    traits: Traits
    counts: bool
    for_sharing: bool

    def __call__(self, loops: Loops, table: Array, results: Array) -> Array:
        def conclude(settings: Settings, vector: Array) -> Array:
            row: Row = self.table.row.unpack(vector)
            report = Report(
                group=Group(),
                traits=self.traits,
                survey=row.survey,
                state=row.state,
                sharp=settings.stable & (not self.traits.inexact),
                absolute_sigma=settings.absolute_sigma,
                counts=self.counts,
            )
            return pack((row.state.status, report.estimates(for_sharing=self.for_sharing)))

        return loops.over_blocks(conclude, [table], Target(results))


def _asks(table: Table) -> Only:
    """Pick the rows that ask for a pass over their points."""
    return Only(table.places.refinement.remaining, lambda remaining: remaining > 0)


def _solver(
    settings: Settings, survey: Survey, traits: Traits, params: Array, evaluation: Evaluation
) -> Solver:
    surface = Quadratic(
        centre=params,
        at_centre=evaluation,
        units=survey.units,
        traits=traits,
        linked=settings.linked,
        stable=settings.stable,
        is_sharp=settings.stable & (not traits.inexact),
        box=survey.start.box,
    )
    return Solver.of(surface, survey, settings.rule, settings.limits)


def _asking(
    solver: Solver, state: State, settings: Settings, reweighted: bool
) -> tuple[Array, Refinement]:
    """Return the next trial and its first pass. A fit that has ended asks for none."""
    request = solver.request(state)
    first = Refinement.of(
        request, solver.objective.box, reweighted=reweighted, stable=settings.stable
    )
    remaining = choose(state.status == RUNNING, first.remaining, 0)
    return request.params, first._replace(remaining=remaining)
