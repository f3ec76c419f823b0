"""The form of a model that a user wrote."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfit.core.types import Coefficients, Params, Predictors, Samples
from jaxfit.general.model import UserTerms
from jaxfit.inputs.arrays import Table
from jaxfit.results.curve import Curve, numbered
from jaxfit.results.fields import Fields


@dataclasses.dataclass(frozen=True, kw_only=True)
class BasisCurve(Curve):
    """Columns and an offset. Being code, they are pickled but never saved."""

    terms: UserTerms | None = dataclasses.field(default=None, compare=False)

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        terms = self.terms
        if terms is None:
            raise ValueError("predict needs the model, which a file does not hold; give it to load")

        def value(t: Predictors, params: Params, coefficients: Coefficients) -> Samples:
            return terms(t, list(params)).value(coefficients)

        arguments = jax.tree.map(jnp.asarray, (t, table["params"], table["coefficients"]))
        return np.asarray(jax.vmap(value)(*arguments))

    def estimates(self, table: Fields) -> Table:
        columns: Table = {}
        for field, name in (("params", "param"), ("coefficients", "coefficient")):
            for j in range(table[field].shape[-1]):
                columns |= numbered(table, field, j, f"{name}_{j + 1}")
        return columns

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle  # Unlike pickle, it can hold a lambda.

        return _unpickle, (type(self), cloudpickle.dumps(vars(self)))


def _unpickle(kind: type[BasisCurve], fields: bytes) -> BasisCurve:
    import pickle

    with jax.enable_x64(True):  # Outside it, the model's float64 JAX arrays would be narrowed.
        return kind(**pickle.loads(fields))
