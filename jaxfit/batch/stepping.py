"""Run the solver on evaluations that the host makes. The program knows nothing of any model."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfit.batch.blocks import Blocks, map_rows
from jaxfit.batch.starts import Starts
from jaxfit.compilers.records import RecordLayout, as_vector
from jaxfit.compilers.xla.packing import pack, unpack
from jaxfit.io.arrays import Indices
from jaxfit.solver.evaluation import Evaluation, Scales
from jaxfit.solver.iteration import Solver, key_for
from jaxfit.solver.model import Traits
from jaxfit.solver.quadratic import Quadratic
from jaxfit.solver.rule import StepRule
from jaxfit.solver.state import State
from jaxfit.solver.stopping import Limits
from jaxfit.solver.types import power_of_two

# XLA iterates on `_BLOCK` rows at a time, and takes `_CALL_ROWS` in a call. Batches have few
# groups.
_BLOCK = 8
_CALL_ROWS = 128


class Sample(NamedTuple):
    """The objective of some rows at their trials, in the caller's units. See `Evaluation`."""

    value: Float[np.ndarray, "rows"]
    gradient: Float[np.ndarray, "rows p"]
    curvature: Float[np.ndarray, "rows p p"]
    sensitivity: Float[np.ndarray, "rows p"]
    term_sizes: Float[np.ndarray, "rows p"]
    rounding: Float[np.ndarray, "rows"]
    cancelled: Float[np.ndarray, "rows"]


class Verdict(NamedTuple):
    """The solver's response to a sample."""

    moved: Bool[np.ndarray, "rows"]
    status: Int[np.ndarray, "rows"]
    gradient_norm: Float[np.ndarray, "rows"]
    """The gradient's length at the current point, without the parameters that press on a bound."""
    running: Bool[np.ndarray, "rows p"]
    """If the status is `RUNAWAY`, the parameters that ran."""


class Stepper:
    """The solver's loop, turned inside out: `tell` it the objective at each row's `trial`."""

    def __init__(
        self,
        starts: Starts,
        series: Indices,
        dof: Int[np.ndarray, "rows"],
        rule: StepRule,
        limits: Limits,
        dtype: str,
        *,
        inexact: bool,
    ) -> None:
        rows, p = starts.params.shape
        self.trial = starts.params.copy()
        self._starts = starts
        self._series = series.astype(np.int32)
        self._dof = dof.astype(np.int32)
        self._height = np.full(rows, np.nan)
        settings = rule, limits
        self._settings = as_vector(settings)
        self._iteration = _known_iteration(RecordLayout.of(settings), p, dtype, inexact)
        self._states = np.zeros((rows, self._iteration.state.size))

    def tell(self, rows: Indices, sample: Sample) -> Verdict:
        """Take one iteration of the solver in these rows."""
        # Each row's first objective sets the scale of all its later ones.
        first = np.isnan(self._height[rows])
        self._height[rows[first]] = np.nan_to_num(sample.value[first])
        given = _Row(
            start=self._starts.params[rows],
            lower=self._starts.lower[rows],
            upper=self._starts.upper[rows],
            trial=self.trial[rows],
            height=self._height[rows],
            series=self._series[rows],
            dof=self._dof[rows],
            state=self._states[rows],
            sample=sample,
        )
        blocks = Blocks(function=_iterate, size=_BLOCK, capacity=_CALL_ROWS)
        results = map_rows(blocks, (self._iteration, self._settings), given)
        states, trial, moved, status, gradient_norm, running = results
        self._states[rows] = states
        self.trial[rows] = trial
        return Verdict(moved=moved, status=status, gradient_norm=gradient_norm, running=running)


class _Row(NamedTuple):
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    trial: np.ndarray
    height: np.ndarray
    series: np.ndarray
    dof: np.ndarray
    state: np.ndarray
    sample: Sample


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Iteration:
    """Everything that selects the program of one iteration."""

    settings: RecordLayout[tuple[StepRule, Limits]]
    p: int
    dtype: str
    inexact: bool

    @functools.cached_property
    def state(self) -> RecordLayout[State]:
        def blank(settings: Array) -> State:
            rule, _ = unpack(self.settings, settings)
            evaluation = Evaluation.blank(0, self.p, (), self.dtype)
            return State.blank(rule, evaluation, Traits(linearised=True))

        with jax.enable_x64(True), jax.disable_jit(False):
            settings = jax.ShapeDtypeStruct((self.settings.size,), float)
            return RecordLayout.of(jax.eval_shape(blank, settings))


_known_iteration = functools.lru_cache(maxsize=64)(_Iteration)


def _iterate(shared: tuple[_Iteration, Array], row: _Row) -> tuple[Array, ...]:
    """Return the new state, the next trial, and the fields of a `Verdict`."""
    program, settings = shared
    rule, limits = unpack(program.settings, settings)
    scales = Scales(
        params=power_of_two(jnp.asarray(row.start)),
        y=power_of_two(jnp.sqrt(row.height)),
        weight=jnp.ones(()),
    )
    inverse = jax.tree.map(jnp.reciprocal, scales)
    blank = Evaluation.blank(0, program.p, (), program.dtype)
    sampled = blank._replace(**row.sample._asdict()).times(inverse)

    def narrow(values: Array, like: Array = blank.value) -> Array:
        return values.astype(like.dtype)

    def scaled(params: np.ndarray) -> Array:
        return narrow(inverse.params * params)

    surface = Quadratic(
        centre=scaled(row.trial),
        at_centre=jax.tree.map(narrow, sampled, blank),
        scales=jax.tree.map(narrow, scales),
        traits=Traits(linearised=True, inexact=program.inexact),
        linked=np.ones((program.p, program.p), bool),
    )
    before = unpack(program.state, jnp.asarray(row.state))._replace(trial=surface.centre)
    solver = Solver(
        objective=surface,
        rule=rule,
        limits=limits,
        lower=scaled(row.lower),
        upper=scaled(row.upper),
        dof=jnp.asarray(row.dof),
        key=key_for(rule, jnp.asarray(row.series), before),
    )
    state = solver.receive(before, surface.at_centre)
    moved = state.has_moved_since(before)
    trial = jnp.clip(state.trial * scales.params, row.lower, row.upper)
    gradient_norm = jnp.linalg.norm(state.point.gradient * (scales.sse / scales.params))
    assert state.watch is not None
    return pack(state), trial, moved, state.status, gradient_norm, state.watch.running
