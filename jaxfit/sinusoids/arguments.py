"""Check the arguments that describe a sinusoid model."""

import math
from typing import Any

import numpy as np

from jaxfit.batch.arrays import as_array, as_floats
from jaxfit.batch.data import Batch
from jaxfit.batch.times import as_instant, in_units
from jaxfit.engine.options import check_count
from jaxfit.sinusoids.model import SinusoidModel

MAX_TREND = 20
MAX_HARMONICS = 50


def read_batch(t: Any, y: Any, sigma: Any, time_unit: str) -> Batch:
    """Check the data, whose one predictor is time."""
    if isinstance(t, dict):
        raise TypeError("t is a dict; expected times. Use jaxfit.fit for several predictors.")
    return Batch.of(t, y, sigma, time_unit, exact_times=True)


def read_periods(name: str, given: Any, time_unit: str) -> np.ndarray:
    """Return periods as numbers; they may be given as durations."""
    values = np.atleast_1d(as_array(name, given))
    if values.dtype.kind == "M":
        raise TypeError(f"{name} holds datetimes; expected numbers or durations")
    return in_units(values, time_unit) if values.dtype.kind == "m" else as_floats(values)


def read_trend(trend: int | None) -> int:
    """Return the number of polynomial terms."""
    if trend is None:
        return 0
    check_count("trend", trend, 0, MAX_TREND)
    return int(trend) + 1


def read_model(
    fixed_periods: Any, trend: int | None, harmonics: int, time_unit: str
) -> SinusoidModel:
    """Return the model's fixed part."""
    check_count("harmonics", harmonics, 1, MAX_HARMONICS)
    fixed = read_periods("fixed_periods", () if fixed_periods is None else fixed_periods, time_unit)
    if fixed.ndim != 1 or not np.all((fixed > 0) & np.isfinite(fixed)):
        raise ValueError(f"fixed_periods is {fixed_periods!r}; expected a list of positive numbers")
    return SinusoidModel(math.tau / fixed, read_trend(trend), int(harmonics))


def read_range(period_range: Any, time_unit: str) -> tuple[float, float]:
    """Return the lowest and highest angular frequency, with NaN for an end that is left open."""
    if period_range is None:
        return math.nan, math.nan
    if np.ndim(np.array(period_range, object)) != 1 or len(period_range) != 2:
        raise ValueError(f"period_range is {period_range!r}; expected (shortest, longest)")
    shortest, longest = (
        default if end is None else float(read_periods("period_range", end, time_unit)[0])
        for end, default in zip(period_range, (0.0, math.inf), strict=True)
    )
    if not 0 <= shortest < longest:
        raise ValueError(f"period_range is {period_range!r}; expected 0 <= shortest < longest")
    return math.tau / longest or math.nan, math.tau / shortest if shortest else math.nan


def read_epoch(epoch: Any, batch: Batch, time_unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' epoch, and how long after it the series' origin is."""
    if batch.origin.dtype.kind == "M":
        epochs = np.broadcast_to(
            batch.origin if epoch is None else as_instant("epoch", epoch), batch.shape
        )
        return np.array(epochs), in_units(np.asarray(batch.origin - epochs), time_unit).ravel()
    given = as_array("epoch", 0.0 if epoch is None else epoch)
    if (
        given.dtype.kind in "mM"
        or given.shape not in ((), batch.shape)
        or not np.isfinite(given).all()
    ):
        raise ValueError(f"epoch is {epoch!r}; expected a finite number, or one for each series")
    epochs = np.array(np.broadcast_to(given, batch.shape), float)
    if given.dtype.kind in "iu":  # Nanosecond counts do not fit in a float.
        return epochs, np.ravel(batch.origin.astype(np.int64) - given).astype(float)
    return epochs, np.ravel(batch.origin - epochs)
