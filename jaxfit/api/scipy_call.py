"""What SciPy's keywords mean here, and a result in SciPy's form."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfit.api.curve_data import CurveData
from jaxfit.batch.options import MOST, Options, check_count
from jaxfit.functions.untraced import JacobianSource
from jaxfit.io.chunk import HostPredictors
from jaxfit.public import public
from jaxfit.results.function import CurveFit
from jaxfit.results.traced import TracedFit
from jaxfit.results.verification import Observed
from jaxfit.results.warning import failures, warn
from jaxfit.solver.implicit import with_derivative_of
from jaxfit.solver.status import Status, is_any_of
from jaxfit.steps.base import check_number

# The statuses that have estimates to return. SciPy too returns its estimates where it stalls.
_FOUND = (Status.CONVERGED, Status.DEGENERATE, Status.CONSTANT, Status.STALLED, Status.RUNAWAY)
_HAS_ESTIMATES = np.isin(np.arange(max(Status) + 1), _FOUND)
_SCHEMES = ("2-point", "3-point", "cs")


# Each of these errors is both the kind that SciPy raises, and the RuntimeError of any failed fit.
@public
class TooFewPointsError(TypeError, RuntimeError):
    """There are more parameters than points."""


@public
class BadStartError(ValueError, RuntimeError):
    """The model is not finite at the start."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScipyKeywords:
    """SciPy's arguments that concern neither the data nor the parameters."""

    method: str | None
    jac: Callable | str | None
    full_output: bool
    ftol: float | None
    xtol: float | None
    gtol: float | None
    maxfev: int | None
    max_nfev: int | None
    col_deriv: bool
    epsfcn: float | None
    diff_step: ArrayLike | None
    callback: Callable[..., object] | None

    def __post_init__(self) -> None:
        if self.method not in (None, "lm", "trf", "dogbox"):
            raise ValueError(f"method is {self.method!r}; expected 'lm', 'trf' or 'dogbox'")
        if not (self.jac is None or callable(self.jac) or self.jac in _SCHEMES):
            raise ValueError(f"jac is {self.jac!r}; expected a function, or one of {_SCHEMES}")

    def applied_to(self, options: Options) -> Options:
        """Return the options with SciPy's limits and tolerances."""
        steps = min(int(self.maxfev or 0), MOST) or options.max_steps
        changes: dict[str, Any] = {"max_steps": steps} if self.maxfev else {}
        if self.max_nfev is not None:
            check_count("max_nfev", limit := min(int(self.max_nfev), MOST), 1, MOST)
            changes |= {"max_evaluations": limit, "max_steps": max(steps, limit)}
        tolerances = {"ftol": self.ftol, "xtol": self.xtol, "gtol": self.gtol}
        given = {name: x for name, x in tolerances.items() if x is not None}
        for name, value in given.items():
            check_number(name, value, allow_zero=True)
        if options.tol is None and any(given.values()):
            changes["tol"] = max(given.values())
        if self.callback is not None:
            changes |= {"trace": True, "trace_coefficients": True}
        return dataclasses.replace(options, **changes) if changes else options

    def jacobian_source(self, data: CurveData) -> JacobianSource:
        """Return how to differentiate a function that cannot be traced."""
        step = self.diff_step if self.epsfcn is None else max(self.epsfcn, 2.0**-52) ** 0.5
        if not callable(self.jac):
            return JacobianSource(
                jacobian=None,
                central=self.jac in _SCHEMES[1:],
                step=None if step is None else np.asarray(step),
            )
        jac = data.as_f_is_called(self.jac)
        terms = data.terms
        ties = data.parameters.ties
        by_rows = bool(self.col_deriv)

        def jacobian(t: HostPredictors) -> Callable[[np.ndarray], np.ndarray]:
            x = terms.argument(t, np)
            n = len(jax.tree.leaves(t)[0]) // (1 + terms.complex)

            def at(params: np.ndarray) -> np.ndarray:
                matrix = jac(x, *params)
                matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
                shape = (len(params), n) if by_rows else (n, len(params))
                if matrix.shape != shape and (matrix.ndim, matrix.size, len(params)) != (1, n, 1):
                    raise ValueError(f"jac returns shape {matrix.shape}; expected {shape}")
                rows = matrix.reshape(shape) if by_rows else matrix.reshape(shape).T
                if ties.formulas:  # By the chain rule.
                    rows = ties.jacobian(params) @ rows
                return np.hstack([rows.real, rows.imag]) if terms.complex else rows

            return at

        return JacobianSource(jacobian)

    def returned(self, result: CurveFit, data: CurveData) -> tuple:
        """Return what SciPy would: `popt` and `pcov`, and any full output."""
        by_minpack = self._by_minpack(data)
        limit = f" Number of calls to function has reached maxfev = {self.maxfev}."
        estimates = _popt_and_pcov(result, limit * bool(self.maxfev), by_minpack=by_minpack)
        if not self.full_output:
            return estimates
        return *estimates, *_full_output(result, data, with_factors=by_minpack)

    def returned_inside(self, result: TracedFit, data: CurveData) -> tuple[jax.Array, jax.Array]:
        """Return `popt` and `pcov` inside JAX, where nothing can be raised."""
        is_singular = (result.status == Status.DEGENERATE.value) & (not data.batch.shape)
        return _blanked_inside(
            result.popt, result.pcov, result.status, is_singular & self._by_minpack(data)
        )

    def _by_minpack(self, data: CurveData) -> bool:
        return self.method == "lm" or (self.method is None and not data.parameters.map.bounded)


def check_call(f: object, nan_policy: str | None, args: object, kwargs: object) -> None:
    """Refuse what SciPy does, before the data are read."""
    if not callable(f):
        raise TypeError(f"f is a {type(f).__name__}; expected a function of (x, *params)")
    if args or kwargs:
        name = "args" if args else "kwargs"
        raise ValueError(f"{name!r} is not a supported keyword argument; use functools.partial")
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}")


def warn_as_scipy(message: str) -> None:
    """Issue a `FitWarning` that is also SciPy's `OptimizeWarning`, if any code can name that.

    Importing `scipy.optimize` only for its warning would take longer than fitting a plate does.
    """
    if "scipy.optimize" in sys.modules:
        from jaxfit.api.scipy_warning import CurveFitWarning

        warn(message, CurveFitWarning)
    else:
        warn(message)


def replay(result: CurveFit, data: CurveData, callback: Callable[..., object]) -> None:
    """Call back with all the parameters after each step that each series took."""
    table = result._table
    paths = np.concatenate([table["trace_params"], table["trace_coefficients"]], axis=-1)
    paths = paths.reshape(data.batch.size, *paths.shape[-2:])[..., result._curve.parameters.order]
    wants_result = False
    with contextlib.suppress(ValueError):  # A builtin may have no signature.
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    spent = table["trace_evaluations"].reshape(len(paths), -1)
    each = zip(paths, spent, table["steps"].flat, _misfits(data), strict=True)
    for path, evaluations, steps, misfit in each:
        for step, params in enumerate(path[1 : steps + 1], 1):
            try:
                if wants_result:
                    callback(
                        intermediate_result=_iterate(step, int(evaluations[step]), params, misfit)
                    )
                else:
                    callback(params)
            except StopIteration:
                raise RuntimeError(
                    "Optimal parameters not found: Stopped because `callback` function raised "
                    "`StopIteration`"
                ) from None


def _iterate(
    step: int, nfev: int, params: np.ndarray, misfit: Callable[[np.ndarray], np.ndarray]
) -> Any:
    from scipy.optimize import OptimizeResult

    with jax.enable_x64(True), np.errstate(all="ignore"):
        left = misfit(params)
    return OptimizeResult(x=params, fun=left, cost=left @ left / 2, nit=step, nfev=nfev)


def _popt_and_pcov(
    result: CurveFit, limit: str, *, by_minpack: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates. A failed series gets NaN, since no status goes with them."""
    # That is how a peak that the series lacks is marked.
    is_absent = result.pcov.diagonal(0, -2, -1) == 0
    # An amplitude may overflow at x = 0, though it is finite among the data.
    fitted = result._table.get("centred_popt", result.popt)
    is_finite = np.all(np.isfinite(fitted) | is_absent, axis=-1)
    has_estimates = _HAS_ESTIMATES[result._table["status"]] & is_finite
    if not result.shape and not has_estimates:
        status = result.status
        count = len(result._curve.parameters.where(lambda one: one.free))
        message = f"Optimal parameters not found: {status}. {status.message}"
        if status is Status.TOO_SHORT:
            raise TooFewPointsError(
                f"The number of func parameters={count} must not exceed the number of data "
                f"points={result.points}. {message}"
            )
        kind = BadStartError if status is Status.BAD_START else RuntimeError
        raise kind(message + limit * (status is Status.MAX_STEPS))
    known = np.isfinite(result.pcov).all(axis=(-1, -2)) & has_estimates
    if not known.all() or not result.converged.all():
        what = "" if known.all() else "Covariance of the parameters could not be estimated. "
        reason = "There are no more points than parameters."
        if "centred_popt" in result._table and np.all(result.dof > 0):
            reason = "An amplitude is too large or too small to state at x = 0, far from the data."
        warn_as_scipy(what + (failures(result) or reason))
    popt = np.where(has_estimates[..., None], result.popt, np.nan)
    # MINPACK gives no covariance at all for a singular problem.
    if by_minpack and result.status is Status.DEGENERATE:
        has_estimates = known
    usable = has_estimates[..., None, None] & np.isfinite(result.pcov)
    return popt, np.where(usable, result.pcov, np.inf)


@jax.jit
def _blanked_inside(
    popt: jax.Array, pcov: jax.Array, status: jax.Array, has_no_covariance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Do as `_popt_and_pcov` does. The derivatives of a failure stay NaN."""
    has_estimates = is_any_of(status, *_FOUND)
    is_unknown = (~has_estimates | has_no_covariance)[..., None, None] | ~jnp.isfinite(pcov)
    blank = jnp.where(has_estimates, 0, jnp.nan)[..., None].astype(popt.dtype)
    return popt + blank, with_derivative_of(lambda x: x, pcov, jnp.where(is_unknown, jnp.inf, pcov))


def _full_output(result: CurveFit, data: CurveData, *, with_factors: bool) -> tuple[dict, Any, Any]:
    """Return SciPy's `infodict`, `mesg` and `ier`. In a batch each has an entry for each series."""
    each = _misfits(data)
    popt = result.popt.reshape(len(each), -1)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        misfits = _at_solution(result)
        good = _HAS_ESTIMATES[result._table["status"]]
        if result.shape:
            even = len(set(map(len, misfits))) == 1
            info = {
                "nfev": result.evaluations,
                "fvec": np.reshape(misfits, (*result.shape, -1)) if even else misfits,
            }
            messages = np.vectorize(lambda status: status.message, otypes=[object])(result.status)
            return info, messages, np.where(good, 1, 5)
        info = {"nfev": int(result.evaluations), "fvec": misfits[0]}
        if with_factors:
            from scipy.linalg import qr

            steps = np.diag(2.0**-17 * np.where(popt[0] == 0, 1, np.abs(popt[0])))
            jacobian = [
                (each[0](popt[0] + h) - each[0](popt[0] - h)) / (2 * h.sum()) for h in steps
            ]
            Q, R, order = qr(np.nan_to_num(jacobian).T, mode="economic", pivoting=True)
            fjac = np.pad(R.T, ((0, 0), (0, len(Q) - len(R))))
            info |= {"fjac": fjac, "ipvt": order, "qtf": misfits[0] @ Q}
    return info, result.status.message, 1


def _at_solution(result: CurveFit) -> list[np.ndarray]:
    """Return SciPy's residuals of each series, by the model as it was fitted."""
    source = result._require_data("full_output")
    assert source.terms is not None
    ends = result._curve.as_starts(result._table).reshape(source.batch.size, -1)
    every = Observed.each(source.batch, np.arange(len(ends)))
    return [
        series.misfit(source.terms, source.model.covariance, len(params))(params)
        for series, params in zip(every, ends, strict=True)
    ]


def _misfits(data: CurveData) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return SciPy's residuals of each series, as a function of its parameters."""
    p = len(data.parameters.map.names)
    every = Observed.each(data.batch, np.arange(data.batch.size))
    return [series.misfit(data.terms, data.covariance, p) for series in every]
