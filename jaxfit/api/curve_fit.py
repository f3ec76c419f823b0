"""SciPy's call, with the linear parameters found and eliminated."""

import dataclasses
import functools
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, cast

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.api import scipy_call
from jaxfit.api.common import with_common_arguments
from jaxfit.api.described import described
from jaxfit.api.function_plan import Plan, plan_fit, recalled_plan, untraced_plan
from jaxfit.api.observations import Observations, check_values, observe
from jaxfit.api.parameters import Arguments
from jaxfit.api.search_plan import find_starts
from jaxfit.engine.options import MAX_STEPS, Executor, Noise, Options
from jaxfit.engine.starts import Starts
from jaxfit.fitting.confirming import confirmed, disproved
from jaxfit.fitting.functions import Functions
from jaxfit.fitting.path import fit_family
from jaxfit.inference.fields import Fields
from jaxfit.inference.function import CurveFit
from jaxfit.inference.warning import failures, warn
from jaxfit.inputs.containers import Data
from jaxfit.inputs.labels import UNKNOWN
from jaxfit.model.as_fitted import AsFitted
from jaxfit.steps.choose import Step


@with_common_arguments
def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: Data,
    ydata: Data,
    p0: Data | None = None,
    sigma: Data | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Data = (-np.inf, np.inf),
    method: Literal["lm", "trf", "dogbox"] | None = None,
    jac: Callable[..., ArrayLike] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    fixed: Mapping[str, Data] | None = None,
    tied: Mapping[str, Callable[..., ArrayLike]] | None = None,
    shared: Iterable[str] | None = None,
    search: bool | int = False,
    eliminate: bool = True,
    return_fit: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Data | None = None,
    executor: Executor | None = None,
    dtype: DTypeLike = "float64",
    noise: Noise = "white",
    time_unit: str = "days",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    maxfev: int | None = None,
    max_nfev: int | None = None,
    col_deriv: bool = False,
    epsfcn: float | None = None,
    diff_step: ArrayLike | None = None,
    callback: Callable[..., object] | None = None,
    verbose: int = 0,
    x_scale: object = None,
    diag: object = None,
    factor: float | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping | None = None,
    jac_sparsity: object = None,
    workers: object = None,
    args: tuple = (),
    kwargs: Mapping | None = None,
) -> Any:
    """Fit `f(x, *params)` and return `(popt, pcov)` as SciPy does, for one series or a batch.

    Args:
        f: Written with NumPy, `scipy.special` or `jax.numpy`, it is traced and runs fast. Any
            other function is called as it is. It may also be one of `jaxfit.models`, or of lmfit.
        xdata: Whatever `f` understands. For a batch it may also be shaped like `ydata`, which
            gives each series its own.
        ydata: One series, a `(..., N)` batch, or a list of series; real or complex. With a mesh
            as `xdata`, it may be a stack of images.
        p0: `(p,)`, `(..., p)`, or a dict by name; ones by default. The starts of linear
            parameters are used only where the fit without them fails. A ready-made model finds
            those that are left out. lmfit's `Parameters`, or a list with one for each series, also
            bring their bounds, `vary` and `expr`.
        sigma: Standard deviations, or an `(N, N)` covariance matrix that all series share.
        bounds: `(lower, upper)`, or a dict of such pairs by name. Linear parameters are
            eliminated within theirs.
        method: Checked as in SciPy. One solver serves them all.
        jac: Used only if `f` cannot be traced.
        nan_policy: `"raise"` or `"omit"`. By default NaN raises in one series, as in SciPy,
            and is a missing point in a batch.
        fixed: Parameters to hold, by name: at one value, or at one for each series.
        tied: Parameters that follow from others, as in `{"b": lambda a: a / 2}`. Each keeps its
            place in `popt` and `pcov`, has a propagated error, and costs no degree of freedom.
        shared: The names of the parameters that a group's members have in common, linear or not.
            All others are each member's own. With no `groups`, the batch is one group.
        groups: A label for each series. Without `shared`, equal labels share the parameters that
            `f` is not linear in.
        search: Look for the lowest minimum within the bounds, with or without `p0`. A number
            sets how many starts are screened, up to 100,000.
        eliminate: If false, step in all the parameters, from all their starts.
        return_fit: Return the full result, with `popt`, `pcov`, `values`, `errors` and `derive`.
            A failure is then a status and a warning, as it always is in a batch.
        loss: `"linear"`, `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`, as in SciPy. Or
            `"poisson"`: maximum likelihood for counts, with Fisher's covariance.
        ftol, xtol, gtol: The largest that is given serves as `tol`.
        maxfev, max_nfev: Limits on the steps, and on the evaluations with their derivatives.
        callback: Called after the fit, with the parameters that each step reached. If its one
            argument is named `intermediate_result`, that is SciPy's `OptimizeResult`.
        time_unit: What datetimes and durations are counted in, as `f` sees them.
        check_finite: Refuse NaN and infinity. By default that is done for one series only.
        full_output: Also return SciPy's `infodict`, `mesg` and `ier`.
        col_deriv, epsfcn, diff_step: As in SciPy, if `f` cannot be traced.
        verbose: Print the result.
        x_scale, diag, factor, tr_solver, tr_options, jac_sparsity, workers: These tune SciPy's
            solvers, and have no effect.
        args, kwargs: Refused, as in SciPy. Use `functools.partial`.

    Raises:
        RuntimeError: The fit of a single series failed.

    >>> x = np.linspace(0, 4, 30)
    >>> popt, pcov = curve_fit(lambda x, a, k: a * np.exp(-k * x), x, 3 * np.exp(-0.5 * x))
    >>> popt.round(6)
    array([3. , 0.5])
    """
    if isinstance(shared, Iterator):  # It is read once for each way to take xdata.
        shared = list(shared)
    given = dict(locals())
    f, request = described(given)
    given["f"] = f
    options = scipy_call.read_options(given)
    as_fitted = given["f"] = AsFitted(f)
    read = functools.partial(Arguments.of, f, request)
    data = observe(
        as_fitted, xdata, ydata, sigma, read, time_unit, is_ready_made=bool(request.model)
    )
    check_values(data, ydata, check_finite, given["nan_policy"])
    bounded = bool(data.parameters.map.where(lambda one: one.bounded))
    if method == "lm" and bounded and not request.names:
        raise ValueError("method is 'lm', which takes no bounds; expected 'trf', 'dogbox' or None")
    options = _suited(options, data, shares=shared is not None)
    result, data = _borne_out(data, options, given)
    as_fitted.seal()
    _warn_of_ties_out_of_bounds(result, data.parameters)
    if callback is not None:
        scipy_call.replay(result, data, callback)
    if verbose:
        print(result)
    if return_fit:
        if message := failures(result):
            from jaxfit.api.scipy_warning import CurveFitWarning

            warn(message, CurveFitWarning)
        return result
    limit = f" Number of calls to function has reached maxfev = {maxfev}." if maxfev else ""
    by_minpack = method == "lm" or (method is None and not bounded)
    estimates = scipy_call.as_scipy_does(result, limit, by_minpack=by_minpack)
    if not full_output:
        return estimates
    return *estimates, *scipy_call.full_output(result, data, with_factors=by_minpack)


def _borne_out(
    data: Observations, options: Options, given: Mapping[str, Any]
) -> tuple[CurveFit, Observations]:
    """Fit by an earlier trace, a new one, or the function itself: the first that gives its SSE."""
    if plan := recalled_plan(data, options, given):
        result, plan, of_search = _fit(plan, options, given)
        if not disproved(result, plan.family, data.batch, options, plan.starts).any():
            return result._with(of_search), data
    result, plan, of_search = _fit(plan_fit(data, options, given), options, given)
    family, data, starts, by_stand_ins = plan

    def untraced() -> tuple[Functions, Starts]:
        other = untraced_plan(plan, options, given)
        return other.family, dataclasses.replace(other.starts, params=starts.params)

    if by_stand_ins:
        result = cast("CurveFit", confirmed(result, family, data.batch, options, starts, untraced))
    elif not isinstance(given["f"].function, types.FunctionType):
        data.leave_real_numbers(result.popt)
    return result._with(of_search), data


def _fit(plan: Plan, options: Options, given: Mapping[str, Any]) -> tuple[CurveFit, Plan, Fields]:
    """Also return the plan with any starts that were found, and what their search has to say."""
    family = plan.family
    of_search = {}
    if lowest := find_starts(plan, options, given):
        plan = plan._replace(starts=lowest.starts)
        of_search = lowest.fields(plan.data.batch.shape)
    result = fit_family(family, plan.data.batch, family.suited(options), plan.starts, warn=False)
    return cast("CurveFit", result), plan, of_search


def _suited(options: Options, data: Observations, *, shares: bool) -> Options:
    """Complete the options with what depends on the data, and refuse those that cannot apply."""
    if options.coloured and (data.covariance is not None or data.reading.form == "given"):
        raise ValueError(
            "noise is 'coloured', which needs points in order and independent sigmas; expected "
            "one value of xdata for each point, and no covariance matrix"
        )
    groups = options.groups
    if shares and groups is None:
        if UNKNOWN in (data.batch.axes or ()):
            raise ValueError(
                "shared is given, and the data are in Dask, whose chunks are fitted apart; "
                "expected data that are loaded"
            )
        groups = np.zeros(data.batch.shape, int)
    # The path of a tied or a bounded parameter may lie among those of the coefficients.
    special = data.parameters.map.where(lambda one: one.tied or one.bounded)
    whole_path = options.trace_coefficients or (options.trace and bool(special))
    return dataclasses.replace(
        options, halves=data.terms.complex, groups=groups, trace_coefficients=whole_path
    )


def _warn_of_ties_out_of_bounds(result: CurveFit, arguments: Arguments) -> None:
    """A tied parameter goes where the others take it, so its own bounds cannot hold it."""
    lower, upper = arguments.limits
    for place in arguments.ties.places:
        values = result.popt[..., place].ravel()
        if count := np.count_nonzero((values < lower[:, place]) | (values > upper[:, place])):
            warn(
                f"{result.names[place]} is tied, and ends outside its bounds in {count:,} of "
                f"{len(values):,} series. Bound the parameters that it follows from."
            )
