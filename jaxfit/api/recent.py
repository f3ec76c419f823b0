"""Spare a loop of calls from tracing its function each time.

A function may have changed since its last call, by way of its closure or its globals. So an earlier
trace is used only if the function still gives the values that the trace was checked against, and
the fit stands only if the function itself gives the reported SSE at the solutions.
"""

import collections
import dataclasses
import threading
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, cast

from jaxfit.api.observations import Observations
from jaxfit.engine.options import Options
from jaxfit.fitting.functions import Functions
from jaxfit.model.function import Function
from jaxfit.model.traced import TracedModel
from jaxfit.model.tracing.adapting import Evidence
from jaxfit.model.tracing.running import through_numpy

_MOST_KEPT = 16
# A longer series takes longer to fit than to trace, and its values would be a lot to keep.
_MOST_POINTS = 2**16


class _Plan(NamedTuple):
    family: Functions
    evidence: Evidence


_plans: collections.OrderedDict[Hashable, _Plan] = collections.OrderedDict()
_lock = threading.Lock()


def key_of(data: Observations, options: Options, given: Mapping[str, Any]) -> tuple | None:
    """Name all that a plan depends on but the function's values, unless the call is not plain."""
    special = options.groups, data.covariance, given["tied"], given["nan_policy"]
    if options.precision != "float64":  # Its SSE is too rough to tell two functions apart by.
        return None
    if data.reading.form == "given" or any(x is not None for x in special):
        return None
    terms = data.terms
    derivation = data.parameters.derivation
    return (
        getattr(given["f"], "__code__", type(given["f"].function)),
        data.parameters.map,
        data.batch.predictor_names,
        int(data.batch.y.lengths.max()),
        (terms.form, terms.leading, terms.complex, data.image, bool(given["eliminate"])),
        (data.parameters.model, derivation and derivation.names),
        (data.batch.time_unit, options.loss, bool(given["maxfev"] or given["max_nfev"])),
    )


def keep(key: Hashable, family: Functions, evidence: Evidence) -> None:
    """Remember how a function was traced."""
    if evidence.probe.length > _MOST_POINTS:
        return
    with _lock:
        _plans[key] = _Plan(family=family, evidence=evidence)
        _plans.move_to_end(key)
        if len(_plans) > _MOST_KEPT:
            _plans.popitem(last=False)


def recall(key: Hashable, data: Observations, f: Any) -> Functions | None:
    """Return the family of an earlier call, if this call's function `f` seems to be the same."""
    plan = _plans.get(key)
    if plan is None or not plan.evidence.holds_for(data.terms):
        return None
    family = plan.family
    traceable = through_numpy(data.terms.function)

    def renewed(model: Any) -> TracedModel:
        return model and model.known_as(dataclasses.replace(model.function, function=traceable))

    stated = cast("Function", family.curve.terms)
    terms = dataclasses.replace(stated, function=data.parameters.with_integers(f))
    return dataclasses.replace(
        family,
        model=renewed(family.model),
        guide=renewed(family.guide),
        curve=dataclasses.replace(family.curve, terms=terms),
        terms=data.terms,
        derivation=data.parameters.derivation,
    )
