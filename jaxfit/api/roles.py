"""Decide what each parameter of a user's function is: linear or not, and shared or not."""

import numpy as np

from jaxfit.batch.starts import MemberStarts, Starts
from jaxfit.components.parameters import ParameterMap
from jaxfit.io.arrays import Indices, distinct_rows
from jaxfit.results.warning import warn
from jaxfit.tracing.linear_sets import Linearity


def sharing_the_nonlinear(
    parameters: ParameterMap, linearity: Linearity, *, is_traced: bool
) -> ParameterMap:
    """Share the parameters that the model is not linear in. Say so if there was a choice."""
    free = parameters.where(lambda one: one.free)
    linear = linearity.largest(free)
    shared = [place for place in free if place not in linear]
    names = list(parameters.named(shared))
    reason = ""
    if not is_traced:
        reason = "f cannot be traced, so its linear parameters were judged from a few of its values"
    elif linearity.is_ambiguous(free):
        reason = "f is linear in more than one set of parameters, and the first was taken"
    if reason:
        warn(
            f"Each group shares {', '.join(names) or 'nothing'}: {reason}. Pass shared={names} to "
            "confirm that, or other names to choose."
        )
    return parameters.marked(shared=shared)


def with_linear(parameters: ParameterMap, linearity: Linearity) -> ParameterMap:
    """Mark a jointly linear set, preferring those that are simplest to eliminate."""
    preferences = (
        parameters.where(lambda one: one.can_be_eliminated and not one.bounded),
        parameters.where(lambda one: one.can_be_eliminated),
        parameters.where(lambda one: one.free),
    )
    linear: tuple[int, ...] = ()
    for places in preferences:
        linear += linearity.largest(set(places) - set(linear), beside=linear)
    return parameters.marked(linear=linear)


def group_starts(starts: Starts, parameters: ParameterMap, groups: Indices) -> Starts:
    """Return the starts of a global fit, unless a group can be fitted as if it were one series.

    It can if its members differ only in parameters that are eliminated.
    """
    first = np.unique(groups, return_index=True)[1][groups]
    alike = True
    for place in parameters.stepped:
        one = parameters.parameters[place]
        if one.fixed:
            values = starts.params[:, place]
            same = np.array_equal(values, values[first], equal_nan=True)
            if one.shared and not same:
                raise ValueError(
                    f"fixed differs within a group for {one.name!r}, which is shared; expected "
                    "one value for each group"
                )
            alike &= same
        elif one.free:  # A global fit also finds a start for a linear parameter that is shared.
            alike &= one.shared and not one.linear
    return starts if alike else MemberStarts.of(starts, parameters.roles)


def boxed(starts: Starts, parameters: ParameterMap) -> Starts:
    """Pass on the bounds of the parameters that are eliminated."""
    places = list(parameters.eliminated)
    if not any(parameters.parameters[j].bounded for j in places):
        return starts
    lower, upper = (distinct_rows(x)[:, places] for x in (starts.lower, starts.upper))
    return starts.within(lower, upper, len(places))
