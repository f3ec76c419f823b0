"""Which runs have reached the lowest minimum, and what that took."""

import numbers
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxfit.public import public
from jaxfit.results.result import Fit

Minimum: TypeAlias = Float[np.ndarray, "*#batch"] | float
Lows: TypeAlias = Shaped[np.ndarray, "iterates"]
"""The iterates that were lower than all before them in their run, which suffice to score the runs
at any tolerance. They have the fields of `_LOW`, and are in the order of runs and then of steps."""

TOLERANCE = 1e-5
_LOW = np.dtype([("run", "i8"), ("step", "i4"), ("evaluations", "i4"), ("objective", "f8")])
# A lowest SSE counts as zero below this share of its scale, as no measurement has seven digits.
_ZERO = 1e-14
# Below this share of the data's own sum of squares, an SSE may be nothing but rounding.
_ROUNDING = 1e-20


def check_tolerance(tolerance: object) -> None:
    """Refuse anything but a number between 0 and 1."""
    if not isinstance(tolerance, numbers.Real):
        raise TypeError(f"tolerance is {tolerance!r}; expected a number, such as 1e-5")
    if not 0 < float(tolerance) < 1:
        raise ValueError(f"tolerance is {tolerance}; expected a number between 0 and 1")


def lows_of(fit: Fit) -> Lows | None:
    """Read the new lows off a fit's trace, if it has one."""
    if "trace_evaluations" not in fit._table:
        return None
    path, evaluations = (
        np.reshape(fit._table[name], (-1, fit._table[name].shape[-1]))
        for name in ("trace_sse", "trace_evaluations")
    )
    is_low = ~np.isnan(path)
    is_low[:, 1:] &= path[:, 1:] < np.fmin.accumulate(path, axis=1)[:, :-1]
    lows = np.empty(np.count_nonzero(is_low), _LOW)
    lows["run"], lows["step"] = np.nonzero(is_low)
    lows["evaluations"], lows["objective"] = evaluations[is_low], path[is_low]
    return lows


@public
class Arrival(NamedTuple):
    """What each run had spent when it first came to the lowest minimum, or else to its own."""

    steps: Float[np.ndarray, "*batch"]
    evaluations: Float[np.ndarray, "*batch"]


class Goal(NamedTuple):
    """What a run has to do on each series of a problem to count as solved."""

    objective: Float[np.ndarray, "*batch"]
    """The highest SSE, or robust loss, at which it may end."""
    tolerance: float
    budget: int | None

    @classmethod
    def of(
        cls,
        runs: Iterable[tuple[Fit, Lows | None]],
        minimum: Minimum | None,
        spread: Float[np.ndarray, "*batch"] | None,
        tolerance: float,
        budget: int | None,
    ) -> "Goal":
        """Allow `tolerance` as a share of the lowest SSE. `spread` is the SSE of the data's mean.

        A lowest SSE of zero has no share. The residuals then have to fall to `tolerance` times
        the data's own variation, and to `tolerance` times their size at the start.
        """
        fits, lows = zip(*runs, strict=True)
        lowest = lowest_objective(fits, minimum)
        if spread is None:
            spread = _spread_by_r_squared(fits)
        at_start = np.fmax.reduce([_objective_at_start(*x) for x in zip(fits, lows, strict=True)])
        scale = np.where(spread > 0, np.fmin(spread, at_start), at_start)
        rounding = _ROUNDING * spread
        is_zero = lowest <= np.fmax(_ZERO * scale, rounding)
        near_zero = np.where(is_zero, np.fmax(tolerance**2 * scale, rounding), np.nan)
        return cls(np.fmax(lowest * (1 + tolerance), near_zero), tolerance, budget)

    def arrival(self, fit: Fit, lows: Lows | None) -> Arrival:
        """Find when each run first came this low. A run without `lows` is charged in full."""
        steps, evaluations = (np.array(x, float).ravel() for x in (fit.steps, fit.evaluations))
        if lows is not None:
            enough = np.fmax(self.objective, fit._table["objective"] * (1 + self.tolerance))
            there = lows[lows["objective"] <= np.ravel(enough)[lows["run"]]]
            runs, first = np.unique(there["run"], return_index=True)
            steps[runs], evaluations[runs] = there["step"][first], there["evaluations"][first]
        return Arrival(steps.reshape(fit.shape), evaluations.reshape(fit.shape))

    def is_met(self, fit: Fit, arrival: Arrival) -> Bool[np.ndarray, "*batch"]:
        """Find the runs that ended low enough, and got there within any budget."""
        is_in_time = arrival.evaluations <= (self.budget or np.inf)
        return (fit._table["objective"] <= self.objective) & is_in_time


def lowest_objective(
    fits: Iterable[Fit], minimum: Minimum | None = None
) -> Float[np.ndarray, "*batch"]:
    """Return each series' lowest SSE, or robust loss: its `minimum`, unless a fit is lower."""
    lowest = np.fmin.reduce([fit._table["objective"] for fit in fits])
    return lowest if minimum is None else np.fmin(lowest, minimum)


def _objective_at_start(fit: Fit, lows: Lows | None) -> Float[np.ndarray, "*batch"]:
    at_start = np.full(fit.shape, np.nan)
    if lows is not None:
        first = lows[lows["step"] == 0]
        at_start.flat[first["run"]] = first["objective"]
    return at_start


def _spread_by_r_squared(fits: Iterable[Fit]) -> Float[np.ndarray, "*batch"]:
    """Serve results that no longer have their data. An exact fit tells only that it is exact."""
    return np.fmax.reduce([fit.sse / np.maximum(1 - fit.r_squared, _ZERO / 2) for fit in fits])
