"""Fit sinusoids on a trend, from given starts or from none."""

import dataclasses
import functools
import math
from typing import Literal, cast

import numpy as np
from numpy.typing import DTypeLike

from jaxfit.api.arguments import PeriodRange, check_sinusoids, read_range, read_sinusoids
from jaxfit.api.common import with_common_arguments
from jaxfit.api.host_work import (
    AUTO,
    refuse_host_data,
    refuse_host_options,
    refuse_host_work,
    refuse_tracers,
    suited_to_jax,
)
from jaxfit.api.problem import FitProblem, fit_problem
from jaxfit.batch.options import MAX_STEPS, Executor, Noise, Options, check_count
from jaxfit.batch.plan import group_codes
from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import spread
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data, is_traced
from jaxfit.io.labels import aligned
from jaxfit.results.sinusoids.curve import SinusoidCurve
from jaxfit.results.sinusoids.reporting import sinusoid_report
from jaxfit.results.sinusoids.result import SinusoidFit
from jaxfit.results.warning import warn_of_failures
from jaxfit.search.periods.finding import PeriodFinder
from jaxfit.search.periods.joint import MOST_JOINTLY
from jaxfit.search.periods.model import MAX_SEARCHED, Periodic
from jaxfit.search.periods.sampling import FrequencyRange, check_grid
from jaxfit.solver.types import is_inside_jax
from jaxfit.steps.choose import Step


@with_common_arguments
def fit_sinusoids(
    t: Data,
    y: Data,
    *,
    periods: Data | None = None,
    omega: Data | None = None,
    fixed_periods: Data = (),
    trend: int | None = 1,
    n: int | Literal["auto"] | None = None,
    period_range: PeriodRange = None,
    harmonics: int = 1,
    max_components: int = 5,
    epoch: Data | None = None,
    sigma: Data | None = None,
    absolute_sigma: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Data | None = None,
    executor: Executor | None = None,
    time_unit: str = "days",
    dtype: DTypeLike = "float64",
    noise: Noise = AUTO,
    share_shape: bool = False,
) -> SinusoidFit:
    """Fit `A + B t + sum(C_i sin(omega_i t) + D_i cos(omega_i t))` to each series.

    Under `jit`, `vmap`, `grad` or `shard_map` it needs starts or fixed periods, and returns a
    differentiable pytree of JAX's arrays.

    Args:
        periods: Starting periods, `(p,)` or `(..., p)`. Without starts, they are searched for.
        omega: Starting angular frequencies, in place of `periods`.
        fixed_periods: Periods that are known. Alone, they are all that is fitted. A model has
            at most 5,000 sinusoids.
        n: How many components to find: 1 by default, and at most 200. `"auto"` adds components
            while their false-alarm probability is below 1%.
        max_components: The most that `"auto"` may find, up to 200.
        harmonics: The number of sinusoids tied to each period, fixed ones included.
        epoch: The time at which phases and `A` are reported: 0, or the earliest datetime.
        groups: A label for each series. Those with the same label share their periods.
        noise: With `"coloured"`, the noise's correlation is estimated from each series' residuals.
            Errors, significance and the ranking of peaks then allow for it. With `"auto"`, a series
            whose residuals correlate more than white noise would gets those errors and tests, and
            with `n="auto"` that search. Its estimates are otherwise those of `"white"`.
        share_shape: The members of a group also share the sinusoids' coefficients, and keep only
            their own trends. This finds periods when each member is too sparse alone.

    >>> t = np.linspace(0, 100, 300)
    >>> fit_sinusoids(t, 0.1 * t + np.sin(1.759 * t)).omega.round(9)
    array([1.759])
    """
    options = Options.of(locals())
    if is_inside := is_inside_jax():
        refuse_host_work(share_shape=share_shape)
        refuse_host_options(options)
        refuse_host_data(t=t, y=y, sigma=sigma, periods=periods, omega=omega)
        refuse_tracers(period_range=period_range, epoch=epoch)
    batch = Batch.of(t, y, sigma, time_unit, only_time=True)
    options = suited_to_jax(options, batch) if is_inside else options
    model = read_sinusoids(fixed_periods, trend, harmonics, batch.clock)
    if share_shape:
        if (codes := group_codes(batch.grouped(groups), batch.shape)) is None:
            raise ValueError("share_shape is set without groups; expected a label for each series")
        if batch.units[1:] and len(set(zip(codes, batch.units, strict=True))) > len(set(codes)):
            raise ValueError(
                "share_shape is set, and a group's y is in several units; expected one"
            )
        model = dataclasses.replace(model, shares_shape=True)
        batch = batch.on_one_clock(codes)
    batch = batch.reported_at(epoch)
    limits = read_range(period_range, batch.clock)
    start = _read_starts(periods, omega, batch, limits)
    count = _count_to_find(n, max_components, start, model)
    free = count if start is None else start.shape[1]
    check_sinusoids("the free and the fixed periods", free + len(model.fixed), model.harmonics)
    if count and is_inside:
        raise ValueError(
            "there are no starts, and a search for periods needs the host; expected periods, omega "
            "or fixed_periods alone inside JAX"
        )
    # A user's rule may be written for the count that the user chose, so that count is not padded.
    if count and (step is None or n == "auto"):
        model = model.padding_above(MOST_JOINTLY)
    if start is None:
        start = spread(np.array(np.nan), (batch.size, count))
    problem = sinusoid_problem(model, Starts.at(start, *limits.bounds), batch, options)
    if is_inside:
        from jaxfit.api.inside.problem import fit_inside

        return cast("SinusoidFit", fit_inside(problem))
    if count:
        problem = dataclasses.replace(
            problem,
            search=PeriodFinder(limits, count, automatic=n == "auto"),
            effort=count * check_grid(batch, limits, model.harmonics),
        )
    elif 0 < free <= MAX_SEARCHED:

        def search_everywhere() -> PeriodFinder:
            check_grid(batch, limits, model.harmonics)
            return PeriodFinder(limits, free, automatic=False)

        problem = dataclasses.replace(problem, search_everywhere=search_everywhere)
    return cast("SinusoidFit", warn_of_failures(fit_problem(problem)))


def sinusoid_problem(model: Periodic, starts: Starts, data: Batch, options: Options) -> FitProblem:
    """Return the fit of a sinusoid from each start."""
    return FitProblem(
        model=model,
        starts=starts,
        data=data,
        options=options,
        kind=SinusoidFit,
        curve=SinusoidCurve(
            time_unit=data.time_unit, powers=model.powers, harmonics=model.harmonics
        ),
        report=functools.partial(sinusoid_report, model, starts.params.shape[1]),
    )


def _read_starts(
    periods: Data, omega: Data, batch: Batch, limits: FrequencyRange
) -> np.ndarray | None:
    if periods is not None and omega is not None:
        raise ValueError("periods and omega are both given; expected at most one")
    if periods is None and omega is None:
        return None
    name, given = ("omega", omega) if periods is None else ("periods", periods)
    read = batch.clock.rates if periods is None else batch.clock.spans
    start = abs(batch.per_series(name, read(name, aligned(name, given, batch.axes, "starts"))))
    if periods is not None:
        with np.errstate(divide="ignore"):
            start = math.tau / start
    if is_traced(start):
        return start
    for outside in start[(start < limits.low) | (start > limits.high)][:1].tolist():
        period = math.tau / outside if outside else math.inf
        raise ValueError(f"a starting period is {period}; expected it in period_range")
    return start


def _count_to_find(
    n: int | str | None, most: int, start: np.ndarray | None, model: Periodic
) -> int:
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
