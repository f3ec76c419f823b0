"""Choose the table and the programs for a problem."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxfit.core.evaluation import Evaluation, Request
from jaxfit.core.loss import POISSON
from jaxfit.core.model import Model, Traits
from jaxfit.core.reduction import Sums
from jaxfit.core.refinement import Refinement
from jaxfit.core.state import State
from jaxfit.core.survey import Survey
from jaxfit.core.tiles import Points
from jaxfit.core.types import Count
from jaxfit.engine.cache import programs
from jaxfit.engine.cache.compiling import Effort, as_one_function
from jaxfit.engine.contract import Estimates
from jaxfit.engine.kernel import start_length
from jaxfit.engine.layout import OneByOne
from jaxfit.engine.packing import Packing
from jaxfit.engine.report import blank_estimates
from jaxfit.engine.split.loops import Loops
from jaxfit.engine.split.stages import Begin, Conclude, Reduce, Shape, Step, Summarise
from jaxfit.engine.split.table import Row, Settings, Table
from jaxfit.engine.workers import current_device


class Programs(NamedTuple):
    """The compiled `stages`, in the order that they are made: the slowest to compile is first."""

    step: Compiled
    summarise: Compiled
    begin: Compiled
    reduce: Compiled
    conclude: Compiled


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A `layout` of points goes with each table, in which `at_once` rows are vmapped, if any."""

    shape: Shape
    model: Packing[Model]
    settings: Packing[Settings]
    points: Packing[Points]
    traits: Traits
    dependence: tuple[tuple[bool, ...], ...]
    stable: bool
    for_sharing: bool
    layout: OneByOne
    lanes: int
    at_once: int | None
    on_cpu: bool

    @functools.cached_property
    def table(self) -> Table:
        """Where the rows are kept."""
        m, p, dtype, boxed, loss = self.shape

        def blank(common: Array) -> Row:
            settings = self.settings.unpack(common)
            padded = settings.idle is not None
            survey = Survey.blank(self.points.like.t, m, p, dtype, boxed=boxed, padded=padded)
            evaluation = Evaluation.blank(m, p, (), dtype, boxed=boxed)
            request = Request(params=evaluation.gradient, guess=evaluation.linear.coefficients)
            return Row(
                survey=survey,
                state=State.blank(settings.rule, evaluation, self.traits),
                params=request.params,
                refinement=Refinement.of(
                    request, survey.start.box, reweighted=loss != "linear", stable=False
                ),
                evaluation=evaluation,
            )

        with jax.enable_x64(True), jax.disable_jit(False):
            row = jax.eval_shape(blank, jax.ShapeDtypeStruct((self.settings.size,), np.float64))
        return Table(
            row=Packing.of(row),
            settings=self.settings,
            blocks=self.layout.capacity // self.lanes,
            lanes=self.lanes,
            on_cpu=self.on_cpu,
        )

    @functools.cached_property
    def sums(self) -> Packing[Sums]:
        """What a pass gives."""
        size = self.shape.m + int(np.sum(self.dependence)) + 1
        like: Any = functools.partial(np.empty, dtype=self.shape.dtype)
        total = None if self.shape.loss == "linear" else like(())
        return Packing.of(Sums(summary=like((size, size)), total=total, sse=total))

    @functools.cached_property
    def results(self) -> Packing[tuple[Count, Estimates]]:
        """How each loop ended, and its estimates."""
        m, p, _, boxed, _ = self.shape
        status: Any = np.empty((), np.int32)
        return Packing.of((status, blank_estimates(m, p, 1, boxed, self.for_sharing)))

    @property
    def header(self) -> int:
        """The length of a start and its bounds."""
        return start_length(self.shape.p, self.shape.boxed * self.shape.m)

    def programs(self) -> Programs:
        """Find or compile them, all at once."""
        return programs.remembered((self, current_device()), self._programs)

    def _programs(self) -> Programs:
        table = self.table
        traits = self.traits
        loss = self.shape.loss
        # Each program is told only what it depends on, so that most models can share it.
        ending = Traits(diagnosed_later=traits.diagnosed_later, inexact=traits.inexact)
        stepping = dataclasses.replace(ending, has_kinks=traits.has_kinks, steep=traits.steep)
        framing = Traits(
            origin=traits.origin,
            powers=traits.powers,
            min_dof=traits.min_dof,
            diagnosed_later=traits.diagnosed_later,
            steep=traits.steep,
        )
        begin = Begin(
            table=table,
            shape=self.shape,
            traits=framing,
            points=self.points,
            at_once=None if self.on_cpu else self.at_once,
        )
        summarise = Summarise(
            table=table,
            model=self.model,
            points=self.points,
            loss=loss,
            stable=None if self.at_once is None else self.stable,
            at_once=self.at_once,
        )
        reduce = Reduce(
            table=table,
            sums=self.sums,
            traits=Traits(comparable_columns=traits.comparable_columns),
            dependence=self.dependence,
            loss=loss,
            stable=self.stable,
        )
        conclude = Conclude(
            table=table, traits=ending, counts=loss == POISSON, for_sharing=self.for_sharing
        )
        like = jax.ShapeDtypeStruct
        arrays = self.points.structure.num_leaves
        buffers = like((arrays, self.layout.tiles, self.layout.tile), np.float64)
        rows = table.shaped(table.row.size)
        sums = table.shaped(self.sums.size)
        starts = like((table.capacity, self.header), np.float64)
        numbers = like((self.model.size,), np.float64)
        common = like((self.settings.size,), np.float64)
        # A few rows take less time than compiling does. What goes through `across_lanes` rounds
        # alike at any effort, and the stable route does not go through it.
        algebra = Effort.LEAST if table.lanes == 1 else Effort.FULL
        calls = [
            (algebra, (Step(table=table, traits=stepping), common, rows)),
            (Effort.REORDERING, (summarise, common, buffers, numbers, rows, sums)),
            (Effort.REORDERING, (begin, common, buffers, like((), bool), starts, rows, rows)),
            (Effort.FULL if self.stable else algebra, (reduce, common, sums, rows)),
            (algebra, (conclude, common, rows, table.shaped(self.results.size))),
        ]
        return Programs._make(programs.find_all(_run, calls))


known_design = functools.lru_cache(maxsize=256)(Design)


def _run(stage: Any, *arguments: Any) -> Array:
    def program(common: Array, *rest: Any) -> Array:
        return stage(Loops(table=stage.table, common=common), *rest)

    return as_one_function(program, *arguments) if stage.table.on_cpu else program(*arguments)
