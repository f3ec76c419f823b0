"""Hold a result against the user's own function, called on real numbers."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.core.status import Status
from jaxfit.inference.fields import Fields
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import HostPredictors
from jaxfit.model.user import UserTerms

MOST_CHECKED_WHOLE = 128
_EVENLY_SPACED = 8
_SLAB = 1024
# Two sums of the same squares differ by less than this share: the first if the fit has converged
# in float64. Beyond that, the model may be off by these shares of the data, and of its parameters.
_SAME = 1e-6
_ROUGHLY = 1e-3
_OF_DATA = {"float64": 1e-12, "float32": 1e-5}
_OF_PARAMETERS = {"float64": 1e-14, "float32": 1e-6}


class Observed(NamedTuple):
    """One series, which may have gaps and padding."""

    t: HostPredictors
    y: Float[np.ndarray, "n"]
    sigma: Float[np.ndarray, "#n"]

    @classmethod
    def each(cls, batch: Batch, rows: Indices) -> Iterator["Observed"]:
        """Yield these series of a batch."""
        for first in range(0, len(rows), _SLAB):
            some = rows[first : first + _SLAB]
            chunk = batch.take(some[:, None], max(int(batch.y.lengths.max()), 1))
            t = chunk.predictors
            for i in range(len(some)):
                own = {key: x[i, 0] for key, x in t.items()} if isinstance(t, dict) else t[i, 0]
                yield cls(t=own, y=chunk.y[i, 0], sigma=chunk.sigma[i, 0])

    def misfit(
        self, terms: UserTerms, covariance: Float[np.ndarray, "n n"] | None, p: int
    ) -> Callable[[np.ndarray], Float[np.ndarray, "used"]]:
        """Return model less data, weighted, by `p` parameters and then any coefficients."""
        t = self.t
        seen = ~np.isnan(sum(t.values()) if isinstance(t, dict) else t)
        used = seen & ~np.isnan(self.y + self.sigma)

        def misfit(estimates: np.ndarray) -> np.ndarray:
            if np.isnan(estimates).any():
                return np.full(used.sum(), np.nan)
            # The function gets copies, since it may write into its arguments.
            shown = {key: x[seen] for key, x in t.items()} if isinstance(t, dict) else t[seen]
            parts = terms.on_host(shown)(estimates[:p].copy())
            model = parts[-1] + estimates[p:] @ parts[:-1] if len(parts) > 1 else parts[0]
            left = model[used[seen]] - self.y[used]
            if covariance is not None:
                return np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(used, used)]), left)
            return left / (self.sigma[used] if len(self.sigma) > 1 else self.sigma)

        return misfit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Claim:
    """That the `terms` give this SSE at these estimates, of which the first `p` are parameters."""

    terms: UserTerms
    covariance: Float[np.ndarray, "n n"] | None
    precision: str
    p: int
    estimates: Float[np.ndarray, "series k"]
    sse: Float[np.ndarray, "series"]
    status: Int[np.ndarray, "series"]
    r_squared: Float[np.ndarray, "series"]

    @classmethod
    def of(cls, fields: Fields, estimates: np.ndarray, **others: Any) -> "Claim":
        """Read it from the fields of a result."""
        each: dict = {name: fields[name].ravel() for name in ("sse", "status", "r_squared")}
        flat = estimates.reshape(len(each["sse"]), estimates.shape[-1])
        return cls(estimates=flat, **each, **others)

    def disproved(self, batch: Batch, starts: np.ndarray) -> Bool[np.ndarray, "series"]:
        """Find the series of which it is not true. If a sample shows any, all are looked at."""
        wrong = np.zeros(batch.size, bool)
        every = np.flatnonzero(np.isfinite(self.sse) | (self.status == Status.BAD_START))
        rounds = [every] if len(every) <= MOST_CHECKED_WHOLE else [self._sample(every), every]
        with jax.enable_x64(True), np.errstate(all="ignore"):
            for rows in rounds:
                for row, series in zip(rows.tolist(), Observed.each(batch, rows), strict=True):
                    wrong[row] = not self._holds(row, series, starts[row])
                if not wrong.any():
                    break
        return wrong

    def witness(self, batch: Batch) -> "Witness | None":
        """Keep a copy of one series that has converged."""
        row = int(self.status.argmin())
        if self.status[row] != Status.CONVERGED:
            return None
        (series,) = Observed.each(batch, np.array([row]))
        return Witness(claim=self, row=row, series=jax.tree.map(np.array, series))

    def gives_the_sse(self, row: int, series: Observed, share: float) -> bool:
        """Whether the function's SSE is within this share of the claimed one, rounding aside."""
        misfit = series.misfit(self.terms, self.covariance, self.p)
        estimates = self.estimates[row]
        left = misfit(estimates)
        sse = self.sse[row]
        error = abs(left @ left - sse) - share * sse
        if error <= 0:
            return True
        # Terms that cancel magnify rounding, and show it when a parameter moves by its last bits.
        rounding = _OF_DATA[self.precision] * np.sqrt(np.nansum((series.y / series.sigma) ** 2))
        for move in np.diag(_OF_PARAMETERS[self.precision] * estimates):
            rounding += np.linalg.norm(misfit(estimates + move) - left)
        return bool(error <= rounding * (rounding + 2 * np.sqrt(sse)) < np.inf)

    def _holds(self, row: int, series: Observed, start: np.ndarray) -> bool:
        status = self.status[row]
        is_exact = status == Status.CONVERGED and self.precision == "float64"
        try:
            if status != Status.BAD_START:
                return self.gives_the_sse(row, series, _SAME if is_exact else _ROUGHLY)
            if not np.isfinite(start).all():
                return True
            ones = np.ones(self.estimates.shape[1] - self.p)
            left = series.misfit(self.terms, self.covariance, self.p)(np.append(start, ones))
            return not np.isfinite(left @ left)
        except (ArithmeticError, ValueError):  # Where NumPy gives NaN, `math` raises.
            return status == Status.BAD_START

    def _sample(self, rows: Indices) -> Indices:
        """Take each estimate's extremes, the poorest fit, one of each status, and a few more."""
        status = self.status[rows]
        chosen = [rows[np.linspace(0, len(rows) - 1, _EVENLY_SPACED).astype(int)]]
        chosen += [
            rows[(status == code).argmax(), None] for code in np.bincount(status).nonzero()[0]
        ]
        if len(converged := rows[status == Status.CONVERGED]):
            for values in (*self.estimates.T, self.r_squared):
                among = values if len(converged) == len(values) else values[converged]
                chosen.append(converged[[among.argmin(), among.argmax()]])
        return np.unique(np.concatenate(chosen))


class Witness(NamedTuple):
    """One series as it was fitted, by which to tell whether the model has changed since."""

    claim: Claim
    row: int
    series: Observed

    def check(self, purpose: str) -> None:
        """Refuse to go on with another model. One that never repeats itself cannot be judged."""
        claim = self.claim
        with jax.enable_x64(True), np.errstate(all="ignore"):
            if claim.gives_the_sse(self.row, self.series, _ROUGHLY):
                return
            misfit = self.series.misfit(claim.terms, claim.covariance, claim.p)
            first, second = (misfit(claim.estimates[self.row]) for _ in range(2))
        if np.array_equal(first, second, equal_nan=True):
            raise ValueError(
                f"{purpose} needs the model as it was fitted, and that now gives other values; "
                "expected the arrays and objects that it uses to be unchanged. Give each fit its "
                "own copy of them, or fit again."
            )


def with_rest_of_groups(series: Bool[np.ndarray, "series"], groups: Indices | None) -> np.ndarray:
    """Also mark those that share parameters with the marked series."""
    return series if groups is None else np.isin(groups, groups[series])
