"""Find the starts of `curve_fit`: those that a ready-made model lacks, and the lowest minimum."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxfit.api import roles
from jaxfit.api.function_plan import Plan, boxed, plan_fit
from jaxfit.api.ordering import in_order
from jaxfit.engine.options import Options
from jaxfit.engine.starts import MemberStarts
from jaxfit.fitting.lowest import Lowest, Quest, read_count
from jaxfit.inference.warning import silenced
from jaxfit.model.linear_sets import Linearity
from jaxfit.model.parameters import ParameterMap
from jaxfit.model.separated import Separated
from jaxfit.model.untraced import UntracedModel
from jaxfit.model.user import SampledModel
from jaxfit.starts.search.dimensions import Specimen
from jaxfit.starts.search.searching import Search


def find_starts(plan: Plan, options: Options, given: Mapping[str, Any]) -> Lowest | None:
    """Return None if the fit is to begin at the starts as they are."""
    arguments = plan.data.parameters
    is_free = np.array([one.free for one in arguments.map.parameters])
    lacking = is_free & arguments.lacking
    # A linear parameter that lacks a start has no need of one, if it is eliminated.
    if not (given["search"] or lacking[list(plan.family.parameters.stepped)].any()):
        return None
    has_start = bool((is_free & arguments.started).any())
    quest = _quest(plan, options, given)
    stepped = quest.places[: len(quest.search.drawn)]
    if not is_free[stepped].any():
        return None  # There is only one minimum.

    def run(starts: Any, drawn: Bool[np.ndarray, "p"], **settings: Any) -> Lowest:
        search = dataclasses.replace(quest.search, drawn=drawn[stepped], **settings)
        return dataclasses.replace(quest, search=search).lowest(starts)

    starts = plan.starts
    if lacking.any() and (has_start or not given["search"]):
        completed = run(starts, lacking)
        if not given["search"]:
            return completed
        starts = completed.starts
    return run(starts, is_free, count=read_count(given["search"]), has_start=has_start)


def _quest(plan: Plan, options: Options, given: Mapping[str, Any]) -> Quest:
    data = plan.data
    arguments = data.parameters
    model, parameters = _most_eliminated(plan, options, given)
    terms = Separated(function=data.terms, parameters=parameters)
    return Quest(
        search=Search.of(model, terms, len(parameters.stepped), data.batch),
        places=np.argsort(parameters.order),
        box=boxed(arguments.starts, parameters).box,
        family=plan.family,
        batch=data.batch,
        options=options,
        tidy=functools.partial(in_order, arguments=arguments, roles=plan.family.parameters),
    )


def _most_eliminated(
    plan: Plan, options: Options, given: Mapping[str, Any]
) -> tuple[SampledModel, ParameterMap]:
    """Return the model in which to search. A global fit's members are searched one by one."""
    family = plan.family
    data = plan.data
    unshared = data.parameters.map.marked(shared=())
    if isinstance(family.model, UntracedModel):
        return _separated(plan, family.model, unshared)
    if given["eliminate"] and not isinstance(plan.starts, MemberStarts):
        return family.model, family.parameters
    if isinstance(plan.starts, MemberStarts):
        data = data._replace(parameters=data.parameters._replace(map=unshared))
        options = dataclasses.replace(options, groups=None)
    with silenced():
        family = plan_fit(data, options, {**given, "eliminate": True, "nan_policy": None}).family
    return family.model, family.parameters


def _separated(
    plan: Plan, model: UntracedModel, parameters: ParameterMap
) -> tuple[SampledModel, ParameterMap]:
    """Eliminate what seems linear. If it is not, the starts are only the worse for it."""
    terms = plan.data.terms
    p = len(parameters.names)
    specimen = Specimen.of(terms, p, plan.data.batch)
    if specimen is not None:
        with np.errstate(all="ignore"):
            linearity = Linearity.by_sampling(
                terms.on_host(specimen.t),
                specimen.params[0],
                np.zeros(p),
                np.ones(p),
                parameters.where(lambda one: one.free),
            )
        parameters = roles.with_linear(parameters, linearity)
    separated = UntracedModel(
        function=Separated(function=terms, parameters=parameters),
        m=len(parameters.eliminated),
        min_dof=model.min_dof,
        held=parameters.held,
        covariance=model.covariance,
        bounded=model.bounded,
    )
    return separated, parameters
