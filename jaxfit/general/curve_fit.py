"""SciPy's call, with the linear parameters found and eliminated."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.core.status import Status
from jaxfit.engine.options import MAX_STEPS, Executor, Options
from jaxfit.fitting.arguments import bounded_starts, read_bounds
from jaxfit.fitting.path import fit_family
from jaxfit.general import function
from jaxfit.general.family import Functions
from jaxfit.general.function import CurveFit, FunctionCurve, FunctionTerms
from jaxfit.general.linearity import linear_parameters, vanishes_with
from jaxfit.general.model import UserModel, stage_model
from jaxfit.inputs.arrays import Data, Rectangular, Rows, as_floats, as_rows
from jaxfit.inputs.batch import Batch, is_frame
from jaxfit.results.warning import warn_of_failures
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
    method: None = None,
    jac: None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    maxfev: int | None = None,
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
) -> Any:
    """Fit `f(x, *params)`, written in `jax.numpy`, and return `(popt, pcov)` as SciPy does.

    Args:
        xdata: `(N,)`; several predictors as `(k, N)`, `(N, k)`, a tuple or a dict; or, for a
            batch, shaped like `ydata`. That last reading wins if the shapes allow two.
        ydata: One series, a `(..., N)` batch, or a list of series.
        p0: `(p,)` or `(..., p)`; ones by default. The starts of linear parameters are used only
            where the fit without them fails.
        sigma: Standard deviations, or for one series an `(N, N)` covariance matrix.
        bounds: `(lower, upper)`. A linear parameter with a finite bound is not eliminated.
        nan_policy: `"raise"` or `"omit"`. By default NaN raises in one series, as in SciPy,
            and is a missing point in a batch.
        maxfev: SciPy's name for `max_steps`.
        return_fit: Return the full result, with `popt`, `pcov`, `names` and `linear`. A failure
            is then a status and a warning, as it always is in a batch.

    `method`, `jac` and `full_output` are refused. The rest is as in `fit_sinusoids`.

    Raises:
        RuntimeError: The fit of a single series failed.

    >>> import jax.numpy as jnp
    >>> x = np.linspace(0, 4, 30)
    >>> popt, pcov = curve_fit(lambda x, a, k: a * jnp.exp(-k * x), x, 3 * np.exp(-0.5 * x))
    >>> popt.round(6)
    array([3. , 0.5])
    """
    if not callable(f):
        raise TypeError(f"f is a {type(f).__name__}; expected a function of (x, *params)")
    _refuse_unsupported(method, jac, full_output)
    options = Options.of(locals() | {"max_steps": maxfev or max_steps})
    y = as_rows("ydata", np.asarray(ydata).T if is_frame(ydata) else ydata)
    form = function.predictor_form(xdata, _shape(y))
    t = function.split_predictors(xdata, form)
    _check_values(t, y, check_finite, nan_policy)
    whitening = None
    if sigma is not None and not y.shape and np.shape(sigma) == (y.values.size,) * 2:
        t, ydata, whitening = _whiten(t, as_floats(y.values), sigma)
        sigma = None
    batch = Batch.of(t, ydata, sigma)

    start = None if p0 is None else batch.per_series("p0", p0)
    names = function.parameter_names(f, None if start is None else start.shape[1])
    count = len(names)
    lower, upper = read_bounds(bounds, batch, count)
    given = bounded_starts("p0", _feasible(lower, upper) if start is None else start, lower, upper)
    whole = FunctionTerms(f, (), form, whitening)
    unbounded = np.flatnonzero(np.all(np.isinf(lower) & np.isinf(upper), axis=0)).tolist()
    length, keys = max(int(batch.y.lengths.max()), 1), batch.predictor_names
    staged = stage_model(whole.value, keys, length, count, options.precision)
    linear = linear_parameters(staged, count, unbounded)

    plain = FunctionTerms(f, linear, form, None, vanishes_with(staged, count, linear))
    terms = dataclasses.replace(plain, whitening=whitening)
    curve = FunctionCurve(time_unit="days", terms=plain, names=names, linear=linear, form=form)
    # A chosen rule or a trace is there to be watched, and a group has no unreduced form.
    may_retry = 0 < len(linear) < count and step is None and groups is None and not trace
    unreduced = UserModel(whole, keys, count, options.precision, min_dof=0)
    reduced = dataclasses.replace(unreduced, function=terms, p=count - len(linear))
    family = Functions(reduced, curve, unreduced if may_retry else None)
    result = fit_family(family, batch, options, given, warn=return_fit)
    return result if return_fit else _as_scipy_does(cast("CurveFit", result))


def _as_scipy_does(result: CurveFit) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates. Those of a failed series are NaN, as no status goes with them."""
    found = np.isin(result._table["status"], (Status.CONVERGED, Status.DEGENERATE, Status.CONSTANT))
    found &= np.isfinite(result.popt).all(axis=-1)
    if not result.shape and not found:
        raise RuntimeError(
            f"Optimal parameters not found: {result.status}. {result.status.message}"
        )
    warn_of_failures(result)
    known = np.isfinite(result.pcov).all(axis=(-1, -2)) & found
    popt = np.where(found[..., None], result.popt, np.nan)
    return popt, np.where(known[..., None, None], result.pcov, np.inf)


def _refuse_unsupported(method: object, jac: object, full_output: bool) -> None:
    for name, given, instead in (
        ("method", method is not None, "choose a rule with step="),
        ("jac", jac is not None, "derivatives come from autodiff, so leave it out"),
        ("full_output", full_output, "use return_fit=True"),
    ):
        if given:
            raise TypeError(f"SciPy's option {name} is not supported; {instead}")


def _shape(y: Rows) -> tuple[int, ...] | None:
    if isinstance(y, Rectangular):
        return y.values.shape
    return (*y.shape, int(y.lengths[0])) if np.ptp(y.lengths) == 0 else None


def _check_values(t: Data, y: Rows, check_finite: bool | None, nan_policy: str | None) -> None:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy is {nan_policy!r}; expected None, 'raise' or 'omit'")
    if y.values.size == 0:
        raise ValueError("ydata is empty; expected at least one point")
    strict = (nan_policy is None and not y.shape) if check_finite is None else check_finite
    if not strict and nan_policy != "raise":
        return
    predictors = t.values() if isinstance(t, Mapping) else [t]
    for name, rows in [("ydata", y), *(("xdata", as_rows("xdata", x)) for x in predictors)]:
        values = np.ma.filled(rows.values, 0)
        if np.any(~np.isfinite(values) if strict else np.isnan(values)):
            raise ValueError(
                f"{name} holds NaN or infinity; expected finite values, or nan_policy='omit'"
            )


def _whiten(t: Data, y: np.ndarray, covariance: Data) -> tuple[Data, np.ndarray, np.ndarray]:
    """Drop the missing points, and return the matrix that makes the errors independent."""
    t = {k: np.asarray(x) for k, x in t.items()} if isinstance(t, Mapping) else np.asarray(t)
    present = ~np.isnan(sum(jax.tree.leaves(t), y))
    try:
        root = np.linalg.cholesky(np.asarray(covariance, float)[np.ix_(present, present)])
    except np.linalg.LinAlgError:
        raise ValueError("sigma is not positive definite; expected a covariance matrix") from None
    whitening = np.linalg.inv(root)
    return jax.tree.map(lambda x: x[present], t), whitening @ y[present], whitening


def _feasible(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return SciPy's default start: 1, moved inside the bounds."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select(
            [below & above, below, above], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
        )
