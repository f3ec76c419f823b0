"""What a second try is: the rows that need it, their new starts, and when its fit is better.

Each kind is written once, for NumPy and JAX alike, with masks in place of row numbers. The host
runs a list of them in `multistart.py`, and a user's own program runs the same list in
`in_program.py`.
"""

import abc
import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.contract import BatchModel
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io.chunk import Chunk
from jaxfit.search.lack_of_fit import GOOD_R_SQUARED, most_variance
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import ROUNDING_MARGIN
from jaxfit.solver.status import Status
from jaxfit.solver.types import Places

RowMask: TypeAlias = Bool[Any, "rows"]
Way: TypeAlias = Any
"""The index of one of a try's restarts: an integer on the host, and a tracer in a program."""

EQUAL = 1e-6
"""Two minima are equally deep if their objectives differ by less than this share."""
POOR_R_SQUARED = 0.5
"""A fit that explains less than this share of the variance may have gone the wrong way."""
# Objectives that differ by less than this share are equal, to the accuracy of a converged fit.
_SAME = 1e-9


def is_no_higher(
    fit: Estimates, other: Estimates, share: float = _SAME, xp: ModuleType = np
) -> RowMask:
    """Find the rows in which the `other` fit is as low, to within this share of the objective."""
    before, after = of_group(fit.objective, xp), of_group(other.objective, xp)
    rounding = of_group(fit.rounding, xp)
    by_rounding = ROUNDING_MARGIN * rounding
    if rounding.dtype == np.float32:
        # In float32 that margin could exceed the objective. An error e in the residuals r moves
        # their sum of squares by up to `2 |r| |e| + |e|^2`, and each of the two fits has its own.
        by_rounding = 4 * xp.sqrt(before * rounding) + 2 * rounding
    return xp.isfinite(after) & ~(after > before + share * before + by_rounding)


@dataclasses.dataclass(kw_only=True)
class BestSoFar:
    """The lowest fit so far of some rows. Its `estimates` count the evaluations of every fit."""

    xp: ModuleType
    """`numpy` on the host, and `jax.numpy` in a program."""
    chunk: Chunk
    starts: Starts
    """The starts and bounds of the parameters that the solver steps in."""
    linear_start: Float[Any, "rows m"] | None
    """The starts of the coefficients, if the model has been given any."""
    held: Places
    """Indices of the stepped parameters that stay at their starts."""
    dependence: Bool[np.ndarray, "m+1 p"]
    """Which parameters may change each column, and last the offset."""
    eps: float
    first: Float[Any, "rows p"]
    """Where the first fit has ended."""
    estimates: Estimates
    known_variance: Float[Any, "rows"] | None = None
    """The `most_variance` of each row, once that has been measured."""

    @functools.cached_property
    def params(self) -> Float[Any, "rows p"]:
        """Where the best fit has ended."""
        return of_group(self.estimates.params, self.xp)

    @functools.cached_property
    def is_free(self) -> Bool[np.ndarray, "p"]:
        """Which of the stepped parameters are fitted."""
        return np.array([j not in self.held for j in range(self.first.shape[1])], bool)

    @functools.cached_property
    def lacks_fit(self) -> RowMask:
        """The rows whose best fit misses the shape of their data."""
        return self.misses_shape(self.estimates)

    @functools.cached_property
    def is_doubtful(self) -> RowMask:
        """The rows that have not clearly converged on a good curve. Most tries skip all others."""
        fit = self.estimates
        is_poor = self.lacks_fit | (fit.r_squared[:, 0] < POOR_R_SQUARED)
        return is_poor | (fit.status[:, 0] != Status.CONVERGED.value)

    def misses_shape(self, fit: Estimates) -> RowMask:
        """Find the rows in which a fit leaves far more than the noise."""
        if self.known_variance is None:
            self.known_variance = most_variance(self.chunk, self.estimates, self.xp)
        has_excess = fit.sse[:, 0] > self.known_variance * fit.dof[:, 0]
        return has_excess & (fit.r_squared[:, 0] < GOOD_R_SQUARED)

    def final_status(self) -> Any:
        """Return the statuses. A runaway with a poor curve becomes `stalled`."""
        status = self.estimates.status
        is_poor_runaway = (status == Status.RUNAWAY.value) & self.lacks_fit[:, None]
        return self.xp.where(is_poor_runaway, np.int32(Status.STALLED), status)


class Pins(NamedTuple):
    """Each sigma that is below `tight` is replaced by `loose`."""

    tight: Float[Any, "rows members"]
    loose: Float[Any, "rows members"]


class Restart(NamedTuple):
    """Where to fit again, in the rows that are `wanted`."""

    wanted: RowMask
    starts: Starts
    pins: Pins | None = None


class Scouting(NamedTuple):
    """A cheap fit from a restart. The full fit begins where it has ended, if that is promising."""

    max_steps: int
    """The most steps. The caller's own limit holds as well, unless the model is `unreduced`."""
    tol: float | None = None
    unreduced: BatchModel | None = None
    """The model with nothing eliminated, if the scouting is to step in all the parameters."""
    is_cautious: bool = False
    """Whether the fit begins with the shorter steps that a bounded model always takes."""


LOOK = Scouting(max_steps=0)
"""Evaluates the restart, and takes no step."""


class SecondTry(abc.ABC):
    """One kind of second try. Instances are hashable, since they select a program."""

    scouting: Scouting | None = None
    takes_lowest: bool = False
    """Whether the restarts compete: each is evaluated, and only the lowest is fitted."""
    loosens_pins: bool = False
    """Whether the restarts have `pins`."""
    least_tol: float = 0.0
    """The least `tol` of the full fit."""

    def ways(self, best: BestSoFar) -> int:
        """Return how many restarts to make, one after another. The number depends on no data."""
        return 1

    def may_need(self, best: BestSoFar) -> RowMask:
        """Rule out most rows cheaply. The host shows the other methods only the rest."""
        return best.is_doubtful

    @abc.abstractmethod
    def restart(self, best: BestSoFar, way: Way) -> Restart:
        """Return the restart that has this index."""

    def is_promising(self, best: BestSoFar, scouted: Estimates) -> RowMask:
        """Find the rows whose scouting is worth a full fit."""
        return is_no_higher(best.estimates, scouted, xp=best.xp)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        """Find the rows in which the full fit replaces the best one."""
        return is_no_higher(best.estimates, other, xp=best.xp)


def restart_at(best: BestSoFar, wanted: RowMask, params: Float[Any, "rows p"]) -> Restart:
    """Return a restart within the first bounds."""
    return Restart(wanted, dataclasses.replace(best.starts, params=params))
