"""The result of fitting exponentials or damped sinusoids."""

import dataclasses
import functools
from collections.abc import Collection

import numpy as np
from jaxtyping import Float, Int

from jaxfit.batch.starts import Starts
from jaxfit.components.copies import Copies
from jaxfit.components.shapes.decays import Exponential
from jaxfit.components.shapes.waves import DampedSinusoid
from jaxfit.io.arrays import Table
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk
from jaxfit.io.times import after_origin
from jaxfit.public import public
from jaxfit.results import propagation
from jaxfit.results.curve import UNLIMITED, Curve, Limits, Place, as_columns, trend_places
from jaxfit.results.descriptors import Field
from jaxfit.results.fields import Fields, Measured, fields_of
from jaxfit.results.result import Fit
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.types import Predictors


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecayCurve(Curve):
    """Decays on a polynomial of `powers` terms, in the time since the field `first_time`."""

    powers: int
    oscillating: bool

    @functools.cached_property
    def model(self) -> Copies:
        """The model that is fitted."""
        kind = DampedSinusoid if self.oscillating else Exponential
        return Copies(component=kind(_by_rate=True), powers=self.powers, origin="first")

    def report(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        """The `Report` of a fit of the `model`."""
        fit = _with_plain_trend(estimates, self.powers)
        if starts.box is not None and fit.active_coefficients is not None:  # Undo the rounding.
            lower, upper = np.moveaxis(starts.box, -2, 0)
            held = np.where(fit.active_coefficients < 0, lower, upper)
            inside = np.clip(fit.coefficients, lower, upper)
            fit = fit._replace(
                coefficients=np.where(fit.active_coefficients, held + 0 * inside, inside)
            )
        fields = fields_of(fit, **self.by_component(fit.joined, fit.covariance))
        return fields | {"first_time": fit.frame.origin, "level": fit.frame.level}

    def by_component(
        self, estimates: Float[np.ndarray, "*batch p+m"], covariance: np.ndarray
    ) -> dict[str, Measured]:
        """Return each parameter and derived quantity, with an entry for each component."""
        places = self._places(estimates)
        values = estimates[..., places]
        covariance = covariance[..., places[:, :, None], places[:, None, :]]
        quantities = self._quantities(values)
        of_parameters = np.moveaxis(covariance.diagonal(0, -2, -1), -1, 0)
        variances = dict(zip(quantities, of_parameters, strict=False))
        if derived := quantities.keys() - variances.keys():

            def moved(change: np.ndarray) -> dict[str, np.ndarray]:
                after = self._quantities(values + change)
                return {name: after[name] for name in derived}

            unidentifiable = np.isinf(covariance).any(axis=(-2, -1))
            of_derived = propagation.variance_of(moved, propagation.square_root(covariance), values)
            variances |= {
                name: np.where(unidentifiable, np.inf, x) for name, x in of_derived.items()
            }
        return {name: Measured(x, np.sqrt(variances[name])) for name, x in quantities.items()}

    def completed(self, table: Fields, batch: Batch) -> Fields:
        return table | {"epoch": after_origin(batch.origin, table["first_time"], batch.time_unit)}

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        time = t - table["first_time"][:, None]
        return self.model.evaluate(time, table["params"], table["coefficients"])

    def places(self, table: Fields) -> dict[str, Place]:
        return self._numbered(table, self._quantities(np.ones(sum(self.model.sizes))))

    def estimates(self, table: Fields) -> Table:
        shown = [name for name in ("period", "rate", "amplitude", "phase") if name in table]
        return as_columns(table, self._numbered(table, shown)) | {"epoch": table["epoch"]}

    def bounded_names(self, table: Fields) -> list[str]:
        numbers = range(1, table["rate"].shape[-1] + 1)
        nonlinear = ("rate", "period")[: 1 + self.oscillating]
        of_params = [f"{name}_{i}" for i in numbers for name in nonlinear]
        return [*of_params, *trend_places(self.powers), *(f"amplitude_{i}" for i in numbers)]

    def limits(self, table: Fields, field: str) -> Limits:
        if self.oscillating:
            return (0.0, np.inf) if field in ("amplitude", "period", "omega") else UNLIMITED
        if field == "amplitude" and "box" in table:
            return table["box"][..., 0, self.powers :], table["box"][..., 1, self.powers :]
        return super().limits(table, "params" if field == "rate" else field)

    def moved(self, table: Fields, change: Float[np.ndarray, "*batch p+m"]) -> Fields:
        table = super().moved(table, change)
        estimates = np.concatenate([table["params"], table["coefficients"]], axis=-1)
        return table | self._quantities(estimates[..., self._places(estimates)])

    def _numbered(self, table: Fields, names: Collection[str]) -> dict[str, Place]:
        """Number these fields by component, as in `rate_1`, and add the trend."""
        numbers = range(table["rate"].shape[-1])
        places = {f"{name}_{i + 1}": Place(field=name, index=i) for i in numbers for name in names}
        return places | trend_places(self.powers)

    def _places(self, estimates: Float[np.ndarray, "*batch p+m"]) -> Int[np.ndarray, "copies k"]:
        """Return where each component has its parameters, and then its coefficients."""
        nonlinear, linear = self.model.sizes
        p = (estimates.shape[-1] - self.powers) // (nonlinear + linear) * nonlinear
        params, columns = self.model.places(p)
        return np.hstack([params, p + columns])

    def _quantities(self, values: Float[np.ndarray, "*copies k"]) -> dict[str, np.ndarray]:
        component = self.model.component
        names = component.nonlinear_names + component.linear_names
        parameters = dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
        return parameters | component.derived(parameters)


def _with_plain_trend(fit: Estimates, powers: int) -> Estimates:
    """Undo the scaling and levelling of the trend."""
    p = fit.params.shape[-1]
    scale = np.ones(fit.covariance.shape[:-1])
    scale[..., p : p + powers] = fit.frame.reach[..., None] ** -np.arange(powers)
    coefficients = fit.coefficients * scale[..., p:]
    coefficients[..., : min(powers, 1)] += fit.frame.level[..., None]
    covariance = fit.covariance * scale[..., None] * scale[..., None, :]
    return fit._replace(coefficients=coefficients, covariance=covariance)


class DecayFit(Fit):
    """A trend plus components `amplitude * exp(-rate * s)`, with `s = t - epoch`.

    A damped sinusoid has the further factor `sin(omega * s + phase)`. `params` holds each
    component's rate, followed by its omega if it has one. `coefficients` holds the trend in
    rising powers of s, and then each amplitude, or each sine's and cosine's coefficient.

    >>> t = np.linspace(1, 5, 32)
    >>> result = jaxfit.models.fit_exponentials(t, 3 * np.exp(1 - t))
    >>> result.amplitude.round(6), float(result.epoch)
    (array([3.]), 1.0)
    """

    _curve_type = DecayCurve

    rate = Field("The decay rate of each component; negative for growth.")
    amplitude = Field("The size of each component at `epoch`.")
    epoch = Field("The time of the series' first usable point.")
    omega = Field("The angular frequency of each damped sinusoid.")
    period = Field("`2 pi / omega`.")
    phase = Field("The phase of each damped sinusoid at `epoch`.")


public(DecayFit, "jaxfit.models")
