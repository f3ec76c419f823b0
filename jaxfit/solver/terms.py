"""Evaluate a user's basis and offset, whatever form they return."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxfit.solver.columns import MAX_FUSED_WIDTH, Columns, combine
from jaxfit.solver.types import Basis, Coefficients, Offset, Predictors, Samples


class Terms(NamedTuple):
    """A model at given nonlinear parameters: `sum(b_j columns_j) + offset`."""

    columns: Columns
    offset: Samples | None

    def value(self, coefficients: Coefficients) -> Samples:
        """Return the model's values."""
        linear = combine(self.columns, coefficients)
        return jnp.asarray(linear if self.offset is None else linear + self.offset)


def evaluate_terms(basis: Basis | None, offset: Offset | None, t: Predictors, c: PyTree) -> Terms:
    """Call the basis and offset."""
    if basis is None and offset is None:
        raise ValueError("basis and offset are both None; expected at least one function")
    time = jax.tree.leaves(t)[0]
    columns = [] if basis is None else basis(t, c)
    p = sum(getattr(x, "size", 0) for x in jax.tree.leaves(c))
    return as_terms(columns, None if offset is None else offset(t, c), time, p)


def as_terms(
    returned: Array | Sequence[ArrayLike], offset: ArrayLike | None, like: Samples, p: int
) -> Terms:
    """Check the shapes of a model's columns and offset, and broadcast scalars."""
    points = len(like)

    def samples(name: str, value: object) -> Samples:
        array = jnp.asarray(value)
        if array.shape not in ((), (1,), (points,)):
            raise ValueError(f"{name} has shape {array.shape}; expected a scalar or ({points},)")
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} is {array.dtype}; expected real values")
        return jnp.broadcast_to(array.astype(like.dtype), (points,))

    columns: Columns
    if isinstance(returned, list | tuple):
        columns = [samples(f"column {j} of basis", column) for j, column in enumerate(returned)]
    else:
        matrix = jnp.asarray(returned)
        if matrix.ndim != 2 or len(matrix) != points:
            raise ValueError(
                f"basis returned shape {matrix.shape}; expected ({points}, m) or a list of columns"
            )
        columns = matrix.astype(like.dtype).T
    fixed = None if offset is None else samples("offset", offset)
    if not isinstance(columns, list) and len(columns) + p <= MAX_FUSED_WIDTH:
        columns = [matrix[:, j].astype(like.dtype) for j in range(len(columns))]
    return Terms(columns, fixed)
