"""SciPy's call, with the linear parameters found and eliminated."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, cast

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.core.loss import POISSON
from jaxfit.engine.options import MAX_STEPS, Executor, Noise, Options
from jaxfit.fitting.path import fit_family
from jaxfit.general import scipy_call
from jaxfit.general.adapting import adapt
from jaxfit.general.family import Functions
from jaxfit.general.function import CurveFit, FunctionCurve, FunctionTerms
from jaxfit.general.hosted import HostedModel
from jaxfit.general.linearity import linear_parameters, vanishes_with
from jaxfit.general.model import UserModel
from jaxfit.general.observations import Observations, check_values, observe, without_gaps
from jaxfit.general.parameters import Parameters
from jaxfit.inputs.containers import Data
from jaxfit.results.warning import failures, warn
from jaxfit.steps.choose import Step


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
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    maxfev: int | None = None,
    max_nfev: int | None = None,
    col_deriv: bool = False,
    epsfcn: float | None = None,
    diff_step: ArrayLike | None = None,
    callback: Callable[[np.ndarray], object] | None = None,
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
            other function is called as it is.
        xdata: Whatever `f` understands. For a batch it may also be shaped like `ydata`, which
            gives each series its own.
        ydata: One series, a `(..., N)` batch, or a list of series; real or complex.
        p0: `(p,)`, `(..., p)`, or a dict by name; ones by default. The starts of linear
            parameters are used only where the fit without them fails.
        sigma: Standard deviations, or an `(N, N)` covariance matrix that all series share.
        bounds: `(lower, upper)`, or a dict of such pairs by name. A linear parameter with a
            finite bound is not eliminated.
        method: Checked as in SciPy. One solver serves them all.
        jac: Used, like `col_deriv`, `epsfcn` and `diff_step`, only if `f` cannot be traced.
        nan_policy: `"raise"` or `"omit"`. By default NaN raises in one series, as in SciPy,
            and is a missing point in a batch.
        fixed: Parameters to hold, by name: at one value, or at one for each series.
        return_fit: Return the full result, with `popt`, `pcov`, `names` and `linear`. A failure
            is then a status and a warning, as it always is in a batch.
        loss: Also `"poisson"`: maximum likelihood for counts, with Fisher's covariance.
        ftol, xtol, gtol: The largest that is given serves as `tol`.
        maxfev, max_nfev: Limits on the steps, and on the evaluations with their derivatives.
        callback: Called after the fit, with the parameters that each step reached.

    `x_scale` to `workers` tune SciPy's solvers, and have no effect. The rest is as in
    `fit_sinusoids`.

    Raises:
        RuntimeError: The fit of a single series failed.

    >>> x = np.linspace(0, 4, 30)
    >>> popt, pcov = curve_fit(lambda x, a, k: a * np.exp(-k * x), x, 3 * np.exp(-0.5 * x))
    >>> popt.round(6)
    array([3. , 0.5])
    """
    given = dict(locals())
    options = scipy_call.read_options(given)
    found = observe(
        f, xdata, ydata, sigma, lambda x: Parameters.of(f, p0, bounds, fixed, x, groups)
    )
    check_values(found, ydata, check_finite, nan_policy)
    bounded = found.parameters.bounded.any()
    if method == "lm" and bounded:
        raise ValueError("method is 'lm', which takes no bounds; expected 'trf', 'dogbox' or None")
    if options.coloured and (found.covariance is not None or found.reading.form == "given"):
        raise ValueError(
            "noise is 'coloured', which needs points in order and independent sigmas; expected "
            "one value of xdata for each point, and no covariance matrix"
        )
    options = dataclasses.replace(options, halves=found.terms.complex)
    family, found = _family(found, options, given)
    starts = found.parameters.starts
    result = fit_family(family, found.batch, family.suited(options), starts, warn=False)
    result = cast("CurveFit", result)
    if callback is not None:
        scipy_call.replay(result, callback)
    if verbose:
        print(result)
    if return_fit:
        if message := failures(result):
            from jaxfit.general.scipy_warning import CurveFitWarning

            warn(message, CurveFitWarning)
        return result
    limit = f" Number of calls to function has reached maxfev = {maxfev}." if maxfev else ""
    estimates = scipy_call.as_scipy_does(result, limit)
    if not full_output:
        return estimates
    by_minpack = method == "lm" or (method is None and not bounded)
    return *estimates, *scipy_call.full_output(result, found, with_factors=by_minpack)


def _family(
    found: Observations, options: Options, given: Mapping[str, Any]
) -> tuple[Functions, Observations]:
    """Trace the function if that can be done, and split off its linear parameters."""
    batch, terms, parameters, reading, covariance, _ = found
    count, held = len(parameters.names), parameters.held
    omit = given["nan_policy"] == "omit" and reading.form != "given"

    def traced(terms: FunctionTerms) -> UserModel:
        keys, p = batch.predictor_names, count - len(terms.linear)
        places = [j for j in range(count) if j not in terms.linear]
        return UserModel(
            terms, keys, p, options.precision, 0, tuple(map(places.index, held)), covariance
        )

    terms, unreduced, length, _ = adapt(terms, traced, found.probe, batch)
    model: UserModel | HostedModel
    if unreduced is not None:
        staged, free = unreduced.staged(length), ~parameters.bounded
        linear = linear_parameters(staged, count, set(np.flatnonzero(free).tolist()) - set(held))
        homogeneous = vanishes_with(staged, count, linear)
        model = traced(dataclasses.replace(terms, linear=linear, homogeneous=homogeneous))
        model.recall((staged.identity, linear))
        if not model.pointwise:  # It may be tied to this length.
            model.staged(length)
        derivatives = "differences" if model.inexact else "autodiff"
        sees_gaps = omit and not model.pointwise and model.takes(length - 1 - terms.complex)
    else:
        if options.groups is not None:
            raise ValueError(
                "groups needs to know which parameters of f are linear, and f cannot be traced; "
                "expected a function of NumPy's operations, or use jaxfit.fit"
            )
        jac = found.as_f_is_called(given["jac"]) if callable(given["jac"]) else None
        model = HostedModel(
            terms, 0, 0, scipy_call.read_slopes(given, terms, jac), held, covariance
        )
        linear, derivatives, sees_gaps = (), "jac" if jac else "differences", omit
    if sees_gaps:
        found = found._replace(batch=without_gaps(batch))
    own = FunctionTerms(
        parameters.holding(given["f"]), linear, reading.form, leading=reading.leading
    )
    curve = FunctionCurve(
        time_unit="days",
        terms=own,
        names=parameters.names,
        linear=linear,
        form=reading.form,
        derivatives=derivatives,
        fixed=held,
        leading=reading.leading,
        counts=options.loss == POISSON,
    )
    # A chosen rule or a trace is there to be watched, and a group has no unreduced form.
    watched = options.step is not None or options.groups is not None or options.trace
    may_retry = len(linear) < count - len(held) and not watched
    patient = not (given["maxfev"] or given["max_nfev"])
    return Functions(
        model, curve, (unreduced or model) if may_retry else None, patient, found.terms
    ), found
