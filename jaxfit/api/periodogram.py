"""The periodogram."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxfit.api.arguments import PeriodRange, read_range, read_sinusoids
from jaxfit.api.common import with_common_arguments
from jaxfit.api.host_work import only_on_host
from jaxfit.batch.options import Executor, Options
from jaxfit.batch.run import map_chunks
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.io.containers import Data
from jaxfit.io.trees import pick
from jaxfit.public import public
from jaxfit.results.result import Drawable
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.sampling import (
    SAMPLES_PER_PEAK,
    Band,
    FrequencyRange,
    check_grid,
    find_band,
)
from jaxfit.search.periods.scanner import Scanner
from jaxfit.search.periods.weighted import Weighted
from jaxfit.steps.base import check_number

# The most values that a periodogram returns, which take 4 GB.
MAX_POWERS = 500_000_000


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Periodogram(Drawable):
    """The share of the SSE that one sinusoid explains, from 0 to 1, on one grid for all series.

    Attributes:
        frequency: The grid, in cycles for each unit of time.
        power: Shaped like the batch, and then like the grid.

    >>> t = np.linspace(0, 100, 128)
    >>> spectrum = jaxfit.periodogram(t, np.sin(2 * t))
    >>> print(spectrum.omega[spectrum.power.argmax()].round(1))
    2.0
    """

    frequency: Float[np.ndarray, "frequencies"]
    power: Float[np.ndarray, "*batch frequencies"]
    _unit: str | None = dataclasses.field(default=None, repr=False, kw_only=True)
    """The unit of the periods, if the times were not plain numbers."""

    @property
    def period(self) -> Float[np.ndarray, "frequencies"]:
        """`1 / frequency`."""
        return 1 / self.frequency

    @property
    def omega(self) -> Float[np.ndarray, "frequencies"]:
        """`2 pi frequency`."""
        return math.tau * self.frequency


@only_on_host("sse with sinusoid_basis, mapped over the frequencies")
@with_common_arguments
def periodogram(
    t: Data,
    y: Data,
    *,
    period_range: PeriodRange = None,
    fixed_periods: Data = (),
    trend: int | None = 1,
    sigma: Data | None = None,
    samples_per_peak: float = SAMPLES_PER_PEAK,
    progress: bool | None = None,
    executor: Executor | None = None,
    time_unit: str = "days",
) -> Periodogram:
    """Fit one sinusoid at each frequency, jointly with the trend and the fixed periods.

    With `trend=0` this is the floating-mean Lomb-Scargle periodogram in its standard
    normalisation. The grid covers every series' range. A series with nothing to fit gets NaN.

    Args:
        fixed_periods: Periods that are known, and are fitted at every frequency.
        samples_per_peak: The points of the grid in each `1 / span`.

    >>> t = np.linspace(0, 100, 128)
    >>> print(jaxfit.periodogram(t, np.sin(2 * t)).power.max() > 0.9)
    True
    """
    check_number("samples_per_peak", samples_per_peak)
    options = Options.of(locals())
    batch = Batch.of(t, y, sigma, time_unit, only_time=True)
    model = read_sinusoids(fixed_periods, trend, 1, batch.clock)
    limits = read_range(period_range, batch.clock)
    effort = check_grid(batch, limits, 1)
    survey = functools.partial(_bands, model, limits)
    bands, counted = map_chunks(survey, batch, Options(progress=False))
    bands = pick(bands, counted) if counted.any() else bands
    low = float(bands.low.min())
    high = float(bands.high.max())
    span = float(bands.span.max())
    size = math.ceil((high - low) * span * samples_per_peak / math.tau) + 1
    if size * batch.size > MAX_POWERS:
        raise ValueError(
            f"the periodogram would hold {size * batch.size:.2g} values; expected at most "
            f"{MAX_POWERS:.0e}. Narrow period_range, or pass fewer series at a time."
        )
    scan = functools.partial(_power, model, low, (high - low) / (size - 1), size)
    (power,) = map_chunks(scan, batch, options, effort=effort)
    arrays = np.linspace(low, high, size) / math.tau, power
    for array in arrays:
        array.flags.writeable = False
    return Periodogram(*arrays, _unit=batch.clock.period_unit)


def _bands(
    model: Periodic, limits: FrequencyRange, chunk: Chunk, _: object
) -> Iterator[tuple[Chunk, tuple[Band, np.ndarray]]]:
    band = find_band(chunk, limits)
    counted = _fittable(model, Weighted.of(chunk, centre_values=model.powers > 0)) & ~band.too_wide
    yield chunk, (Band._make(x[:, None] for x in band), counted[:, None])


def _power(
    model: Periodic, low: float, spacing: float, size: int, chunk: Chunk, _: object
) -> Iterator[tuple[Chunk, tuple[np.ndarray]]]:
    series = Weighted.of(chunk, centre_values=model.powers > 0)
    scanner = Scanner(series, model.scan_columns(series.t, np.zeros((len(chunk.y), 0))))
    power = np.where(_fittable(model, series)[:, None], scanner.power(low, spacing, size), np.nan)
    yield chunk, (power[:, None],)


def _fittable(model: Periodic, series: Weighted) -> np.ndarray:
    return (series.points[:, 0] > model.width(1)) & series.y.any(axis=(1, 2))
