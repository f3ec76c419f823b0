"""The result of `curve_fit`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfit.components.centred import Centred
from jaxfit.components.model import Model
from jaxfit.components.parameters import ParameterMap
from jaxfit.components.shapes import from_recipe
from jaxfit.functions.arranging import present
from jaxfit.functions.function import Function
from jaxfit.io.arrays import Table
from jaxfit.io.containers import Data
from jaxfit.io.quantities import as_predictors
from jaxfit.io.xdata import as_scipy_passes, split_predictors
from jaxfit.public import public
from jaxfit.results.basis import NO_MODEL, UserCurve, over_rows
from jaxfit.results.curve import UNLIMITED, Limits, Place, Stepped, numbered
from jaxfit.results.descriptors import Field
from jaxfit.results.fields import Fields, Measured
from jaxfit.results.frames import as_frame
from jaxfit.results.peaks import Peak, are_present, numbered_peaks, peak_columns, peaks_of
from jaxfit.results.propagation import square_root
from jaxfit.results.result import Fit
from jaxfit.results.summary import TRAILING
from jaxfit.solver.types import Predictors
from jaxfit.tracing.as_fitted import AsFitted


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionCurve(UserCurve):
    """A function with named parameters."""

    f: Callable | None = dataclasses.field(default=None, compare=False)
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
    derived: tuple[str, ...] = ()
    """The names of the entries of the field `derived`."""
    recipe: tuple = ()
    """How to make the model, if it is a ready-made one."""
    image: tuple[int, ...] = ()
    """The shape of each series, if they are images."""
    quantities: int = 0
    """How many lie end to end in each series, if the model observes several."""
    centred: tuple[str, ...] = ()
    """See `Centred`. If there are any, the curve comes from the field `centred_popt`."""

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

    def at_data(self, terms: Function, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        form = "plain" if self.form == "given" else self.form
        as_fitted = dataclasses.replace(self, f=functools.partial(terms.function), form=form)
        if not terms.complex:
            return as_fitted.evaluate(table, t)
        # Each row holds its real parts, and then its imaginary parts at the same predictors.
        there = present(t)
        place = np.cumsum(there, axis=1)
        real = there & (2 * place <= place[:, -1:])
        both = as_fitted.evaluate(table, jax.tree.map(lambda x: np.where(real, x, np.nan), t))
        values = both.real.copy()
        values[there & ~real] = (both.imag + 0 * values)[real]
        return values

    def without_elimination(self, table: Fields) -> Fields:
        popt = table["popt"]
        active = np.zeros(popt.shape, np.int8)
        active[..., list(self.parameters.stepped)] = table["active_bounds"]
        return table | {
            "params": popt,
            "stderr_params": table["stderr_popt"],
            "coefficients": popt[..., :0],
            "stderr_coefficients": popt[..., :0],
            "covariance": table["pcov"],
            "active_bounds": active,
        }

    def as_starts(self, table: Fields) -> Float[np.ndarray, "*batch p"]:
        if not self.centred:
            return table["popt"]
        frame = [table[name][..., None] for name in ("x_origin", "x_span") if name in table]
        return np.concatenate([table["centred_popt"], *frame], axis=-1)

    def root(self, table: Fields) -> Float[np.ndarray, "*batch p+m p+m"]:
        if not self.centred:
            return super().root(table)
        return square_root(table["centred_pcov"])[..., np.argsort(self.parameters.order), :]

    def coordinates(self, table: Fields) -> Measured:
        if not self.centred:
            return super().coordinates(table)
        errors = np.sqrt(table["centred_pcov"].diagonal(0, -2, -1))
        return Measured(table["centred_popt"], errors).at(np.argsort(self.parameters.order))

    def moved(self, table: Fields, change: np.ndarray) -> Fields:
        change = change[..., self.parameters.order]
        moved = table | {"popt": table["popt"] + change}
        if self.centred:
            moved["centred_popt"] = centred = table["centred_popt"] + change
            moved["popt"] = cast("Centred", self._function).restated(centred, table["x_origin"])
            change = np.nan_to_num(moved["popt"] - table["popt"])
        if self.derived:
            moved["derived"] = table["derived"] + np.vecdot(table["slopes"], change[..., None, :])
        return moved

    def limits(self, table: Fields, field: str) -> Limits:
        sides = np.array(UNLIMITED)[:, None].repeat(len(self.names), axis=1)
        sides = table.get("bounds", sides)[..., : len(self.names)]
        if field == "derived":
            sides = np.stack([self._of_derived(name, sides) for name in self.derived], axis=-1)
        elif field != "popt":
            layout = self.parameters
            sides = sides[..., list(layout.stepped if field == "params" else layout.eliminated)]
        return sides[..., 0, :], sides[..., 1, :]

    def _of_derived(
        self, name: str, sides: Float[np.ndarray, "*batch 2 p"]
    ) -> Float[np.ndarray, "*batch 2"]:
        """Return the bounds of a derived quantity. Those that have any are on one side of zero."""
        unlimited = np.broadcast_to(UNLIMITED, sides.shape[:-1])
        for _, shape in self.model._components() if self.model else ():
            if name in (shape.prefix + size for size in shape.sizes):
                return np.maximum(unlimited, 0)
            height = f"{shape.prefix}height"
            if name in (f"{shape.prefix}area", f"{shape.prefix}volume") and height in self.names:
                keeps_its_sign = sides[..., self.names.index(height)] * [1, -1] >= 0
                return np.where(keeps_its_sign, 0, unlimited)
        return unlimited

    def bounded_names(self, table: Fields) -> list[str]:
        return list(self.parameters.named(self.parameters.stepped))

    def stepped(self, table: Fields) -> dict[str, Stepped]:
        return {
            self.names[place]: Stepped(j, place)
            for j, place in enumerate(self.parameters.stepped)
            if place not in (*self.eliminated, *self.fixed, *self.tied)
        }

    def shaped(self, values: Data) -> Data:
        shape = (self.quantities, -1) if self.quantities else self.image
        return values.reshape(*values.shape[:-1], *shape) if shape else values

    def estimates(self, table: Fields) -> Table:
        columns: Table = {}
        taken = {
            "status",
            "sse",
            "residual_correlation",
            "coloured",
            "ambiguous",
            "on_bound",
            *TRAILING,
            *(f"{name}_stderr" for name in self.names),
        }
        for name, place in self.places(table).items():
            while name in taken or name in columns:
                name += "_param"
            columns |= numbered(table, place, name)
        return columns

    def predict(self, table: Fields, t: Data) -> Data:
        if self.quantities:
            each = [self._of_quantity(k).predict(table, t) for k in range(self.quantities)]
            return jax.tree.map(
                lambda *x: np.stack(x, axis=-2 if isinstance(t, list) or np.ndim(t) else -1), *each
            )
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
            first = next(iter(x.values())) if isinstance(x, Mapping) else x[0]
            each = [np.resize(one, np.shape(first)) for one in each]
        return np.reshape(each, popt.shape[:-1] + each[0].shape)

    def _of_quantity(self, k: int) -> "FunctionCurve":
        function = self._function

        def one(x: Data, *params: Any) -> Any:
            values = function(x, *params)
            return values[k] if values.ndim > x.ndim else values  # A baseline serves them all.

        return dataclasses.replace(self, f=one, quantities=0)

    def components(self, table: Fields, t: Data) -> dict[str, Data]:
        """Return what `CurveFit.components` does."""
        model = self._function
        if not isinstance(model, Model):
            raise ValueError(
                "the model is one function; expected a sum of ready-made models or of Custom ones"
            )
        has_peak = are_present(self.peaks, table, self.places(table))
        unused = {
            peak.prefix.rstrip("_")
            for k, peak in enumerate(self.peaks)
            if model._lists_peaks and not has_peak[..., k].any()
        }
        curves: dict[str, Data] = {}
        for term in model._terms:
            name = term._label
            while name in curves:
                name += "_"
            if name not in unused:
                alone = dataclasses.replace(self, f=functools.partial(model._value_of, term))
                curves[name] = alone.predict(table, t)
        return curves

    def as_points(self, t: Data, values: Data, of_data: Float[np.ndarray, "*batch n d"]) -> Data:
        if self.quantities:
            return as_predictors(t, self.quantities)
        if self.image:
            return [np.ravel(x) for x in (t.values() if isinstance(t, Mapping) else t)]
        if self.form != "given":
            return t
        count = int(np.nanmax(of_data)) + 1  # Such points are known only by their numbers.
        if np.shape(values)[of_data.ndim - 2 :] != (count,):
            raise ValueError(
                f"sigma varies, and xdata has no value for each point; expected a prediction band "
                f"at the {count:,} points of the data"
            )
        return np.arange(float(count))

    def predictors(self, t: Data) -> Data:
        return split_predictors(t, self.form, len(self.leading))

    @property
    def model(self) -> Model | None:
        """The model, if it is made of components and is at hand."""
        f = self.f.current() if isinstance(self.f, AsFitted) else self.f
        if f is None:
            return _from_recipe(self.recipe) if self.recipe else None
        return f if isinstance(f, Model) else None

    @property
    def peaks(self) -> list[Peak]:
        """The model's peaks. Those of `Peaks` are known by their names, even without the model."""
        if self.model is not None:
            return peaks_of(self.model)
        return numbered_peaks([*self.names, *self.derived])

    def remarks(self, table: Fields) -> Table:
        if not (self.model._lists_peaks if self.model else self.peaks):
            return {}
        return {"n_peaks": are_present(self.peaks, table, self.places(table)).sum(axis=-1)}

    @property
    def _function(self) -> Callable:
        if (function := self.model or self.f) is None:
            raise ValueError(NO_MODEL)
        is_centred = self.centred and isinstance(function, Model)
        return Centred(cast("Model", function), self.centred) if is_centred else function

    def _values(self, table: Fields, t: Predictors) -> np.ndarray:
        terms = Function(function=self._function, form=self.form, leading=self.leading)

        def value(xp: ModuleType, t: Predictors, popt: np.ndarray) -> np.ndarray:
            values = terms.function(terms.argument(t, xp), *popt)
            return xp.broadcast_to(xp.asarray(values), jax.tree.leaves(t)[0].shape)

        traced = functools.partial(value, jnp) if self.derivatives == "autodiff" else None
        popt = self.as_starts(table)
        if np.isnan(popt).any():  # A peak that a series lacks has zero for its linear parameters.
            heights = [j for j, name in enumerate(self.names) if name.endswith("_height")]
            is_linear = np.isin(np.arange(popt.shape[-1]), [*heights, *self.eliminated])
            popt = np.where(np.isnan(popt), ~is_linear, popt)
        return over_rows(traced, functools.partial(value, np), t, popt)


_from_recipe = functools.lru_cache(maxsize=16)(from_recipe)


@functools.lru_cache(maxsize=256)
def _parameters(names: tuple[str, ...], *places: tuple[int, ...]) -> ParameterMap:
    properties = zip(("linear", "fixed", "tied", "shared"), places, strict=True)
    return ParameterMap.of(names).marked(**dict(properties))


@public
class CurveFit(Fit):
    """The full result of `curve_fit`.

    `params` and `coefficients` are the two parts of `popt`. A linear parameter that has bounds is
    among the first, so that `active_bounds` covers every parameter that has any.
    """

    _curve: FunctionCurve
    _curve_type = FunctionCurve

    popt = Field("Every parameter, in the function's order.")
    pcov = Field("The covariance of `popt`.")

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the entries of `popt`."""
        return self._curve.names

    @property
    def linear(self) -> tuple[str, ...]:
        """The names of the parameters that were found to be linear, and were eliminated."""
        return self._curve.parameters.named(self._curve.eliminated)

    @property
    def derivatives(self) -> str:
        """Where they came from: `"autodiff"`, `"jac"` or `"differences"`."""
        return self._curve.derivatives

    @property
    def n_peaks(self) -> Any:
        """The number of peaks that each series has, if the model has any."""
        if not self._curve.peaks:
            raise AttributeError("this model has no peaks")
        return are_present(self._curve.peaks, self._table, self._curve.places(self._table)).sum(-1)

    def peaks(self, library: str = "pandas") -> Any:
        """Return a row for each series and peak, in order of `center`, as `to_frame` would.

        The columns are the series' labels, `peak`, each parameter and derived quantity with its
        `_stderr`, and the series' `status`.
        """
        return as_frame(self._peak_columns(every_series=False), library)

    def components(self, x: Data) -> dict[str, Data]:
        """Return the curve of each term of a sum of models. The curves add up to `predict(x)`.

        A term is named by its prefix, as `"peak1"` is, or else by its kind, as `"polynomial"` is.
        A peak that a series lacks is zero in that series.
        """
        self._check_model("components")
        return self._curve.components(self._table, x)

    def _peak_columns(self, *, every_series: bool) -> Table:
        curve = self._curve
        if not curve.peaks:
            raise ValueError(
                "the model has no peaks; expected components with a height and a center"
            )
        places = curve.places(self._table)
        return peak_columns(
            curve.peaks, self._table, places, self._labels, every_series=every_series
        )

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
