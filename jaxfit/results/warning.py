"""Warn about the series that failed."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

from jaxfit.public import public
from jaxfit.results.result import Fit, Result
from jaxfit.results.summary import advice, count_statuses
from jaxfit.solver.status import Status

_silent = contextvars.ContextVar("silent", default=False)


@public
class FitWarning(UserWarning):
    """Some series did not converge, and each one's `status` says why; or a batch is slow.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jaxfit.FitWarning):
    ...     print(jaxfit.fit_sinusoids([0, 1], [1, 2], omega=[1, 2]).status)
    too_short
    """


def warn_of_failures(fit: Result) -> Result:
    """Warn once, at the line of the user's own call."""
    if message := failures(fit):
        warn(message)
    return fit


def warn_if_slow(obstacle: str, series: int) -> None:
    """Say why a batch's model cannot be traced, if it cannot."""
    if obstacle and series > 1:
        warn(f"This batch is fitted about as slowly as by a loop, because {obstacle}")


def failures(fit: Fit) -> str:
    """Count the series that failed by status, with advice for each. Return nothing if none did."""
    codes = fit._table["status"]
    if not codes.any():
        return ""
    failed = {s: n for s, n in count_statuses(codes).items() if s != Status.CONVERGED}
    counts = ", ".join(f"{n:,} {status}" for status, n in failed.items())
    told = " ".join(f"{status}: {advice(status, fit._table, fit._curve)}" for status in failed)
    return f"{sum(failed.values()):,} of {codes.size:,} series did not converge ({counts}). {told}"


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Issue no `FitWarning` from this thread. A filter would act on all threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Issue a warning that points outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxfit."):
        frame = frame.f_back
        level = level + 1
    if not _silent.get():
        warnings.warn(message, category, stacklevel=level)
