"""A user's model that is given as columns."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.functions.user import as_samples, shown
from jaxfit.io.chunk import HostPredictors
from jaxfit.solver.terms import Terms, evaluate_terms
from jaxfit.solver.types import Basis, Offset, Predictors, Scalar


@dataclasses.dataclass(frozen=True)
class BasisTerms:
    """The `UserTerms` of a basis and an offset."""

    basis: Basis | None
    offset: Offset | None

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        c = jax.numpy.asarray(params, jax.tree.leaves(t)[0].dtype)
        return evaluate_terms(self.basis, self.offset, t, c)

    def on_host(self, t: HostPredictors) -> Callable[[np.ndarray], Float[np.ndarray, "m+1 n"]]:
        n = len(jax.tree.leaves(t)[0])

        def terms(params: np.ndarray) -> np.ndarray:
            columns, offset = self.raw(t, params)
            if not isinstance(columns, list | tuple):
                if np.ndim(columns) != 2 or len(columns) != n:
                    shape = np.shape(columns)
                    raise ValueError(f"basis returned shape {shape}; expected ({n}, m) or a list")
                columns = np.asarray(columns).T
            return np.array([as_samples("basis or offset", x, n) for x in (*columns, offset)])

        return terms

    def on_rows(
        self, t: HostPredictors, estimates: Float[np.ndarray, "rows all"], p: int
    ) -> Float[np.ndarray, "rows n"]:
        each = estimates.T[..., None]
        columns, offset = self.raw(jax.tree.map(lambda x: x[0] if len(x) == 1 else x, t), each[:p])
        if isinstance(columns, np.ndarray):
            columns = np.moveaxis(columns, -1, 0)
        return sum((b * column for b, column in zip(each[p:], columns, strict=True)), offset)

    def raw(self, t: HostPredictors, params: Any) -> Any:
        if self.basis is None and self.offset is None:
            raise ValueError("basis and offset are both None; expected at least one function")
        columns = self.basis(t, params) if self.basis else []
        offset = self.offset(t, params) if self.offset else 0
        return columns, offset

    def adapted(self, adapt: Callable[[Callable], Callable], t: HostPredictors | None) -> Self:
        return type(self)(*(x and shown(adapt(x), t) for x in (self.basis, self.offset)))
