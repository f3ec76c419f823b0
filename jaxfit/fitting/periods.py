"""Sinusoids on a trend: the sum whose starts come from the search for periods."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxfit.core.status import Status, was_fitted
from jaxfit.engine.contract import Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.starts import Starts, of_group
from jaxfit.fitting.family import Family
from jaxfit.inference.fields import Fields
from jaxfit.inference.sinusoids.curve import SinusoidCurve
from jaxfit.inference.sinusoids.result import SinusoidFit
from jaxfit.inference.sinusoids.stating import restate, widen
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk
from jaxfit.starts.periods.joint import MOST_JOINTLY, find_jointly
from jaxfit.starts.periods.model import Periodic
from jaxfit.starts.periods.prewhitening import prewhiten
from jaxfit.starts.periods.sampling import Limits
from jaxfit.starts.periods.search import Found

_TOO_WIDE = np.int32(Status.RANGE_TOO_WIDE)


@dataclasses.dataclass(frozen=True)
class Sinusoids(Family[SinusoidFit]):
    """With `automatic`, a series has as many of the `to_find` components as are significant."""

    model: Periodic
    limits: Limits
    to_find: int = 0
    automatic: bool = False

    def starts(self, chunk: Chunk, given: Starts | None, driver: Driver) -> Iterator[Starts]:
        if given is not None:
            return self._within_limits(given)
        many = self.to_find > MOST_JOINTLY
        search = prewhiten if many or driver.options.coloured else find_jointly
        return search(
            self.model, driver, chunk, self.limits, self.to_find, automatic=self.automatic
        )

    def _within_limits(self, given: Starts) -> Iterator[Starts]:
        free = self.limits.bounds == (-math.inf, math.inf)
        bounded = given if free else Starts.at(given.params, *self.limits.bounds)
        if not self.automatic:
            yield bounded
            return
        counts = np.isfinite(given.params).sum(axis=1)
        for count in np.unique(counts):
            yield bounded.pick(np.flatnonzero(counts == count)).of_params(slice(count))

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        if isinstance(starts, Found):
            return self._state_found(estimates, starts, chunk)
        doubtful = None
        if starts.params.shape[1] + len(self.model.fixed) > 1 and estimates.variance is None:
            # Only rounding can part equal starts, so where they end is a matter of chance.
            every = self.model.frequencies(starts.params)
            equal = (every[:, :, None] == every[:, None]).sum(axis=2) > 1
            fitted = was_fitted(estimates.status)
            estimates.status[equal.any(axis=1, keepdims=True) & fitted] = Status.DEGENERATE
            doubtful = equal[:, None] & fitted[..., None]
        fields = restate(estimates, self.model, chunk, doubtful)
        fields["false_alarm"] = np.full((1, 1), np.nan)
        return widen(fields, self.model, self.to_find) if self.automatic else fields

    def _state_found(self, estimates: Estimates, found: Found, chunk: Chunk) -> Fields:
        refused = found.too_wide[:, None] & (estimates.status == Status.BAD_START)
        estimates = estimates._replace(status=np.where(refused, _TOO_WIDE, estimates.status))
        unfitted = np.all(~was_fitted(estimates.status), axis=1)
        chance = found.false_alarm
        if found.test is not None:
            chance = found.test.false_alarm(
                of_group(estimates.objective), of_group(estimates.rounding)
            )
        if self.model.shares_shape:  # Too few points for the fit may yet single out a period.
            short = np.isin(estimates.status, (Status.TOO_SHORT, Status.EMPTY))[..., None]
            ranked = np.where(short & np.isnan(estimates.params), found.params[:, None], np.nan)
            estimates = estimates._replace(params=np.fmax(estimates.params, ranked))
        doubtful = None
        if found.kept_apart is not None:
            pressed = found.kept_apart[:, None] & (estimates.active_bounds != 0)
            doubtful = np.pad(pressed, [(0, 0), (0, 0), (0, len(self.model.fixed))])
        fields = restate(estimates, self.model, chunk, doubtful) | {
            "false_alarm": chance[:, None],
            "alternative_period": math.tau
            / np.where(unfitted[:, None, None], np.nan, found.other_omega)[:, None],
            "alternative_sse": np.where(unfitted[:, None], np.nan, found.other_sse)[:, None],
        }
        return widen(fields, self.model, self.to_find)

    def result(self, fields: Fields, batch: Batch) -> SinusoidFit:
        powers = self.model.powers
        harmonics = self.model.harmonics
        curve = SinusoidCurve(time_unit=batch.time_unit, powers=powers, harmonics=harmonics)
        return SinusoidFit(curve.with_views(fields) | {"epoch": batch.epoch}, curve)
