"""Fit a `FitProblem` inside JAX. The readers have built it as on the host, around any tracers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.api.inside.reports import BasisReport, CurveReport, SinusoidReport, TracedReport
from jaxfit.api.inside.series import SeriesArrays, fit_arrays
from jaxfit.api.problem import FitProblem
from jaxfit.batch.cache.staging import stage
from jaxfit.functions.traced import TracedModel
from jaxfit.io.arrays import Ragged, Rows, as_floats, is_repeated
from jaxfit.results.centred_report import CentredReport
from jaxfit.results.fields import Report
from jaxfit.results.function_report import FunctionReport
from jaxfit.results.sinusoids.reporting import linear_terms
from jaxfit.results.traced import TracedFit
from jaxfit.search.periods.model import Periodic
from jaxfit.solver.active_set import Box
from jaxfit.solver.model import SeparableModel
from jaxfit.solver.scaling import Start
from jaxfit.solver.types import holds_tracers
from jaxfit.tracing.running import on_jax_arrays


def fit_inside(problem: FitProblem) -> TracedFit:
    """Fit every series, as part of the program that JAX is tracing."""
    series = _arrays_of(problem)
    model = problem.model.sized(series.y.shape[-1])
    if isinstance(model, Periodic):
        model = dataclasses.replace(model, fixed=model.fixed.astype(problem.options.precision))
    fields = fit_arrays(
        model,
        series,
        problem.options,
        functools.partial(_report_of, model, problem.report),
        function=problem.model.function if isinstance(problem.model, TracedModel) else None,
        tries=problem.all_tries,
        bounded=problem.model.bounded,
    )
    if isinstance(problem.model, Periodic):
        fields |= linear_terms(fields, problem.model.powers)
    return TracedFit.of(fields, problem.curve)


def _arrays_of(problem: FitProblem) -> SeriesArrays:
    batch, starts = problem.data, problem.starts
    shape = batch.shape

    def by_series(values: Any) -> Any:
        """Lay rows out as the batch is. What all the series share stays one row."""
        is_shared = len(values) == 1 or is_repeated(values)
        values = values[:1] if is_shared else values
        return values.reshape(*([1] * len(shape) if is_shared else shape), values.shape[-1])

    def of_points(rows: Rows) -> Any:
        if isinstance(rows, Ragged):
            return rows.take(np.arange(batch.size), int(rows.lengths[0]))
        values = rows.first_row[(None,) * len(shape)] if rows.is_shared else rows.values
        return values if holds_tracers(values) else as_floats(values)

    eliminated = np.array(problem.eliminated, int)
    stepped = np.setdiff1d(np.arange(starts.params.shape[1]), eliminated)
    params, lower, upper = map(by_series, (starts.params, starts.lower, starts.upper))
    box = starts.box is not None and Box(*(by_series(starts.box[:, 0, side]) for side in (0, 1)))
    y = of_points(batch.y)
    return SeriesArrays(
        t=jax.tree.map(of_points, batch.t),
        y=y if y.shape[:-1] == shape else jnp.broadcast_to(y, (*shape, y.shape[-1])),
        sigma=of_points(batch.sigma),
        start=Start(params[..., stepped], lower[..., stepped], upper[..., stepped], box or None),
        linear_start=params[..., eliminated] if len(eliminated) else None,
        shift=by_series(batch.shift[:, None]) if isinstance(problem.model, Periodic) else None,
    )


def _report_of(model: SeparableModel, report: Report, like: jax.Array) -> TracedReport:
    """Return the counterpart of the host's report, for estimates `like` these."""
    if isinstance(model, Periodic):
        return SinusoidReport(model)
    if not isinstance(report, FunctionReport | CentredReport):
        return BasisReport()
    return CurveReport(stage(lambda estimates: _of_function(report, estimates), like))


def _of_function(report: FunctionReport | CentredReport, estimates: jax.Array) -> dict[str, Any]:
    """Return the parameters in the function's order, with the tied ones, and what is derived."""

    def applied(function: Callable[[list], list], params: list) -> list:
        return list(on_jax_arrays(lambda *each: function(list(each)), *params))

    centred = report.model if isinstance(report, CentredReport) else None
    own = report.of_centred if isinstance(report, CentredReport) else report
    each = list(jnp.unstack(estimates))
    frame = [each.pop(len(own.parameters.stepped)) for _ in (centred.frame if centred else ())]
    popt = [each[place] for place in own.parameters.order]
    if own.ties.formulas:  # The solver has only kept places for the tied parameters.
        popt = applied(own.ties.applied, popt)
    if centred:
        popt = applied(lambda x: centred.restated_each(x[:-1], x[-1]), popt + frame[:1])
    quantities = {"popt": popt}
    if own.derivation and own.derivation.names:
        quantities["derived"] = applied(own.derivation.at, popt)
    return {name: jnp.asarray(values, estimates.dtype) for name, values in quantities.items()}
