"""A user's function `f(x, *params)` as one more component."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.core.terms import Terms, as_terms
from jaxfit.core.types import Predictors, Scalar
from jaxfit.inputs.chunk import HostPredictors
from jaxfit.inputs.containers import Data
from jaxfit.model.component import Component, Numbers
from jaxfit.model.parameters import Parameter
from jaxfit.model.user import as_samples, shown


@dataclasses.dataclass(frozen=True)
class Function(Component):
    """The parameters at the places `linear` have columns, and the rest of f is an offset."""

    function: Callable[..., ArrayLike]
    linear: tuple[int, ...] = ()
    form: str = "plain"
    """How the function wants its predictors: see `xdata.Form`."""
    homogeneous: bool = False
    """Whether the function is known to be zero when its linear parameters are."""
    leading: tuple[int, ...] = (-1,)
    """The shape in which "rows" of predictors are laid out."""
    complex: bool = False
    """Whether the points are the real parts of the data, followed by their imaginary parts."""
    names: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, linear=j in self.linear) for j, name in enumerate(self.names))

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        """Return the slope by each linear parameter, which is the same at any value of it."""
        dtype = jax.tree.leaves(t)[0].dtype
        zero = xp.zeros((), dtype)
        params = self._with_linear(nonlinear, zero)

        def column(place: int) -> Numbers:
            def varied(b: Scalar) -> Numbers:
                return self.value(xp, t, [*params[:place], b, *params[place + 1 :]]).astype(dtype)

            if xp is jnp:
                return jax.jvp(varied, (zero,), (zero + 1,))[1]
            return varied(zero + 1) - varied(zero)

        return list(map(column, self.linear))

    def offset(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> Numbers:
        """Return the part that no linear parameter multiplies."""
        zero = xp.zeros((), jax.tree.leaves(t)[0].dtype)
        return self.value(xp, t, self._with_linear(nonlinear, zero))

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        time = jax.tree.leaves(t)[0]
        offset = self.offset(jnp, t, *params)
        if offset.shape not in ((), (1,), time.shape):
            raise ValueError(
                f"f returns shape {offset.shape}; expected {time.shape}, like the data"
            )
        columns = self.columns(jnp, t, *params)
        return as_terms(columns, None if self.homogeneous else offset, time, len(params))

    def argument(self, t: Predictors, xp: ModuleType) -> Data:
        """Return the predictors as the function takes them."""
        if self.complex:
            t = jax.tree.map(lambda x: x[: len(x) // 2], t)
        if self.form not in ("rows", "columns", "tuple"):  # Stored results may have the last.
            return t
        rows = xp.stack([t[j] for j in range(len(t))])
        return rows.T if self.form == "columns" else rows.reshape(*self.leading, rows.shape[1])

    def value(self, xp: ModuleType, t: Predictors, params: list[Numbers]) -> Numbers:
        """Call the function with all its parameters."""
        value = xp.asarray(self.function(self.argument(t, xp), *params))
        if self.complex:
            value = xp.broadcast_to(value, len(jax.tree.leaves(t)[0]) // 2)
            return xp.concatenate([value.real, value.imag])
        if xp.iscomplexobj(value):
            raise TypeError(f"f returns {value.dtype}; expected real values, like the data")
        return value

    def on_host(self, t: HostPredictors) -> Callable[[np.ndarray], Float[np.ndarray, "1 n"]]:
        function = self.function
        x = self.argument(t, np)
        n = len(next(iter(t.values())) if isinstance(t, dict) else t)

        def real(params: np.ndarray) -> np.ndarray:
            return as_samples("f", function(x, *params.flat), n)[None]  # `flat` unpacks faster.

        def in_parts(params: np.ndarray) -> np.ndarray:
            value = np.asarray(function(x, *params))
            parts = [as_samples("f", part, n // 2) for part in (value.real, value.imag)]
            return np.concatenate(parts)[None]

        return in_parts if self.complex else real

    def raw(self, t: HostPredictors, params: np.ndarray) -> Data:
        return self.function(self.argument(t, np), *params)

    def adapted(self, adapt: Callable[[Callable], Callable], t: HostPredictors | None) -> Self:
        x = None if t is None else self.argument(t, np)
        return dataclasses.replace(self, function=shown(adapt(self.function), x))

    def _with_linear(self, nonlinear: Sequence[Numbers], value: Numbers) -> list[Numbers]:
        params = list(nonlinear)
        for place in self.linear:
            params.insert(place, value)
        return params
