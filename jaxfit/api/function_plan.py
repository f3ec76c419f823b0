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
    by_stand_ins: bool
    """If so, its fit has to be borne out by the function itself."""


def recalled_plan(data: Observations, options: Options, given: Mapping[str, Any]) -> Plan | None:
    """Return a plan that rests on an earlier call's trace. Its fit has to be borne out."""
    key = recent.key_of(data, options, given)
    if key is None or (family := recent.recall(key, data, given["f"])) is None:
        return None
    starts = boxed(data.parameters.starts, family.parameters)
    return Plan(family=family, data=data, starts=starts, by_stand_ins=True)


def plan_fit(data: Observations, options: Options, given: Mapping[str, Any]) -> Plan:
    """Trace the function if that can be done, and give each parameter its role."""
    gapless = without_gaps(data) if given["nan_policy"] == "omit" else None
    adapted = adapt(
        data.terms,
        lambda f: _traced(f, data.parameters.map, data, options),
        data.probe,
        shares_times=data.batch.shares_times and gapless is None,
    )
    warn_if_slow(adapted.obstacle, data.batch.size)
    plan = _plan(adapted, data, options, given)
    model = plan.family.model
    if gapless is not None and not (isinstance(model, TracedModel) and model.pointwise):
        plan = plan._replace(data=gapless)
    if adapted.evidence and (key := recent.key_of(data, options, given)):
        recent.keep(key, plan.family, adapted.evidence)
    return plan


def untraced_plan(plan: Plan, options: Options, given: Mapping[str, Any]) -> Plan:
    """Return the same fit by calls of the function. What groups share stays as it was."""
    shared = plan.family.parameters.where(lambda one: one.shared)
    arguments = plan.data.parameters
    data = plan.data._replace(
        parameters=arguments._replace(map=arguments.map.marked(shared=shared))
    )
    adapted = Adapted(terms=data.terms, model=None, length=0, width=0)
    return _plan(adapted, data, options, {**given, "shared": shared})


def _plan(
    adapted: Adapted[Function], data: Observations, options: Options, given: Mapping[str, Any]
) -> Plan:
    groups = group_codes(data.batch.grouped(options.groups), data.batch.shape)
    is_traced = adapted.model is not None
    parameters = dataclasses.replace(
        data.parameters.map, eliminates=is_traced and bool(given["eliminate"])
    )
    if parameters.eliminates or groups is not None:
        linearity = _linearity(adapted, data)
        if groups is not None and given["shared"] is None:
            parameters = roles.sharing_the_nonlinear(parameters, linearity, is_traced=is_traced)
        parameters = roles.with_linear(parameters, linearity)
    starts = data.parameters.starts
    if groups is not None:
        starts = roles.group_starts(data.parameters, parameters, groups)
    starts = boxed(starts, parameters)
    # A member that is fitted by itself has no need of points for the shared parameters.
    min_dof = -int(starts.shared.sum()) if isinstance(starts, MemberStarts) else 0

    model: TracedModel | UntracedModel
    if adapted.model is None:
        model = _untraced(adapted.terms, parameters, data, given, min_dof)
        derivatives = "differences" if model.slopes.jacobian is None else "jac"
    else:
        model = _reduced(adapted, parameters, data, options, min_dof)
        derivatives = "differences" if model.inexact else "autodiff"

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
        derivation=data.parameters.derivation,
    )
    return Plan(family=family, data=data, starts=starts, by_stand_ins=adapted.by_stand_ins)


def boxed(starts: Starts, parameters: ParameterMap) -> Starts:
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
    model.recall(adapted.length)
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
    derivation = data.parameters.derivation
    model = data.parameters.model
    return FunctionCurve(
        time_unit=data.batch.time_unit,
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
        derived=derivation.names if derivation else (),
        recipe=model._recipe if model else (),
        image=data.image,
    )
