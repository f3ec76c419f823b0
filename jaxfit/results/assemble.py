"""Turn the engine's output into a result, and warn about the series that failed."""

import functools
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Batch
from jaxfit.core.status import Status
from jaxfit.engine.kernel import Model
from jaxfit.results.curve import Curve
from jaxfit.results.fit import Fit, Source
from jaxfit.results.summary import count_statuses

Result = TypeVar("Result", bound=Fit)

_WORKING_FIELDS = ("rounding", "variance_of_mean", "span")


class FitWarning(UserWarning):
    """Some series did not converge. Each one's `status` says why."""


def with_statistics(table: Table, absolute_sigma: bool) -> Table:
    """Add standard errors and information criteria, and drop what only the engine needed."""
    p, points = table["params"].shape[-1], table["points"]
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(table["covariance"], axis1=-2, axis2=-1))
        misfit = table["sse"] if absolute_sigma else points * np.log(table["sse"] / points)
        fitted = errors.shape[-1]
        criteria = {"aic": misfit + 2 * fitted, "bic": misfit + fitted * np.log(points)}
    kept = {name: values for name, values in table.items() if name not in _WORKING_FIELDS}
    return (
        kept | criteria | {"stderr_params": errors[..., :p], "stderr_coefficients": errors[..., p:]}
    )


def assemble(
    kind: type[Result],
    table: Table,
    curve: Curve,
    batch: Batch,
    model: Callable[[int], Model],
    stable_epsilon: Callable[[], Table],
) -> Result:
    """Make the result of a batch."""
    epsilon = functools.cache(lambda: stable_epsilon()["stable_epsilon"])
    source = Source(batch, model, epsilon, np.arange(batch.size).reshape(batch.shape))
    return kind(table | {"origin": np.array(batch.origin)}, curve, batch.labels, source)


def warn_of_failures(fit: Result) -> Result:
    """Warn once, with the count of each status, at the line of the user's own call."""
    codes = fit._table["status"]
    failed = {s: n for s, n in count_statuses(codes).items() if s != Status.CONVERGED}
    if failed:
        counts = ", ".join(f"{n:,} {status}" for status, n in failed.items())
        advice = " ".join(f"{status}: {status.message}" for status in failed)
        warn(
            f"{sum(failed.values()):,} of {codes.size:,} series did not converge "
            f"({counts}). {advice}"
        )
    return fit


def warn(message: str) -> None:
    """Issue a `FitWarning` that points outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxfit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
