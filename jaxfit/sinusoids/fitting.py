"""Fit sinusoids on a trend, from given starts or from none."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Batch, Chunk
from jaxfit.batch.run import Run, map_chunks, store
from jaxfit.core.status import Status
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import MAX_STEPS, Options, check_count
from jaxfit.results.assemble import assemble, warn_of_failures, with_statistics
from jaxfit.sinusoids import arguments
from jaxfit.sinusoids.frame import frequencies, restate
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.result import SinusoidCurve, SinusoidFit
from jaxfit.sinusoids.sampling import check_grid
from jaxfit.sinusoids.search import Search
from jaxfit.sinusoids.slots import widen
from jaxfit.steps.choose import Step, as_rule

MAX_SEARCHED = 50


def fit_sinusoids(
    t: Any,
    y: Any,
    *,
    periods: Any = None,
    omega: Any = None,
    fixed_periods: Any = (),
    trend: int | None = 1,
    n: int | Literal["auto"] | None = None,
    period_range: tuple[Any, Any] | None = None,
    harmonics: int = 1,
    max_components: int = 5,
    epoch: Any = None,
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
) -> SinusoidFit:
    """Fit `A + B t + sum(C_i sin(omega_i t) + D_i cos(omega_i t))` to each series.

    Args:
        t: Numbers or datetimes, in any order: `(N,)` for all series, or shaped like `y`.
        y: One series, a `(..., N)` batch, a list of series, or a dataframe with one in each
            column. NaN or a masked entry, here or in `t` or `sigma`, is a missing point.
        periods: Starting periods, `(p,)` or `(..., p)`. Without starts, they are searched for.
        omega: Starting angular frequencies, in place of `periods`.
        fixed_periods: Periods that are known. Alone, they are all that is fitted.
        trend: The degree of the polynomial, or None for none.
        n: How many components to find: 1 by default. `"auto"` adds components while their
            false-alarm probability is below 1%, up to `max_components`.
        period_range: `(shortest, longest)`, either of which may be None: where to search, and
            the bounds of the fit. By default it follows the sampling.
        harmonics: The number of sinusoids tied to each period, fixed ones included.
        epoch: The time at which phases and `A` are stated: 0, or the earliest datetime.
        sigma: Standard deviations: a scalar, `(N,)`, or shaped like `y`.
        absolute_sigma: Take `sigma` as it is, and do not scale errors by the scatter.
        step: A rule from `jaxfit.steps` or an Optax optimizer; Levenberg-Marquardt by default.
        tol: Stop once the cosine between the residuals and the model's tangent plane is below
            this, or cannot be told from rounding: 1e-8 by default, 1e-4 in float32.
        max_steps: Give up after this many steps.
        trace: Keep every iterate in `result.trace`.
        progress: Show a bar; by default only for long work in a terminal or notebook.
        loss: `"linear"`, `"huber"`, `"soft_l1"` or `"cauchy"`, as in SciPy.
        f_scale: The weighted residual at which a robust loss sets in.
        groups: A label for each series. Those with the same label share their periods.
        executor: A `concurrent.futures.Executor` or Dask client to send the chunks to.
        time_unit: The unit of periods when `t` holds datetimes or durations.
        dtype: `"float32"` trades accuracy for speed on a GPU.

    >>> t = np.linspace(0, 100, 300)
    >>> fit_sinusoids(t, 0.1 * t + np.sin(1.759 * t)).omega.round(9)
    array([1.759])
    """
    options = Options(as_rule(step), tol, max_steps, absolute_sigma, trace, loss, f_scale, dtype)
    model = arguments.read_model(fixed_periods, trend, harmonics, time_unit)
    batch = arguments.read_batch(t, y, sigma, time_unit)
    run = Run.of(batch, groups, executor, progress)
    limits = arguments.read_range(period_range, time_unit)
    epochs, shift = arguments.read_epoch(epoch, batch, time_unit)
    start = _read_starts(periods, omega, batch, limits, time_unit)
    count = _count_to_find(n, max_components, start, model)

    job = _Job(model, Driver(options, run.single), limits)
    if count:
        effort = check_grid(batch, limits, harmonics) * count
        search = _SearchJob(job, count, automatic=n == "auto")
        table = map_chunks(search.fit, run, {"shift": shift}, effort=effort)
        start = table["params"].reshape(batch.size, count)
    else:
        start = np.zeros((batch.size, 0)) if start is None else start
        table = map_chunks(job.fit, run, {"start": start, "shift": shift})
        table["false_alarm"] = np.full(batch.shape, np.nan)
    result = assemble(
        SinusoidFit,
        table | {"epoch": epochs},
        SinusoidCurve(time_unit=time_unit, powers=model.powers, harmonics=model.harmonics),
        batch,
        lambda length: model,
        lambda: map_chunks(job.stable_epsilon, run.local, {"start": start}),
    )
    return warn_of_failures(result)


def _read_starts(
    periods: Any, omega: Any, batch: Batch, limits: tuple[float, float], time_unit: str
) -> np.ndarray | None:
    if periods is not None and omega is not None:
        raise ValueError("periods and omega are both given; expected at most one")
    if periods is None and omega is None:
        return None
    with np.errstate(divide="ignore"):
        if periods is None:
            start = np.abs(batch.per_series("omega", omega))
        else:
            given = arguments.read_periods("periods", periods, time_unit)
            start = math.tau / np.abs(batch.per_series("periods", given))
        for outside in start[(start < limits[0]) | (start > limits[1])][:1]:
            raise ValueError(
                f"a starting period is {math.tau / outside}; expected it in period_range"
            )
    return start


def _count_to_find(n: Any, most: int, start: np.ndarray | None, model: SinusoidModel) -> int:
    check_count("max_components", most, 1, MAX_SEARCHED)
    if isinstance(n, str) and n != "auto":
        raise ValueError(f"n is {n!r}; expected an integer or 'auto'")
    if n not in (None, "auto"):
        check_count("n", n, 0, MAX_SEARCHED)
    if start is not None and n not in (None, start.shape[1]):
        raise ValueError(
            f"n is {n!r} beside {start.shape[1]} starts; expected starts or n, not both"
        )
    if start is not None or (n is None and np.size(model.fixed)):
        return 0
    return most if n == "auto" else 1 if n is None else int(n)


@dataclasses.dataclass(frozen=True)
class _Job:
    """The work on a chunk that has its starts."""

    model: SinusoidModel
    driver: Driver
    limits: tuple[float, float]

    @property
    def bounds(self) -> tuple[float, float]:
        lowest, highest = self.limits
        if math.isnan(lowest):
            lowest = -math.inf if math.isnan(highest) else 0.0
        return lowest, math.inf if math.isnan(highest) else highest

    def fit(self, chunk: Chunk, inputs: Table) -> Table:
        found = self.driver.fit(self.model, chunk, inputs["start"], self.bounds)
        # Only rounding can part equal starts, so where they end is a matter of chance.
        ordered = np.sort(frequencies(inputs["start"], self.model), axis=-1)
        equal = np.any(ordered[..., 1:] == ordered[..., :-1], axis=-1)
        equal &= found["status"] < Status.EMPTY
        found["status"][equal], found["covariance"][equal] = Status.DEGENERATE, np.nan
        return self.describe(found, inputs["shift"])

    def describe(self, found: Table, shift: np.ndarray) -> Table:
        flat = {name: x.reshape(shift.size, *x.shape[shift.ndim :]) for name, x in found.items()}
        table = restate(flat, self.model, shift.ravel())
        table = with_statistics(table, self.driver.options.absolute_sigma)
        return {name: x.reshape(shift.shape + x.shape[1:]) for name, x in table.items()}

    def stable_epsilon(self, chunk: Chunk, inputs: Table) -> Table:
        start = inputs["start"]
        counts = np.isfinite(start).sum(axis=-1).reshape(len(start), -1).max(axis=1)
        table = {"stable_epsilon": np.full(chunk.y.shape[:-1], np.nan)}
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            own = self.model, chunk.pick(rows), start[rows][..., :count], self.bounds
            store(table, self.driver.stable_epsilon(*own), rows, len(start))
        return table


@dataclasses.dataclass(frozen=True)
class _SearchJob:
    """The work on a chunk whose frequencies are to be found."""

    job: _Job
    slots: int
    automatic: bool

    def fit(self, chunk: Chunk, inputs: Table) -> Table:
        job = self.job
        table: Table = {}
        search = Search.of(job.model, job.driver, chunk, job.limits)
        for found in search.run(self.slots, automatic=self.automatic):
            rows = found.rows
            start, bounds = found.omega, search.bounds(rows)
            fit = job.driver.fit(job.model, chunk.pick(rows), start, bounds)
            refused = search.band.too_wide[rows].reshape(-1, *[1] * (chunk.y.ndim - 2))
            refused = refused & (fit["status"] == Status.BAD_START)
            fit["status"] = np.where(refused, np.int32(Status.RANGE_TOO_WIDE), fit["status"])
            described = job.describe(fit, inputs["shift"][rows])
            extras = {
                "false_alarm": found.false_alarm,
                "alternative_period": math.tau / found.other_omega,
                "alternative_sse": found.other_sse,
            }
            if chunk.y.ndim == 3:
                extras = {k: x[:, None].repeat(chunk.y.shape[1], 1) for k, x in extras.items()}
            store(table, widen(described | extras, job.model, self.slots), rows, len(chunk.y))
        return table
