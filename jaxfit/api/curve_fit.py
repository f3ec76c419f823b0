"""SciPy's call, with the linear parameters found and eliminated."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, cast

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.api.common import with_common_arguments
from jaxfit.api.curve_data import CurveData, DataReader
from jaxfit.api.from_lmfit import as_parameters, is_lmfits, read_lmfit
from jaxfit.api.function_problem import CurveFitCall
from jaxfit.api.host_work import (
    refuse_host_data,
    refuse_host_options,
    refuse_host_work,
    suited_to_jax,
)
from jaxfit.api.parameters import GivenParameters, Parameters
from jaxfit.api.scipy_call import ScipyKeywords, check_call, replay, warn_as_scipy
from jaxfit.batch.options import MAX_STEPS, Executor, Noise, Options
from jaxfit.components.model import Model, refuse_class
from jaxfit.io.containers import Data
from jaxfit.io.labels import UNKNOWN
from jaxfit.results.function import CurveFit
from jaxfit.results.warning import failures, warn
from jaxfit.search.general.size import read_count
from jaxfit.solver.loss import POISSON
from jaxfit.solver.types import is_inside_jax
from jaxfit.steps.choose import Step
from jaxfit.tracing.as_fitted import AsFitted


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
    noise: Noise | None = None,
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

    Under `jit`, `vmap`, `grad` or `shard_map` it returns JAX's arrays, which are differentiable.
    Whatever needs the host, such as a search or labels, is then refused.

    Args:
        f: Written with NumPy, `scipy.special` or `jax.numpy`, it is traced and runs fast. Any
            other function is called as it is. It may also be one of `jaxfit.models`, or of lmfit.
        xdata: Whatever `f` understands. For a batch it may also be shaped like `ydata`, which
            gives each series its own.
        ydata: One series, a `(..., N)` batch, or a list of series; real or complex. With a mesh
            as `xdata`, it may be a stack of images. For an `ODE` that observes several quantities,
            it is `(..., quantities, N)`.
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
            A failure is then a status and a warning, as it always is in a batch. Its errors allow
            for correlated noise and for a robust loss, where SciPy's `pcov` does not.
        noise: `"auto"` by default if `return_fit` is set, and otherwise `"white"`, as in SciPy.
            With `"coloured"`, errors allow for the correlation that the residuals show. With
            `"auto"`, they do in each series where that is more than chance.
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
    refuse_class("f", f)
    is_inside = is_inside_jax()
    if noise is None:
        noise = "auto" if return_fit and not is_inside else "white"
    options = Options.of(locals(), counts=True, scipys_errors=not return_fit)
    scipy = ScipyKeywords(
        method=method,
        jac=jac,
        full_output=full_output,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        maxfev=maxfev,
        max_nfev=max_nfev,
        col_deriv=col_deriv,
        epsfcn=epsfcn,
        diff_step=diff_step,
        callback=callback,
    )
    if is_lmfits(f, "Model"):
        search = search or p0 is None
        nan_policy = nan_policy or ("omit" if cast("Any", f).nan_policy == "omit" else None)
    # An iterator would be spent by the first of several readings.
    shared = list(shared) if isinstance(shared, Iterator) else shared
    f, given = _with_own_parameters(f, GivenParameters(p0, bounds, fixed, tied, shared))
    check_call(f, nan_policy, args, kwargs)
    read_count(search)
    if full_output and return_fit:
        raise ValueError("full_output and return_fit are both set; expected at most one")
    if loss == POISSON:
        if sigma is not None:
            raise ValueError(
                "sigma is given with loss='poisson'; expected none, as counts need none"
            )
        options = dataclasses.replace(options, absolute_sigma=True)

    if is_inside:
        refuse_host_work(search=search, full_output=full_output, verbose=verbose)
        refuse_host_work(check_finite=check_finite, nan_policy=nan_policy == "raise")
        refuse_host_work(shared=shared is not None, callback=callback)
        refuse_host_work(**{"n='auto'": isinstance(f, Model) and f._has_free_count})
        refuse_host_options(options)
        refuse_host_data(xdata=xdata, ydata=ydata, sigma=sigma)
        refuse_host_data(p0=given.p0, bounds=given.bounds, fixed=given.fixed)
        check_finite, nan_policy = False, None  # NaN is always a missing point there.

    def read(f: Callable, given: GivenParameters) -> CurveFitCall:
        function = AsFitted(f)
        reader = DataReader(
            f=function,
            given=given,
            time_unit=time_unit,
            check_finite=check_finite,
            nan_policy=nan_policy,
        )
        data = reader.read(xdata, ydata, sigma)
        if method == "lm" and data.parameters.map.bounded and not given.names:
            raise ValueError(
                "method is 'lm', which takes no bounds; expected 'trf', 'dogbox' or None"
            )
        return CurveFitCall(
            f=function,
            given=given,
            data=data,
            options=_suited(scipy.applied_to(options), data, shares=shared is not None),
            scipy=scipy,
            search=search,
            eliminate=bool(eliminate),
            omits_gaps=nan_policy == "omit",
        ).for_its_x()

    if is_inside:
        from jaxfit.api.inside.problem import fit_inside
        from jaxfit.api.inside.single_precision import refuse_lost_digits

        call = read(f, given)
        if call.data.quantities and sigma is None and not call.options.absolute_sigma:
            raise ValueError(
                "sigma is None, and only the host can estimate each quantity's noise; expected a "
                "sigma for each quantity inside JAX"
            )
        if call.data.terms.form == "given" and call.options.precision == "float32":
            refuse_lost_digits(xdata)  # The function closes over xdata, so nothing can centre it.
        traced = fit_inside(call.problem(call.trace(may_recall=False), uses_trace=True))
        return traced if return_fit else scipy.returned_inside(traced, call.as_read)
    if isinstance(f, Model) and f._has_free_count:
        from jaxfit.api.free_count import fit_with_free_count

        result, data = fit_with_free_count(f, lambda model: read(model, given.for_model(model)))
    else:
        call = read(f, given)
        if call.data.quantities and sigma is None and not call.options.absolute_sigma:
            from jaxfit.api.weighting import with_noise_of_each_quantity

            call = with_noise_of_each_quantity(call)
        result, data = call.fit(), call.as_read

    _warn_of_ties_out_of_bounds(result, data.parameters)
    if callback is not None:
        replay(result, data, callback)
    if verbose:
        print(result)
    if not return_fit:
        return scipy.returned(result, data)
    if message := failures(result):
        warn_as_scipy(message)
    return result


def _with_own_parameters(f: Any, given: GivenParameters) -> tuple[Callable, GivenParameters]:
    """Add what a ready-made model, or lmfit's objects, say of the parameters."""
    if is_lmfits(f, "Model") or (callable(f) and as_parameters(given.p0)):
        return read_lmfit(f, given)
    return f, given.for_model(f) if isinstance(f, Model) else given


def _suited(options: Options, data: CurveData, *, shares: bool) -> Options:
    """Complete the options with what depends on the data, and refuse those that cannot apply."""
    if is_inside_jax():
        refuse_host_work(**{"a covariance matrix for sigma": data.covariance is not None})
        options = suited_to_jax(options, data.batch)
    if options.coloured and (data.covariance is not None or data.terms.form == "given"):
        raise ValueError(
            "noise is 'coloured', which needs points in order and independent sigmas; expected "
            "one value of xdata for each point, and no covariance matrix"
        )
    if options.noise == "auto" and (data.covariance is not None or data.terms.form == "given"):
        options = dataclasses.replace(options, noise="white")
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


def _warn_of_ties_out_of_bounds(result: CurveFit, parameters: Parameters) -> None:
    """Warn where a tied parameter is out of bounds, since its formula takes no notice of them."""
    lower, upper = parameters.limits
    for place in parameters.ties.places:
        values = result.popt[..., place].ravel()
        if count := np.count_nonzero((values < lower[:, place]) | (values > upper[:, place])):
            warn(
                f"{result.names[place]} is tied, and ends outside its bounds in {count:,} of "
                f"{len(values):,} series. Bound the parameters that it follows from."
            )
