"""A function `f(x, *params)` split into columns and an offset, and the result of fitting it."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.core.terms import Terms, as_terms
from jaxfit.core.types import Predictors, Samples, Scalar
from jaxfit.general.curve import BasisCurve, over_rows
from jaxfit.general.model import as_samples, shown
from jaxfit.general.xdata import as_scipy_passes, split_predictors
from jaxfit.inputs.arrays import Table
from jaxfit.inputs.batch import HostPredictors
from jaxfit.inputs.containers import Data
from jaxfit.results.curve import numbered
from jaxfit.results.fields import Fields
from jaxfit.results.fit import Field, Fit
from jaxfit.results.summary import TRAILING


@dataclasses.dataclass(frozen=True)
class FunctionTerms:
    """The terms of a function whose parameters at the places `linear` are eliminated."""

    function: Callable[..., ArrayLike]
    linear: tuple[int, ...]
    form: str
    """How the function wants its predictors: see `xdata.Form`."""
    homogeneous: bool = False
    """Whether the function is known to be zero when its linear parameters are."""
    leading: tuple[int, ...] = (-1,)
    """The shape in which "rows" of predictors are laid out."""
    complex: bool = False
    """Whether the points are the real parts of the data, followed by their imaginary parts."""

    def argument(self, t: Predictors, xp: ModuleType) -> Data:
        """Return the predictors as the function takes them."""
        if self.complex:
            t = jax.tree.map(lambda x: x[: len(x) // 2], t)
        if self.form not in ("rows", "columns", "tuple"):  # Stored results may have the last.
            return t
        rows = xp.stack([t[j] for j in range(len(t))])
        return rows.T if self.form == "columns" else rows.reshape(*self.leading, rows.shape[1])

    def value(self, t: Predictors, params: list[Scalar]) -> Samples:
        """Call the function with all its parameters."""
        value = jnp.asarray(self.function(self.argument(t, jnp), *params))
        if self.complex:
            value = jnp.broadcast_to(value, len(jax.tree.leaves(t)[0]) // 2)
            return jnp.concatenate([value.real, value.imag])
        if jnp.iscomplexobj(value):
            raise TypeError(f"f returns {value.dtype}; expected real values, like the data")
        return value

    def on_host(self, t: HostPredictors) -> Callable[[np.ndarray], Float[np.ndarray, "1 n"]]:
        function, x = self.function, self.argument(t, np)
        n = len(next(iter(t.values())) if isinstance(t, dict) else t)

        def parts(params: np.ndarray) -> np.ndarray:
            value = np.asarray(function(x, *params))
            return np.concatenate([as_samples("f", y, n // 2) for y in (value.real, value.imag)])[
                None
            ]

        return (
            parts if self.complex else lambda params: as_samples("f", function(x, *params), n)[None]
        )

    def raw(self, t: HostPredictors, params: np.ndarray) -> Data:
        return self.function(self.argument(t, np), *params)

    def adapted(self, adapt: Callable[[Callable], Callable], t: HostPredictors | None) -> Self:
        x = None if t is None else self.argument(t, np)
        return dataclasses.replace(self, function=shown(adapt(self.function), x))

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        time = jax.tree.leaves(t)[0]
        zero = jnp.zeros((), time.dtype)
        every = list(params)
        for place in self.linear:
            every.insert(place, zero)

        def column(place: int) -> Samples:
            def varied(b: Scalar) -> Samples:
                return self.value(t, [*every[:place], b, *every[place + 1 :]]).astype(time.dtype)

            return jax.jvp(varied, (zero,), (zero + 1,))[1]

        offset = self.value(t, every)
        if offset.shape not in ((), (1,), time.shape):
            raise ValueError(
                f"f returns shape {offset.shape}; expected {time.shape}, like the data"
            )
        columns = [column(place) for place in self.linear]
        return as_terms(columns, None if self.homogeneous else offset, time, len(params))


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionCurve(BasisCurve):
    """A function with named parameters."""

    names: tuple[str, ...]
    linear: tuple[int, ...]
    form: str
    derivatives: str = "autodiff"
    fixed: tuple[int, ...] = ()
    leading: tuple[int, ...] = (-1,)
    counts: bool = False

    @property
    def is_of_counts(self) -> bool:
        return self.counts

    @property
    def order(self) -> np.ndarray:
        """Where each of the function's parameters is among `params` and then `coefficients`."""
        return np.argsort(
            [*(j for j in range(len(self.names)) if j not in self.linear), *self.linear]
        )

    def entry(self, name: str) -> tuple[str, int] | None:
        return ("popt", self.names.index(name)) if name in self.names else None

    def moved(self, table: Fields, change: np.ndarray) -> Fields:
        return table | {"popt": table["popt"] + change[..., self.order]}

    def estimates(self, table: Fields) -> Table:
        columns: Table = {}
        taken = {
            "status",
            "sse",
            "residual_correlation",
            "coloured",
            *TRAILING,
            *(f"{name}_stderr" for name in self.names),
        }
        for j, name in enumerate(self.names):
            while name in taken or name in columns:
                name += "_param"
            columns |= numbered(table, "popt", j, name)
        return columns

    def predict(self, table: Fields, t: Data) -> Data:
        if self.form != "given":
            return super().predict(table, t)
        popt, x = table["popt"], as_scipy_passes(t)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            rows = popt.reshape(-1, popt.shape[-1])
            found = {
                i: np.asarray(self._function(x, *own))
                for i, own in enumerate(rows)
                if not np.isnan(own).any()
            }
        blank = np.nan * next(iter(found.values()), np.zeros(()))
        each = [found.get(i, blank) for i in range(len(rows))]
        return np.reshape(each, popt.shape[:-1] + each[0].shape)

    def predictors(self, t: Data) -> Data:
        return split_predictors(t, self.form, len(self.leading))

    @property
    def _function(self) -> Callable:
        return cast("FunctionTerms", self.known_terms).function

    def _values(self, table: Fields, t: Predictors) -> np.ndarray:
        terms = FunctionTerms(self._function, (), self.form, leading=self.leading)

        def value(xp: ModuleType, t: Predictors, popt: np.ndarray) -> np.ndarray:
            found = terms.function(terms.argument(t, xp), *popt)
            return xp.broadcast_to(xp.asarray(found), jax.tree.leaves(t)[0].shape)

        traced = functools.partial(value, jnp) if self.derivatives == "autodiff" else None
        return over_rows(traced, functools.partial(value, np), t, table["popt"])


class CurveFit(Fit):
    """The full result of `curve_fit`. `params` and `coefficients` are the two parts of `popt`."""

    _curve: FunctionCurve

    popt = Field("Every parameter, in the function's order.")
    pcov = Field("The covariance of `popt`.")

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the entries of `popt`."""
        return self._curve.names

    @property
    def linear(self) -> tuple[str, ...]:
        """The names of the parameters that were found to be linear, and were eliminated."""
        return tuple(self.names[j] for j in self._curve.linear)

    @property
    def derivatives(self) -> str:
        """Where they came from: `"autodiff"`, `"jac"` or `"differences"`."""
        return self._curve.derivatives

    def __repr__(self) -> str:
        lines = [super().__repr__(), f"linear in: {', '.join(self.linear) or 'none'}"]
        if self._curve.fixed:
            lines.append(f"fixed: {', '.join(self.names[j] for j in self._curve.fixed)}")
        return "\n".join(
            lines + [f"derivatives: {self.derivatives}"] * (self.derivatives != "autodiff")
        )
