"""A user's function as columns and an offset, on real numbers."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.components.parameters import ParameterMap
from jaxfit.functions.function import Function, OwnColumns
from jaxfit.io.chunk import HostPredictors


@dataclasses.dataclass(frozen=True)
class Separated:
    """Unless the model gives it, a column is what raising its parameter from 0 to 1 adds."""

    function: Function
    parameters: ParameterMap

    def on_host(self, t: HostPredictors) -> Callable[[np.ndarray], Float[np.ndarray, "m+1 n"]]:
        """Return the terms as a function of the parameters that are stepped."""
        whole = self.function.on_host(t)
        parameters = self.parameters
        m = len(parameters.eliminated)

        def terms(params: np.ndarray) -> np.ndarray:
            each = [np.append(params, unit)[parameters.order] for unit in np.eye(m + 1, m)]
            values = np.array([np.array(whole(point)[0]) for point in each], float)
            values[:-1] -= values[-1]
            return values

        def own_terms(params: np.ndarray) -> np.ndarray:
            model = dataclasses.replace(
                cast("OwnColumns", self.function), linear=parameters.eliminated
            )
            columns, offset = model.split(np, t, list(params))
            like = jax.tree.leaves(t)[0]
            return np.array(
                np.broadcast_arrays(like, *columns, 0 if offset is None else offset)[1:], float
            )

        return own_terms if isinstance(self.function, OwnColumns) else terms
