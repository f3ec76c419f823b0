"""The periodogram."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Chunk
from jaxfit.batch.run import Run, map_chunks
from jaxfit.engine.options import check_number
from jaxfit.sinusoids import arguments
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.sampling import SAMPLES_PER_PEAK, check_grid, find_band
from jaxfit.sinusoids.scanner import Scanner, Weighted

MAX_POWERS = 500_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Periodogram:
    """The share of the SSE that one sinusoid explains, from 0 to 1, on one grid for all series."""

    frequency: Float[np.ndarray, "frequencies"]
    power: Float[np.ndarray, "*batch frequencies"]

    @property
    def period(self) -> Float[np.ndarray, "frequencies"]:
        """`1 / frequency`."""
        return 1 / self.frequency

    @property
    def omega(self) -> Float[np.ndarray, "frequencies"]:
        """`2 pi frequency`."""
        return math.tau * self.frequency

    def plot(self, ax: Any = None) -> Any:
        """Draw power against period, and return the axes."""
        from jaxfit import plot

        return plot.periodogram(self, ax=ax)


def periodogram(
    t: Any,
    y: Any,
    *,
    period_range: tuple[Any, Any] | None = None,
    fixed_periods: Any = (),
    trend: int | None = 1,
    sigma: Any = None,
    samples_per_peak: float = SAMPLES_PER_PEAK,
    progress: bool | None = None,
    executor: Any = None,
    time_unit: str = "days",
) -> Periodogram:
    """Fit one sinusoid at each frequency, jointly with the trend and the fixed periods.

    With `trend=0` this is the floating-mean Lomb-Scargle periodogram in its standard
    normalisation. The grid covers every series' range, with `samples_per_peak` points in each
    `1 / span`. A series with nothing to fit gets NaN. The rest is as in `fit_sinusoids`.
    """
    check_number("samples_per_peak", samples_per_peak)
    model = arguments.read_model(fixed_periods, trend, 1, time_unit)
    run = Run.of(arguments.read_batch(t, y, sigma, time_unit), None, executor, progress)
    limits = arguments.read_range(period_range, time_unit)
    effort = check_grid(run.batch, limits, 1)
    quiet = dataclasses.replace(run.local, progress=False)
    bands = map_chunks(functools.partial(_bands, model, limits), quiet, {})
    counted = bands["counted"] if bands["counted"].any() else True
    low = float(bands["low"].min(where=counted, initial=np.inf))
    high, span = (float(bands[name].max(where=counted, initial=0)) for name in ("high", "span"))
    size = math.ceil((high - low) * span * samples_per_peak / math.tau) + 1
    if size * run.batch.size > MAX_POWERS:
        raise ValueError(
            f"the periodogram would hold {size * run.batch.size:.2g} values; expected at most "
            f"{MAX_POWERS:.0e}. Narrow period_range, or pass fewer series at a time."
        )
    scan = functools.partial(_power, model, low, (high - low) / (size - 1), size)
    arrays = (
        np.linspace(low, high, size) / math.tau,
        map_chunks(scan, run, {}, effort=effort)["power"],
    )
    for array in arrays:
        array.flags.writeable = False
    return Periodogram(*arrays)


def _bands(model: SinusoidModel, limits: tuple[float, float], chunk: Chunk, _: Table) -> Table:
    band = find_band(chunk, limits)
    counted = _fittable(model, Weighted.of(chunk, centre_values=model.powers > 0))
    return band._asdict() | {"counted": counted & ~band.too_wide}


def _power(
    model: SinusoidModel, low: float, spacing: float, size: int, chunk: Chunk, _: Table
) -> Table:
    series = Weighted.of(chunk, centre_values=model.powers > 0)
    scanner = Scanner(series, series.columns(model, np.zeros((len(chunk.y), 0))))
    return {
        "power": np.where(
            _fittable(model, series)[:, None], scanner.power(low, spacing, size), np.nan
        )
    }


def _fittable(model: SinusoidModel, series: Weighted) -> np.ndarray:
    return (series.points[:, 0] > model.width(1)) & series.y.any(axis=(1, 2))
