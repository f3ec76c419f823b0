"""Go back to the data of a finished fit: for its residuals, curvature, profiles and bootstrap."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfit.batch.arrow import Arrow
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.measures import ExactHessian
from jaxfit.batch.options import MAX_STEPS, Options
from jaxfit.batch.plan import group_codes
from jaxfit.batch.run import map_chunks
from jaxfit.batch.starts import MemberStarts, Starts
from jaxfit.functions.arranging import spread_about_mean
from jaxfit.functions.user import UserTerms
from jaxfit.io.arrays import Indices
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import Chunk, have_an_order
from jaxfit.results.bootstrap import bootstrap
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields, NoiseKind, Report
from jaxfit.results.profile import profile
from jaxfit.results.quantity import Solved
from jaxfit.search.multistart import Multistart, Search
from jaxfit.search.pins import LooserPins
from jaxfit.solver.status import Status

# The work of these, counted in plain fits.
_PROFILE_EFFORT = 8
_BOOTSTRAP_EFFORT = 500
_SOUND = Status.CONVERGED, Status.UNRESOLVED, Status.DEGENERATE, Status.RUNAWAY


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """What a result came from. It works on this machine, as an executor may be closed by now."""

    batch: Batch
    rows: Int[np.ndarray, "*shape"]
    """The place in the batch of each of the result's series."""
    starts: Starts
    loop: Multistart
    search_everywhere: Callable[[], Search | None] | None
    curve: Curve
    report: Report
    fields: Fields
    """Those of the whole batch."""
    terms: UserTerms | None
    """Any user's code, as it takes the batch's predictors."""
    check_model: Callable[[str], None] | None
    """Given a purpose, it raises if that code is no longer what was fitted."""
    _kept: Fields = dataclasses.field(default_factory=dict)

    @property
    def model(self) -> BatchModel:
        """As the solver took it."""
        return self.loop.model

    @property
    def options(self) -> Options:
        """Those of the fit."""
        return self.loop.solver.options

    @property
    def groups(self) -> Indices | None:
        """The group of each series, if there are any."""
        return group_codes(self.options.groups, self.batch.shape)

    def values(self, fields: Fields, chunk: Chunk) -> Float[np.ndarray, "rows n"]:
        """Return the fitted model at the points of lone series."""
        t = jax.tree.map(lambda x: x[:, 0], chunk.predictors)
        return self.curve.at_data(self.terms, fields, t)

    def stable_epsilon(self) -> Float[np.ndarray, "*shape"]:
        """Return 2 over the top curvature at the minimum that the default rule reaches."""
        if "stable_epsilon" not in self._kept:
            given = None if self.loop.search else self.starts
            self._kept["stable_epsilon"] = self._over_parts(self._stable_epsilon, 1, given).ravel()
        return self._kept["stable_epsilon"][self.rows]

    def lowest_objective(self) -> Float[np.ndarray, "*shape"]:
        """Return the lowest that the default rule reaches, from the starts or after a search."""
        searches = [
            self.loop.search,
            *filter(None, [self.search_everywhere and self.search_everywhere()]),
        ]
        solver = self.loop.solver.auxiliary(max_steps=MAX_STEPS, tol=None)

        def job(
            search: Search | None, chunk: Chunk, starts: Starts | None
        ) -> Iterator[tuple[Chunk, np.ndarray]]:
            assert starts is not None
            loop = dataclasses.replace(self.loop, solver=solver, search=search)
            with np.errstate(all="ignore"):
                found = [(part, fit.objective) for part, _, fit in loop.run(chunk, starts)]
            return iter(found)

        options = dataclasses.replace(self.options, executor=None, progress=False)
        each = [
            map_chunks(
                functools.partial(job, x), self.batch, options, self.starts, model=self.model
            )
            for x in searches
        ]
        return np.fmin.reduce(each).ravel()[self.rows]

    def spread_about_mean(self) -> Float[np.ndarray, "*shape"]:
        """Return the SSE that the best constant leaves in each series."""

        def job(chunk: Chunk, _: Starts | None) -> Iterator[tuple[Chunk, np.ndarray]]:
            with np.errstate(all="ignore"):
                spread = spread_about_mean(chunk, self.model.covariance)
            yield chunk, spread

        options = dataclasses.replace(self.options, executor=None, progress=False)
        return map_chunks(job, self.batch, options, model=self.model).ravel()[self.rows]

    def profile(
        self, name: str, entries: Indices, quantile: Float[np.ndarray, "*shape"]
    ) -> Float[np.ndarray, "*shape 2 entries"]:
        """Return the ends of the intervals of some entries of a field."""
        quantiles = np.full(self.batch.size, np.nan)
        quantiles[self.rows] = quantile
        reach = quantiles[:, None] * self._errors(name, entries)

        def find(solved: Solved) -> np.ndarray:
            return profile(solved, reach[solved.chunk.series])

        return self._ends(find, name, entries, _PROFILE_EFFORT * len(entries))

    def bootstrap(
        self, name: str, entries: Indices, level: float, seed: int
    ) -> Float[np.ndarray, "*shape 2 entries"]:
        """Return the same by resampling."""
        has_order = not np.any(self.fields.get("noise") == NoiseKind.GIVEN)
        in_order = has_order and have_an_order(self.batch.t)
        find = functools.partial(bootstrap, level=level, seed=seed, in_order=in_order)
        return self._ends(find, name, entries, _BOOTSTRAP_EFFORT)

    def _errors(self, name: str, entries: Indices) -> Float[np.ndarray, "series entries"]:
        return self.fields[f"stderr_{name}"].reshape(self.batch.size, -1)[:, entries]

    def _refitting(self, tol: float | None) -> Multistart:
        solver = self.loop.solver.auxiliary(max_steps=MAX_STEPS, tol=tol, reports=True)
        return Multistart(model=self.model, solver=solver, tries=(LooserPins(),))

    def _stable_epsilon(self, chunk: Chunk, starts: Starts) -> Float[np.ndarray, "rows members"]:
        loop = self._refitting(tol=None)
        minimum = loop.fit(chunk, starts).params
        p = minimum.shape[-1]
        if not p:
            return np.full(minimum.shape[:2], np.nan)
        at = starts.moved_to(minimum)
        hessians = loop.solver.measure(ExactHessian(), self.model, chunk, at, stable=True)
        hessians = np.nan_to_num(hessians).reshape(len(minimum), -1, p, p)
        if isinstance(starts, MemberStarts):
            sizes = np.abs(hessians.diagonal(0, -2, -1))
            roles = starts.roles
            arrow = Arrow.of(hessians, sizes, roles.shared, roles.individual, self.options.eps)
            hessians = arrow.curvature[:, None]
        top = np.linalg.eigvalsh(hessians).max(axis=-1, initial=0)
        return 2 / np.where((top > 0) & np.isfinite(minimum).all(axis=-1), top, np.nan)

    def _ends(
        self, find: Callable[[Solved], np.ndarray], name: str, entries: Indices, effort: float
    ) -> Float[np.ndarray, "*shape 2 entries"]:
        asked = np.zeros(self.batch.size + 1, bool)  # The last is for members that only pad.
        asked[self.rows] = True
        sound = np.isin(self.fields["status"].ravel(), _SOUND)[:, None]
        sound = sound & np.isfinite(self._errors(name, entries))
        loop = self._refitting(self.options.tol)

        def of_part(chunk: Chunk, starts: Starts) -> np.ndarray:
            ends = np.full((*chunk.series.shape, 2, len(entries)), np.nan)
            known = asked[chunk.series, None] & sound[chunk.series]
            if len(rows := np.flatnonzero(known.any(axis=(1, 2)))):
                part = chunk.pick(rows)
                starts = starts.pick(rows)
                solved = Solved(
                    loop=loop,
                    report=lambda *fit: self.curve.with_views(self.report(*fit)),
                    values=self.values,
                    chunk=part,
                    starts=starts,
                    fit=loop.fit(part, starts),
                    name=name,
                    entries=entries,
                    wanted=known[rows],
                    is_length=name == "amplitude" and "phase" in self.fields,
                )
                ends[rows] = np.where(known[rows, :, None], find(solved), np.nan)
            return ends

        ends = self._over_parts(of_part, max(effort * self.rows.size / self.batch.size, 1))
        return ends.reshape(self.batch.size, 2, len(entries))[self.rows]

    def _over_parts(
        self,
        find: Callable[[Chunk, Starts], np.ndarray],
        effort: float,
        given: Starts | None = None,
    ) -> np.ndarray:
        """Call `find` on every series, with its solution as its start unless others are `given`."""
        solution = self.curve.as_starts(self.fields).reshape(self.batch.size, -1)
        counts = np.append(self.curve.parameters_in_use(self.fields).ravel(), 0)

        def job(chunk: Chunk, starts: Starts | None) -> Iterator[tuple[Chunk, np.ndarray]]:
            assert starts is not None
            in_use = counts[chunk.series].max(axis=1)
            for count in np.unique(in_use):
                some = starts.pick(np.flatnonzero(in_use == count)).of_params(slice(count))
                part = chunk.pick(some.rows)
                with np.errstate(all="ignore"):
                    found = find(part, some.without(self.loop.eliminated))
                yield part, found

        starts = given or dataclasses.replace(self.starts, params=solution)
        options = dataclasses.replace(self.options, executor=None)
        return map_chunks(job, self.batch, options, starts, model=self.model, effort=effort)
