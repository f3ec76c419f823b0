"""Check the arguments that several fitters share."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxfit.batch.options import check_count
from jaxfit.io.arrays import namespace
from jaxfit.io.batch import Batch
from jaxfit.io.clock import Clock
from jaxfit.io.containers import Data, is_traced
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.sampling import FrequencyRange

# A higher degree or more harmonics than these is surely a slip, and would take long to compile.
MAX_TREND = 20
MAX_HARMONICS = 50
MAX_SINUSOIDS = 5000
"""The most sinusoids in one model. The covariance of one series then takes 800 MB."""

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
    """Return the model that has these fixed periods, this trend and this many harmonics."""
    check_count("harmonics", harmonics, 1, MAX_HARMONICS)
    if fixed_periods is None or (isinstance(fixed_periods, tuple) and not fixed_periods):
        return _without_fixed(read_trend(trend), int(harmonics))
    periods = clock.spans("fixed_periods", fixed_periods)
    periods = periods if np.ndim(periods) else periods[None]
    if periods.ndim != 1 or not (is_traced(periods) or all(0 < x < math.inf for x in periods)):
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


def read_range(period_range: PeriodRange, clock: Clock) -> FrequencyRange:
    """Return the range as angular frequencies."""
    if period_range is None:
        return FrequencyRange()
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
    return FrequencyRange(
        math.tau / longest or math.nan, math.tau / shortest if shortest else math.nan
    )


def read_bounds(
    bounds: Data, batch: Batch, p: int, name: str = "bounds"
) -> tuple[Float[np.ndarray, "series p"], Float[np.ndarray, "series p"]]:
    """Read a pair of scalars or arrays, or SciPy's `Bounds`."""
    lower, upper = (batch.per_series(name, side) for side in sides_of(name, bounds))
    return checked_bounds(name, lower, upper, p)


def sides_of(name: str, bounds: Data) -> tuple[Data, Data]:
    """Return the lower and the upper side, with infinity for None."""
    if bounds is None:
        bounds = None, None
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"{name} is {bounds!r}; expected a pair (lower, upper)")
    lower, upper = bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def checked_bounds(name: str, lower: Any, upper: Any, p: int) -> tuple[Any, Any]:
    """Give each side `p` entries. Refuse an empty range, as far as the values are known."""
    for side in (lower, upper):
        if side.shape[-1] not in (1, p):
            raise ValueError(f"{name} has {side.shape[-1]} entries a side; expected 1 or {p}")
    xp, (lower, upper, _) = broadcast_together(lower, upper, np.empty(p))
    if xp is np and not (ordered := lower < upper).all():
        at = tuple(np.argwhere(~ordered)[0])
        raise ValueError(
            f"{name} of parameter {at[-1]} are ({lower[at]}, {upper[at]}); expected lower < upper"
        )
    return lower, upper


def checked_start(name: str, start: Any, lower: Any, upper: Any) -> Any:
    """Refuse a start that is out of bounds. Traced bounds that leave no room make it NaN."""
    if is_traced((lower, upper)):
        xp, (start, lower, upper) = broadcast_together(start, lower, upper)
        return xp.where(lower < upper, start, np.nan)
    given = start
    xp, (start, lower, upper) = broadcast_together(start, lower, upper)
    if xp is np and (outside := np.isfinite(start) & ((start < lower) | (start > upper))).any():
        at = tuple(np.argwhere(outside)[0])
        raise ValueError(
            f"{name}[{at[-1]}] is {start[at]}; expected it in bounds ({lower[at]}, {upper[at]})"
        )
    return given


def feasible(lower: Any, upper: Any) -> Any:
    """Return SciPy's default start: 1, moved inside the bounds."""
    xp, (lower, upper) = broadcast_together(lower, upper)
    below = xp.isfinite(lower)
    above = xp.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return xp.select(
            [below & above, below, above], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
        )


def broadcast_together(*arrays: Any) -> tuple[ModuleType, Sequence[Any]]:
    """Return NumPy, or `jax.numpy` if any array is a tracer, and the arrays in one shape."""
    xp = namespace(*arrays)
    return xp, xp.broadcast_arrays(*arrays)
