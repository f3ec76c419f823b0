"""Sinusoids on a trend, as a model family."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates, Starts
from jaxfit.engine.driver import Driver
from jaxfit.fitting.path import Family
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.results.fields import Fields
from jaxfit.search.components import Found, Search
from jaxfit.search.sampling import Limits, check_grid
from jaxfit.sinusoids.model import SinusoidModel
from jaxfit.sinusoids.result import SinusoidCurve, SinusoidFit
from jaxfit.sinusoids.stating import restate, widen


@dataclasses.dataclass(frozen=True)
class Sinusoids(Family[SinusoidFit]):
    """With `automatic`, a series has as many of the `to_find` components as are significant."""

    waves: SinusoidModel
    limits: Limits
    to_find: int = 0
    automatic: bool = False

    def model(self, length: int) -> SinusoidModel:
        return self.waves

    def effort(self, batch: Batch) -> int:
        return check_grid(batch, self.limits, self.waves.harmonics) * self.to_find

    def find_starts(self, chunk: Chunk, driver: Driver) -> Iterator[Starts]:
        search = Search(self.waves, driver, chunk, self.limits)
        return search.run(self.to_find, automatic=self.automatic)

    def take_starts(self, given: Starts) -> Iterator[Starts]:
        bounded = Starts.at(given.params, *self.limits.bounds)
        if not self.automatic:
            yield bounded
            return
        counts = np.isfinite(given.params).sum(axis=1)
        for count in np.unique(counts):
            yield bounded.pick(np.flatnonzero(counts == count), slice(count))

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        if isinstance(starts, Found):
            return self._state_found(estimates, starts, chunk)
        # Only rounding can part equal starts, so where they end is a matter of chance.
        ordered = np.sort(self.waves.frequencies(starts.params), axis=1)
        equal = np.any(ordered[:, 1:] == ordered[:, :-1], axis=1, keepdims=True)
        equal = equal & (estimates.status < Status.EMPTY)
        estimates.status[equal], estimates.covariance[equal] = Status.DEGENERATE, np.nan
        unsearched = {"false_alarm": np.full(equal.shape, np.nan)}
        return restate(estimates, self.waves, chunk.shift) | unsearched

    def _state_found(self, estimates: Estimates, found: Found, chunk: Chunk) -> Fields:
        refused = found.too_wide[:, None] & (estimates.status == Status.BAD_START)
        estimates.status[refused] = Status.RANGE_TOO_WIDE
        fields = restate(estimates, self.waves, chunk.shift) | {
            "false_alarm": found.false_alarm[:, None],
            "alternative_period": math.tau / found.other_omega[:, None],
            "alternative_sse": found.other_sse[:, None],
        }
        return widen(fields, self.waves, self.to_find)

    def result(self, fields: Fields, batch: Batch) -> SinusoidFit:
        powers, harmonics = self.waves.powers, self.waves.harmonics
        curve = SinusoidCurve(time_unit=batch.time_unit, powers=powers, harmonics=harmonics)
        return SinusoidFit(fields | {"epoch": np.array(batch.epoch)}, curve)
