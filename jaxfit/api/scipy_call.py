"""What SciPy's keywords mean here, and a result in SciPy's form."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxfit.api.observations import Observations
from jaxfit.core.loss import POISSON
from jaxfit.core.status import Status
from jaxfit.engine.options import MOST, Options, check_count, check_number
from jaxfit.fitting.checking import Observed
from jaxfit.fitting.lowest import read_count
from jaxfit.inference.function import CurveFit
from jaxfit.inference.warning import failures, warn
from jaxfit.inputs.chunk import HostPredictors
from jaxfit.model.function import Function
from jaxfit.model.ties import Ties
from jaxfit.model.untraced import Slopes

# SciPy too returns where it stalls.
_FOUND = (Status.CONVERGED, Status.DEGENERATE, Status.CONSTANT, Status.STALLED, Status.RUNAWAY)
_IS_FOUND = np.isin(np.arange(max(Status) + 1), _FOUND)
_SCHEMES = ("2-point", "3-point", "cs")


# Programs catch the kind of error that SciPy raises for these, or the RuntimeError of any failure.
class TooFewPointsError(TypeError, RuntimeError):
    """There are more parameters than points."""


class BadStartError(ValueError, RuntimeError):
    """The model is not finite at the start."""


def read_options(given: Mapping[str, Any]) -> Options:
    """Check the arguments of `curve_fit` that do not depend on its data."""
    if not callable(given["f"]):
        raise TypeError(f"f is a {type(given['f']).__name__}; expected a function of (x, *params)")
    for name in ("args", "kwargs"):
        if given[name]:
            raise ValueError(f"{name!r} is not a supported keyword argument; use functools.partial")
    if given["method"] not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"method is {given['method']!r}; expected 'lm', 'trf' or 'dogbox'")
    if not (given["jac"] is None or callable(given["jac"]) or given["jac"] in _SCHEMES):
        raise ValueError(f"jac is {given['jac']!r}; expected a function, or one of {_SCHEMES}")
    if given["nan_policy"] == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if given["nan_policy"] not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {given['nan_policy']!r}"
        )
    if given["full_output"] and given["return_fit"]:
        raise ValueError("full_output and return_fit are both set; expected at most one")
    read_count(given["search"])
    changes: dict[str, Any] = {
        "counts": True,
        "max_steps": min(int(given["maxfev"] or 0), MOST) or given["max_steps"],
    }
    if given["max_nfev"] is not None:
        check_count("max_nfev", own_limit := min(int(given["max_nfev"]), MOST), 1, MOST)
        changes |= {"max_evaluations": own_limit, "max_steps": max(changes["max_steps"], own_limit)}
    tolerances = {name: given[name] for name in ("ftol", "xtol", "gtol") if given[name] is not None}
    for name, value in tolerances.items():
        check_number(name, value, allow_zero=True)
    if given["tol"] is None and any(tolerances.values()):
        changes["tol"] = max(tolerances.values())
    if given["callback"] is not None:
        changes |= {"trace": True, "trace_coefficients": True}
    if given["loss"] == POISSON:
        if given["sigma"] is not None:
            raise ValueError(
                "sigma is given with loss='poisson'; expected none, as counts need none"
            )
        changes["absolute_sigma"] = True
    return Options.of(dict(given) | changes)


def read_slopes(
    given: Mapping[str, Any], terms: Function, jac: Callable | None, ties: Ties
) -> Slopes:
    """Return how to differentiate a function that cannot be traced."""
    step = given["diff_step"] if given["epsfcn"] is None else max(given["epsfcn"], 2.0**-52) ** 0.5
    if jac is None:
        return Slopes(
            jacobian=None,
            central=given["jac"] in _SCHEMES[1:],
            step=None if step is None else np.asarray(step),
        )
    by_rows = bool(given["col_deriv"])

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
                rows = ties.slopes(params) @ rows
            return np.hstack([rows.real, rows.imag]) if terms.complex else rows

        return at

    return Slopes(jacobian)


def replay(result: CurveFit, data: Observations, callback: Callable[..., object]) -> None:
    """Call back with all the parameters after each step that each series took."""
    table = result._table
    paths = np.concatenate([table["trace_params"], table["trace_coefficients"]], axis=-1)
    paths = paths.reshape(data.batch.size, *paths.shape[-2:])[..., result._curve.parameters.order]
    wants_result = False
    with contextlib.suppress(ValueError):  # A builtin may have no signature.
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    for path, steps, misfit in zip(paths, table["steps"].flat, _misfits(data), strict=True):
        for step, params in enumerate(path[1 : steps + 1], 1):
            try:
                if wants_result:
                    callback(intermediate_result=_iterate(step, params, misfit))
                else:
                    callback(params)
            except StopIteration:
                raise RuntimeError(
                    "Optimal parameters not found: Stopped because `callback` function raised "
                    "`StopIteration`"
                ) from None


def _iterate(step: int, params: np.ndarray, misfit: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The path does not keep rejected trials, so `nfev` counts the start and the steps."""
    from scipy.optimize import OptimizeResult

    with jax.enable_x64(True), np.errstate(all="ignore"):
        left = misfit(params)
    return OptimizeResult(x=params, fun=left, cost=left @ left / 2, nit=step, nfev=step + 1)


def as_scipy_does(
    result: CurveFit, limit: str, *, by_minpack: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates. Those of a failed series are NaN, as no status goes with them."""
    has_estimates = _IS_FOUND[result._table["status"]] & np.isfinite(result.popt).all(axis=-1)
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
        from jaxfit.api.scipy_warning import CurveFitWarning

        what = "" if known.all() else "Covariance of the parameters could not be estimated. "
        warn(
            what + (failures(result) or "There are no more points than parameters."),
            CurveFitWarning,
        )
    popt = np.where(has_estimates[..., None], result.popt, np.nan)
    # MINPACK gives no covariance at all for a singular problem.
    if by_minpack and result.status is Status.DEGENERATE:
        has_estimates = known
    usable = has_estimates[..., None, None] & np.isfinite(result.pcov)
    return popt, np.where(usable, result.pcov, np.inf)


def full_output(
    result: CurveFit, data: Observations, *, with_factors: bool
) -> tuple[dict, Any, Any]:
    """Return SciPy's `infodict`, `mesg` and `ier`. In a batch each has an entry for each series."""
    each = _misfits(data)
    popt = result.popt.reshape(len(each), -1)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        misfits = [misfit(params) for misfit, params in zip(each, popt, strict=True)]
        good = _IS_FOUND[result._table["status"]]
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
            slopes = [(each[0](popt[0] + h) - each[0](popt[0] - h)) / (2 * h.sum()) for h in steps]
            Q, R, order = qr(np.nan_to_num(slopes).T, mode="economic", pivoting=True)
            fjac = np.pad(R.T, ((0, 0), (0, len(Q) - len(R))))
            info |= {"fjac": fjac, "ipvt": order, "qtf": misfits[0] @ Q}
    return info, result.status.message, 1


def _misfits(data: Observations) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return SciPy's residuals of each series, as a function of its parameters."""
    p = len(data.parameters.map.names)
    every = Observed.each(data.batch, np.arange(data.batch.size))
    return [series.misfit(data.terms, data.covariance, p) for series in every]
