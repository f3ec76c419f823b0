"""Fit sums of exponentials or of damped sinusoids, without starts."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Chunk
from jaxfit.batch.run import Run, map_chunks
from jaxfit.batch.times import after_origin
from jaxfit.engine.driver import Bounds, Driver
from jaxfit.engine.options import MAX_STEPS, Options, check_count
from jaxfit.models import starts
from jaxfit.models.decay import DecayModel
from jaxfit.models.result import DecayCurve, DecayFit, restate
from jaxfit.results.assemble import assemble, warn_of_failures, with_statistics
from jaxfit.sinusoids import arguments
from jaxfit.sinusoids.sampling import Band, check_grid, find_band
from jaxfit.steps.choose import Step, as_rule

MAX_COMPONENTS = 10
_EFFORT = 16


def fit_exponentials(
    t: Any,
    y: Any,
    *,
    n: int = 1,
    trend: int | None = 0,
    sigma: Any = None,
    absolute_sigma: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Any = None,
    executor: Any = None,
    time_unit: str = "days",
    dtype: Any = "float64",
) -> DecayFit:
    """Fit a trend, by default a constant, plus `n` terms `amplitude * exp(-rate * (t - epoch))`.

    The slowest comes first. The other arguments are those of `fit_sinusoids`.
    """
    options = Options(as_rule(step), tol, max_steps, absolute_sigma, trace, loss, f_scale, dtype)
    run = Run.of(arguments.read_batch(t, y, sigma, time_unit), groups, executor, progress)
    model = DecayModel(arguments.read_trend(trend), oscillating=False)
    return _fit(_Job(model, Driver(options, run.single), n, (math.nan, math.nan)), run, time_unit)


def fit_damped_sinusoids(
    t: Any,
    y: Any,
    *,
    n: int = 1,
    trend: int | None = 1,
    period_range: tuple[Any, Any] | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Any = None,
    executor: Any = None,
    time_unit: str = "days",
    dtype: Any = "float64",
) -> DecayFit:
    """Fit a trend plus `n` terms `amplitude * exp(-rate * s) * sin(omega * s + phase)`.

    Here `s = t - epoch`, and the terms are in the order found, which is strongest first. The
    other arguments are those of `fit_sinusoids`.
    """
    options = Options(as_rule(step), tol, max_steps, absolute_sigma, trace, loss, f_scale, dtype)
    run = Run.of(arguments.read_batch(t, y, sigma, time_unit), groups, executor, progress)
    model = DecayModel(arguments.read_trend(trend), oscillating=True)
    limits = arguments.read_range(period_range, time_unit)
    check_grid(run.batch, limits, 1)
    return _fit(_Job(model, Driver(options, run.single), n, limits), run, time_unit)


@dataclasses.dataclass(frozen=True)
class _Job:
    model: DecayModel
    driver: Driver
    n: int
    limits: tuple[float, float]

    def fit(self, chunk: Chunk, _: Table) -> Table:
        find = starts.damped_starts if self.model.oscillating else starts.exponential_starts
        band = find_band(chunk, self.limits)
        with np.errstate(all="ignore"):
            start = find(self.driver, self.model, chunk, band, self.n)
            found = restate(
                self.driver.fit(self.model, chunk, start, self._bounds(band)), self.model
            )
        return with_statistics(found, self.driver.options.absolute_sigma)

    def stable_epsilon(self, chunk: Chunk, inputs: Table) -> Table:
        return self.driver.stable_epsilon(self.model, chunk, inputs["start"], (-np.inf, np.inf))

    def _bounds(self, band: Band) -> Bounds:
        return starts.damped_bounds(band, self.n) if self.model.oscillating else (-np.inf, np.inf)


def _fit(job: _Job, run: Run, time_unit: str) -> DecayFit:
    check_count("n", job.n, 1, MAX_COMPONENTS)
    table, model = map_chunks(job.fit, run, {}, effort=_EFFORT * job.n), job.model
    table["epoch"] = after_origin(run.batch.origin, table["first_time"], time_unit)
    ends = {"start": table["params"].reshape(run.batch.size, -1)}
    result = assemble(
        DecayFit,
        table,
        DecayCurve(time_unit=time_unit, powers=model.powers, oscillating=model.oscillating),
        run.batch,
        lambda length: model,
        lambda: map_chunks(job.stable_epsilon, run.local, ends),
    )
    return warn_of_failures(result)
