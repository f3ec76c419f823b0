"""A user's function as a model that the engine can run."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax

from jaxfit.core.terms import Terms, evaluate_terms
from jaxfit.core.types import Basis, LooseParams, Offset, Predictors, Scalar
from jaxfit.engine.contract import Model
from jaxfit.engine.staging import Staged, stage

UserTerms: TypeAlias = Callable[[Predictors, list[Scalar]], Terms]


@dataclasses.dataclass(frozen=True)
class BasisTerms:
    """The terms that a basis and an offset give."""

    basis: Basis | None
    offset: Offset | None

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        return evaluate_terms(self.basis, self.offset, t, params)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserModel(Model):
    """A user's terms, traced for one length."""

    staged: Staged
    min_dof: int = dataclasses.field(metadata={"static": True})

    def width(self, p: int) -> int:
        return len(self.staged.result.columns)

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        return self.staged(t, list(params))


def stage_model(
    function: Callable, keys: tuple[Hashable, ...] | None, length: int, p: int, dtype: str
) -> Staged:
    """Trace a function of the predictors, a dict if they have `keys`, and a list of parameters."""
    time, scalar = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((length,), ()))
    t = time if keys is None else dict.fromkeys(keys, time)
    try:
        with jax.enable_x64(True):
            return stage(function, t, [scalar] * p, scalars_as_data=False)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "the model uses NumPy, math or a Python `if` on its arguments; expected jax.numpy "
            "(import jax.numpy as jnp; then jnp.exp for np.exp, and jnp.where for `if`)"
        ) from error
