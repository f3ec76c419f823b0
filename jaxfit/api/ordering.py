"""Put a ready-made model's components in their stated order, and the right way up."""

import collections

import numpy as np
from jaxtyping import Float

from jaxfit.api.parameters import Arguments
from jaxfit.model.parameters import ParameterMap
from jaxfit.model.ready import Shape


def in_order(
    params: Float[np.ndarray, "series p"], *, arguments: Arguments, roles: ParameterMap
) -> Float[np.ndarray, "series p"]:
    """Return the same curves. What the caller has told apart stays where it is."""
    if arguments.model is None:
        return params
    params = params.copy()
    starts = arguments.starts
    ties = arguments.ties
    in_ties = set(ties.formulas).union(*map(ties.sources, ties.formulas))
    alike: dict[tuple, list[list[int]]] = collections.defaultdict(list)
    for setting, shape in arguments.model._shapes():
        places = [roles.names.index(name) for name in shape.names]
        own = [roles.parameters[j] for j in places]
        if in_ties & set(shape.names):
            continue
        if not any(one.shared or one.fixed for one in own) and not arguments.started[places].any():
            upright = _upright(shape, params[:, places])
            fits = (upright >= starts.lower[:, places]) & (upright <= starts.upper[:, places])
            params[:, places] = np.where(
                fits.all(axis=1, keepdims=True), upright, params[:, places]
            )
        if shape.ordered_by is None:
            continue
        key = shape.names.index(shape.prefix + shape.ordered_by)
        if own[key].shared or not any(one.shared for one in own):
            told = [x[:, places].tobytes() for x in (starts.params, starts.lower, starts.upper)]
            properties = tuple((one.fixed, one.shared) for one in own)
            alike[setting, type(shape), key, properties, *told].append(places)
    for (_, _, key, *_), copies in alike.items():
        values = params[:, copies]
        order = np.argsort(values[..., key], axis=1, kind="stable")
        params[:, copies] = np.take_along_axis(values, order[..., None], axis=1)
    return params


def _upright(shape: Shape, params: Float[np.ndarray, "series k"]) -> Float[np.ndarray, "series k"]:
    values = {one.name: x for one, x in zip(shape.parameters, params.T, strict=True)}
    return np.column_stack(list((values | shape.upright(values)).values()))
