"""The result of fitting sinusoids."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.core.types import Predictors
from jaxfit.inputs.arrays import Table
from jaxfit.results.curve import Curve, numbered, trend_columns
from jaxfit.results.fields import Fields
from jaxfit.results.fit import Field, Fit
from jaxfit.results.summary import rounded

_FEW = 5


class Alternatives(NamedTuple):
    """Other minima that the search found, lowest SSE first. NaN fills unused places."""

    period: Float[np.ndarray, "*batch alternatives free"]
    sse: Float[np.ndarray, "*batch alternatives"]


class SinusoidFit(Fit):
    """A trend plus `amplitude * sin(k * omega * (t - epoch) + phase)` for each harmonic k.

    `params` holds the free `omega`. `coefficients` holds the trend, in rising powers of
    `t - epoch`, and then `C` and `D` of each sinusoid in turn.
    """

    omega = Field("The angular frequency of each component: free ones, then fixed ones.")
    period = Field("`2 pi / omega`.")
    frequency = Field("`1 / period`.")
    amplitude = Field("One entry for each sinusoid: by component, with harmonics inside.")
    phase = Field("In (-pi, pi], at `epoch`.")
    C = Field("The coefficient of each sine.")
    D = Field("The coefficient of each cosine.")
    A = Field("The trend at `epoch`; 0 if there is none.")
    B = Field("The slope of the trend at `epoch`; 0 if there is none.")
    epoch = Field("The time from which the formula counts.")
    n_components = Field("The number of components, free and fixed, that the series has.")
    unresolved = Field(
        "For each component, whether the data cannot tell it from another, or from zero or "
        "Nyquist. The estimates and errors of the other components still hold."
    )
    false_alarm = Field(
        "The chance that white noise would fit as well as the last component found, anywhere in "
        "the searched range. NaN if nothing was searched for."
    )

    @property
    def alternatives(self) -> Alternatives | None:
        """The runners-up, if there was a search."""
        if "alternative_sse" not in self._table:
            return None
        return Alternatives(self._table["alternative_period"], self._table["alternative_sse"])


@dataclasses.dataclass(frozen=True, kw_only=True)
class SinusoidCurve(Curve):
    """Sinusoids on a polynomial of `powers` terms."""

    powers: int
    harmonics: int

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        # Centred times keep the digits that `A + B t` would lose far from zero.
        time = t - table["centre"][:, None]
        coefficients = np.nan_to_num(table["centred_coefficients"]).T[:, :, None]
        total = (table["level"] + 0 * table["sse"])[:, None] + 0 * time
        for k in range(self.powers):
            total += coefficients[k] * (time / table["reach"][:, None]) ** k
        waves = iter(coefficients[self.powers :])
        for omega in np.nan_to_num(table["omega"]).T:
            for k in range(1, self.harmonics + 1):
                angle = k * omega[:, None] * time
                total += next(waves) * np.sin(angle) + next(waves) * np.cos(angle)
        return total

    def estimates(self, table: Fields) -> Table:
        columns: Table = {}
        for i in range(table["omega"].shape[-1]):
            columns |= numbered(table, "period", i, f"period_{i + 1}")
            for k in range(self.harmonics):
                suffix = f"{i + 1}_h{k + 1}" if k else f"{i + 1}"
                for field in ("amplitude", "phase"):
                    columns |= numbered(table, field, i * self.harmonics + k, f"{field}_{suffix}")
        columns |= trend_columns(table, self.powers)
        if "alternative_sse" in table:
            columns |= {name: table[name] for name in ("n_components", "false_alarm")}
        if table["epoch"].dtype.kind == "M" or table["epoch"].any():
            columns["epoch"] = table["epoch"]
        return columns

    def remarks(self, table: Fields) -> Table:
        if "unresolved" not in table or table["params"].shape[-1] <= _FEW:
            return {}
        flags = table["unresolved"].reshape(table["status"].size, -1)
        numbers = [" ".join(map(str, np.flatnonzero(own) + 1)) for own in flags]
        return {"unresolved": np.array(numbers, object)}

    def listing(self, table: Fields) -> tuple[list[list[str]], Table]:
        """Give many components a line each."""
        estimates, present = self.estimates(table), np.flatnonzero(np.isfinite(table["omega"]))
        flags = table.get("unresolved", np.zeros(len(table["omega"]), bool))
        if len(present) * self.harmonics <= _FEW and not flags.any():
            return [], estimates
        names = "frequency", "period", "amplitude", "phase"
        rows = [["", *(cell for name in names for cell in (name, "+-")), ""]]
        for i, k in itertools.product(present, range(self.harmonics)):
            row = [f"  {i + 1}_h{k + 1}" if k else f"  {i + 1}"]
            for name, place in zip(names, (i, i, *[i * self.harmonics + k] * 2), strict=True):
                pair = rounded(table[name][place], table[f"stderr_{name}"][place])
                row += ("", "") if k and name in names[:2] else pair
            rows.append([*row, "unresolved" * bool(flags[i])])
        return rows, {name: x for name, x in estimates.items() if not name.startswith(names)}
