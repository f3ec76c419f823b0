"""Check the arguments that several families share."""

import functools
import math
from typing import TypeAlias

import numpy as np

from jaxfit.engine.options import check_count
from jaxfit.engine.starts import Starts
from jaxfit.inputs.arrays import spread
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.clock import Clock
from jaxfit.inputs.containers import Data
from jaxfit.starts.periods.model import Periodic
from jaxfit.starts.periods.sampling import Limits

MAX_TREND = 20
MAX_HARMONICS = 50
MAX_SINUSOIDS = 5000
"""In one model. The covariance of one series then takes 800 MB."""

PeriodRange: TypeAlias = tuple[Data, Data] | None


def read_trend(trend: int | None) -> int:
    """Return the number of polynomial terms."""
    if trend is None:
        return 0
    check_count("trend", trend, 0, MAX_TREND)
    return int(trend) + 1


def read_sinusoids(
    fixed_periods: Data, trend: int | None, harmonics: int, clock: Clock
) -> Periodic:
    """Return the model that has these fixed periods, this trend and so many harmonics."""
    check_count("harmonics", harmonics, 1, MAX_HARMONICS)
    if fixed_periods is None or (isinstance(fixed_periods, tuple) and not fixed_periods):
        return _without_fixed(read_trend(trend), int(harmonics))
    periods = np.atleast_1d(clock.spans("fixed_periods", fixed_periods))
    if periods.ndim != 1 or not all(0 < period < math.inf for period in periods):
        raise ValueError(f"fixed_periods is {fixed_periods!r}; expected a list of positive numbers")
    check_sinusoids("fixed_periods", len(periods), harmonics)
    return Periodic.of(powers=read_trend(trend), harmonics=int(harmonics), fixed=math.tau / periods)


def check_sinusoids(name: str, periods: int, harmonics: int) -> None:
    """Refuse a model that is too large, before any of it is made."""
    if periods * harmonics > MAX_SINUSOIDS:
        raise ValueError(
            f"{name} would make {periods * harmonics:,} sinusoids, with their harmonics; expected "
            f"at most {MAX_SINUSOIDS:,}. To try periods one at a time, use jaxfit.periodogram."
        )


@functools.cache
def _without_fixed(powers: int, harmonics: int) -> Periodic:
    return Periodic.of(powers=powers, harmonics=harmonics, fixed=np.zeros(0))


def read_range(period_range: PeriodRange, clock: Clock) -> Limits:
    """Return the range as angular frequencies."""
    if period_range is None:
        return Limits()
    if (
        not hasattr(period_range, "__len__")
        or len(period_range) != 2
        or any(map(np.ndim, period_range))
    ):
        raise ValueError(f"period_range is {period_range!r}; expected (shortest, longest)")
    shortest, longest = (
        default if end is None else clock.spans("period_range", end).item()
        for end, default in zip(period_range, (0.0, math.inf), strict=True)
    )
    if not 0 <= shortest < longest:
        raise ValueError(f"period_range is {period_range!r}; expected 0 <= shortest < longest")
    return Limits(math.tau / longest or math.nan, math.tau / shortest if shortest else math.nan)


def read_bounds(
    bounds: Data, batch: Batch, p: int, name: str = "bounds"
) -> tuple[np.ndarray, np.ndarray]:
    """Return `(series, p)` arrays from a pair of scalars or arrays, or from SciPy's `Bounds`."""
    if bounds is None:
        bounds = (-np.inf, np.inf)
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"{name} is {bounds!r}; expected a pair (lower, upper)")
    sides = []
    for given, default in zip(bounds, (-np.inf, np.inf), strict=True):
        side = batch.per_series(name, default if given is None else given)
        if side.shape[1] not in (1, p):
            raise ValueError(f"{name} has {side.shape[1]} entries a side; expected 1 or {p}")
        sides.append(spread(side, (batch.size, p)))
    lower, upper = sides
    if not (ordered := lower < upper).all():
        i, j = np.argwhere(~ordered)[0]
        raise ValueError(
            f"{name} of parameter {j} are ({lower[i, j]}, {upper[i, j]}); expected lower < upper"
        )
    return lower, upper


def bounded_starts(name: str, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Starts:
    """Return a start for each series, and refuse a start that is out of bounds."""
    if (outside := np.isfinite(start) & ((start < lower) | (start > upper))).any():
        i, j = np.argwhere(outside)[0]
        raise ValueError(
            f"{name}[{j}] is {start[i, j]}; expected it in bounds ({lower[i, j]}, {upper[i, j]})"
        )
    return Starts.at(start, lower, upper)


def feasible(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return SciPy's default start: 1, moved inside the bounds."""
    below = np.isfinite(lower)
    above = np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select(
            [below & above, below, above], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
        )
