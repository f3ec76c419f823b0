"""Verify a result against the user's own function, called on real numbers."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.functions.arranging import present, sum_of_squares
from jaxfit.functions.user import UserTerms
from jaxfit.io.arrays import Indices, as_slice, distinct_rows
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import HostPredictors
from jaxfit.results.fields import Fields
from jaxfit.solver.status import Status

_SLAB = 1024
# One call takes about so many points, after a first one with a few series has shown that it can.
# Its temporary arrays then stay in the cache. The data are read for many such calls at once.
_POINTS_AT_ONCE = 2**15
_POINTS_READ = 2**20
_FEW = 3
_WITNESSES = Status.CONVERGED, Status.DEGENERATE, Status.RUNAWAY, Status.STALLED, Status.MAX_STEPS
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

    @classmethod
    def of(
        cls, fields: Fields, terms: UserTerms, covariance: np.ndarray | None, precision: str
    ) -> "Claim":
        """Read it from the fields of a result of `curve_fit`, or of `fit`."""
        parts = [fields["popt"]] if "popt" in fields else [fields["params"], fields["coefficients"]]
        estimates = np.concatenate(parts, axis=-1) if parts[1:] else parts[0]
        each: dict = {name: fields[name].ravel() for name in ("sse", "status")}
        return cls(
            terms=terms,
            covariance=covariance,
            precision=precision,
            p=parts[0].shape[-1],
            estimates=estimates.reshape(len(each["sse"]), estimates.shape[-1]),
            **each,
        )

    def disproved(
        self, batch: Batch, starts: np.ndarray, *, trusts_converged: bool
    ) -> Bool[np.ndarray, "series"]:
        """Find the series of which it is not true."""
        wrong = np.zeros(batch.size, bool)
        is_trusted = trusts_converged and self.status == Status.CONVERGED.value
        fitted = np.flatnonzero(np.isfinite(self.sse) & np.logical_not(is_trusted))
        lengths = distinct_rows(batch.y.lengths)
        if len(lengths) == 1:
            of_one_length = [fitted]
        else:
            of_one_length = [fitted[lengths[fitted] == n] for n in np.unique(lengths[fitted])]
        with jax.enable_x64(True), np.errstate(all="ignore"):
            doubtful = [self._doubtful(batch, rows) for rows in of_one_length]
            rows = np.concatenate([np.flatnonzero(self.status == Status.BAD_START), *doubtful])
            for row, series in zip(rows.tolist(), Observed.each(batch, rows), strict=True):
                wrong[row] = not self._holds(row, series, starts[row])
        return wrong

    def witness(self, batch: Batch) -> Callable[[str], None] | None:
        """Return a check that the model is unchanged, on a copy of one series that was fitted."""
        rows = (int((self.status == status).argmax()) for status in _WITNESSES)
        row = next((row for row in rows if self.status[row] in _WITNESSES), None)
        if row is None:
            return None
        (series,) = Observed.each(batch, np.array([row]))
        return functools.partial(self._check_unchanged, row, jax.tree.map(np.array, series))

    def _check_unchanged(self, row: int, series: Observed, purpose: str) -> None:
        """Refuse to go on with another model. One that never repeats itself cannot be judged."""
        with jax.enable_x64(True), np.errstate(all="ignore"):
            if self._gives_the_sse(row, series, _ROUGHLY):
                return
            misfit = series.misfit(self.terms, self.covariance, self.p)
            first, second = (misfit(self.estimates[row]) for _ in range(2))
        if np.array_equal(first, second, equal_nan=True):
            raise ValueError(
                f"{purpose} needs the model as it was fitted, and that now gives other values; "
                "expected the arrays and objects that it uses to be unchanged. Give each fit its "
                "own copy of them, or fit again."
            )

    def _gives_the_sse(self, row: int, series: Observed, share: float) -> bool:
        """Whether the function's SSE is within this share of the claimed one, rounding aside."""
        misfit = series.misfit(self.terms, self.covariance, self.p)
        estimates = self.estimates[row]
        left = misfit(estimates)
        sse = self.sse[row]
        error = abs(left @ left - sse) - share * sse
        if error <= 0:
            return True
        # A column may underflow sooner in the solver, which shows under a coefficient near 1e300.
        underflow = np.finfo(float).tiny * np.abs(estimates).max(initial=0)
        each = (_OF_DATA[self.precision] * np.abs(series.y) + underflow) / series.sigma
        rounding = np.sqrt(np.nansum(each**2))
        # Terms that cancel magnify rounding, and show it when a parameter moves by its last bits.
        for move in np.diag(_OF_PARAMETERS[self.precision] * estimates):
            rounding += np.linalg.norm(misfit(estimates + move) - left)
        return bool(error <= rounding * (rounding + 2 * np.sqrt(sse)) < np.inf)

    def _holds(self, row: int, series: Observed, start: np.ndarray) -> bool:
        status = self.status[row]
        try:
            if status != Status.BAD_START:
                return self._gives_the_sse(row, series, self._shares[row])
            if not np.isfinite(start).all():
                return True
            ones = np.ones(self.estimates.shape[1] - self.p)
            left = series.misfit(self.terms, self.covariance, self.p)(np.append(start, ones))
            return not np.isfinite(left @ left)
        except (ArithmeticError, ValueError):  # Where NumPy gives NaN, `math` raises.
            return status == Status.BAD_START

    def _doubtful(self, batch: Batch, rows: Indices) -> Indices:
        """Return the rows, all of one length, that calls with many series at once do not verify.

        Most NumPy models broadcast, so that each parameter can be a column of values.
        """
        if len(rows) <= _FEW or not self._agree_at_once(batch, rows[:_FEW]).any():
            return rows
        count = max(_POINTS_READ // int(batch.y.lengths[rows[0]]), _FEW)
        parts = np.split(rows, range(count, len(rows), count))
        return rows[~np.concatenate([self._agree_at_once(batch, part) for part in parts])]

    def _agree_at_once(self, batch: Batch, rows: Indices) -> Bool[np.ndarray, "rows"]:
        chunk = batch.take(rows[:, None], int(batch.y.lengths[rows[0]]))
        y, sigma = chunk.y[:, 0], chunk.distinct_sigma[:, 0]
        t = jax.tree.map(lambda x: distinct_rows(x[:, 0]), chunk.predictors)
        some = as_slice(rows)
        try:
            sse = self._sums_of_squares(t, y, sigma, self.estimates[some])
        except Exception:  # The function is written for one series.
            return np.zeros(len(y), bool)
        claimed = self.sse[some]
        error = np.abs(sse - claimed) - self._shares[some] * claimed
        if (error > 0).any():
            rounding = _OF_DATA[self.precision] * np.sqrt(np.nansum((y / sigma) ** 2, axis=1))
            error -= rounding * (rounding + 2 * np.sqrt(claimed))
        return error <= 0

    def _sums_of_squares(
        self,
        t: HostPredictors,
        y: Float[np.ndarray, "rows n"],
        sigma: Float[np.ndarray, "#rows #n"],
        estimates: Float[np.ndarray, "rows k"],
    ) -> Float[np.ndarray, "rows"]:
        """Call the function on a few rows at a time. It gets copies, as it may write into them."""
        count = max(_POINTS_AT_ONCE // y.shape[1], _FEW)
        is_weighted = sigma.size > 1 or sigma.item() != 1
        sse = np.empty(len(y))
        for some in (slice(first, first + count) for first in range(0, len(y), count)):
            own_t, own_sigma = jax.tree.map(lambda x, k=some: x[k] if len(x) > 1 else x, (t, sigma))
            shown = jax.tree.map(np.copy, own_t)
            left = self.terms.on_rows(shown, estimates[some].copy(order="F"), self.p) - y[some]
            if is_weighted:
                left /= own_sigma
            sse[some] = np.vecdot(left, left)
            if self.covariance is not None or np.isnan(sse[some]).any():
                used = present(own_t) & ~np.isnan(y[some] + own_sigma)
                sse[some] = sum_of_squares(np.where(used, left, 0), used, self.covariance)
        return sse

    @functools.cached_property
    def _shares(self) -> Float[np.ndarray, "series"]:
        is_exact = (self.status == Status.CONVERGED) & (self.precision == "float64")
        return np.where(is_exact, _SAME, _ROUGHLY)
