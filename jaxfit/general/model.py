"""A user's function as a model that the engine can run."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.batch.staging import Staged, stage
from jaxfit.core.series import Series
from jaxfit.core.terms import Terms, evaluate_terms
from jaxfit.core.types import Basis, LooseParams, Offset, Predictors, Scalar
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
        time = jax.tree.leaves(t)[0]
        return evaluate_terms(
            self.basis, self.offset, t, jnp.asarray(params, time.dtype), len(time)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserModel:
    """A user's terms, traced for one length."""

    staged: Staged
    columns: int = dataclasses.field(metadata={"static": True})
    min_dof: int = dataclasses.field(metadata={"static": True})

    comparable_columns: ClassVar[bool] = False

    def width(self, p: int) -> int:
        """Return the number of coefficients."""
        return self.columns

    def prepare(self, series: Series, p: int) -> tuple[Series, dict[str, Scalar]]:
        """Leave the series as it is: only the user knows what the model makes of a shift."""
        return series, {}

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        """Evaluate the model."""
        return self.staged(t, list(params))


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Traces a user's terms for whichever lengths a batch turns out to have."""

    terms: UserTerms
    predictors: tuple[Any, ...] | None
    """The keys of `t`, if it is a dict."""
    p: int
    dtype: str
    min_dof: int
    _models: dict[int, UserModel] = dataclasses.field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tracer, (self.terms, self.predictors, self.p, self.dtype, self.min_dof)

    def model(self, length: int) -> UserModel:
        """Return the model for series of this length."""
        if length not in self._models:
            columns = []

            def terms(t: Predictors, params: list[Scalar]) -> Terms:
                found = self.terms(t, params)
                columns.append(len(found.columns))
                return found

            with jax.enable_x64(True), explain_tracing_errors():
                arguments = examples(self.predictors, length, self.p, self.dtype)
                staged = stage(terms, *arguments, scalars_as_data=False)
            self._models[length] = UserModel(staged, columns[0], self.min_dof)
        return self._models[length]

    def can_pad(self) -> bool:
        """Whether each value depends on its own point alone, so that padding changes nothing."""
        try:
            first, second = (self.model(n).staged for n in _PROBE_LENGTHS)
        except Exception:  # The model is tied to its data's length; a real fault shows later.
            return False
        return is_pointwise(first, _PROBE_LENGTHS[0]) and literals(first) == literals(second)


def examples(
    predictors: tuple[Any, ...] | None, length: int, p: int, dtype: str
) -> tuple[Any, Any]:
    """Return stand-ins for a model's predictors and parameters."""
    time = jax.ShapeDtypeStruct((length,), np.dtype(dtype))
    t = time if predictors is None else dict.fromkeys(predictors, time)
    return t, [jax.ShapeDtypeStruct((), np.dtype(dtype))] * p


@contextlib.contextmanager
def explain_tracing_errors() -> Iterator[None]:
    """Say what to change in a model that JAX cannot trace."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "the model uses NumPy, math or a Python `if` on its arguments; expected jax.numpy "
            "(import jax.numpy as jnp; then jnp.exp for np.exp, and jnp.where for `if`)"
        ) from error
