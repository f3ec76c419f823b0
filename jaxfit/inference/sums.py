"""The result of fitting a sum of components."""

import abc
import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfit.components.damped_sinusoid import DampedSinusoid
from jaxfit.components.exponential import Exponential
from jaxfit.core.types import Predictors
from jaxfit.inference import propagation
from jaxfit.inference.curve import Curve, Place, as_columns, trend_places
from jaxfit.inference.fields import Fields, Measured
from jaxfit.inference.fit import Field, Fit
from jaxfit.inputs.arrays import Table
from jaxfit.inputs.trees import Tree, join
from jaxfit.model.component import Component
from jaxfit.model.sum import Block, Sum


def component_fields(
    model: Sum, estimates: Float[np.ndarray, "*batch p+m"], covariance: np.ndarray, p: int
) -> dict[str, Measured]:
    """Return each parameter and derived quantity, with an entry for each copy that has its name."""
    each = []
    for block in model.blocks(p):
        places = _places(block, p)
        of_copies = covariance[..., places[:, :, None], places[:, None, :]]
        each.append(_measured(block.component, estimates[..., places], of_copies))
    return _by_name(each)


def _by_name(of_blocks: list[dict[str, Tree]]) -> dict[str, Tree]:
    """Join what several blocks have under one name."""
    names = dict.fromkeys(name for block in of_blocks for name in block)
    return {name: join([x[name] for x in of_blocks if name in x], axis=-1) for name in names}


def _places(block: Block, p: int) -> np.ndarray:
    return np.hstack([block.params, p + block.columns])


def _quantities(component: Component, values: np.ndarray) -> dict[str, np.ndarray]:
    names = component.nonlinear_names + component.linear_names
    parameters = dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
    return parameters | component.derived(parameters)


def _measured(
    component: Component, values: Float[np.ndarray, "*copies k"], covariance: np.ndarray
) -> dict[str, Measured]:
    quantities = _quantities(component, values)
    variances = dict(
        zip(quantities, np.moveaxis(covariance.diagonal(0, -2, -1), -1, 0), strict=False)
    )
    if derived := quantities.keys() - variances.keys():

        def moved(change: np.ndarray) -> dict[str, np.ndarray]:
            after = _quantities(component, values + change)
            return {name: after[name] for name in derived}

        is_open = np.isinf(covariance).any(axis=(-2, -1))
        of_derived = propagation.variance_of(moved, propagation.square_root(covariance), values)
        variances |= {name: np.where(is_open, np.inf, x) for name, x in of_derived.items()}
    return {name: Measured(x, np.sqrt(variances[name])) for name, x in quantities.items()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SumCurve(Curve):
    """Components on a polynomial of `powers` terms, in the time since the field `first_time`."""

    powers: int

    @property
    @abc.abstractmethod
    def components(self) -> tuple[Component, ...]:
        """As in `Sum`."""

    @property
    def model(self) -> Sum:
        """The model that was fitted."""
        return Sum(components=self.components, powers=self.powers)

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        time = t - table["first_time"][:, None]
        return self.model.evaluate(time, table["params"], table["coefficients"])

    def places(self, table: Fields) -> dict[str, Place]:
        """Number each name by the copies that have it, as in `rate_1`."""
        places = {}
        counts: dict[str, int] = {}
        for block in self.model.blocks(table["params"].shape[-1]):
            ones = np.ones(len(block.component.parameters))
            # An older result may lack some of them.
            names = [name for name in _quantities(block.component, ones) if name in table]
            for name in names * len(block.params):
                counts[name] = counts.get(name, 0) + 1
                places[f"{name}_{counts[name]}"] = Place(field=name, index=counts[name] - 1)
        return places | trend_places(self.powers)

    def moved(self, table: Fields, change: Float[np.ndarray, "*batch p+m"]) -> Fields:
        table = super().moved(table, change)
        p = table["params"].shape[-1]
        estimates = np.concatenate([table["params"], table["coefficients"]], axis=-1)
        blocks = self.model.blocks(p)
        each = [_quantities(x.component, estimates[..., _places(x, p)]) for x in blocks]
        return table | _by_name(each)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecayCurve(SumCurve):
    """Exponentials or damped sinusoids, as files name them."""

    oscillating: bool

    @property
    def components(self) -> tuple[Component, ...]:
        return (DampedSinusoid() if self.oscillating else Exponential(),)

    def estimates(self, table: Fields) -> Table:
        shown = [name for name in ("period", "rate", "amplitude", "phase") if name in table]
        places = {
            f"{name}_{i + 1}": Place(field=name, index=i)
            for i in range(table["rate"].shape[-1])
            for name in shown
        }
        return as_columns(table, places | trend_places(self.powers)) | {"epoch": table["epoch"]}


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

    rate = Field("The decay rate of each component; negative for growth.")
    amplitude = Field("The size of each component at `epoch`.")
    epoch = Field("The time of the series' first usable point.")
    omega = Field("The angular frequency of each damped sinusoid.")
    period = Field("`2 pi / omega`.")
    phase = Field("The phase of each damped sinusoid at `epoch`.")
