"""Search a group whose members share one shape, as a single series with a trend for each.

Such groups are often sparse, so the true period is seldom the highest peak of one sinusoid. Many
peaks are therefore ranked by their evidence, under a prior that takes its scale from the data.
"""

import os
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.inputs.batch import Chunk
from jaxfit.inputs.trees import pick
from jaxfit.search.evidence import DECAYS_AND_PRICES, doubt_of_waves
from jaxfit.search.sampling import Band, usable_points
from jaxfit.search.scanner import Scanner
from jaxfit.search.trials import Trials
from jaxfit.search.weighted import Periodic, Weighted


def E(n, d):
    return float(os.environ.get(n, d))


_PEAKS, _FINALISTS = int(E("K", 256)), 16
_POINTS_FOR_ALL_PEAKS = 128  # With more, the true peak stands out and fewer are needed.
_MOST_TREND_COLUMNS = 32
_OFFSETS = np.linspace(-1, 1, 5) * E("OFF", 0.2)  # In cycles over the span.
_MISFIT = E(
    "MIS", 0.2
)  # No shape fits all members to better than about this share of their scatter.
_SIGNAL_TO_NOISE = E("SN", 10)  # In variance.
_POINTS_AT_ONCE = 2**16


class Pooled(NamedTuple):
    """Each row's usable points as one member, less the trend of the member that each came from."""

    series: Weighted
    member: Int[np.ndarray, "rows 1 n"]

    @classmethod
    def of(cls, chunk: Chunk, model: Periodic) -> "Pooled":
        """Pool the points. None is trusted to better than one shape is likely to fit."""
        usable, (rows, members, n) = usable_points(chunk), chunk.y.shape
        level = _without_trends(chunk, model)
        scatter = np.nanstd(
            np.ma.filled(np.ma.masked_invalid(level), 0), axis=(1, 2), keepdims=True
        )
        scatter *= np.sqrt(members * n / np.maximum(usable.sum(axis=(1, 2), keepdims=True), 1))
        sigma = np.hypot(chunk.sigma, _MISFIT * scatter)
        level = _without_trends(chunk._replace(sigma=sigma), model)
        length = max(usable.sum(axis=(1, 2)).max(), 1)
        order = np.argsort(~usable.reshape(rows, 1, -1), kind="stable")[..., :length]
        t, y, sigma = (
            np.take_along_axis(np.broadcast_to(x, usable.shape).reshape(rows, 1, -1), order, -1)
            for x in (chunk.t, level, sigma)
        )
        one = Chunk(t, y, sigma, chunk.series[:, :1], chunk.shift[:, :1])
        return cls(Weighted.of(one, centre_values=False), order // n)

    def candidates(
        self, model: Periodic, band: Band, known: Float[np.ndarray, "rows p"]
    ) -> tuple[Float[np.ndarray, "rows tries"], Float[np.ndarray, "rows tries"]]:
        """Return the likeliest frequencies for one more component, and each one's scanned share."""
        columns, n = self._columns(model, known), self.member.shape[-1]
        count = max(_PEAKS * _POINTS_FOR_ALL_PEAKS // max(n, _POINTS_FOR_ALL_PEAKS), _FINALISTS)
        peaks, shares = Scanner(self.series, columns).candidates(band, model.harmonics, count)
        omega = peaks[..., None] + np.outer(2 * np.pi / band.span, _OFFSETS)[:, None]
        omega = np.clip(omega, band.low[:, None, None], band.high[:, None, None])
        left, basis = self.series.without(columns)
        each = zip(
            *(
                np.broadcast_to(x, (len(left), *x.shape[1:]))[:, 0]
                for x in (*self.series[:2], left, basis)
            ),
            omega,
            strict=True,
        )
        doubts = np.array([_quick_doubt(*own, model.harmonics) for own in each])
        doubts = np.nan_to_num(doubts, nan=np.inf)
        omega = np.take_along_axis(omega, doubts.argmin(axis=2, keepdims=True), 2)[..., 0]
        best = np.argsort(doubts.min(axis=2), axis=1, kind="stable")[:, :_FINALISTS]
        return np.take_along_axis(omega, best, 1), np.take_along_axis(shares, best, 1)

    def weighed(
        self, model: Periodic, found: Trials, starts: Float[np.ndarray, "rows tries p"]
    ) -> Trials:
        """Score the trials by their evidence. One that could not be fitted stays at its start."""
        params = np.where(np.isnan(found.params), starts, found.params)
        if E("ATSTART", 0):
            params = starts
        owners, places = np.nonzero(np.isfinite(params).all(axis=-1))
        score, each = (
            np.full(found.score.shape, np.inf),
            max(_POINTS_AT_ONCE // self.member.shape[-1], 1),
        )
        for first in range(0, len(owners), each):
            at = owners[first : first + each], places[first : first + each]
            own, omega = pick(self, at[0]), params[at]
            waves = model.host_columns(own.series.t, omega)[model.powers :]
            free = waves[: 2 * model.harmonics * omega.shape[1]]
            steady = own._columns(model, omega[:, :0])
            score[at] = doubt_of_waves(own.series, steady, free, model.harmonics)
        return found._replace(params=params, score=np.nan_to_num(score, nan=np.inf, posinf=np.inf))

    def _columns(self, model: Periodic, omega: Float[np.ndarray, "rows p"]) -> list[np.ndarray]:
        """Return each member's trend, and the shared waves. Many trends are not fitted again."""
        columns, members = model.host_columns(self.series.t, omega), np.unique(self.member)
        if len(members) * model.powers > _MOST_TREND_COLUMNS:
            return columns
        trends = [(self.member == j) * power for j in members for power in columns[: model.powers]]
        return trends + columns[model.powers :]


def _without_trends(chunk: Chunk, model: Periodic) -> Float[np.ndarray, "rows members n"]:
    """Return what each member's trend leaves, in the caller's units, or NaN at unusable points."""
    series = Weighted.of(chunk, centre_values=model.powers > 0)
    left = series.without(
        model.host_columns(series.t, np.zeros((len(chunk.y), 0)))[: model.powers]
    )[0]
    return np.where(usable_points(chunk), left * series.unit[:, None, None] * chunk.sigma, np.nan)


def _quick_doubt(
    t: Float[np.ndarray, "n"],
    weight: Float[np.ndarray, "n"],
    left: Float[np.ndarray, "n"],
    basis: Float[np.ndarray, "m n"],
    omega: Float[np.ndarray, "peaks offsets"],
    harmonics: int,
) -> Float[np.ndarray, "peaks offsets"]:
    """Return -2 log evidence for Gaussian noise of unknown size, which has a closed form."""
    wave = np.exp(1j * omega[:, :1, None] * t) * np.exp(1j * (omega[0] - omega[0, 0])[:, None] * t)
    waves = np.cumprod(np.broadcast_to(wave[:, :, None], (*omega.shape, harmonics, len(t))), axis=2)
    columns = np.concatenate([waves.real, waves.imag], axis=2) * weight
    along = columns @ basis.T
    gram, load = columns @ columns.mT - along @ along.mT, columns @ left
    points, order = np.count_nonzero(weight), np.tile(np.arange(1.0, harmonics + 1), 2)
    doubts = []
    for decay, price in DECAYS_AND_PRICES[: int(E("ND", 2))]:
        variance = _SIGNAL_TO_NOISE * points * order**-decay
        precision = np.nan_to_num(gram) + np.diag(1 / variance)
        explained = np.vecdot(load, np.linalg.solve(precision, load[..., None])[..., 0])
        dof = max(points - np.count_nonzero(basis.any(axis=1)), 1)
        size = np.linalg.slogdet(precision)[1] + np.log(variance).sum()
        doubts.append(price + dof * np.log(np.maximum(left @ left - explained, 1e-300)) + size)
    return np.min(doubts, axis=0)
