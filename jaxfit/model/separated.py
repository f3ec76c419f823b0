"""A user's function as columns and an offset, from nothing but its values."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxfit.inputs.chunk import HostPredictors
from jaxfit.model.function import Function
from jaxfit.model.parameters import ParameterMap


@dataclasses.dataclass(frozen=True)
class Separated:
    """The column of a linear parameter is what raising it from 0 to 1 adds."""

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

        return terms
