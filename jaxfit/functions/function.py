"""A function `f(x, *params)` as columns and an offset."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.components.model import Model
from jaxfit.functions.user import as_samples, shown
from jaxfit.io.chunk import HostPredictors
from jaxfit.io.containers import Data
from jaxfit.solver.terms import Terms, as_terms
from jaxfit.solver.types import Numbers, Predictors, Scalar
from jaxfit.tracing.linear_sets import Linearity


@dataclasses.dataclass(frozen=True)
class Function:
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

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        """Return the derivative by each linear parameter, which is the same at any value of it."""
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
        if self.form not in ("rows", "columns"):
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

    def on_rows(
        self, t: HostPredictors, estimates: Float[np.ndarray, "rows all"], p: int
    ) -> Float[np.ndarray, "rows n"]:
        if all(len(x) == 1 for x in jax.tree.leaves(t)):
            x = self.argument(jax.tree.map(lambda x: x[0], t), np)
        elif self.form == "rows":
            x = np.stack(np.broadcast_arrays(*jax.tree.leaves(t)))
        else:
            x = t
        values = np.reshape(self.function(x, *estimates.T[..., None]), (len(estimates), -1))
        return np.hstack([values.real, values.imag]) if self.complex else values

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnColumns(Function):
    """A ready-made model, which gives its columns itself and so needs no derivative for them."""

    model: Model

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        return as_terms(*self.split(jnp, t, params), jax.tree.leaves(t)[0], len(params))

    def split(
        self, xp: ModuleType, t: Predictors, params: Sequence[Numbers]
    ) -> tuple[list[Numbers], Numbers | None]:
        """Return the columns of the `linear` parameters, and the offset that the others make."""
        names = self.model.names
        stepped = [name for j, name in enumerate(names) if j not in self.linear]
        values = dict(zip(stepped, params, strict=True))
        columns = self.model._columns(xp, self.argument(t, xp), values)
        others = [values[name] * column for name, column in columns.items() if name in values]
        eliminated = [columns[names[j]] for j in self.linear]
        return eliminated, sum(others) if others else None

    @property
    def linearity(self) -> Linearity:
        """As its components declare it."""
        linear = self.model._linear
        return Linearity(
            frozenset((j, j) for j, x in enumerate(self.model.names) if x not in linear)
        )
