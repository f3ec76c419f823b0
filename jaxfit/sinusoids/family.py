"""Sinusoids on a trend, as a model family."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates, Starts, of_group
from jaxfit.engine.driver import Driver
from jaxfit.fitting.family import Family
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.results.fields import Fields
from jaxfit.search.components import MOST_JOINTLY, Found, find
from jaxfit.search.prewhitening import prewhiten
from jaxfit.search.sampling import Limits, check_grid
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.result import SinusoidCurve, SinusoidFit
from jaxfit.sinusoids.stating import linear_terms, restate, widen

_TOO_WIDE = np.int32(Status.RANGE_TOO_WIDE)


@dataclasses.dataclass(frozen=True)
class Sinusoids(Family[SinusoidFit]):
    """With `automatic`, a series has as many of the `to_find` components as are significant."""

    model: SinusoidModel
    limits: Limits
    to_find: int = 0
    automatic: bool = False

    def effort(self, batch: Batch) -> int:
        return check_grid(batch, self.limits, self.model.harmonics) * self.to_find

    def find_starts(self, chunk: Chunk, driver: Driver) -> Iterator[Starts]:
        search = prewhiten if self.to_find > MOST_JOINTLY or driver.options.coloured else find
        return search(
            self.model, driver, chunk, self.limits, self.to_find, automatic=self.automatic
        )

    def take_starts(self, given: Starts) -> Iterator[Starts]:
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
            fitted = estimates.status < Status.EMPTY
            estimates.status[equal.any(axis=1, keepdims=True) & fitted] = Status.DEGENERATE
            doubtful = equal[:, None] & fitted[..., None]
        fields = restate(estimates, self.model, chunk, doubtful)
        fields["false_alarm"] = np.full((1, 1), np.nan)
        return widen(fields, self.model, self.to_find) if self.automatic else fields

    def _state_found(self, estimates: Estimates, found: Found, chunk: Chunk) -> Fields:
        refused = found.too_wide[:, None] & (estimates.status == Status.BAD_START)
        estimates = estimates._replace(status=np.where(refused, _TOO_WIDE, estimates.status))
        unfitted, chance = estimates.status.min(axis=1) >= Status.EMPTY, found.false_alarm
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

    def finished(self, fields: Fields) -> Fields:
        return fields | linear_terms(fields, self.model.powers)

    def result(self, fields: Fields, batch: Batch) -> SinusoidFit:
        powers, harmonics = self.model.powers, self.model.harmonics
        curve = SinusoidCurve(time_unit=batch.time_unit, powers=powers, harmonics=harmonics)
        return SinusoidFit(self.finished(fields) | {"epoch": batch.epoch}, curve)
