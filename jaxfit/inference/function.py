"""The result of `curve_fit`."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfit.core.types import Predictors
from jaxfit.inference import propagation
from jaxfit.inference.basis import BasisCurve, over_rows
from jaxfit.inference.curve import Place, numbered
from jaxfit.inference.fields import Fields
from jaxfit.inference.fit import Field, Fit
from jaxfit.inference.summary import TRAILING
from jaxfit.inputs.arrays import Table
from jaxfit.inputs.containers import Data
from jaxfit.inputs.xdata import as_scipy_passes, split_predictors
from jaxfit.model.derivation import Derivation
from jaxfit.model.function import Function
from jaxfit.model.parameters import ParameterMap


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionCurve(BasisCurve):
    """A function with named parameters."""

    names: tuple[str, ...]
    linear: tuple[int, ...]
    """The places of the `coefficients` of the result: those eliminated that have no bounds."""
    form: str
    derivatives: str = "autodiff"
    fixed: tuple[int, ...] = ()
    leading: tuple[int, ...] = (-1,)
    counts: bool = False
    tied: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()
    eliminated: tuple[int, ...] = ()
    """Before format 3, these were only the `linear`."""
    derived: tuple[str, ...] = ()
    """The names of the entries of the field `derived`."""
    recipe: tuple = ()
    """How to make the model, if it is a ready-made one."""
    image: tuple[int, ...] = ()
    """The shape of each series, if they are images."""

    @property
    def is_of_counts(self) -> bool:
        return self.counts

    @property
    def parameters(self) -> ParameterMap:
        """The parameters, with what is stored of their properties."""
        return _parameters(self.names, self.linear, self.fixed, self.tied, self.shared)

    def places(self, table: Fields) -> dict[str, Place]:
        return {
            name: Place(field=field, index=j)
            for field, names in (("popt", self.names), ("derived", self.derived))
            for j, name in enumerate(names)
        }

    def as_starts(self, table: Fields) -> Float[np.ndarray, "*batch p"]:
        return table["popt"]

    def moved(self, table: Fields, change: np.ndarray) -> Fields:
        change = change[..., self.parameters.order]
        moved = table | {"popt": table["popt"] + change}
        if self.derived:
            moved["derived"] = table["derived"] + np.vecdot(table["slopes"], change[..., None, :])
        return moved

    def shaped(self, values: Data) -> Data:
        return values.reshape(*values.shape[:-1], *self.image) if self.image else values

    def estimates(self, table: Fields) -> Table:
        columns: Table = {}
        taken = {
            "status",
            "sse",
            "residual_correlation",
            "coloured",
            "ambiguous",
            *TRAILING,
            *(f"{name}_stderr" for name in self.names),
        }
        for name, place in self.places(table).items():
            while name in taken or name in columns:
                name += "_param"
            columns |= numbered(table, place, name)
        return columns

    def predict(self, table: Fields, t: Data) -> Data:
        if self.form != "given" and not self.image:
            return super().predict(table, t)
        popt = table["popt"]
        x = as_scipy_passes(t)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            rows = popt.reshape(-1, popt.shape[-1])
            by_row = {
                i: np.asarray(self._function(x, *params))
                for i, params in enumerate(rows)
                if not np.isnan(params).any()
            }
        blank = np.nan * next(iter(by_row.values()), np.zeros(()))
        each = [by_row.get(i, blank) for i in range(len(rows))]
        if self.image:  # The function may give its image flat.
            each = [np.resize(one, np.shape(x)[1:]) for one in each]
        return np.reshape(each, popt.shape[:-1] + each[0].shape)

    def predictors(self, t: Data) -> Data:
        return split_predictors(t, self.form, len(self.leading))

    @property
    def _function(self) -> Callable:
        return cast("Function", self.known_terms).function

    def _values(self, table: Fields, t: Predictors) -> np.ndarray:
        terms = Function(function=self._function, form=self.form, leading=self.leading)

        def value(xp: ModuleType, t: Predictors, popt: np.ndarray) -> np.ndarray:
            values = terms.function(terms.argument(t, xp), *popt)
            return xp.broadcast_to(xp.asarray(values), jax.tree.leaves(t)[0].shape)

        traced = functools.partial(value, jnp) if self.derivatives == "autodiff" else None
        return over_rows(traced, functools.partial(value, np), t, table["popt"])


def derived_fields(
    derivation: Derivation, popt: Float[np.ndarray, "*batch p"], pcov: np.ndarray
) -> Fields:
    """Return the derived quantities, with their errors and their slopes by the parameters."""
    errors = np.sqrt(pcov.diagonal(0, -2, -1))
    sizes = np.where(np.abs(popt) > 0, np.abs(popt), 1)
    steps = np.where(errors > 0, np.minimum(errors, sizes), sizes)
    along_each = steps[..., None] * np.eye(popt.shape[-1])
    effects = propagation.effects(lambda x: derivation.at(popt + x), along_each, popt)
    slopes = np.stack(list(effects), axis=-1) / steps[..., None, :]
    covariance = propagation.covariance(slopes, np.where(np.isinf(pcov), 0, pcov))
    is_open = np.any((slopes != 0) & np.isinf(errors)[..., None, :], axis=-1)
    return {
        "derived": derivation.at(popt),
        "stderr_derived": np.where(
            is_open, np.inf, np.sqrt(np.abs(covariance.diagonal(0, -2, -1)))
        ),
        "slopes": slopes,
    }


@functools.lru_cache(maxsize=256)
def _parameters(names: tuple[str, ...], *places: tuple[int, ...]) -> ParameterMap:
    properties = zip(("linear", "fixed", "tied", "shared"), places, strict=True)
    return ParameterMap.of(names).marked(**dict(properties))


class CurveFit(Fit):
    """The full result of `curve_fit`.

    `params` and `coefficients` are the two parts of `popt`. A linear parameter that has bounds is
    among the first, so that `active_bounds` covers every parameter that has any.
    """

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
        return self._curve.parameters.named(self._curve.eliminated or self._curve.linear)

    @property
    def derivatives(self) -> str:
        """Where they came from: `"autodiff"`, `"jac"` or `"differences"`."""
        return self._curve.derivatives

    def __repr__(self) -> str:
        curve = self._curve
        lines = [super().__repr__(), f"linear in: {', '.join(self.linear) or 'none'}"]
        for kind, places in (
            ("fixed", curve.fixed),
            ("tied", curve.tied),
            ("shared", curve.shared),
        ):
            if places:
                lines.append(f"{kind}: {', '.join(curve.parameters.named(places))}")
        if self.derivatives != "autodiff":
            lines.append(f"derivatives: {self.derivatives}")
        return "\n".join(lines)
