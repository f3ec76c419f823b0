"""Evaluate a user's basis and offset, whatever form they return."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxfit.core.columns import MAX_FUSED_WIDTH, Columns, as_matrix, combine
from jaxfit.core.types import Basis, Coefficients, LooseParams, Offset, Params, Predictors, Samples


class Terms(NamedTuple):
    """A model at given nonlinear parameters: `sum(b_j columns_j) + offset`."""

    columns: Columns
    offset: Samples | None

    def value(self, coefficients: Coefficients) -> Samples:
        """Return the model's values."""
        linear = combine(self.columns, coefficients)
        return jnp.asarray(linear if self.offset is None else linear + self.offset)


TermsFunction: TypeAlias = Callable[[Predictors, LooseParams], Terms]


def evaluate_terms(
    basis: Basis | None, offset: Offset | None, t: Predictors, params: Params, points: int
) -> Terms:
    """Call the basis and offset, check their shapes, and broadcast scalars."""
    if basis is None and offset is None:
        raise ValueError("basis and offset are both None; expected at least one function")

    def samples(name: str, value: object) -> Samples:
        array = jnp.asarray(value)
        if array.shape not in ((), (1,), (points,)):
            raise ValueError(f"{name} has shape {array.shape}; expected a scalar or ({points},)")
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} is {array.dtype}; expected real values")
        return jnp.broadcast_to(array.astype(params.dtype), (points,))

    columns: Columns
    returned = [] if basis is None else basis(t, params)
    if isinstance(returned, list | tuple):
        columns = [samples(f"column {j} of basis", column) for j, column in enumerate(returned)]
    else:
        matrix = jnp.asarray(returned)
        if matrix.ndim != 2 or len(matrix) != points:
            raise ValueError(
                f"basis returned shape {matrix.shape}; expected ({points}, m) or a list of columns"
            )
        columns = matrix.astype(params.dtype).T
    fixed = None if offset is None else samples("offset", offset(t, params))
    if len(columns) + len(params) > MAX_FUSED_WIDTH:
        return Terms(as_matrix(columns, jnp.zeros(points, params.dtype)), fixed)
    if not isinstance(columns, list):
        columns = [matrix[:, j].astype(params.dtype) for j in range(len(columns))]
    return Terms(columns, fixed)
