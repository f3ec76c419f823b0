"""Turn a search into a start for each series, and say where another minimum is about as low."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.core.evaluation import ROUNDING_MARGIN
from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import Options
from jaxfit.engine.run import map_chunks
from jaxfit.engine.starts import Starts, of_group
from jaxfit.fitting.attempt import Attempt
from jaxfit.fitting.mirrors import EQUAL, distance, toward_the_starts
from jaxfit.inputs import trees
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk
from jaxfit.starts.search.searching import ROUGH_STEPS, ROUGH_TOL, Search, Tries

# Beside a plain fit. It sets the size of the chunks.
_EFFORT = 4
# Another minimum is about as low if it is higher by less than this many variances of the noise.
_ABOUT_AS_LOW = 4
_FINE_TOL = 1e-6
_FINE_STEPS = 150

SAME_MINIMUM = 1e-4
"""Fits whose objectives differ by less than this share are taken to be in one minimum."""


class Found(NamedTuple):
    """The parameters, with the coefficients after them, at the lowest minimum and at a rival."""

    estimates: Float[np.ndarray, "*batch p+m"]
    objective: Float[np.ndarray, "*batch"]
    r_squared: Float[np.ndarray, "*batch"]
    alternative: Float[np.ndarray, "*batch p+m"]
    """NaN unless it is about as low."""


def search_batch(search: Search, batch: Batch, options: Options, given: Starts) -> Found:
    """Search every series. `given` holds the parameters, and then starts for the coefficients."""
    side = _limited(Driver(options, single=False), ROUGH_STEPS, ROUGH_TOL)
    options = dataclasses.replace(options, groups=batch.grouped(options.groups))
    job = _Job(search=search, driver=side)
    found = map_chunks(job.run, batch, options, given, model=search.model, effort=_EFFORT)
    return Found._make(x.reshape(batch.size, *x.shape[len(batch.shape) :]) for x in found)


def margin(objective: np.ndarray, dof: np.ndarray, options: Options) -> np.ndarray:
    """Return how far above the lowest minimum another is about as low."""
    variance = np.ones_like(objective) if options.absolute_sigma else objective / np.maximum(dof, 1)
    return _ABOUT_AS_LOW * variance


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Job:
    search: Search
    driver: Driver

    def run(self, chunk: Chunk, given: Starts | None) -> Iterator[tuple[Chunk, Found]]:
        assert given is not None
        p = len(self.search.drawn)
        starts = given.of_params(slice(p))
        with np.errstate(all="ignore"):
            tries, is_hard = self.search.run(self.driver, chunk, starts)
            best = _nearest_of_the_lowest(tries, starts.params).params
            attempt = Attempt(
                model=self.search.model,
                driver=self.driver,
                chunk=chunk,
                starts=self._reference(starts),
                estimates=self.driver.fit(
                    self.search.model, chunk, starts.moved_to(best[:, None]), is_hard
                ),
            )
            alternative = self._rival(attempt, tries, is_hard)
            linear_starts = given.params[:, p:] if self.search.has_start else None
            toward_the_starts(attempt, linear_starts, self.search.model.held)
        estimates = _joined(attempt.estimates)
        # A member that could not be fitted gets its status from the fit that follows.
        fallback = np.hstack([best, np.nan_to_num(given.params[:, p:])])[:, None]
        yield (
            chunk,
            Found(
                estimates=np.where(np.isnan(estimates), fallback, estimates),
                objective=attempt.estimates.objective,
                r_squared=attempt.estimates.r_squared,
                alternative=alternative,
            ),
        )

    def _reference(self, starts: Starts) -> Starts:
        """Without given starts, like terms are put in the order of one of their parameters."""
        search = self.search
        if search.has_start:
            return starts
        params = starts.params.copy()
        for rank, block in enumerate(search.blocks):
            key = np.argmax(block.params * (1 + (search.dimensions.axis >= 0)))
            params[:, key] += 1e-9 * rank * (1 + np.abs(params[:, key]))
        return dataclasses.replace(starts, params=params)

    def _rival(
        self, attempt: Attempt, tries: Tries, is_hard: Bool[np.ndarray, "rows"]
    ) -> Float[np.ndarray, "rows members p+m"]:
        """Finish the best fit and the next, where they are close. The lower becomes the best."""
        estimates = attempt.estimates
        alternative = np.full(_joined(estimates).shape, np.nan)
        lowest = tries.best.objective
        same = SAME_MINIMUM * lowest + ROUNDING_MARGIN * of_group(estimates.rounding)
        others = np.where(tries.objective > (lowest + same)[:, None], tries.objective, np.inf)
        rival = tries._replace(objective=others).best
        allowed = margin(lowest, estimates.dof.max(axis=1), self.driver.options)
        if not len(rows := np.flatnonzero(rival.objective < lowest + allowed)):
            return alternative
        fine = _limited(self.driver, _FINE_STEPS, _FINE_TOL)
        starts = attempt.starts.pick(rows)
        first = attempt.fit(
            rows, starts.moved_to(estimates.params[rows]), driver=fine, worth_rescue=is_hard[rows]
        )
        second = attempt.fit(
            rows, starts.moved_to(rival.params[rows, None]), driver=fine, worth_rescue=is_hard[rows]
        )
        attempt.adopt(rows, first, attempt.is_no_higher(rows, first))
        is_lower = of_group(second.objective) < of_group(first.objective)
        attempt.adopt(rows, second, is_lower)
        trees.assign(second, is_lower, first)
        excess = of_group(second.objective) - of_group(estimates.objective[rows])
        is_minimum = _is_at_a_minimum(second.status) & _is_at_a_minimum(estimates.status[rows])
        is_rival = is_minimum & (excess > same[rows]) & (excess < allowed[rows])
        alternative[rows[is_rival]] = _joined(second)[is_rival]
        return alternative


def _limited(driver: Driver, steps: int, tol: float) -> Driver:
    """Return a driver that also gives up on a fit whose trials keep failing."""
    limited = driver.on_the_side(max_steps=steps, tol=tol)
    limited.options = dataclasses.replace(limited.options, max_evaluations=3 * steps // 2)
    return limited


def _is_at_a_minimum(status: Int[np.ndarray, "rows members"]) -> np.ndarray:
    return np.asarray(np.isin(status, (Status.CONVERGED, Status.DEGENERATE)).any(axis=1))


def _nearest_of_the_lowest(tries: Tries, start: Float[np.ndarray, "rows p"]) -> Tries:
    is_lowest = tries.objective <= (1 + EQUAL) * tries.best.objective[:, None]
    return tries.at(
        np.where(is_lowest, distance(tries.params, start[:, None]), np.inf).argmin(axis=1)
    )


def _joined(estimates: Estimates) -> Float[np.ndarray, "rows members p+m"]:
    shape = *estimates.coefficients.shape[:2], estimates.params.shape[-1]
    return np.concatenate([np.broadcast_to(estimates.params, shape), estimates.coefficients], -1)
