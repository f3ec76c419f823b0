"""The passes of a fit inside a program. Each calls the solver once, on the rows that want it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.batch.options import MOST
from jaxfit.batch.rules import default_as_data
from jaxfit.batch.workers import on_cpu
from jaxfit.compilers.xla.layout import lanes_for
from jaxfit.compilers.xla.program import Work, run_rows
from jaxfit.search.second_try import Pins, SecondTry
from jaxfit.solver.fit import Outcome, Progress, SeriesSolver, Settings
from jaxfit.solver.scaling import Scaling, Start
from jaxfit.solver.stopping import Limits
from jaxfit.solver.tiles import Points, Tiles, entry
from jaxfit.solver.types import STATIC, Count, Flag

# Bounds on coefficients make a few rows slow, and each pass waits for its slowest. In a small batch
# those waits take most of the time, and narrower turns shorten them.
_FEW_BOXED_ROWS = 2048
_LANES_FOR_FEW_BOXED = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Given:
    """Some series, and how to fit them.

    Each array's first axis is the rows, or 1 if they share it.
    """

    settings: Settings
    start: Start
    points: Points
    """The points. A series may have one weight for all of them."""
    linear_start: Float[Array, "#rows m"] | None
    tries: tuple[SecondTry, ...] = dataclasses.field(metadata=STATIC)

    @property
    def rows(self) -> int:
        """The number of series."""
        return max(map(len, jax.tree.leaves(self)))


def row_of(tree: Any, row: Count | int) -> Any:
    """Take one row of each array, or the only row of an array that all the rows share."""
    return jax.tree.map(lambda x: entry(x, row) if len(x) > 1 else lax.squeeze(x, [0]), tree)


def weighted_with(points: Points, pins: Pins | None) -> Points:
    """Give each point of one series a weight, with any pins loosened."""
    weight = points.weight
    if pins is not None:
        weight = jnp.where(weight * pins.tight > 1, 1 / pins.loose, weight)
    return points._replace(weight=jnp.broadcast_to(weight, points.y.shape))


class Pass(NamedTuple):
    """One call of the solver. The passes of a program are a table, with a column for each field."""

    kind: Any
    """The index of the pass's kind of try. The first fit is kind 0."""
    way: Any = 0
    scouts: Any = False
    max_steps: Any = MOST
    """The limit of a scouting pass, whose `tol` and `is_cautious` follow."""
    tol: Any = 0.0
    is_cautious: Any = False


class _Solver(SeriesSolver):
    def finish(self, scaling: Scaling, progress: Progress) -> Outcome:
        """Leave out what only the host reports, so that it is not compiled."""
        outcome: Any = super().finish(scaling, progress)
        slim = outcome.estimates._replace(deviance=None, correlation=None, is_level=None)
        return outcome._replace(estimates=slim, trial=None)


def passes_of(ways: list[tuple[SecondTry, int]], kinds: list[SecondTry]) -> list[Pass]:
    """List the passes of some tries, given the number of ways of each."""
    passes = []
    for one, count in ways:
        for way in range(count):
            kind = kinds.index(one)
            if one.scouting:
                steps, tol, _, is_cautious = one.scouting
                passes.append(Pass(kind, way, True, steps, tol or 0.0, is_cautious))
            if way == count - 1 or not one.takes_lowest:
                passes.append(Pass(kind, way, tol=one.least_tol))
    return passes


def look_up(passes: list[Pass], number: Count | int) -> Pass:
    """Look a pass up, inside the program."""
    columns = (np.array(column) for column in zip(*passes, strict=True))
    narrow = {"i": np.int32, "f": np.float32, "b": np.bool_}
    return Pass._make(entry(jnp.asarray(x, narrow[x.dtype.kind]), number) for x in columns)


def fit_rows(given: Given, restart: Any, this: Pass, is_stable: Flag) -> Any:
    """Return the packed outcome of each row that is wanted. The other rows hold filler."""
    rows = given.rows
    numbers = jnp.arange(rows, dtype=jnp.int32)
    # The wanted rows are gathered at the front, so that the others cost nothing.
    places = jnp.cumsum(restart.wanted, dtype=jnp.int32) - 1
    destinations = jnp.where(restart.wanted, places, rows)
    queue = jnp.zeros_like(numbers).at[destinations].set(numbers, mode="drop")
    count = places[-1] + 1 if rows > 1 else 1

    def solver(place: Count) -> SeriesSolver:
        row = entry(queue, place)
        settings, points, start, pins = row_of(
            (given.settings, given.points, restart.starts, restart.pins), row
        )
        own = settings.limits
        limits = Limits(
            tol=jnp.maximum(own.tol, this.tol.astype(own.tol.dtype)),
            max_steps=jnp.minimum(this.max_steps, own.max_steps),
            gradient_tol=own.gradient_tol,
            max_evaluations=jnp.where(this.scouts, MOST, own.max_evaluations),
        )
        rule = settings.rule
        if any(one.scouting and one.scouting.is_cautious for one in given.tries):
            cautious = default_as_data(start.params.dtype.name, bounded=True)
            rule = jax.tree.map(functools.partial(jnp.where, this.is_cautious), cautious, rule)
        return _Solver(
            settings=dataclasses.replace(settings, limits=limits, rule=rule),
            start=start._replace(series=row),
            tiles=Tiles.of(weighted_with(points, pins)),
            stable=is_stable,
        )

    p = restart.starts.params.shape[1]
    estimates = p + row_of(given.settings.model, 0).width(p)
    lanes = lanes_for(rows, given.points.y.shape[1], estimates, on_cpu=on_cpu())
    if on_cpu() and rows < _FEW_BOXED_ROWS and restart.starts.box is not None:
        lanes = lanes._replace(width=min(lanes.width, _LANES_FOR_FEW_BOXED))
    outcomes = run_rows(solver, count, lanes, Work(queue=numbers, queued=count)).results
    if rows == 1:
        return outcomes
    return dataclasses.replace(outcomes, values=outcomes.values.at[places].get(mode="clip"))
