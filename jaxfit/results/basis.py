"""The form of a model that a user wrote."""

import abc
import contextlib
import dataclasses
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfit.functions.arranging import present
from jaxfit.functions.basis import BasisTerms
from jaxfit.results.curve import Curve, Place
from jaxfit.results.fields import Fields
from jaxfit.solver.types import Basis, Coefficients, Offset, Params, Predictors, Samples

NO_MODEL = "predict needs the model, which a file does not hold; give it to load"


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserCurve(Curve):
    """A model that is the user's own code."""

    @abc.abstractmethod
    def _values(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        """Evaluate rows that have all their points."""

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        """Show the model each row's own points, and none that pad it."""
        there = present(t)
        parts = []
        lengths = there.sum(axis=1) * np.isfinite(table["sse"])
        for length in np.unique(lengths[lengths > 0]):
            rows = np.flatnonzero(lengths == length)
            at = rows[:, None], np.argsort(~there[rows], axis=1, kind="stable")[:, :length]
            compacted = jax.tree.map(operator.itemgetter(at), t)
            parts.append(
                (at, self._values({name: x[rows] for name, x in table.items()}, compacted))
            )
        values = np.full(there.shape, np.nan, np.result_type(float, *(x for _, x in parts)))
        for at, part in parts:
            values[at] = part
        return values


@dataclasses.dataclass(frozen=True, kw_only=True)
class BasisCurve(UserCurve):
    """Columns and an offset."""

    basis: Basis | None = dataclasses.field(default=None, compare=False)
    offset: Offset | None = dataclasses.field(default=None, compare=False)

    def places(self, table: Fields) -> dict[str, Place]:
        return {
            f"{name}_{j + 1}": Place(field=field, index=j)
            for field, name in (("params", "param"), ("coefficients", "coefficient"))
            for j in range(table[field].shape[-1])
        }

    def _values(self, table: Fields, t: Predictors) -> np.ndarray:
        if self.basis is None and self.offset is None:
            raise ValueError(NO_MODEL)
        terms = BasisTerms(self.basis, self.offset)

        def traced(t: Predictors, params: Params, coefficients: Coefficients) -> Samples:
            return terms(t, list(params)).value(coefficients)

        def real(t: Predictors, params: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
            return np.append(coefficients, 1) @ terms.on_host(t)(params)

        return over_rows(traced, real, t, table["params"], table["coefficients"])


def over_rows(traced: Callable | None, real: Callable, *arguments: Predictors) -> np.ndarray:
    """Apply a function to each row: by `vmap` if JAX can, and otherwise on real numbers."""
    with contextlib.suppress(Exception):  # If the error is the function's own, it comes again.
        if traced is not None:
            return np.asarray(jax.vmap(traced)(*jax.tree.map(jnp.asarray, arguments)))
    leaves, structure = jax.tree.flatten(arguments)
    return np.array(
        [
            real(*jax.tree.unflatten(structure, row))
            for row in zip(*map(np.array, leaves), strict=True)
        ]
    )
