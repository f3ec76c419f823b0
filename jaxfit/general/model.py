"""A user's function as a model that the engine can run."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import numpy as np

from jaxfit.core.model import Model
from jaxfit.core.terms import Terms, evaluate_terms
from jaxfit.core.types import Basis, LooseParams, Offset, Predictors, Scalar
from jaxfit.engine.staging import Staged, stage
from jaxfit.general.linearity import dependence
from jaxfit.general.pointwise import is_pointwise, literals

UserTerms: TypeAlias = Callable[[Predictors, list[Scalar]], Terms]

# Lengths that no other axis of a model is likely to have.
_PROBE_LENGTHS = (1009, 1013)


@dataclasses.dataclass(frozen=True)
class BasisTerms:
    """The terms that a basis and an offset give."""

    basis: Basis | None
    offset: Offset | None

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        return evaluate_terms(self.basis, self.offset, t, params)


@dataclasses.dataclass(frozen=True)
class UserModel(Model):
    """A user's terms, which are traced for whichever lengths they turn out to be needed at."""

    function: UserTerms
    keys: tuple[Hashable, ...] | None
    """The keys of `t`, if it is a dict."""
    p: int
    dtype: str
    min_dof: int
    _traces: dict[int, Staged] = dataclasses.field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_traces": {}}  # Traced programs do not pickle.

    @functools.cached_property
    def pointwise(self) -> bool:  # type: ignore[override]
        try:
            first, second = map(self._staged, _PROBE_LENGTHS)
        except Exception:  # The model is tied to its data's length; a real fault shows later.
            return False
        return is_pointwise(first, _PROBE_LENGTHS[0]) and literals(first) == literals(second)

    def sized(self, length: int) -> Model:
        return _StagedModel(self._staged(length), self.min_dof, self.pointwise)

    def width(self, p: int) -> int:
        return self.sized(next(iter(self._traces), _PROBE_LENGTHS[0])).width(p)

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        return self.function(t, list(params))

    def _staged(self, length: int) -> Staged:
        if length not in self._traces:
            self._traces[length] = stage_model(self.function, self.keys, length, self.p, self.dtype)
        return self._traces[length]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StagedModel(Model):
    staged: Staged
    min_dof: int = dataclasses.field(metadata={"static": True})
    pointwise: bool = dataclasses.field(metadata={"static": True})

    def width(self, p: int) -> int:
        return len(self.staged.result.columns)

    def dependence(self, p: int) -> np.ndarray:
        return dependence(self.staged, p)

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
