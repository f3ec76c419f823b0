"""What the host asks of a compiled solver, whichever compiler has made it.

The program is called once for a chunk, and again only for the rows that have paused.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfit.batch.paths import Log, path_of
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, as_slice
from jaxfit.io.chunk import Chunk
from jaxfit.solver.active_set import Box
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.fit import Outcome, SeriesSolver, Settings
from jaxfit.solver.scaling import Start
from jaxfit.solver.status import RUNNING
from jaxfit.solver.tiles import Tiles
from jaxfit.solver.types import Tree

Measure: TypeAlias = Callable[[SeriesSolver, Float[Array, "*members size"]], Tree]
"""A static pytree that measures something of one row, such as its Hessian, and takes no step."""

MOST_NOTED_TURNS = 256
"""A call that keeps the path pauses after this many turns, which bounds the buffer for it."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Form:
    """The sizes and choices that select a program: `p` parameters, `m` coefficients and so on."""

    m: int
    p: int
    dtype: str
    boxed: bool
    """Whether the coefficients have bounds."""
    stable: bool
    numbered: bool = False
    """Whether each start ends with the number of its series, which a random rule needs."""

    @property
    def start_size(self) -> int:
        """The length of a lone series' start, with its bounds."""
        return 3 * self.p + 2 * self.m * self.boxed + self.numbered

    def solver(self, settings: Settings, start: Float[Array, "size"], tiles: Tiles) -> SeriesSolver:
        """Return the solver of a row, given its start as `Starts.as_vectors` lays it out."""
        p = self.p
        params, lower, upper = (start[k * p : (k + 1) * p].astype(self.dtype) for k in range(3))
        box = series = None
        if self.numbered:
            start, series = start[:-1], start[-1].astype(np.int32)
        if self.boxed:
            bounds = start[3 * p :].reshape(*axis_of(tiles.members), 2, self.m)
            box = Box(lower=bounds[..., 0, :], upper=bounds[..., 1, :])
        return SeriesSolver(
            settings=settings,
            start=Start(params=params, lower=lower, upper=upper, box=box, series=series),
            tiles=tiles,
            stable=self.stable,
        )


class CallResult(NamedTuple):
    """The result of one call of the program."""

    outcome: Outcome
    states: Callable[[], np.ndarray]
    """Fetches each row's state as a vector, from which a row that has paused can go on."""
    log: Log | None


class Caller(abc.ABC):
    """Puts rows through one compiled program."""

    def rows_at_once(self, chunk: Chunk) -> int:
        """Return how many of these rows one call can take."""
        return len(chunk.y)

    @abc.abstractmethod
    def run(
        self, chunk: Chunk, starts: Float[np.ndarray, "rows size"], states: np.ndarray | None
    ) -> CallResult:
        """Fit rows from their starts or their states, until each has ended or paused."""

    @abc.abstractmethod
    def measure(
        self,
        chunk: Chunk,
        starts: Float[np.ndarray, "rows size"],
        given: Float[np.ndarray, "rows size"],
    ) -> Any:
        """Take the program's measure of each row."""

    def parts(self, chunk: Chunk) -> list[slice]:
        """Cut the chunk's rows into slices that each fit in one call."""
        size = self.rows_at_once(chunk)
        return [slice(first, first + size) for first in range(0, len(chunk.y), size)]

    def fit(
        self,
        chunk: Chunk,
        starts: Float[np.ndarray, "rows size"],
        linearised: Callable[[Indices, np.ndarray], Chunk] | None = None,
    ) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates.

        A model that runs in Python is `linearised(rows, trials)` for each step after the first.
        """
        pending = np.arange(len(starts))
        saved: np.ndarray | None = None
        whole = None
        logs: list[Log] = []
        while True:
            paused = []
            for part in self.parts(chunk):
                rows = pending[part]
                some = chunk if len(rows) == len(pending) else trees.pick(chunk, part)
                own = starts if len(rows) == len(starts) else starts[as_slice(rows)]
                outcome, states, log = self.run(some, own, None if saved is None else saved[part])
                if len(rows) == len(starts):
                    whole = outcome
                else:
                    whole = trees.store(whole or trees.blank(outcome, len(starts)), rows, outcome)
                logs += [log._replace(rows=rows[log.rows])] if log else []
                if len(running := (outcome.loop_status == RUNNING).nonzero()[0]):
                    paused.append((running + part.start, states()[running]))
            assert whole is not None
            if not paused:
                path = path_of(logs, len(starts)) if logs else None
                return np.asarray(whole.loop_status), whole.estimates._replace(path=path)
            places, saved = trees.join(paused)
            pending = pending[places]
            trials = np.asarray(whole.trial[pending])
            chunk = linearised(pending, trials) if linearised else chunk.pick(places)


def axis_of(members: int) -> tuple[int, ...]:
    """Return the shape of the members' axis, which a lone series does not have."""
    return () if members == 1 else (members,)
