"""Quantities that follow from a model's parameters, and are reported beside them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Derivation(NamedTuple):
    """The `function` takes the `parameters` by name, as arrays, and gives each of the `names`."""

    parameters: tuple[str, ...]
    names: tuple[str, ...]
    function: Callable[[Mapping[str, np.ndarray]], Mapping[str, np.ndarray]]

    def of_one(self, params: list) -> list:
        """Return the quantities for one series' parameters, which may be traced."""
        found = self.function(dict(zip(self.parameters, params, strict=True)))
        return [found[name] for name in self.names]

    def of_columns(self, params: Float[np.ndarray, "p *batch"]) -> Float[np.ndarray, "k *batch"]:
        """Return the quantities in turn. A series that has no estimates has none of these."""
        found = self.function(dict(zip(self.parameters, params, strict=True)))
        unknown = np.where(np.isnan(params).all(axis=0), np.nan, 0)
        return np.stack([found[name] + unknown for name in self.names])
