"""Fit any separable model, given as columns."""

import contextlib
import dataclasses
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.api.arguments import checked_start, feasible, read_bounds
from jaxfit.api.common import with_common_arguments
from jaxfit.api.host_work import (
    AUTO,
    refuse_host_data,
    refuse_host_options,
    refuse_host_work,
    suited_to_jax,
)
from jaxfit.api.problem import FitProblem
from jaxfit.api.verified import fit_verified
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.options import MAX_STEPS, Executor, Noise, Options
from jaxfit.batch.plan import group_codes
from jaxfit.batch.progress import telling_of_compiling
from jaxfit.batch.starts import Starts
from jaxfit.batch.workers import without_mesh
from jaxfit.components.model import Model
from jaxfit.functions import adapting
from jaxfit.functions.adapting import Probe, Tracing
from jaxfit.functions.basis import BasisTerms
from jaxfit.functions.traced import TracedModel
from jaxfit.functions.untraced import UntracedModel
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data, is_traced
from jaxfit.results.basis import BasisCurve
from jaxfit.results.fields import plain_report
from jaxfit.results.result import Fit
from jaxfit.results.warning import warn_of_failures
from jaxfit.search.general.lowest import LowestMinimum
from jaxfit.search.general.searching import Screening
from jaxfit.search.general.size import SEARCH_EFFORT, read_count
from jaxfit.search.limits import ShortOfBounds
from jaxfit.search.mirrors import MIRROR_IMAGES
from jaxfit.solver.types import Basis, Offset, is_inside_jax
from jaxfit.steps.choose import Step
from jaxfit.tracing.as_fitted import AsFitted

# The longest `c` to try, when neither a start nor bounds say how long it is.
_MOST_UNSTATED = 32


@with_common_arguments
def fit(
    basis: Basis | None,
    t: Data,
    y: Data,
    start: Data = None,
    *,
    search: bool | int = False,
    offset: Offset | None = None,
    sigma: Data | None = None,
    absolute_sigma: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    coefficient_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Data | None = None,
    executor: Executor | None = None,
    time_unit: str = "days",
    dtype: DTypeLike = "float64",
    noise: Noise = AUTO,
) -> Fit:
    """Fit `sum(b_j basis(t, c)_j) + offset(t, c)` to each series, from a start for `c` alone.

    Under `jit`, `vmap`, `grad` or `shard_map` it returns a differentiable pytree of JAX's arrays.

    Args:
        basis: A JAX or NumPy function of one series that returns the columns, as an `(N, m)`
            array or a list in which scalars broadcast. None if there is only an offset.
        t: Times, or a dict of predictors. Datetimes reach the model as the time since the
            series' earliest.
        y: One series, a `(..., N)` batch, or a list of series. NaN is a missing point.
        start: The first `c`, as `(p,)` or `(..., p)`.
        search: Look for the lowest minimum within the bounds. A number sets how many starts are
            screened, up to 100,000. `start` may then be left out.
        offset: A term that has no coefficient.
        bounds: `(lower, upper)` on `c`; each is a scalar or shaped like `start`.
        coefficient_bounds: The same for the coefficients, which are still eliminated.

    >>> import jax.numpy as jnp, numpy as np
    >>> t = np.linspace(0, 5, 30)
    >>> result = fit(lambda t, c: [1, jnp.exp(-c[0] * t)], t, 2 + 3 * np.exp(-0.7 * t), [1.0])
    >>> result.params.round(6), result.coefficients.round(6)
    (array([0.7]), array([2., 3.]))
    """
    for name, function in (("basis", basis), ("offset", offset)):
        if isinstance(function, Model | type):
            raise TypeError(
                f"{name} is {function!r}; expected a function of (t, c). A ready-made model goes "
                "to curve_fit, as an instance such as models.Gaussian()"
            )
        if function is not None and not callable(function):
            raise TypeError(f"{name} is a {type(function).__name__}; expected a function of (t, c)")
    options = Options.of(locals())
    if is_inside := is_inside_jax():
        refuse_host_work(search=search)
        refuse_host_options(options)
        refuse_host_data(t=t, y=y, sigma=sigma, start=start)
        refuse_host_data(bounds=bounds, coefficient_bounds=coefficient_bounds)
    batch = Batch.of(t, y, sigma, time_unit)
    options = suited_to_jax(options, batch) if is_inside else options
    if (codes := group_codes(batch.grouped(groups), batch.shape)) is not None:
        batch = batch.on_one_clock(codes)
    functions = [None if x is None else AsFitted(x) for x in (basis, offset)]
    terms = BasisTerms(*functions)
    count = read_count(search)
    if start is None and not search:
        raise TypeError("start is None; expected the first c, or search=True")
    given = None if start is None else batch.per_series("start", start)
    p = _number_of_parameters(terms, batch, bounds) if given is None else given.shape[1]
    limits = read_bounds(bounds, batch, p)
    first = checked_start("start", feasible(*limits) if given is None else given, *limits)
    starts = Starts.at(first, *limits)
    bounded = coefficient_bounds is not None or is_traced(limits) or bool(np.isfinite(limits).any())

    def trace_basis(may_recall: bool) -> Tracing:
        probe = Probe.at_start(batch, starts).with_neighbours()
        keys = batch.predictor_names
        model = TracedModel(terms, keys, p, options.precision, probe.length, 1, bounded=bounded)
        if is_inside:
            return adapting.trace_inside_jax(model)
        key = adapting.key_of(model, *functions)
        if may_recall and (tracing := adapting.recall(model, key)):
            return tracing
        lengths, shares_times = batch.y.lengths, batch.shares_times
        return adapting.trace(model, probe, lengths, shares_times=shares_times, key=key)

    def problem(tracing: Tracing, uses_trace: bool) -> FitProblem:
        m = tracing.width
        traced = tracing.model if uses_trace else None
        model = traced or UntracedModel(function=terms, m=m, min_dof=1, bounded=bounded)

        def search_everywhere() -> LowestMinimum:
            stage = Screening.of(model, terms, p, batch)
            stage = dataclasses.replace(stage, count=count, has_start=start is not None)
            return LowestMinimum(stages=(stage,), places=np.arange(p))

        lowest = search_everywhere() if search and p else None
        box = read_bounds(coefficient_bounds, batch, m, "coefficient_bounds")
        return FitProblem(
            model=cast("BatchModel", lowest.stages[0].model) if lowest else model,
            starts=starts if coefficient_bounds is None else starts.within(*box, m),
            data=batch,
            options=options if traced else options.by_differences(),
            kind=Fit,
            curve=BasisCurve(time_unit=time_unit, basis=terms.basis, offset=terms.offset),
            report=plain_report,
            search=lowest,
            search_everywhere=search_everywhere if p and not search else None,
            tries=(*[ShortOfBounds()] * (bounded and groups is None), *MIRROR_IMAGES),
            effort=SEARCH_EFFORT if lowest else 1,
            terms=terms,
        )

    if is_inside:
        from jaxfit.api.inside.problem import fit_inside

        return cast("Fit", fit_inside(problem(trace_basis(False), True)))
    with without_mesh(), telling_of_compiling(options.progress):
        result = fit_verified(trace_basis, problem)
    for one in filter(None, functions):
        one.seal()
    return warn_of_failures(result)


def _number_of_parameters(terms: BasisTerms, batch: Batch, bounds: Data) -> int:
    """Return the length of `c`: that of the bounds, or else the shortest that the model takes."""
    if bounds is not None and (p := max(np.shape(side)[-1:] or (0,) for side in bounds)[0]):
        return p
    t = jax.tree.map(lambda x: x[0, 0], batch.series(int(batch.y.lengths.argmax())).predictors)
    for p in range(_MOST_UNSTATED + 1):
        with contextlib.suppress(IndexError, ValueError), np.errstate(all="ignore"):
            terms.on_host(jax.tree.map(np.copy, t))(np.ones(p))
            if p:
                return p
            break  # The model takes a `c` of any length.
    raise ValueError("the model does not show how long c is; expected start, or bounds for each")
