"""Fit sums of exponentials or of damped sinusoids, without starts."""

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.api.arguments import PeriodRange, read_bounds, read_range, read_trend
from jaxfit.api.common import with_common_arguments
from jaxfit.engine.options import MAX_STEPS, Executor, Noise, Options, check_count
from jaxfit.engine.starts import Starts
from jaxfit.fitting.path import fit_family
from jaxfit.fitting.sums import GUESSING_EFFORT, Sums
from jaxfit.inference.sums import DecayCurve, DecayFit
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.containers import Data
from jaxfit.model.sum import Sum
from jaxfit.starts.periods.sampling import Limits, check_grid
from jaxfit.steps.choose import Step

MAX_COMPONENTS = 10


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
    noise: Noise = "white",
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
    if bounds is None and coefficient_bounds is None:
        return _fit_copies(curve, n, Limits(), batch, options)
    m = curve.powers + n
    unknown = Starts.at(np.full((batch.size, n), np.nan), *read_bounds(bounds, batch, n))
    given = unknown.within(*read_bounds(coefficient_bounds, batch, m, "coefficient_bounds"), m)
    return _fit_copies(curve, n, Limits(), batch, options, given)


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
    noise: Noise = "white",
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
    return _fit_copies(curve, n, limits, batch, options)


def _fit_copies(
    curve: DecayCurve,
    n: int,
    limits: Limits,
    batch: Batch,
    options: Options,
    given: Starts | None = None,
) -> DecayFit:
    """Fit `n` copies of the curve's component, in the time since each series' first point."""
    (component,) = curve.components
    family = Sums(
        model=Sum(components=(component,), powers=curve.powers, origin="first"),
        p=n * len(component.nonlinear_names),
        limits=limits,
        kind=DecayFit,
        curve=curve,
    )
    return fit_family(family, batch, options, given, effort=GUESSING_EFFORT * n)
