"""Fit sums of exponentials or of damped sinusoids, without starts."""

import functools
from typing import cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from numpy.typing import DTypeLike

from jaxfit.api.arguments import PeriodRange, read_bounds, read_range, read_trend
from jaxfit.api.common import with_common_arguments
from jaxfit.api.host_work import only_on_host
from jaxfit.api.problem import FitProblem, fit_problem
from jaxfit.batch.options import MAX_STEPS, Executor, Noise, Options, check_count
from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import spread
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data
from jaxfit.results.decays import DecayCurve, DecayFit
from jaxfit.results.warning import warn_of_failures
from jaxfit.search.decays import rate_ladders, tapered_peaks
from jaxfit.search.multistart import Search
from jaxfit.search.periods.sampling import check_grid
from jaxfit.steps.choose import Step

MAX_COMPONENTS = 10
# The work of finding one component's starts, counted in plain fits.
_SEARCH_EFFORT = 16


@only_on_host("curve_fit with a ready-made model and starts")
@with_common_arguments
def fit_exponentials(
    t: Data,
    y: Data,
    *,
    n: int = 1,
    trend: int | None = 0,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    coefficient_bounds: tuple[ArrayLike, ArrayLike] | None = None,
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
    noise: Noise = "auto",
) -> DecayFit:
    """Fit a trend, by default a constant, plus `n` terms `amplitude * exp(-rate * (t - epoch))`.

    The slowest comes first, unless their bounds tell them apart.

    Args:
        bounds: `(lower, upper)` on the rates; each is a scalar, `(n,)` or `(..., n)`.
        coefficient_bounds: The same for the result's `coefficients`: the trend, and then the
            amplitudes. `(0, np.inf)` keeps them all from going negative, and
            `([-np.inf, 0, 0], np.inf)` leaves the constant under two decays free.
        n: How many decays, up to 10.

    >>> t = np.linspace(0, 5, 32)
    >>> jaxfit.models.fit_exponentials(t, 1 + 3 * np.exp(-0.8 * t)).rate.round(6)
    array([0.8])
    """
    options = Options.of(locals())
    check_count("n", n, 1, MAX_COMPONENTS)
    batch = Batch.of(t, y, sigma, time_unit, only_time=True)
    curve = DecayCurve(time_unit=batch.time_unit, powers=read_trend(trend), oscillating=False)
    m = curve.powers + n
    starts = Starts.at(_unknown(batch, n), *read_bounds(bounds, batch, n))
    starts = starts.within(*read_bounds(coefficient_bounds, batch, m, "coefficient_bounds"), m)
    return _fit_decays(curve, starts, rate_ladders, batch, options)


@only_on_host("curve_fit with a ready-made model and starts")
@with_common_arguments
def fit_damped_sinusoids(
    t: Data,
    y: Data,
    *,
    n: int = 1,
    trend: int | None = 1,
    period_range: PeriodRange = None,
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
    noise: Noise = "auto",
) -> DecayFit:
    """Fit a trend plus `n` terms `amplitude * exp(-rate * s) * sin(omega * s + phase)`.

    Here `s = t - epoch`, and the terms are in the order found, which is strongest first.

    Args:
        n: How many terms, up to 10.

    >>> t = np.linspace(0, 100, 128)
    >>> jaxfit.models.fit_damped_sinusoids(t, np.exp(-0.02 * t) * np.sin(t)).rate.round(6)
    array([0.02])
    """
    options = Options.of(locals())
    check_count("n", n, 1, MAX_COMPONENTS)
    batch = Batch.of(t, y, sigma, time_unit, only_time=True)
    limits = read_range(period_range, batch.clock)
    check_grid(batch, limits, 1)
    curve = DecayCurve(time_unit=batch.time_unit, powers=read_trend(trend), oscillating=True)
    search = functools.partial(tapered_peaks, limits)
    return _fit_decays(curve, Starts.at(_unknown(batch, 2 * n)), search, batch, options)


def _fit_decays(
    curve: DecayCurve, starts: Starts, search: Search, batch: Batch, options: Options
) -> DecayFit:
    """Fit copies of the curve's component, in the time since each series' first point."""
    problem = FitProblem(
        model=curve.model,
        starts=starts,
        data=batch,
        options=options,
        kind=DecayFit,
        curve=curve,
        report=curve.report,
        search=search,
        effort=_SEARCH_EFFORT * len(curve.model.places(starts.params.shape[1])[0]),
    )
    return cast("DecayFit", warn_of_failures(fit_problem(problem)))


def _unknown(batch: Batch, p: int) -> Float[np.ndarray, "series p"]:
    return spread(np.array(np.nan), (batch.size, p))
