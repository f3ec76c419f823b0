"""Give fits with different numbers of components one shape, with NaN in the unused slots."""

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.sinusoids.model import SinusoidModel


def widen(table: Table, model: SinusoidModel, slots: int) -> Table:
    """Add slots after the free components, so that the fixed ones line up across a batch."""
    p, harmonics = table["params"].shape[-1], model.harmonics
    if p == slots:
        return table
    # For each field: where its last axis gets the gap, and how many entries a component has.
    linear = model.powers + 2 * harmonics * p, 2 * harmonics
    gaps = dict.fromkeys(("coefficients", "centred_coefficients"), linear)
    gaps |= dict.fromkeys(("amplitude", "phase", "C", "D"), (harmonics * p, harmonics))
    by_component = "params omega period frequency active_bounds alternative_period trace_params"
    gaps |= dict.fromkeys(by_component.split(), (p, 1))

    def with_gap(values: np.ndarray, place: int, each: int, axis: int = -1) -> np.ndarray:
        filler = np.nan if values.dtype.kind == "f" else 0
        return np.insert(values, [place] * (each * (slots - p)), filler, axis)

    widened = dict(table)
    for name, values in table.items():
        if (gap := gaps.get(name.removeprefix("stderr_"))) is not None:
            widened[name] = with_gap(values, *gap)
    for axis in (-1, -2):
        inner = with_gap(widened["covariance"], p + linear[0], linear[1], axis)
        widened["covariance"] = with_gap(inner, p, 1, axis)
    return widened
