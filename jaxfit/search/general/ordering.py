"""Put a ready-made model's components in their documented order, and the right way up."""

import collections
import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.starts import Starts
from jaxfit.components.model import Component, Model
from jaxfit.components.parameters import ParameterMap
from jaxfit.components.ties import Ties


@dataclasses.dataclass(frozen=True)
class Ordering:
    """Chooses among estimates that give the same curve."""

    turnable: tuple[tuple[Component, list[int]], ...] = ()
    """The components that may be turned upright, with the indices of their parameters."""
    sortable: tuple[tuple[int, list[list[int]]], ...] = ()
    """For each set of like components: the parameter that orders them, and each one's indices."""

    @classmethod
    def of(
        cls,
        model: Model,
        parameters: ParameterMap,
        ties: Ties,
        starts: Starts,
        started: Bool[np.ndarray, "p"],
    ) -> "Ordering":
        """Find what may be reordered.

        Components that starts, bounds or ties tell apart stay put.
        """
        in_ties = set(ties.formulas).union(*map(ties.sources, ties.formulas))
        turnable = []
        alike: dict[tuple, list[list[int]]] = collections.defaultdict(list)
        for convolutions, component in model._components():
            places = [parameters.names.index(name) for name in component.names]
            own = [parameters.parameters[j] for j in places]
            if in_ties & set(component.names):
                continue
            if not any(one.shared or one.fixed for one in own) and not started[places].any():
                turnable.append((component, places))
            if component.ordered_by is None:
                continue
            key = component.names.index(component.prefix + component.ordered_by)
            if own[key].shared or not any(one.shared for one in own):
                told = [x[:, places].tobytes() for x in (starts.params, starts.lower, starts.upper)]
                properties = tuple((one.fixed, one.shared) for one in own)
                alike[key, convolutions, component._kind, properties, *told].append(places)
        return cls(tuple(turnable), tuple((kind[0], each) for kind, each in alike.items()))

    def apply(
        self,
        params: Float[np.ndarray, "*rows p"],
        lower: Float[np.ndarray, "*#rows p"],
        upper: Float[np.ndarray, "*#rows p"],
    ) -> Float[np.ndarray, "*rows p"]:
        """Return the estimates of the same curves, within the bounds."""
        params = params.copy()
        for component, places in self.turnable:
            names = [one.name for one in component.parameters]
            values = {name: params[..., j] for name, j in zip(names, places, strict=True)}
            upright = np.stack(list((values | component.upright(values)).values()), axis=-1)
            inside = (upright >= lower[..., places]) & (upright <= upper[..., places])
            is_allowed = inside.all(axis=-1, keepdims=True)
            params[..., places] = np.where(is_allowed, upright, params[..., places])
        for key, copies in self.sortable:
            each = params[..., copies]
            order = np.argsort(each[..., key], axis=-1, kind="stable")
            params[..., copies] = np.take_along_axis(each, order[..., None], axis=-2)
        return params
