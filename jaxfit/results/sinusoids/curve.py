"""The form of a fit of sinusoids: its values, their errors, and the names of its estimates."""

import dataclasses
import itertools
import math

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.components.shapes.waves import Sinusoid
from jaxfit.io.arrays import Table, distinct_rows
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data
from jaxfit.io.times import in_units
from jaxfit.results import propagation
from jaxfit.results.curve import UNLIMITED, Curve, Limits, Place, as_columns, at_times, trend_places
from jaxfit.results.fields import Fields
from jaxfit.results.sinusoids.reporting import linear_terms, uncentre
from jaxfit.results.sinusoids.waves import harmonic_numbers
from jaxfit.results.summary import rounded
from jaxfit.search.periods.model import Periodic
from jaxfit.solver.model import Frame
from jaxfit.solver.status import Status
from jaxfit.solver.types import Predictors

_FEW = 5  # With more sinusoids than this, each is printed on one line.
_TABULATED = "period", "amplitude", "phase", "coefficients"


@dataclasses.dataclass(frozen=True, kw_only=True)
class SinusoidCurve(Curve):
    """Sinusoids on a polynomial of `powers` terms."""

    powers: int
    harmonics: int

    def evaluate(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        # What all the rows share stays one row, so fixed periods are evaluated only once.
        shared = t, table["centre"][:, None], table["reach"][:, None], table["omega"]
        t, centre, reach, omega = map(distinct_rows, shared)
        # Centred times keep the digits that `A + B t` would lose far from zero.
        time = t - centre
        coefficients = np.nan_to_num(table["centred_coefficients"])
        values = self._model().evaluate(time, np.nan_to_num(omega), coefficients, reach)
        values += (table["level"] + 0 * table["sse"])[:, None]
        return values if np.isfinite(time).all() else values + 0 * time

    def places(self, table: Fields) -> dict[str, Place]:
        places = {}
        for i in range(table["omega"].shape[-1]):
            for field in ("period", "omega", "frequency"):
                places[f"{field}_{i + 1}"] = Place(field=field, index=i)
            for k in range(self.harmonics):
                for field in ("amplitude", "phase", "C", "D"):
                    place = Place(field=field, index=i * self.harmonics + k)
                    places[f"{field}_{_number(i, k)}"] = place
        return places | trend_places(self.powers)

    def parameters_in_use(self, table: Fields) -> Int[np.ndarray, "*batch"]:
        return np.isfinite(table["params"]).sum(axis=-1)

    def bounded_names(self, table: Fields) -> list[str]:
        return [f"period_{i + 1}" for i in range(table["params"].shape[-1])]

    def limits(self, table: Fields, field: str) -> Limits:
        if field == "amplitude":
            return 0.0, np.inf
        if field not in ("params", "omega", "frequency", "period"):
            return UNLIMITED
        # Every component has the same range.
        low, high = (np.atleast_1d(x)[..., :1] for x in super().limits(table, "params"))
        low = np.maximum(low, 0)
        if field == "period":
            return math.tau / high, np.divide(
                math.tau, low, np.full(low.shape, np.inf), where=low > 0
            )
        return (low / math.tau, high / math.tau) if field == "frequency" else (low, high)

    def hints(self, status: Status) -> list[str]:
        merged = "Sinusoids coincide at equal frequencies, and vanish at zero and at Nyquist."
        return [merged] * (status == Status.DEGENERATE)

    def completed(self, table: Fields, batch: Batch) -> Fields:
        return self.with_views(table) | {"epoch": batch.epoch}

    def with_views(self, table: Fields) -> Fields:
        return table | linear_terms(table, self.powers)

    def estimates(self, table: Fields) -> Table:
        places = self.places(table)
        columns = as_columns(table, {k: x for k, x in places.items() if x.field in _TABULATED})
        if "alternative_sse" in table:
            columns |= {name: table[name] for name in ("n_components", "false_alarm")}
        if table["epoch"].dtype.kind == "M" or table["epoch"].any():
            columns["epoch"] = table["epoch"]
        return columns

    def variance(self, table: Fields, t: Data) -> Data:
        return at_times(self, self._variance, table | {"root": self.root(table)}, t)

    def root(self, table: Fields) -> Float[np.ndarray, "*batch p+m p+m"]:
        """Return that of the fit on centred times, with zeros for unused slots."""
        covariance = table["centred_covariance"] * table["variance"][..., None, None]
        return propagation.square_root(np.where(self.unused(table), 0, covariance))

    def unused(self, table: Fields) -> Bool[np.ndarray, "*batch p+m p+m"]:
        """Mark the covariance's entries for the components that a series does not have."""
        p = table["params"].shape[-1]
        unused = np.isnan(table["omega"]) & np.isfinite(table["sse"])[..., None]
        of_trend = np.zeros((*unused.shape[:-1], self.powers), bool)
        masked = np.concatenate(
            [unused[..., :p], of_trend, unused.repeat(2 * self.harmonics, -1)], -1
        )
        return masked[..., None] | masked[..., None, :]

    def moved(self, table: Fields, change: Float[np.ndarray, "*batch p+m"]) -> Fields:
        """Change the fit on centred times, and report it again."""
        p = table["params"].shape[-1]
        params = np.nan_to_num(table["params"]) + change[..., :p]
        centred = np.nan_to_num(table["centred_coefficients"]) + change[..., p:]
        coefficients, _ = self.uncentred(table, params, centred)
        omega = np.concatenate([params, table["omega"][..., p:]], axis=-1)
        table = self.with_views(table | {"coefficients": coefficients, "omega": omega})
        others = {"centred_coefficients": centred, "frequency": omega / math.tau}
        return table | others | Sinusoid(_by_rate=True).derived(table)

    def _model(self, fixed: np.ndarray | tuple = ()) -> Periodic:
        return Periodic.of(powers=self.powers, harmonics=self.harmonics, fixed=np.asarray(fixed))

    def uncentred(
        self, table: Fields, omega: np.ndarray, centred: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients at the epoch, and the Jacobian of that change."""
        lead = np.asarray(table["origin"] - table["epoch"])
        lead = in_units(lead, self.time_unit) if lead.dtype.kind == "m" else lead
        origin = np.asarray(table["centre"] + lead)
        frame = Frame(origin=origin, reach=table["reach"], level=table["level"])
        batch = tuple(range(table["sse"].ndim))
        fixed = np.fmax.reduce(table["omega"][..., omega.shape[-1] :], axis=batch, initial=np.nan)
        return uncentre(omega, centred, frame, self._model(fixed))

    def _variance(self, table: Fields, t: Predictors) -> Float[np.ndarray, "rows n"]:
        """Return `|R' g|^2`. Differences would take too long for hundreds of sinusoids."""
        p = table["params"].shape[-1]
        time = t - table["centre"][:, None]
        omega = np.nan_to_num(table["omega"])
        columns = self._model().numpy_columns(time, omega, table["reach"][:, None])
        by_coefficients = np.stack(list(columns), axis=1)
        # The derivative of `C sin(k omega t) + D cos(k omega t)` by omega is `k t (C cos - D sin)`.
        free = slice(self.powers, self.powers + 2 * self.harmonics * p)
        pairs = np.nan_to_num(table["centred_coefficients"][:, free, None])
        waves = by_coefficients[:, free]
        turned = pairs[:, ::2] * waves[:, 1::2] - pairs[:, 1::2] * waves[:, ::2]
        turned *= harmonic_numbers(p, self.harmonics)[1][:, None] * time[:, None]
        by_omega = turned.reshape(len(time), p, self.harmonics, time.shape[1]).sum(axis=2)
        jacobian = np.concatenate([by_omega, by_coefficients], axis=1)
        return np.sum((table["root"].mT @ jacobian) ** 2, axis=1)

    def remarks(self, table: Fields) -> Table:
        p = table["params"].shape[-1]
        columns = {}
        for i in range(table["omega"].shape[-1]):
            if i >= p:
                columns[f"p_value_{i + 1}"] = table["p_value"][..., i]
            for k in range(self.harmonics):
                columns[f"snr_{_number(i, k)}"] = table["snr"][..., i * self.harmonics + k]
        if "unresolved" in table and p > _FEW:
            flags = table["unresolved"].reshape(table["status"].size, -1)
            numbers = [" ".join(map(str, np.flatnonzero(of_series) + 1)) for of_series in flags]
            columns["unresolved"] = np.array(numbers, object)
        return columns

    def listing(self, table: Fields) -> tuple[list[list[str]], Table]:
        """Give many components a line each."""
        estimates = self.estimates(table)
        present = np.flatnonzero(np.isfinite(table["omega"]))
        flags = table.get("unresolved", np.zeros(len(table["omega"]), bool))
        if len(present) * self.harmonics <= _FEW and not flags.any():
            return [], estimates
        names = "frequency", "period", "amplitude", "phase"
        rows = [["", *(cell for name in names for cell in (name, "+-")), ""]]
        for i, k in itertools.product(present.tolist(), range(self.harmonics)):
            row = [f"  {_number(i, k)}"]
            for name, place in zip(names, (i, i, *[i * self.harmonics + k] * 2), strict=True):
                pair = rounded(table[name][place], table[f"stderr_{name}"][place])
                row += ("", "") if k and name in names[:2] else pair
            rows.append([*row, "unresolved" * bool(flags[i])])
        return rows, {name: x for name, x in estimates.items() if not name.startswith(names)}


def _number(component: int, harmonic: int) -> str:
    """Name a sinusoid by these places, which count from zero."""
    return f"{component + 1}_h{harmonic + 1}" if harmonic else f"{component + 1}"
