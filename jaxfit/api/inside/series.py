"""Fit arrays of series inside JAX, from their points to their named results.

The work is one jitted function, whose model is data that compares by what it computes. So a second
call finds its program, and its derivative's too, whether or not the caller uses `jit`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.api.inside import failure, single_precision
from jaxfit.api.inside.differentiable import FittedSeries
from jaxfit.api.inside.pooling import fit_in_one_pool, varying_like, where_sharded
from jaxfit.api.inside.reports import TracedReport
from jaxfit.api.inside.single_precision import Baseline
from jaxfit.batch.cache.staging import stage
from jaxfit.batch.options import Options
from jaxfit.batch.rules import as_data, default_as_data
from jaxfit.functions.staged import StagedModel
from jaxfit.io.arrays import namespace
from jaxfit.search.passes import Given, row_of, weighted_with
from jaxfit.search.pins import may_hold_pins
from jaxfit.search.second_try import Pins, SecondTry
from jaxfit.solver import implicit
from jaxfit.solver.fit import Settings
from jaxfit.solver.loss import POISSON
from jaxfit.solver.model import SeparableModel
from jaxfit.solver.scaling import Start
from jaxfit.solver.series import find_extent
from jaxfit.solver.status import Status
from jaxfit.solver.terms import Terms
from jaxfit.solver.tiles import Points, Tiles
from jaxfit.solver.types import STATIC, Predictors, Samples, Scalar, holds_tracers, varying_axes
from jaxfit.tracing.positions import positions_of


class SeriesArrays(NamedTuple):
    """The arrays of a batch. Each has the batch's shape in front, or axes of 1 if all share it."""

    t: Predictors
    y: Float[Any, "*batch n"]
    sigma: Float[Any, "*#batch #n"]
    start: Start
    linear_start: Float[Any, "*#batch m"] | None = None
    shift: Float[Any, "*#batch 1"] | None = None
    """How long after its epoch a sinusoid's times are counted from."""
    displacement: Float[Any, "*#batch p"] | None = None
    """What has been subtracted from the parameters, to follow the new origin of the times."""


def fit_arrays(
    model: SeparableModel,
    series: SeriesArrays,
    options: Options,
    report_for: Callable[[Array], TracedReport],
    *,
    function: Callable[[Predictors, list[Scalar]], Terms] | None,
    tries: tuple[SecondTry, ...],
    bounded: bool,
) -> dict[str, Any]:
    """Return the fields of a report, with `sse`, `status`, `steps` and `evaluations`.

    `report_for` is given an example of the estimates. A `StagedModel` comes with its `function`.
    """
    dtype = options.precision
    if isinstance(model, StagedModel) and varying_axes(model.staged.numbers):
        raise ValueError(
            "the model closes over an array that differs between the devices of a shard_map; "
            "expected it among the predictors, or check_vma=False"
        )
    if not (holds_tracers(series.sigma) or may_hold_pins(series.sigma, options.eps)):
        tries = tuple(one for one in tries if not one.loosens_pins)
    if dtype == "float32":
        series = _centred(model, series)
    rule = default_as_data(dtype, bounded)
    if options.step is not None:
        rule = as_data(options.step, series.start.params.shape[-1], dtype)
    number: Any = np.array
    settings = Settings(
        model=model,
        rule=rule,
        limits=options.limits,
        f_scale=namespace(options.f_scale).asarray(options.f_scale, dtype),
        absolute_sigma=namespace(options.absolute_sigma).asarray(options.absolute_sigma, bool),
        corrects_errors=number(True) if options.corrects_errors else None,
        loss=options.loss,
        keeps_units=True,
    )
    # A user's rule must see the true SSE, and stated noise has its own size, so neither is scaled.
    scales_weights = dtype == "float32" and options.step is None and options.absolute_sigma is False
    series = jax.tree.map(lambda x: x.astype(dtype), series)
    p = series.start.params.shape[-1]
    varying = varying_axes((settings, series))
    series, like = varying_like((series, jnp.zeros((), dtype)), varying)
    on_devices = model
    if varying and function and isinstance(model, StagedModel):
        # Outside the pool, JAX wants each operation to say what differs between the devices.
        t = jax.tree.map(lambda x: jnp.broadcast_to(like, x.shape[-1:]), series.t)
        on_devices = dataclasses.replace(model, staged=stage(function, t, [like] * p))
    report = report_for(jnp.broadcast_to(like, p + model.width(p)))
    return _fit_batch(_Method(settings, on_devices, report, tries, scales_weights), series)


def weights_of(sigma: Samples) -> Samples:
    """Return one over each sigma: zero for a missing point, and negative for a faulty one."""
    # Dividing by a sigma that is not used would still poison a gradient.
    sound = (sigma > 0) & (sigma < jnp.inf)
    unsound = jnp.where(sigma <= 0, -1, 0).astype(sigma.dtype)
    return jnp.where(sound, _reciprocal(jnp.where(sound, sigma, 1)), unsound)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


# The usual derivative squares x, which float32 cannot do at 1e-20.
_reciprocal.defjvps(lambda tangent, inverse, _: -(tangent * inverse) * inverse)


def _centred(model: SeparableModel, series: SeriesArrays) -> SeriesArrays:
    """Count the times from an origin near them before they are narrowed, if the model allows."""
    t, start = series.t, series.start
    p = start.params.shape[-1]
    origin = np.zeros(1) if isinstance(t, dict) else single_precision.origin_of(t)
    places = None
    if holds_tracers(origin) or origin.any():
        places = positions_of(model.staged, p) if isinstance(model, StagedModel) else ()
    if places is None:
        single_precision.refuse_lost_digits(t)
        return series
    displacement = origin * np.isin(np.arange(p), places).reshape(*[1] * (origin.ndim - 1), p)
    params, lower, upper = (single_precision.less(x, displacement) for x in start[:3])
    return series._replace(
        t=t - origin,
        start=Start(params, lower, upper, start.box),
        shift=None if series.shift is None else single_precision.less(series.shift, -origin),
        displacement=displacement,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Method:
    """What all the series have in common."""

    settings: Settings
    model: SeparableModel
    """The model of the `settings`, in the form that is evaluated outside the pool."""
    report: TracedReport
    tries: tuple[SecondTry, ...] = dataclasses.field(metadata=STATIC)
    scales_weights: bool = dataclasses.field(metadata=STATIC)


@jax.jit
def _fit_batch(method: _Method, series: SeriesArrays) -> dict[str, Any]:
    def fit(arguments: tuple[_Method, SeriesArrays]) -> dict[str, Any]:
        method, series = arguments
        batch = series.y.shape[:-1]
        rows = jax.tree.map(lambda x: x.reshape(math.prod(x.shape[:-1]), x.shape[-1]), series)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            fields = _fit_rows(method, rows)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), fields)

    is_own = jax.tree.map(lambda x: x.shape[:-1] == series.y.shape[:-1], series)
    return where_sharded(fit, (method, series), (False, is_own), series.y)


def _fit_rows(method: _Method, series: SeriesArrays) -> dict[str, Any]:
    rows, dtype = len(series.y), series.y.dtype
    settings, model = jax.tree.map(lambda x: x[None], (method.settings, method.model))
    points = Points(t=series.t, y=series.y, weight=weights_of(series.sigma))
    given = Given(
        settings=settings,
        start=series.start,
        points=points,
        linear_start=series.linear_start,
        tries=method.tries,
    )
    baseline = size = None
    if dtype == np.float32 and settings.loss != POISSON:
        extent = _each_row(lambda x: find_extent(Tiles.of(weighted_with(x, None)), 0), rows, points)
        known = lax.stop_gradient((model, series.t, series.start.params, extent))
        if (baseline := _each_row(single_precision.baseline_of, rows, *known)) is not None:
            given = _above(baseline, given)
        if method.scales_weights:
            size = _each_row(single_precision.size_of_values, rows, extent, baseline)
            given = _with_weights_over(size, given)
    found, pins = jax.tree.map(
        lambda x: x[:, 0].astype(dtype) if x.dtype.kind == "f" else x[:, 0], fit_in_one_pool(given)
    )
    settings = dataclasses.replace(given.settings, model=model)
    fitted = FittedSeries(settings, given.start, given.points, baseline, found)
    results = functools.partial(_results, method.report)
    fields = _each_row(results, rows, fitted, pins, series.displacement, series.shift)
    return fields if size is None else fields | {"sse": fields["sse"] * size * size}


def _above(baseline: Baseline, given: Given) -> Given:
    """Take a baseline from the values, and from the starts and the bounds of the coefficients."""
    box, linear_start = jax.tree.map(
        lambda x: x - baseline.coefficients, (given.start.box, given.linear_start)
    )
    return dataclasses.replace(
        given,
        points=given.points._replace(y=given.points.y - baseline.level[:, None]),
        start=given.start._replace(box=box),
        linear_start=linear_start,
    )


def _with_weights_over(size: Float[Array, "rows"], given: Given) -> Given:
    return dataclasses.replace(
        given,
        points=given.points._replace(weight=given.points.weight / size[:, None]),
        settings=dataclasses.replace(given.settings, f_scale=given.settings.f_scale / size),
    )


def _each_row(function: Callable, rows: int, *arguments: Any) -> Any:
    """Map over the rows, but not over an array of one row, which they all share."""
    if rows == 1:
        return jax.tree.map(lambda x: x[None], function(*row_of(arguments, 0)))
    leaves, structure = jax.tree.flatten(arguments)
    axes = [0 if len(x) > 1 else None for x in leaves]
    mapped = jax.vmap(lambda *own: function(*jax.tree.unflatten(structure, own)), axes)
    return mapped(*(x if len(x) > 1 else x[0] for x in leaves))


def _results(
    report: TracedReport,
    series: FittedSeries,
    pins: Pins | None,
    displacement: Array | None,
    shift: Array | None,
) -> dict[str, Any]:
    """Return the fields of one series."""
    data, has_failed = (report, series, shift), series.has_failed
    report, shift = implicit.cut((report, shift), has_failed)
    found: Any = report.diagnosed(series.found, series.start.params)
    series = series.cleaned(pins)
    estimates, sse = series.minimum()
    moved_back = estimates
    if displacement is not None:
        moved_back = moved_back.at[: len(displacement)].add(displacement)
    if series.baseline is not None:
        moved_back = moved_back.at[len(found.params) :].add(series.baseline.coefficients)
    fields, is_undetermined = report.fields(
        moved_back, lambda: series.covariance(estimates), found, shift
    )
    fields["sse"], is_undetermined["sse"] = sse, False
    is_degenerate = found.status == Status.DEGENERATE.value
    failed = jax.tree.map(lambda x: has_failed | (x & is_degenerate), is_undetermined)
    fields = failure.with_nan_derivatives(fields, failed, data)
    return fields | {name: getattr(found, name) for name in ("status", "steps", "evaluations")}
