"""The result of fitting exponentials or damped sinusoids."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfit.core.types import Predictors
from jaxfit.inputs.arrays import Table
from jaxfit.models.decay import DecayModel
from jaxfit.results.curve import Curve, numbered, trend_columns
from jaxfit.results.fields import Fields
from jaxfit.results.fit import Field, Fit


class DecayFit(Fit):
    """A trend plus components `amplitude * exp(-rate * s)`, with `s = t - epoch`.

    A damped sinusoid has the further factor `sin(omega * s + phase)`. `params` holds each
    component's rate, followed by its omega if it has one. `coefficients` holds the trend in
    rising powers of s, and then each amplitude, or each sine's and cosine's coefficient.
    """

    rate = Field("The decay rate of each component; negative for growth.")
    amplitude = Field("The size of each component at `epoch`.")
    epoch = Field("The time of the series' first usable point.")
    omega = Field("The angular frequency of each damped sinusoid.")
    period = Field("`2 pi / omega`.")
    phase = Field("The phase of each damped sinusoid at `epoch`.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecayCurve(Curve):
    """Decaying components on a polynomial of `powers` terms."""

    powers: int
    oscillating: bool

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        time = t - table["first_time"][:, None]
        columns = DecayModel(self.powers, self.oscillating).host_columns(time, table["params"])
        return np.einsum("rm,mrn->rn", table["coefficients"], np.array(columns))

    def estimates(self, table: Fields) -> Table:
        fields = [name for name in ("period", "rate", "amplitude", "phase") if name in table]
        columns: Table = {}
        for i in range(table["rate"].shape[-1]):
            for field in fields:
                columns |= numbered(table, field, i, f"{field}_{i + 1}")
        return columns | trend_columns(table, self.powers) | {"epoch": table["epoch"]}
