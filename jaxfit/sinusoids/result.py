"""The result of fitting sinusoids."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.core.types import Predictors
from jaxfit.inputs.arrays import Table
from jaxfit.inputs.containers import Data
from jaxfit.results.curve import Curve, at_times, numbered, trend_columns
from jaxfit.results.fields import Fields
from jaxfit.results.fit import Derived, Field, Fit
from jaxfit.results.residuals import over_slabs
from jaxfit.results.summary import rounded
from jaxfit.sinusoids import inference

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

    _curve: "SinusoidCurve"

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
        "The chance that noise would fit as well as the last component found, anywhere in "
        "the searched range. NaN if nothing was searched for."
    )

    @Derived
    def p_value(self) -> np.ndarray:
        """For each fixed period, the F test of dropping it with its harmonics; else NaN."""
        return inference.p_values(self._table, self._curve.powers, self._curve.harmonics)

    @Derived
    def snr(self) -> np.ndarray:
        """Each amplitude over the mean amplitude of the residuals' spectrum around it."""
        if self._source is None or not math.prod(self.shape):  # Format 1 did not keep it.
            return np.nan * self._table["amplitude"]
        find = functools.partial(inference.signal_to_noise, harmonics=self._curve.harmonics)
        return over_slabs(self._source, self._table, find)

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

    def variance(self, table: Fields, t: Data) -> Data:
        return at_times(
            self,
            self._variance,
            table
            | {"root": inference.centred_root(table, self.time_unit, self.powers, self.harmonics)},
            t,
        )

    def _variance(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        time, p = t - table["centre"][:, None], table["params"].shape[-1]
        orders = np.arange(1, self.harmonics + 1)[:, None]
        angle = np.nan_to_num(table["omega"])[:, :, None, None] * orders * time[:, None, None]
        waves = np.stack([np.sin(angle), np.cos(angle)], axis=3)
        pairs = np.nan_to_num(table["centred_coefficients"][:, self.powers :]).reshape(
            *waves.shape[:4], 1
        )
        turned = orders * (
            pairs[:, :p, :, 0] * waves[:, :p, :, 1] - pairs[:, :p, :, 1] * waves[:, :p, :, 0]
        )
        trend = (time / table["reach"][:, None])[:, None] ** np.arange(self.powers)[:, None]
        slopes = (
            time[:, None] * turned.sum(axis=2),
            trend,
            waves.reshape(len(time), -1, time.shape[1]),
        )
        return np.sum((table["root"].mT @ np.concatenate(slopes, axis=1)) ** 2, axis=1)

    def remarks(self, table: Fields) -> Table:
        p, columns = table["params"].shape[-1], {}
        for i in range(table["omega"].shape[-1]):
            if i >= p:
                columns[f"p_value_{i + 1}"] = table["p_value"][..., i]
            for k in range(self.harmonics):
                suffix = f"{i + 1}_h{k + 1}" if k else f"{i + 1}"
                columns[f"snr_{suffix}"] = table["snr"][..., i * self.harmonics + k]
        if "unresolved" in table and p > _FEW:
            flags = table["unresolved"].reshape(table["status"].size, -1)
            numbers = [" ".join(map(str, np.flatnonzero(own) + 1)) for own in flags]
            columns["unresolved"] = np.array(numbers, object)
        return columns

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
