"""`curve_fit` on JAX's tracers: under `jit`, `vmap`, `grad` or `shard_map`."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfit.api import roles, scipy_call
from jaxfit.api.inside.differentiable import DifferentiableFit
from jaxfit.api.inside.solve import weights_of
from jaxfit.api.parameters import GivenParameters, Parameters
from jaxfit.batch.cache.staging import Staged, stage
from jaxfit.batch.options import Options
from jaxfit.components.derivation import Derivation
from jaxfit.functions.function import Function
from jaxfit.public import public
from jaxfit.solver.active_set import Box
from jaxfit.solver.columns import matmul
from jaxfit.solver.scaling import Start
from jaxfit.solver.terms import Terms
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import float_dtype, holds_tracers, shapes_of
from jaxfit.tracing.linearity import conflicts_of, vanishes_with
from jaxfit.tracing.obstacles import obstacle_of
from jaxfit.tracing.running import through_numpy

_OF_LABELS_OR_UNITS = "to_frame", "columns", "coords", "unit", "units"


@public
class TracedFit(NamedTuple):
    """What `curve_fit` returns inside JAX with `return_fit=True`. It is a pytree of arrays.

    Attributes:
        popt: The estimates, or NaN for a series that could not be fitted.
        pcov: Their covariance.
        values: The estimates by name, with what a ready-made model derives from them.
        errors: Their standard errors by name.
        sse: The weighted sum of squared residuals.
        status: The number of a `Status`.
        steps: How many the fit took.
        evaluations: Those of the model with its derivatives.
    """

    popt: Float[Array, "*batch p"]
    pcov: Float[Array, "*batch p p"]
    values: dict[str, Float[Array, "*batch"]]
    errors: dict[str, Float[Array, "*batch"]]
    sse: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    evaluations: Int[Array, "*batch"]


def curve_fit_inside(
    f: Callable,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    given: GivenParameters,
    options: Options,
    *,
    f_scale: Any,
    eliminate: bool,
    return_fit: bool,
) -> Any:
    """Do as `curve_fit` does, in JAX alone. `f_scale` may be a tracer, unlike the `options`."""
    _refuse_labels(xdata=xdata, ydata=ydata, sigma=sigma)
    _refuse_labels(p0=given.p0, bounds=given.bounds, fixed=given.fixed)
    y = _array("ydata", ydata)
    if not y.ndim:
        raise ValueError("ydata is a scalar; expected (N,) for one series, or (..., N)")
    dtype = float_dtype(y) if options.precision == "float64" else jnp.dtype("float32")
    x = _read_xdata(xdata, dtype)
    parameters = Parameters.of(f, given, _Unlabelled())
    for name in parameters.map.named(np.flatnonzero(parameters.lacking)):
        raise ValueError(
            f"p0 has no start for {name!r}, and a search for one needs the host; expected a start "
            "for every parameter inside JAX"
        )
    options = dataclasses.replace(options, dtype=dtype.name)
    fitter = _SeriesFitter(f, parameters, given.derivation, options, f_scale, eliminate)
    rank, own_x = fitter.layout(x, y.shape)
    batch = y.shape[: y.ndim - rank]
    rows = [y, _read_sigma(sigma, y.shape), *_for_batch(parameters, batch)]
    axes = jax.tree.map(lambda one: 0 if own_x and one.shape == y.shape else None, x)
    fit: Callable = fitter.fit
    for _ in batch:
        fit = jax.vmap(fit, (axes, *[0] * len(rows)))
    result = fit(x, *(one.astype(dtype) for one in rows))
    if return_fit:
        return result
    # No status goes with these, so a failure has to show in the numbers.
    found = jnp.asarray(scipy_call.HAS_ESTIMATES)[result.status][..., None]
    known = found[..., None] & jnp.isfinite(result.pcov)
    return jnp.where(found, result.popt, jnp.nan), jnp.where(known, result.pcov, jnp.inf)


def refuse_host_work(**is_asked_for: object) -> None:
    """Refuse the arguments that need Python between the steps, or the data before the fit."""
    for name in (name for name, asked in is_asked_for.items() if asked):
        raise ValueError(
            f"{name} is given, which needs the host; expected it only in a call of curve_fit "
            "that is outside jit, vmap, grad and shard_map"
        )


class _Unlabelled:
    """A `PerSeries` for plain arrays. What is not traced stays in NumPy, to be checked."""

    def one_each(self, name: str, given: Any) -> Float[Any, "*#batch"]:
        return jnp.asarray(given, float) if holds_tracers(given) else np.asarray(given, float)

    def per_series(self, name: str, given: Any) -> Float[Any, "*#batch p"]:
        values = self.one_each(name, given)
        return values if values.ndim else values[None]


def _for_batch(parameters: Parameters, shape: tuple[int, ...]) -> list[Float[Array, "*batch p"]]:
    """Return the start and the bounds of each series."""
    full = *shape, len(parameters.map.names)
    each = parameters.start, parameters.lower, parameters.upper
    try:
        return [jnp.broadcast_to(x, full) for x in each]
    except ValueError:
        raise ValueError(
            f"p0, bounds and fixed have the shape {max((x.shape for x in each), key=len)} "
            f"together; expected {full[-1:]} or {full}"
        ) from None


@dataclasses.dataclass(frozen=True)
class _SeriesFitter:
    """Fits a function of `xdata` and all its parameters to one series."""

    f: Callable
    parameters: Parameters
    derivation: Derivation | None
    options: Options
    f_scale: Any
    eliminates: bool

    @functools.cached_property
    def _held(self) -> Callable:
        return self.parameters.holding(self.f)

    def traced(self, x: Any) -> tuple[Callable, Staged]:
        """Return the function as JAX can call it, and its trace."""
        like = [jax.ShapeDtypeStruct((), self.options.precision)] * len(self.parameters.map.names)
        try:
            return self._held, stage(self._held, shapes_of(x), *like)
        except Exception:  # It may be written for NumPy. An error of its own comes again.
            function = through_numpy(self._held)
        try:
            return function, stage(function, shapes_of(x), *like)
        except Exception as error:
            raise TypeError(
                f"f is untraced, which needs the host and so cannot run inside JAX: "
                f"{obstacle_of(error).message} "
                f"Its trace ended in {type(error).__name__}: {error}"
            ) from error

    def layout(self, x: Any, shape: tuple[int, ...]) -> tuple[int, bool]:
        """Return the number of axes of one series, and whether each has its own `xdata`."""
        if self._has_own_predictors(x, shape):
            return 1, True
        returned = self.traced(x)[1].result.shape
        for rank in range(1, len(shape) + 1):
            if returned in ((), (1,), shape[-rank:], (math.prod(shape[-rank:]),)):
                return rank, False
        raise ValueError(f"f returns shape {returned}; expected {shape[-1:]}, like the data")

    def _has_own_predictors(self, x: Any, shape: tuple[int, ...]) -> bool:
        like_the_batch = [one.shape == shape for one in jax.tree.leaves(x)]
        if len(shape) < 2 or not any(like_the_batch):
            return False
        if self.derivation and len(like_the_batch) > 1:  # A ready-made model's mesh.
            return False
        first = jax.tree.map(
            lambda one: one[(0,) * (len(shape) - 1)] if one.shape == shape else one, x
        )
        with contextlib.suppress(TypeError):
            # An array of several predictors, of which `f` takes rows, may be shaped so by chance.
            return self.traced(first)[1].result.shape == shape[-1:]
        return False

    def fit(
        self, x: Any, y: Array, sigma: Array, p0: Array, lower: Array, upper: Array
    ) -> TracedFit:
        """Return the result for one series, which may be an image."""
        x, faults = _without_gaps(x, y)
        function, staged = self.traced(x)
        count = len(p0)
        layout = dataclasses.replace(self.parameters.map, eliminates=self.eliminates)
        layout = roles.with_linear(layout, conflicts_of(staged, count))
        stepped, linear = (np.array(x, int) for x in (layout.stepped, layout.eliminated))
        homogeneous = vanishes_with(staged, count, layout.eliminated)

        def terms(x: Any, t: Array, params: list[Array]) -> Terms:
            def flat(_: Array, *params: Array) -> Array:
                return jnp.ravel(function(x, *params))

            return Function(flat, linear=layout.eliminated, homogeneous=homogeneous)(t, params)

        boxed = any(layout.parameters[j].bounded for j in linear)
        start = Start(
            params=p0[stepped],
            lower=lower[stepped],
            upper=upper[stepped],
            box=Box(lower=lower[linear], upper=upper[linear]) if boxed else None,
        )
        traced = DifferentiableFit(
            terms=terms,
            data=x,
            options=self.options,
            limits=self.options.limits,
            min_dof=0,
            f_scale=self.f_scale,
            held=layout.held,
            bounded=layout.bounded,
        )
        points = Points(t=faults.ravel(), y=y.ravel(), weight=weights_of(sigma.ravel()))
        found = traced.fit(points, start, p0[linear])
        popt = jnp.concatenate([found.params, found.coefficients])[layout.order]
        pcov = found.covariance[np.ix_(layout.order, layout.order)]
        if self.parameters.ties.formulas:  # The solver has only kept places for the tied ones.
            popt, pcov = _propagated(self.parameters.ties.applied, popt, pcov)
        named = _by_name(layout.names, popt, pcov)
        if (derivation := self.derivation) and derivation.names:
            named |= _by_name(derivation.names, *_propagated(derivation.at, popt, pcov))
        return TracedFit(
            popt=popt,
            pcov=pcov,
            values={name: value for name, (value, _) in named.items()},
            errors={name: error for name, (_, error) in named.items()},
            sse=found.sse,
            status=found.status,
            steps=found.steps,
            evaluations=found.evaluations,
        )


def _propagated(function: Callable[[list], list], popt: Array, pcov: Array) -> tuple[Array, Array]:
    """Return what a function makes of the estimates, and its covariance."""

    def applied(params: Array) -> Array:
        try:
            values = function(list(params))
        except jax.errors.JAXTypeError:
            values = through_numpy(lambda *each: function(list(each)))(*params)
        return jnp.asarray(values, params.dtype)

    jacobian = jax.jacfwd(applied)(lax.stop_gradient(popt))
    unidentifiable = jnp.any((jacobian != 0) & jnp.isinf(jnp.diagonal(pcov))[None], axis=1)
    pcov = matmul(matmul(jacobian, jnp.where(jnp.isinf(pcov), 0, pcov)), jacobian.T)
    return applied(popt), jnp.where(unidentifiable[:, None] | unidentifiable[None], jnp.inf, pcov)


def _by_name(names: tuple[str, ...], values: Array, covariance: Array) -> dict[str, tuple]:
    errors = jnp.sqrt(jnp.abs(jnp.diagonal(covariance)))
    return dict(zip(names, zip(values, errors, strict=True), strict=True))


def _refuse_labels(**arguments: Any) -> None:
    for name, given in arguments.items():
        for one in jax.tree.leaves(given):
            if any(hasattr(one, mark) for mark in _OF_LABELS_OR_UNITS):
                raise TypeError(
                    f"{name} is a {type(one).__name__}, whose labels or units need the host; "
                    "expected a plain array inside JAX"
                )


def _array(name: str, given: Any) -> Array:
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    array = jnp.asarray(given)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} is complex; expected real numbers inside JAX")
    return array


def _read_xdata(xdata: Any, dtype: np.dtype) -> Any:
    """Take a dict or a tuple of arrays as it is, and anything else as one array."""
    if isinstance(xdata, Mapping):
        return {key: _read_xdata(x, dtype) for key, x in xdata.items()}
    if (
        isinstance(xdata, tuple | list)
        and xdata
        and all(jnp.ndim(x) for x in map(jnp.asarray, xdata))
    ):
        return tuple(_read_xdata(x, dtype) for x in xdata)
    return None if xdata is None else _array("xdata", xdata).astype(dtype)


def _read_sigma(sigma: Any, shape: tuple[int, ...]) -> Array:
    spread = jnp.ones(()) if sigma is None else _array("sigma", sigma)
    if spread.shape != shape[len(shape) - spread.ndim :] and spread.shape != (*shape[:-1], 1):
        raise ValueError(
            f"sigma has shape {spread.shape}; expected standard deviations shaped as (), "
            f"{shape[-1:]} or {shape}. A covariance matrix needs the host."
        )
    return jnp.broadcast_to(spread, shape)


def _without_gaps(x: Any, y: Array) -> tuple[Any, Array]:
    """Fill the predictors in where they are not finite. Also return zeros, but for those values."""
    faults = jnp.zeros_like(y)

    def filled(values: Array) -> Array:
        nonlocal faults
        if values.shape[-y.ndim :] != y.shape:
            return values
        known = jnp.isfinite(values)
        faults += jnp.where(known, 0, values).reshape(-1, *y.shape).sum(axis=0)
        latest = jnp.max(values, where=known, initial=-jnp.inf)
        return jnp.where(known, values, lax.stop_gradient(latest))

    return jax.tree.map(filled, x), lax.stop_gradient(faults)
