"""The result of fitting exponentials or damped sinusoids."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.batch.arrays import Table
from jaxfit.models.decay import DecayModel
from jaxfit.results.curve import Curve, numbered, trend_columns
from jaxfit.results.fit import Field, Fit
from jaxfit.sinusoids.phase import to_amplitude_phase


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

    def evaluate(self, table: Table, t: Any) -> Float[np.ndarray, "rows n"]:
        time = t - table["first_time"][:, None]
        columns = host_columns(DecayModel(self.powers, self.oscillating), time, table["params"])
        return np.einsum("rm,mrn->rn", table["coefficients"], np.array(columns))

    def estimates(self, table: Table) -> Table:
        fields = (
            ["period", "rate", "amplitude", "phase"] if self.oscillating else ["rate", "amplitude"]
        )
        columns: Table = {}
        for i in range(table["rate"].shape[-1]):
            for field in fields:
                columns |= numbered(table, field, i, f"{field}_{i + 1}")
        return columns | trend_columns(table, self.powers) | {"epoch": table["epoch"]}


def host_columns(model: DecayModel, time: np.ndarray, params: np.ndarray) -> list[np.ndarray]:
    """Return the columns of rows of times, each at its own row of parameters."""
    each = [x.reshape(-1, *[1] * (time.ndim - 1)) for x in params.T]
    components = model.components(time, each, np.exp, lambda x: (np.sin(x), np.cos(x)))
    return [time**k for k in range(model.powers)] + components


def restate(fit: Table, model: DecayModel) -> Table:
    """Undo the scaling of the trend, and describe each component."""
    p = fit["params"].shape[-1]
    scale = np.ones(fit["covariance"].shape[:-1])
    scale[..., p : p + model.powers] = fit["span"][..., None] ** -np.arange(model.powers)
    coefficients = fit["coefficients"] * scale[..., p:]
    coefficients[..., : min(model.powers, 1)] += fit["level"][..., None]
    covariance = fit["covariance"] * scale[..., None] * scale[..., None, :]
    table = fit | {"coefficients": coefficients, "covariance": covariance}
    errors = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    sizes = coefficients[..., model.powers :]
    if not model.oscillating:
        table |= {"rate": fit["params"], "stderr_rate": errors[..., :p]}
        return table | {"amplitude": sizes, "stderr_amplitude": errors[..., -p:]}
    omega, (amplitude, phase) = (
        fit["params"][..., 1::2],
        to_amplitude_phase(sizes[..., ::2], sizes[..., 1::2]),
    )
    C = np.arange(p + model.powers, errors.shape[-1], 2)
    CC, CD, DD = covariance[..., C, C], covariance[..., C, C + 1], covariance[..., C + 1, C + 1]
    radial = np.cos(phase) ** 2 * CC + np.sin(2 * phase) * CD + np.sin(phase) ** 2 * DD
    return table | {
        "rate": fit["params"][..., ::2],
        "omega": omega,
        "period": math.tau / omega,
        "amplitude": amplitude,
        "phase": phase,
        "stderr_rate": errors[..., :p:2],
        "stderr_omega": errors[..., 1:p:2],
        "stderr_period": math.tau / omega**2 * errors[..., 1:p:2],
        "stderr_amplitude": np.sqrt(radial),
        "stderr_phase": np.sqrt(CC + DD - radial) / amplitude,
    }
