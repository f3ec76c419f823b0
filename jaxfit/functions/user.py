"""What jaxfit needs of any code that a user has written."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

import numpy as np
from jaxtyping import Float

from jaxfit.batch.contract import BatchModel
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk, HostPredictors
from jaxfit.solver.terms import Terms
from jaxfit.solver.types import Predictors, Scalar


class OnHost(Protocol):
    """The terms that a user's code gives on real numbers."""

    def on_host(self, t: HostPredictors) -> Callable[[np.ndarray], Float[np.ndarray, "m+1 n"]]:
        """Return the columns, and then the offset, as a function of the parameters."""


class UserTerms(OnHost, Protocol):
    """Those that it gives to JAX as well."""

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms: ...

    def on_rows(
        self, t: HostPredictors, estimates: Float[np.ndarray, "rows all"], p: int
    ) -> Float[np.ndarray, "rows n"]:
        """Return the values for predictors shaped `(#rows, n)`, by one call that broadcasts.

        The first `p` estimates are the code's parameters, and any others its coefficients.
        """

    def raw(self, t: HostPredictors, params: np.ndarray) -> Any:
        """Return just what the user's code does."""

    def adapted(self, adapt: Callable[[Callable], Callable], t: HostPredictors | None) -> Self:
        """Return the terms with the user's code adapted, and shown `t` if that is given."""


class SampledModel(BatchModel, abc.ABC):
    """A user's model, which a search can evaluate at many parameters."""

    @abc.abstractmethod
    def terms_at(
        self, t: HostPredictors, params: Float[np.ndarray, "#rows count p"]
    ) -> Float[np.ndarray, "m+1 #rows count n"]:
        """Return the columns and then the offset, for predictors shaped `(#rows, n)`."""

    @abc.abstractmethod
    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, "SampledModel", Chunk]]: ...


def shown(function: Callable, first: object) -> Callable:
    """Return the function with its first argument replaced, unless by None."""
    return function if first is None else lambda _, *rest: function(first, *rest)


def as_samples(name: str, value: Any, n: int) -> Float[np.ndarray, "n"]:
    """Check what a user's function returned on real numbers, and broadcast a scalar."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} returns {array.dtype}; expected real values, like the data")
    if array.shape == (n,):
        return array
    if array.shape not in ((), (1,)):
        raise ValueError(f"{name} returns shape {array.shape}; expected ({n},), like the data")
    return np.broadcast_to(array, n)
