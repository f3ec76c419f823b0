"""A whole fit as one program: from a row of raw data to its results, some passes on."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.core.active_set import Box
from jaxfit.core.evaluation import Evaluation
from jaxfit.core.loss import POISSON
from jaxfit.core.model import Model, Outline
from jaxfit.core.objective import Objective
from jaxfit.core.rule import StepRule
from jaxfit.core.solver import Solver
from jaxfit.core.state import Log, State
from jaxfit.core.stopping import Limits
from jaxfit.core.survey import Start, survey_of
from jaxfit.core.tiles import Tiles
from jaxfit.core.types import Count, Flag, Scalar
from jaxfit.engine.blocks import BLOCK_AXIS
from jaxfit.engine.contract import Estimates
from jaxfit.engine.packing import Packing, pack
from jaxfit.engine.report import Report, blank_estimates, double, in_callers_units

_LOG_LENGTH = 64
# A vmapped block pauses once no more than one row in this many is still running.
_STRAGGLERS = 8


class Shared(NamedTuple):
    """The data that all rows have in common."""

    least_passes: Count
    passes: Count
    model: Model
    rule: StepRule
    limits: Limits
    f_scale: Scalar
    absolute_sigma: Flag


class Outcome(NamedTuple):
    """A row as it stands after some passes."""

    loop_status: Count
    estimates: Estimates
    log: Log | None
    trial: Float[Array, "p"]
    """Where the next pass will evaluate the model, in the caller's units."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Advance:
    """Runs the solver on, and reports the fit as it then stands.

    A row's vector holds its start, its lower and upper bounds, those of each member's coefficients
    if it is `boxed`, and `State`. The result holds an `Outcome` and the new state.
    """

    shared: Packing[Shared]
    m: int
    p: int
    members: int
    dtype: str
    loss: str
    stable: bool
    traced: bool
    boxed: bool
    for_sharing: bool
    """Whether each row is a member of a global fit, which needs its `Evaluation` and judges it."""

    @property
    def most_passes(self) -> int:
        """The passes that one call can take."""
        return _LOG_LENGTH if self.traced else 2**20

    @property
    def header(self) -> int:
        """The length of the start and the bounds, with which a row's vector begins."""
        return start_length(self.p, self.boxed * self.members * self.m)

    @functools.cached_property
    def width(self) -> int:
        """The length of the result."""
        return sum(packing.size for packing in self.packings)

    @functools.cached_property
    def packings(self) -> tuple[Packing[Outcome], Packing[State]]:
        """How the two parts of the result are laid out."""
        m = self.m
        p = self.p
        members = () if self.members == 1 else (self.members,)

        def blank_state(shared: Array) -> State:
            unpacked = self.shared.unpack(shared)
            evaluation = Evaluation.blank(m, p, members, self.dtype, boxed=self.boxed)
            return State.blank(unpacked.rule, evaluation, unpacked.model.traits)

        like: Any = np.empty  # Only the shapes matter.
        log = Log(
            moved=like(_LOG_LENGTH, bool),
            params=like((_LOG_LENGTH, p)),
            coefficients=like((_LOG_LENGTH, self.members, m)),
            value=like(_LOG_LENGTH),
            gradient=like((_LOG_LENGTH, p)),
        )
        outcome = Outcome(
            loop_status=like((), np.int32),
            estimates=blank_estimates(m, p, self.members, self.boxed, self.for_sharing),
            log=log if self.traced else None,
            trial=like(p),
        )
        with jax.enable_x64(True), jax.disable_jit(False):
            state = jax.eval_shape(blank_state, jax.ShapeDtypeStruct((self.shared.size,), float))
        return Packing.of(outcome), Packing.of(state)

    def __call__(self, common: Array, row: Array, tiles: Tiles) -> Float[Array, "width"]:
        shared = self.shared.unpack(common)
        objective, solver = self.set_up(common, row, tiles)
        survey = objective.survey

        def go_on(passes: Count, running: Flag) -> Flag:
            more = running & (passes < shared.passes)
            if tiles.count is not None:
                return more
            # A block pays for all its rows on each pass, so it leaves its last few for later.
            busy = lax.psum(running.astype(jnp.int32), BLOCK_AXIS)
            return more & (
                (_STRAGGLERS * busy > lax.axis_size(BLOCK_AXIS)) | (passes < shared.least_passes)
            )

        state = self.packings[1].unpack(row[self.header :])
        state, log = solver.run(state, survey.status, go_on, _LOG_LENGTH * self.traced)
        report = Report(
            group=tiles,
            traits=objective.traits,
            survey=survey,
            state=state,
            sharp=objective.is_sharp,
            absolute_sigma=shared.absolute_sigma,
            counts=self.loss == POISSON,
        )
        outcome = Outcome(
            loop_status=state.status,
            estimates=report.estimates(for_sharing=self.for_sharing),
            log=log and in_callers_units(log, survey.units),
            trial=double(jnp.clip(state.trial, solver.lower, solver.upper) * survey.units.params),
        )
        return pack((outcome, state))

    def set_up(self, common: Array, row: Array, tiles: Tiles) -> tuple[Objective, Solver]:
        """Unpack the arguments, and build the row's objective and solver."""
        shared = self.shared.unpack(common)
        outline = Outline.of(shared.model, self.p)
        start = read_start(row, self.p, self.m if self.boxed else None, self.members, self.dtype)
        survey = survey_of(outline, tiles, start, counts=self.loss == POISSON)
        objective = Objective.of(
            shared.model, tiles, survey, stable=self.stable, loss=self.loss, f_scale=shared.f_scale
        )
        return objective, Solver.of(objective, survey, shared.rule, shared.limits)


def start_length(p: int, boxed: int) -> int:
    """Return the size of a start with its bounds, and those of so many `boxed` coefficients."""
    return 3 * p + 2 * boxed


def read_start(row: Array, p: int, boxed: int | None, members: int, dtype: str) -> Start:
    """Undo `Starts.as_vectors`. `boxed` counts the coefficients, if they have bounds."""
    params, lower, upper = (row[k * p : (k + 1) * p].astype(dtype) for k in range(3))
    box = None
    if boxed is not None:
        bounds = row[3 * p : 3 * p + 2 * members * boxed]
        bounds = bounds.reshape(2, boxed) if members == 1 else bounds.reshape(members, 2, boxed)
        box = Box(lower=bounds[..., 0, :], upper=bounds[..., 1, :])
    return Start(params=params, lower=lower, upper=upper, box=box)
