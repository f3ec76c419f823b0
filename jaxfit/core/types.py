"""Names for the array shapes of one series: n points, m coefficients, p nonlinear parameters."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Samples: TypeAlias = Float[Array, "n"]
Params: TypeAlias = Float[Array, "p"]
LooseParams: TypeAlias = Params | list[Scalar]
ParamMatrix: TypeAlias = Float[Array, "p p"]
Coefficients: TypeAlias = Float[Array, "m"]

Predictors: TypeAlias = Any
"""An array of n times, or a pytree of such arrays."""

Basis: TypeAlias = Callable[[Predictors, Params], Float[Array, "n m"] | Sequence[ArrayLike]]
Offset: TypeAlias = Callable[[Predictors, Params], ArrayLike]
