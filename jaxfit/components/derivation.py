"""Quantities that follow from a model's parameters, and are reported beside them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Derivation(NamedTuple):
    """The `function` takes the `parameters` by name, as arrays, and gives each of the `names`."""

    parameters: tuple[str, ...]
    names: tuple[str, ...]
    function: Callable[[Mapping[str, np.ndarray]], Mapping[str, np.ndarray]]

    def at(self, params: list) -> list:
        """Return the quantities, given parameters that broadcast together. They may be traced."""
        found = self.function(dict(zip(self.parameters, params, strict=True)))
        return [found[name] for name in self.names]
