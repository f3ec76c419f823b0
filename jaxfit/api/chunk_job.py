"""The work on one chunk: fit it, report its estimates, and allow for the colour of its noise."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import Starts
from jaxfit.functions.user import UserTerms
from jaxfit.io.arrays import Indices, distinct_rows, spread
from jaxfit.io.chunk import Chunk, have_an_order
from jaxfit.noise.colour import LEAST_DOF, colour
from jaxfit.noise.correlation import is_beyond_chance, neighbour_correlation
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields, NoiseKind, Report, by_member, is_of_errors
from jaxfit.search.multistart import Multistart
from jaxfit.search.periods.search import FoundPeriods
from jaxfit.search.periods.significance import EXACT
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.loss import ROBUST_LOSSES
from jaxfit.solver.neighbours import CLIPPED
from jaxfit.solver.status import Status, is_any_of, was_fitted
from jaxfit.solver.types import Tree

# Residuals are made for this many points at a time, which stay in the processor's cache.
_SLAB_POINTS = 2**16
# But columns that the rows share are evaluated for each slab, so it has at least this many rows.
_SLAB_ROWS = 128
# A fit with one of these statuses has left a misfit in its residuals, which would pass for
# correlated noise.
_SHORT_OF_A_MINIMUM = Status.MAX_STEPS, Status.BOUNCING, Status.DIVERGED


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChunkJob:
    """The job that is sent to a worker with each chunk.

    It holds nothing that grows with the batch.
    """

    loop: Multistart
    report: Report
    curve: Curve
    terms: UserTerms | None

    def __call__(self, chunk: Chunk, given: Starts | None) -> Iterator[tuple[Chunk, Fields]]:
        """Yield the fields of each part.

        If a series is in two parts, the later replaces the earlier.
        """
        assert given is not None
        options = self.loop.solver.options
        model = self.loop.model
        # A function that runs in Python is shown its own points, and may depend on their order.
        if options.tests_noise and model.traits.pointwise and not model.runs_in_python:
            chunk = chunk.in_order()
        with np.errstate(all="ignore"):  # A series that cannot be fitted is NaN throughout.
            for part, starts, estimates in self.loop.run(chunk, given):
                fields = self.report(estimates, starts, part)
                if options.coloured:
                    yield part, fields | self._coloured_errors(part, starts, estimates)
                elif options.noise == "auto" and "noise" not in fields:
                    fields["noise"] = np.full((1, 1), NoiseKind.WHITE, np.int8)
                    yield part, fields
                    correlated = self._is_correlated(part, starts, estimates, fields)
                    if len(rows := np.flatnonzero(correlated)):
                        some = part.pick(rows), starts.pick(rows)
                        yield from self._as_coloured(*some, _rows_of(estimates, rows, part))
                else:
                    yield part, fields

    def _coloured_errors(self, chunk: Chunk, starts: Starts, estimates: Estimates) -> Fields:
        """Return the errors under coloured noise. The statuses stay those of white noise."""
        loop = self.loop
        noise = colour(loop.solver, loop.model, chunk, starts.without(loop.eliminated), estimates)
        fields = self.report(estimates._replace(covariance=noise.covariance), starts, chunk)
        kinds = np.where(noise.known, NoiseKind.COLOURED, NoiseKind.UNKNOWN).astype(np.int8)
        return {name: x for name, x in fields.items() if is_of_errors(name)} | {"noise": kinds}

    def _as_coloured(
        self, chunk: Chunk, starts: Starts, estimates: Estimates
    ) -> Iterator[tuple[Chunk, Fields]]:
        """Report some rows again. Only a search for periods depends on the noise, and is redone."""
        if not isinstance(starts, FoundPeriods):
            estimates = estimates.scaled()
            fields = self.report(estimates, starts, chunk)
            yield chunk, fields | self._coloured_errors(chunk, starts, estimates)
            return
        solver = self.loop.solver
        solver = ChunkSolver(dataclasses.replace(solver.options, noise="coloured"), solver.rows)
        job = dataclasses.replace(self, loop=dataclasses.replace(self.loop, solver=solver))
        yield from job(chunk, dataclasses.replace(starts, rows=np.arange(len(chunk.y))))

    def _is_correlated(
        self, chunk: Chunk, starts: Starts, estimates: Estimates, fields: Fields
    ) -> Bool[np.ndarray, "rows"]:
        """Find the rows with a member whose residuals are not white, and can show their colour."""
        shape = chunk.series.shape
        testable = was_fitted(estimates.status) & self.loop.solver.options.tests_noise
        if not isinstance(starts, FoundPeriods):  # A search's starts are at a minimum already.
            testable = testable & ~is_any_of(estimates.status, *_SHORT_OF_A_MINIMUM)
        testable = testable & (estimates.points - estimates.covariance.shape[-1] >= LEAST_DOF)
        testable = testable & (estimates.objective > EXACT * estimates.rounding)
        if not testable.any() or not have_an_order(chunk.predictors):
            return np.zeros(shape[0], bool)
        correlation = estimates.correlation
        correlation = np.full(shape, np.nan) if correlation is None else np.array(correlation)
        if len(rows := np.flatnonzero((testable & np.isnan(correlation)).any(axis=1))):
            some = _rows_of(fields, rows, chunk)
            correlation[rows] = self._correlation_on_host(chunk.pick(rows), some)
        return np.any(testable & is_beyond_chance(correlation, estimates.points), axis=1)

    def _correlation_on_host(
        self, chunk: Chunk, fields: Fields
    ) -> Float[np.ndarray, "rows members"]:
        """Measure the correlation that the solver could not: for Python models or unordered x."""
        options = self.loop.solver.options
        alone = chunk.alone()
        lone = by_member(fields, chunk.series.shape)
        size = max(_SLAB_POINTS // chunk.length, _SLAB_ROWS)
        each = []
        for some in (slice(first, first + size) for first in range(0, len(alone.y), size)):
            t = jax.tree.map(lambda x, some=some: x[some, 0], alone.predictors)
            left = self.curve.at_data(self.terms, {name: x[some] for name, x in lone.items()}, t)
            left -= alone.y[some, 0]
            sigma = distinct_rows(alone.sigma[some, 0])
            if sigma.size > 1 or not 0 < sigma.item() < np.inf:
                left /= np.where(sigma < np.inf, sigma, np.nan)
            if options.loss in ROBUST_LOSSES:
                size = np.ma.median(np.ma.masked_invalid(np.abs(left)), axis=1, keepdims=True)
                limit = np.maximum(options.f_scale, CLIPPED * np.ma.filled(size, 0))
                left = left.clip(-limit, limit)
            clock = (
                None if options.halves else alone.pick(np.arange(len(alone.y))[some]).clock[:, 0]
            )
            each.append(neighbour_correlation(left, clock))
        return np.concatenate(each).reshape(chunk.series.shape)


def _rows_of(record: Tree, rows: Indices, chunk: Chunk) -> Tree:
    """Pick rows of a record, in which an array that all the rows share may have just one."""
    return jax.tree.map(lambda x: spread(x, (len(chunk.y), *x.shape[1:]))[rows], record)
