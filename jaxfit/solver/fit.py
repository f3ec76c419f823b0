"""The whole fit of one series in pure JAX: scale it, iterate, and finish.

`SeriesSolver` holds those three `Stages`. Both compilers take them, and put the loop around the
second, so there is one solver however it is compiled.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import Evaluation, Request
from jaxfit.solver.iteration import Solver, key_for
from jaxfit.solver.likelihood import Ending
from jaxfit.solver.loss import POISSON
from jaxfit.solver.model import Outline, SeparableModel
from jaxfit.solver.neighbours import correlation_of_neighbours
from jaxfit.solver.objective import Objective
from jaxfit.solver.refinement import Refinement
from jaxfit.solver.report import Finisher, double
from jaxfit.solver.rule import StepRule
from jaxfit.solver.scaling import Scaling, Start, scaling_of
from jaxfit.solver.stages import Turn
from jaxfit.solver.state import State
from jaxfit.solver.status import RUNNING
from jaxfit.solver.stopping import Limits
from jaxfit.solver.tiles import Tiles
from jaxfit.solver.types import STATIC, Count, Flag, Scalar, cast_like, choose, select


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What the rows of a batch have in common."""

    model: SeparableModel
    rule: StepRule
    limits: Limits
    f_scale: Scalar
    absolute_sigma: Flag
    tests_noise: Flag | None = None
    """Whether to measure the correlation of the residuals. With None, that code is not compiled."""
    corrects_errors: Flag | None = None
    """Whether to make the passes of `solver/likelihood.py`. With None, they are not compiled."""
    loss: str = dataclasses.field(metadata=STATIC)
    is_fused: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the fused compiler will compile the fit.

    Only the order of some loops depends on that.
    """
    for_sharing: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether each row is a member of a global fit, whose group needs the row's `Evaluation`."""
    keeps_units: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the covariance stays in the solver's units: see `Estimates.units`."""


class Progress(NamedTuple):
    """All that is needed to go on with a fit. It is all zeros before the first iteration."""

    state: State
    refinement: Refinement
    """The coefficients to evaluate next, if the last iteration has not settled them."""


class Outcome(NamedTuple):
    """The result of a fit so far. A fit that has only paused has the loop status `RUNNING`."""

    loop_status: Count
    estimates: Estimates
    trial: Float[Array, "p"]
    """Where the next iteration will evaluate the model, in the caller's units."""


class Iterate(NamedTuple):
    """A point of the path, in the caller's units, and whether the last iteration moved there."""

    moved: Flag
    params: Float[Array, "p"]
    coefficients: Float[Array, "*members m"]
    value: Scalar
    gradient: Float[Array, "p"]
    evaluations: Count
    """The evaluations made up to this point."""


class SeriesSolver(NamedTuple):
    """The solver of one series, or of one group of series, with its data and its settings."""

    settings: Settings
    start: Start
    tiles: Tiles
    stable: Flag | bool
    """Whether to take the stable solver.

    If this is a plain bool, only one linear solver is compiled.
    """

    def begin(self) -> Scaling:
        """Scan the points, rule out a series that cannot be fitted, and choose the scales."""
        model, start = self.settings.model, self.start
        outline = Outline.of(model, p := len(start.params))
        if model.traits.optional_terms:
            outline = outline.lacking(start.lower > start.upper, model.dependence(p))
        return scaling_of(outline, self.tiles, start, counts=self.settings.loss == POISSON)

    def advance(self, scaling: Scaling, progress: Progress) -> Turn:
        """Evaluate the objective at the trial, and let the rule choose the next trial."""
        state = _begun(scaling, progress.state)
        objective = self.objective(scaling)
        solver = Solver(
            objective=objective,
            rule=self.settings.rule,
            limits=self.settings.limits,
            lower=scaling.start.lower,
            upper=scaling.start.upper,
            dof=scaling.dof,
            key=key_for(self.settings.rule, self.start.series, state),
        )
        evaluation, refinement = _evaluate(objective, solver.request(state), state, progress)
        # If the coefficients need another evaluation, the next turn makes it and this one takes no
        # step. An inner loop would keep every lane waiting for the slowest.
        takes_step = jnp.all(refinement.remaining == 0) & (state.status == RUNNING)
        after = cast_like(solver.receive(state, evaluation, takes_step), state)
        return Turn(
            state=Progress(after, refinement),
            kept=Progress(state=takes_step, refinement=True),  # type: ignore[arg-type]
            done=choose(takes_step, after.status, state.status) != RUNNING,
            # A linearised model has to be evaluated by Python at each new trial.
            pauses=takes_step & objective.traits.linearised,
            note=_iterate_of(scaling, after, moved=takes_step & after.has_moved_since(state)),
        )

    def finish(self, scaling: Scaling, progress: Progress) -> Outcome:
        """Return the estimates and their errors."""
        state = _begun(scaling, progress.state)
        objective = self.objective(scaling)
        settings = self.settings
        ending = Ending(objective, state.point.params, state.evaluation)
        likelihood = ending.likelihood(settings.corrects_errors, settings.absolute_sigma)
        report = Finisher(
            tiles=self.tiles,
            traits=objective.traits,
            scaling=scaling,
            state=state,
            likelihood=likelihood,
            sharp=objective.is_sharp,
            absolute_sigma=settings.absolute_sigma,
            for_sharing=settings.for_sharing,
            keeps_units=settings.keeps_units,
            correlation=correlation_of_neighbours(ending, likelihood.size, settings.tests_noise),
        )
        return Outcome(
            loop_status=state.status,
            estimates=report.estimates(),
            trial=double(state.trial) * double(scaling.scales.params),
        )

    def blank(self) -> Progress:
        """Return the progress before the first iteration."""
        settings = self.settings
        p = len(self.start.params)
        m = settings.model.width(p)
        members = () if self.tiles.members == 1 else (self.tiles.members,)
        dtype = self.start.params.dtype
        boxed = self.start.box is not None
        evaluation = Evaluation.blank(m, p, members, dtype, boxed=boxed)
        return Progress(
            state=State.blank(settings.rule, evaluation, settings.model.traits),
            refinement=Refinement.blank(evaluation.linear, reweighted=settings.loss != "linear"),
        )

    def objective(self, scaling: Scaling) -> Objective:
        """Return the function to minimise."""
        settings = self.settings
        return Objective.of(
            settings.model,
            self.tiles,
            scaling,
            stable=self.stable,
            loss=settings.loss,
            f_scale=settings.f_scale,
        )


def _evaluate(
    objective: Objective, request: Request, state: State, progress: Progress
) -> tuple[Evaluation, Refinement]:
    """Evaluate the objective at the trial, unless a line search has already done so."""
    at = objective.first_refinement(request)
    if objective.reducer.may_repeat:
        at = select(jnp.any(progress.refinement.remaining > 0), progress.refinement, at)
    if state.searched is None:
        return objective.evaluate_once(state.trial, at)
    known = state.searched.evaluation, jax.tree.map(jnp.zeros_like, progress.refinement)
    return lax.cond(
        state.searched.is_known,
        lambda: known,
        lambda: cast_like(objective.evaluate_once(state.trial, at), known),
    )


def _begun(scaling: Scaling, state: State) -> State:
    """Make the start the first trial, if there has been no evaluation yet."""
    first = state.evaluations == 0
    start = scaling.start
    return state._replace(
        trial=choose(first, jnp.clip(start.params, start.lower, start.upper), state.trial),
        status=choose(first, scaling.status, state.status),
    )


def _iterate_of(scaling: Scaling, state: State, *, moved: Flag) -> Iterate:
    """Return the point that an iteration has ended on."""
    scales = jax.tree.map(double, scaling.scales)
    return Iterate(
        moved=moved,
        params=double(state.point.params) * scales.params,
        coefficients=double(state.evaluation.linear.coefficients) * scales.y,
        value=double(state.point.sse) * scales.sse,
        gradient=double(state.point.gradient) * (scales.sse / scales.params),
        evaluations=state.evaluations,
    )
