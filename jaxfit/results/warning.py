"""Warn about the series that failed."""

import sys
import warnings
from types import FrameType

from jaxfit.core.status import Status
from jaxfit.results.fit import Result
from jaxfit.results.summary import count_statuses


class FitWarning(UserWarning):
    """Some series did not converge. Each one's `status` says why."""


def warn_of_failures(fit: Result) -> Result:
    """Warn once, with the count of each status, at the line of the user's own call."""
    codes = fit._table["status"]
    if not codes.any():
        return fit
    failed = {s: n for s, n in count_statuses(codes).items() if s != Status.CONVERGED}
    if failed:
        counts = ", ".join(f"{n:,} {status}" for status, n in failed.items())
        advice = " ".join(f"{status}: {status.message}" for status in failed)
        share = f"{sum(failed.values()):,} of {codes.size:,}"
        warn(f"{share} series did not converge ({counts}). {advice}")
    return fit


def warn(message: str) -> None:
    """Issue a `FitWarning` that points outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxfit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
