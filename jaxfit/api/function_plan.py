"""Choose how to fit a user's function: traced or called, and with which parameters eliminated."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.api import recent, roles, scipy_call
from jaxfit.api.observations import Observations, without_gaps
from jaxfit.core.loss import POISSON
from jaxfit.engine.options import Options
from jaxfit.engine.plan import group_codes
from jaxfit.engine.starts import MemberStarts, Starts
from jaxfit.fitting.functions import Functions
from jaxfit.inference.function import FunctionCurve
from jaxfit.inference.warning import warn_if_slow
from jaxfit.model.function import Function
from jaxfit.model.linear_sets import Linearity
from jaxfit.model.parameters import ParameterMap
from jaxfit.model.traced import TracedModel
from jaxfit.model.tracing.adapting import Adapted, adapt
from jaxfit.model.tracing.linearity import conflicts_of, vanishes_with
from jaxfit.model.untraced import UntracedModel


class Plan(NamedTuple):
    """What to fit, to which data, and from where."""

    family: Functions
    data: Observations
    starts: Starts


def recalled_plan(data: Observations, options: Options, given: Mapping[str, Any]) -> Plan | None:
    """Return a plan that rests on an earlier call's trace. Its fit has to be borne out."""
    key = recent.key_of(data, options, given)
    if key is None or (family := recent.recall(key, data, given["f"])) is None:
        return None
    return Plan(family=family, data=data, starts=_boxed(data.parameters.starts, family.parameters))


def plan_fit(data: Observations, options: Options, given: Mapping[str, Any]) -> Plan:
    """Trace the function if that can be done, and give each parameter its role."""
    batch = data.batch
    groups = group_codes(batch.grouped(options.groups), batch.shape)
    adapted = adapt(
        data.terms, lambda f: _traced(f, data.parameters.map, data, options), data.probe, batch
    )
    warn_if_slow(adapted.obstacle, batch.size)

    parameters = dataclasses.replace(data.parameters.map, eliminates=adapted.model is not None)
    if parameters.eliminates or groups is not None:
        linearity = _linearity(adapted, data)
        if groups is not None and given["shared"] is None:
            parameters = roles.sharing_the_nonlinear(parameters, linearity)
        parameters = roles.with_linear(parameters, linearity)
    starts = data.parameters.starts
    if groups is not None:
        starts = roles.group_starts(data.parameters, parameters, groups)
    starts = _boxed(starts, parameters)
    # A member that is fitted by itself has no need of points for the shared parameters.
    min_dof = -int(starts.shared.sum()) if isinstance(starts, MemberStarts) else 0

    model: TracedModel | UntracedModel
    if adapted.model is None:
        model = _untraced(adapted.terms, parameters, data, given, min_dof)
        derivatives = "differences" if model.slopes.jacobian is None else "jac"
        sees_gaps = True
    else:
        model = _reduced(adapted, parameters, data, options, min_dof)
        derivatives = "differences" if model.inexact else "autodiff"
        sees_gaps = not model.pointwise
    if given["nan_policy"] == "omit" and data.reading.form != "given" and sees_gaps:
        shorter = adapted.length - 1 - data.terms.complex
        if isinstance(model, UntracedModel) or model.takes(shorter):
            data = data._replace(batch=without_gaps(batch))

    # A group has no unreduced form.
    may_retry = len(parameters.stepped) > len(parameters.held) and groups is None
    family = Functions(
        model=model,
        curve=_curve(given["f"], parameters, data, derivatives, options.loss == POISSON),
        guide=(adapted.model or model) if may_retry else None,
        patient=not (given["maxfev"] or given["max_nfev"]),
        terms=data.terms,
        parameters=parameters,
        ties=data.parameters.ties,
    )
    if adapted.evidence and (key := recent.key_of(data, options, given)):
        recent.keep(key, family, adapted.evidence)
    return Plan(family=family, data=data, starts=starts)


def _boxed(starts: Starts, parameters: ParameterMap) -> Starts:
    """Pass on the bounds of the parameters that are eliminated."""
    places = list(parameters.eliminated)
    if not any(parameters.parameters[j].bounded for j in places):
        return starts
    return starts.within(starts.lower[:, places], starts.upper[:, places], len(places))


def _linearity(adapted: Adapted[Function], data: Observations) -> Linearity:
    """Read it from the function's program, or else judge it from the function's values."""
    parameters = data.parameters.map
    if adapted.model is not None:
        return conflicts_of(adapted.model.staged(adapted.length), len(parameters.names))
    probe = data.probe.compacted()

    def values(params: np.ndarray) -> np.ndarray:
        return data.terms.on_host(jax.tree.map(np.copy, probe.t))(params)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        free = parameters.where(lambda one: one.free)
        return Linearity.by_sampling(values, probe.params[0], probe.lower, probe.upper, free)


def _traced(
    function: Function,
    parameters: ParameterMap,
    data: Observations,
    options: Options,
    min_dof: int = 0,
) -> TracedModel:
    return TracedModel(
        function=function,
        keys=data.batch.predictor_names,
        p=len(parameters.stepped),
        dtype=options.precision,
        min_dof=min_dof,
        held=parameters.held,
        covariance=data.covariance,
        bounded=bool(parameters.where(lambda one: one.bounded)),
    )


def _reduced(
    adapted: Adapted[Function],
    parameters: ParameterMap,
    data: Observations,
    options: Options,
    min_dof: int,
) -> TracedModel:
    """Return the traced model with its linear parameters eliminated."""
    assert adapted.model is not None
    staged = adapted.model.staged(adapted.length)
    linear = parameters.eliminated
    homogeneous = vanishes_with(staged, len(parameters.names), linear)
    function = dataclasses.replace(adapted.terms, linear=linear, homogeneous=homogeneous)
    model = _traced(function, parameters, data, options, min_dof)
    model.recall((staged.identity, linear))
    if not model.pointwise:  # It may be tied to this length.
        model.staged(adapted.length)
    return model


def _untraced(
    function: Function,
    parameters: ParameterMap,
    data: Observations,
    given: Mapping[str, Any],
    min_dof: int,
) -> UntracedModel:
    jac = data.as_f_is_called(given["jac"]) if callable(given["jac"]) else None
    return UntracedModel(
        function=function,
        m=0,
        min_dof=min_dof,
        slopes=scipy_call.read_slopes(given, function, jac, data.parameters.ties),
        held=parameters.held,
        covariance=data.covariance,
        bounded=bool(parameters.where(lambda one: one.bounded)),
    )


def _curve(
    f: Any, parameters: ParameterMap, data: Observations, derivatives: str, counts: bool
) -> FunctionCurve:
    """Return what the result knows of the model. Its estimates include the tied parameters."""
    function = Function(
        function=data.parameters.with_integers(f),
        linear=parameters.eliminated,
        form=data.reading.form,
        leading=data.reading.leading,
        names=parameters.names,
    )
    return FunctionCurve(
        time_unit="days",
        terms=function,
        names=parameters.names,
        linear=tuple(j for j in parameters.eliminated if not parameters.parameters[j].bounded),
        eliminated=parameters.eliminated,
        form=data.reading.form,
        derivatives=derivatives,
        fixed=parameters.where(lambda one: one.fixed),
        leading=data.reading.leading,
        counts=counts,
        tied=parameters.where(lambda one: one.tied),
        shared=parameters.where(lambda one: one.shared),
    )
