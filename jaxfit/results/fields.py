"""The named arrays that a result holds. Files and pickles keep these names."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from jaxfit.engine.contract import Estimates

Fields: TypeAlias = dict[str, Shaped[np.ndarray, "..."]]
"""Each array has the batch shape in front."""

_AS_ESTIMATED = "covariance sse objective r_squared status points dof steps evaluations"


class Measured(NamedTuple):
    """An estimate and its standard error."""

    value: Float[np.ndarray, "*shape"]
    stderr: Float[np.ndarray, "*shape"]

    def at(self, places: int | slice | np.ndarray) -> "Measured":
        """Return some entries of the last axis."""
        return Measured(self.value[..., places], self.stderr[..., places])


def measured(estimates: Estimates) -> tuple[Measured, Measured]:
    """Return the nonlinear parameters and the coefficients."""
    errors = np.sqrt(np.diagonal(estimates.covariance, axis1=-2, axis2=-1))
    of_params, of_coefficients = np.split(errors, [estimates.params.shape[-1]], axis=-1)
    return Measured(estimates.params, of_params), Measured(estimates.coefficients, of_coefficients)


def fields_of(estimates: Estimates, **own: np.ndarray | Measured) -> Fields:
    """Return the fields that every result has, and a family's own."""
    fields = {name: getattr(estimates, name) for name in _AS_ESTIMATED.split()}
    fitted = estimates.covariance.shape[-1]
    own["params"], own["coefficients"] = measured(estimates)
    own["active_bounds"] = estimates.active_bounds
    own["aic"] = estimates.deviance + 2 * fitted
    own["bic"] = estimates.deviance + fitted * np.log(estimates.points)
    if estimates.path:
        own |= {f"trace_{name}": x for name, x in estimates.path._asdict().items() if x is not None}
    for name, values in own.items():
        if isinstance(values, Measured):
            fields[name], fields[f"stderr_{name}"] = values
        else:
            fields[name] = values
    return fields
