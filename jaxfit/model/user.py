"""What jaxfit needs of any code that a user has written."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
from jaxtyping import Float

from jaxfit.core.terms import Terms
from jaxfit.core.types import Predictors, Scalar
from jaxfit.inputs.batch import HostPredictors


class UserTerms(Protocol):
    """The terms that a user's code gives, for JAX or on real numbers."""

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms: ...

    def on_host(self, t: HostPredictors) -> Callable[[np.ndarray], Float[np.ndarray, "m+1 n"]]:
        """Return the columns, and then the offset, as a function of the parameters."""

    def raw(self, t: HostPredictors, params: np.ndarray) -> Any:
        """Return just what the user's code does."""

    def adapted(self, adapt: Callable[[Callable], Callable], t: HostPredictors | None) -> Self:
        """Return the terms with the user's code adapted, and shown `t` if that is given."""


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
