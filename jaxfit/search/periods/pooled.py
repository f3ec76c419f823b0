"""Search a group whose members share one shape, as a single series with a trend for each.

Such groups are often sparse, so the true period is seldom the highest peak of one sinusoid. Many
peaks are therefore ranked by their evidence, under a prior that takes its scale from the data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.components.shapes.waves import Sinusoid
from jaxfit.io.chunk import Chunk
from jaxfit.io.trees import pick
from jaxfit.search.periods.evidence import DECAYS_AND_PRICES, neg2_log_evidence_of_waves
from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.sampling import Band, usable_points
from jaxfit.search.periods.scanner import Scanner
from jaxfit.search.periods.weighted import Weighted
from jaxfit.search.trials import Trials

# The peaks of the scan that are ranked by a quick evidence, and the best of them that are fitted.
_PEAKS = 128
_FINALISTS = 16
# With more points, the true peak stands out and fewer peaks are needed.
_POINTS_FOR_ALL_PEAKS = 128
_MOST_MEMBERS = 16  # With more members than this, they get no trend columns of their own.
# In cycles over the span: where to look around a peak, and then around a finalist.
_OFFSETS = np.linspace(-0.2, 0.2, 5)
_NUDGES = (-0.05, 0, 0.05)
_MISFIT = 0.2  # No one shape fits all members to better than about this share of their scatter.
_SIZE_SPREAD = 1 / 3  # How much the size of the shape is likely to differ between the members.
_SIGNAL_TO_NOISE = 10  # The prior variance of the first harmonic, over that of the noise.
_POINTS_AT_ONCE = 2**14


class Pooled(NamedTuple):
    """Each row's usable points as one member, less the trend of the member that each came from."""

    series: Weighted
    member: Int[np.ndarray, "rows 1 n"]

    @classmethod
    def of(cls, chunk: Chunk, model: Periodic) -> "Pooled":
        """Pool the points, with each sigma raised by the likely misfit of a single shape."""
        usable = usable_points(chunk)
        rows, _, n = chunk.y.shape
        squares = np.nansum(_without_trends(chunk, model) ** 2, axis=(1, 2), keepdims=True)
        scatter = np.sqrt(squares / np.maximum(usable.sum(axis=(1, 2), keepdims=True), 1))
        sigma = np.hypot(chunk.sigma, _MISFIT * scatter)
        level = _without_trends(chunk._replace(sigma=sigma), model)
        length = max(usable.sum(axis=(1, 2)).max(), 1)
        order = np.argsort(~usable.reshape(rows, 1, -1), kind="stable")[..., :length]
        t, y, sigma = (
            np.take_along_axis(np.broadcast_to(x, usable.shape).reshape(rows, 1, -1), order, -1)
            for x in (chunk.t, level, sigma)
        )
        one = Chunk(
            predictors=t, y=y, sigma=sigma, series=chunk.series[:, :1], shift=chunk.shift[:, :1]
        )
        return cls(Weighted.of(one, centre_values=False), order // n)

    def candidates(
        self, model: Periodic, band: Band, known: Float[np.ndarray, "rows p"]
    ) -> tuple[Float[np.ndarray, "rows tries"], Float[np.ndarray, "rows tries"]]:
        """Return the likeliest frequencies for one more component, and each one's scanned share."""
        columns = self._columns(model, known)
        n = self.member.shape[-1]
        count = max(_PEAKS * _POINTS_FOR_ALL_PEAKS // max(n, _POINTS_FOR_ALL_PEAKS), _FINALISTS)
        peaks, shares = Scanner(self.series, columns).candidates(band, model.harmonics, count)
        omega = peaks[..., None] + np.outer(2 * np.pi / band.span, _OFFSETS)[:, None]
        omega = np.clip(omega, band.low[:, None, None], band.high[:, None, None])
        left, basis = self.series.without(columns)
        bases = np.broadcast_to(basis, (len(left), *basis.shape[1:]))
        each = zip(
            *(x[:, 0] for x in (self.series.t, self.series.weight, left, bases)), omega, strict=True
        )
        scores = np.array([_quick_neg2_log_evidence(model.harmonics, *of_row) for of_row in each])
        scores = np.nan_to_num(scores, nan=np.inf)
        omega = np.take_along_axis(omega, scores.argmin(axis=2, keepdims=True), 2)[..., 0]
        best = np.argsort(scores.min(axis=2), axis=1, kind="stable")[:, :_FINALISTS]
        return np.take_along_axis(omega, best, 1), np.take_along_axis(shares, best, 1)

    def weighed(
        self, model: Periodic, band: Band, trials: Trials, starts: Float[np.ndarray, "rows tries p"]
    ) -> Trials:
        """Score the trials by their evidence.

        A trial that could not be fitted stays at its start.
        """
        params = np.where(np.isnan(trials.params), starts, trials.params)
        nudge = np.eye(starts.shape[-1])[-1] * 2 * np.pi / band.span[:, None, None]
        nearby = [params, *(starts + cycles * nudge for cycles in _NUDGES)]
        owners, places = np.nonzero(np.isfinite(params).all(axis=-1))
        score = np.full(trials.score.shape, np.inf)
        each = max(_POINTS_AT_ONCE // self.member.shape[-1], 1)
        for first in range(0, len(owners), each):
            at = owners[first : first + each], places[first : first + each]
            for omega in nearby:
                score[at] = np.fmin(
                    score[at], pick(self, at[0])._neg2_log_evidence(model, omega[at])
                )
        return trials._replace(params=params, score=score)

    def _neg2_log_evidence(self, model: Periodic, omega: Float[np.ndarray, "rows p"]) -> np.ndarray:
        # A shape that needs harmonics has more than are fitted, and they too show the period.
        harmonics = 2 * model.harmonics if model.harmonics > 1 else 1
        shape = Sinusoid(_by_rate=True, _harmonics=harmonics)
        each = omega.T[..., None, None]
        waves = [wave for one in each for wave in shape.columns(np, self.series.t, one)]
        common_columns = self._columns(model, omega[:, :0])
        in_member = self._indicators()
        stretches = _SIZE_SPREAD * np.stack(in_member, axis=2) if in_member else None
        return neg2_log_evidence_of_waves(self.series, common_columns, waves, harmonics, stretches)

    def _indicators(self) -> list[np.ndarray]:
        count = self.member.max() + 1
        return [self.member == j for j in range(count if count <= _MOST_MEMBERS else 0)]

    def _columns(self, model: Periodic, omega: Float[np.ndarray, "rows p"]) -> list[np.ndarray]:
        """Return each member's trend, and the shared waves."""
        columns = model.scan_columns(self.series.t, omega)
        trends = [
            in_member * power
            for in_member in self._indicators()
            for power in columns[: model.powers]
        ]
        return (trends or columns[: model.powers]) + columns[model.powers :]


def _without_trends(chunk: Chunk, model: Periodic) -> Float[np.ndarray, "rows members n"]:
    """Return what each member's trend leaves, in the caller's units, or NaN at unusable points."""
    series = Weighted.of(chunk, centre_values=model.powers > 0)
    left = series.without(
        model.scan_columns(series.t, np.zeros((len(chunk.y), 0)))[: model.powers]
    )[0]
    return np.where(usable_points(chunk), left * series.unit[:, None, None] * chunk.sigma, np.nan)


def _quick_neg2_log_evidence(
    harmonics: int,
    t: Float[np.ndarray, "n"],
    weight: Float[np.ndarray, "n"],
    left: Float[np.ndarray, "n"],
    basis: Float[np.ndarray, "m n"],
    omega: Float[np.ndarray, "peaks offsets"],
) -> Float[np.ndarray, "peaks offsets"]:
    """Return -2 log evidence for Gaussian noise of unknown size, which has a closed form."""
    columns = (
        np.stack(
            Sinusoid(_by_rate=True, _harmonics=harmonics).columns(np, t, omega[..., None]), axis=2
        )
        * weight
    )
    along = columns @ basis.T
    gram = columns @ columns.mT - along @ along.mT
    load = columns @ left
    points = np.count_nonzero(weight)
    order = np.arange(1.0, harmonics + 1).repeat(2)
    scores = []
    for decay, price in DECAYS_AND_PRICES:
        variance = _SIGNAL_TO_NOISE * points * order**-decay
        precision = np.nan_to_num(gram) + np.diag(1 / variance)
        explained = np.vecdot(load, np.linalg.solve(precision, load[..., None])[..., 0])
        dof = max(points - np.count_nonzero(basis.any(axis=1)), 1)
        size = np.linalg.slogdet(precision)[1] + np.log(variance).sum()
        scores.append(price + dof * np.log(np.maximum(left @ left - explained, 1e-300)) + size)
    return np.min(scores, axis=0)
