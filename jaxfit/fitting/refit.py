"""Go back to the data of a finished fit: for its curvature, its profiles and its bootstrap."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import MAX_STEPS
from jaxfit.engine.plan import group_codes
from jaxfit.engine.run import map_chunks
from jaxfit.engine.starts import Starts
from jaxfit.fitting.checking import Witness
from jaxfit.fitting.family import Family
from jaxfit.inference.bootstrap import bootstrap
from jaxfit.inference.curve import Curve
from jaxfit.inference.fields import Fields, NoiseKind
from jaxfit.inference.profile import profile
from jaxfit.inference.quantity import Solved
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk

# Beside a plain fit.
_PROFILE_EFFORT = 8
_BOOTSTRAP_EFFORT = 500
_SOUND = Status.CONVERGED, Status.UNRESOLVED, Status.DEGENERATE, Status.RUNAWAY


class Refitter:
    """It works on this machine, as an executor may have been closed by now."""

    def __init__(
        self,
        *,
        family: Family,
        curve: Curve,
        fields: Fields,
        batch: Batch,
        driver: Driver,
        given: Starts | None,
        witness: Witness | None,
    ) -> None:
        self._witness = witness
        self._family = family
        self._curve = curve
        self._fields = fields
        self._batch = batch
        self._first_driver = driver
        self._given = given
        self.model = family.model
        self.halves = driver.options.halves

    @property
    def groups(self) -> Indices | None:
        """The group of each series, if there are any."""
        return group_codes(self._first_driver.options.groups, self._batch.shape)

    def check_model(self, purpose: str) -> None:
        """Raise if a user's model is no longer the one that was fitted."""
        if self._witness is not None:
            self._witness.check(purpose)

    def values(self, fields: Fields, chunk: Chunk) -> Float[np.ndarray, "rows n"]:
        """Return the fitted model at the points of lone series."""
        return self._family.values(self._curve, fields, chunk)

    def stable_epsilon(self) -> np.ndarray:
        """Return it for every series."""
        return self._stable_epsilon

    def profile(
        self, name: str, entries: Indices, quantile: np.ndarray, wanted: Indices
    ) -> np.ndarray:
        """Return the ends of some entries' intervals, as `(*batch, 2, entries)`."""
        errors = self._fields[f"stderr_{name}"].reshape(self._batch.size, -1)[:, entries]
        reach = quantile[:, None] * errors

        def find(solved: Solved) -> np.ndarray:
            return profile(solved, reach[solved.chunk.series])

        return self._ends(find, name, entries, wanted, _PROFILE_EFFORT * len(entries))

    def bootstrap(
        self, name: str, entries: Indices, level: float, seed: int, wanted: Indices
    ) -> np.ndarray:
        """Return the same by resampling."""
        stated = np.any(self._fields.get("noise") == NoiseKind.STATED)
        in_order = len(self._batch.predictor_names or "t") == 1 and not stated
        find = functools.partial(bootstrap, level=level, seed=seed, in_order=in_order)
        return self._ends(find, name, entries, wanted, _BOOTSTRAP_EFFORT)

    @functools.cached_property
    def _driver(self) -> Driver:
        tol = self._first_driver.options.tol
        return Driver(
            self._first_driver.on_the_side(max_steps=MAX_STEPS, tol=tol).options, single=False
        )

    @functools.cached_property
    def _solution(self) -> Starts:
        params = self._curve.as_starts(self._fields).reshape(self._batch.size, -1)
        return dataclasses.replace(self._given, params=params) if self._given else Starts.at(params)

    @functools.cached_property
    def _stable_epsilon(self) -> np.ndarray:
        def find(chunk: Chunk, starts: Starts) -> np.ndarray:
            return self._first_driver.stable_epsilon(self.model, chunk, starts)

        return self._over_parts(find, self._given or self._solution, 1)

    def _state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        return self._curve.with_views(self._family.state(estimates, starts, chunk))

    def _ends(
        self,
        find: Callable[[Solved], np.ndarray],
        name: str,
        entries: Indices,
        wanted: Indices,
        effort: float,
    ) -> np.ndarray:
        asked = np.zeros(self._batch.size + 1, bool)  # The last is for members that only pad.
        asked[wanted] = True
        errors = self._fields[f"stderr_{name}"].reshape(self._batch.size, -1)[:, entries]
        sound = np.isin(self._fields["status"].ravel(), _SOUND)[:, None] & np.isfinite(errors)

        def of_part(chunk: Chunk, starts: Starts) -> np.ndarray:
            ends = np.full((*chunk.series.shape, 2, len(entries)), np.nan)
            known = asked[chunk.series, None] & sound[chunk.series]
            if len(rows := np.flatnonzero(known.any(axis=(1, 2)))):
                part = chunk.pick(rows)
                starts = starts.pick(rows)
                fit = self._driver.fit(self.model, part, starts)
                solved = Solved(
                    model=self.model,
                    state=self._state,
                    values=self.values,
                    driver=self._driver,
                    chunk=part,
                    starts=starts,
                    fit=fit,
                    name=name,
                    entries=entries,
                    wanted=known[rows],
                    is_length=name == "amplitude" and "phase" in self._fields,
                )
                ends[rows] = np.where(known[rows, :, None], find(solved), np.nan)
            return ends

        return self._over_parts(
            of_part, self._solution, max(effort * len(wanted) / self._batch.size, 1)
        )

    def _over_parts(
        self, find: Callable[[Chunk, Starts], np.ndarray], given: Starts, effort: float
    ) -> np.ndarray:
        def job(chunk: Chunk, given: Starts | None) -> Iterator[tuple[Chunk, Fields]]:
            with np.errstate(all="ignore"):
                for starts in self._family.starts(chunk, given, self._first_driver):
                    part = chunk.pick(starts.rows)
                    yield part, {"found": find(part, starts)}

        options = dataclasses.replace(self._first_driver.options, executor=None)
        return map_chunks(job, self._batch, options, given, model=self.model, effort=effort)[
            "found"
        ]
