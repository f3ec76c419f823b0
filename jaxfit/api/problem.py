"""The problem that each fitter on the host builds, and the one function that fits it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxfit.api.chunk_job import ChunkJob
from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.memory import check_memory
from jaxfit.batch.options import Options
from jaxfit.batch.plan import count_rows
from jaxfit.batch.run import map_chunks
from jaxfit.batch.starts import Starts
from jaxfit.functions.user import UserTerms
from jaxfit.io.arrays import distinct_rows, spread
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import have_an_order
from jaxfit.noise.colour import LEAST_DOF
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields, Report, with_variance
from jaxfit.results.result import Fit
from jaxfit.results.source import Source
from jaxfit.results.verification import Claim
from jaxfit.results.warning import warn
from jaxfit.search.multistart import Multistart, Search
from jaxfit.search.pins import LooserPins
from jaxfit.search.second_try import SecondTry
from jaxfit.solver.types import Places

# The work of a fit with nothing to iterate, counted in plain fits.
_LINEAR_EFFORT = 1 / 16
# A result holds about this many covariance matrices for each series, and this many further numbers
# for each estimate.
_COPIES_OF_COVARIANCE = 2
_OTHER_NUMBERS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitProblem:
    """A model, its starts and bounds, the data, and the options."""

    model: BatchModel
    starts: Starts
    """The starts, with a row for each series.

    Under a `search` they may be NaN, and only bring bounds.
    """
    data: Batch
    options: Options

    kind: type[Fit]
    curve: Curve
    """What the result knows of the model."""
    report: Report

    eliminated: Places = ()
    """Indices into the `starts` of the parameters that are eliminated."""
    search: Search | None = None
    search_everywhere: Callable[[], Search | None] | None = None
    """Makes a search that ignores the starts, if `search` does not. `compare` scores by it."""
    tries: tuple[SecondTry, ...] = ()
    """The second tries that suit the model. `all_tries` are those that are made."""
    effort: float = 1
    """The work for each series, counted in plain fits."""
    has_own_step: bool = False
    """Whether the caller has given a step for differences, which a trace does not use."""
    terms: UserTerms | None = None
    """Any user's code, as it takes the predictors of the `data`."""

    @property
    def all_tries(self) -> tuple[SecondTry, ...]:
        """The second tries to make. With the caller's own rule, no try changes the starts."""
        return LooserPins(), *(self.tries if self.options.step is None else ())

    def claim(self, fields: Fields) -> Claim:
        """Return what the fields of a result say of the user's code."""
        assert self.terms is not None
        if "popt" in fields:
            fields = fields | {"popt": self.curve.as_starts(fields)}
        return Claim.of(fields, self.terms, self.model.covariance, self.options.precision)


def fit_problem(problem: FitProblem, amend: Callable[[Fields], Fields] | None = None) -> Fit:
    """Fit every series. The fields of the whole batch pass through `amend`, if it is given."""
    batch = problem.data
    options = dataclasses.replace(problem.options, groups=batch.grouped(problem.options.groups))
    if options.coloured and not have_an_order(batch.t):
        raise ValueError(
            "noise is 'coloured', which needs the points in order, and several predictors have "
            "none; expected one predictor"
        )
    p = problem.starts.params.shape[1] - len(problem.eliminated)
    estimates = p + problem.model.width(p)
    check_memory(
        batch.size * (_COPIES_OF_COVARIANCE * estimates**2 + _OTHER_NUMBERS * (estimates + 2)),
        f"the results of {batch.size:,} series with {estimates:,} estimates each",
        "fit them in parts",
    )
    loop = Multistart(
        model=problem.model,
        solver=ChunkSolver(options, count_rows(options.groups, batch.shape)),
        eliminated=problem.eliminated,
        search=problem.search,
        tries=problem.all_tries,
    )
    is_linear = not problem.starts.params.size and batch.shares_times and not options.coloured
    fields = map_chunks(
        ChunkJob(loop=loop, report=problem.report, curve=problem.curve, terms=problem.terms),
        batch,
        options,
        problem.starts,
        model=problem.model,
        effort=_LINEAR_EFFORT if is_linear else problem.effort,
    )
    fields = with_variance(fields)
    return _result(problem, loop, amend(fields) if amend else fields)


def _bounds(starts: Starts, shape: tuple[int, ...]) -> Fields:
    """Return the fields that keep intervals within the bounds, if there are any."""
    sides = np.broadcast_arrays(distinct_rows(starts.lower), distinct_rows(starts.upper))
    fields = {"bounds": np.stack(sides, axis=1)} if np.isfinite(sides).any() else {}
    if starts.box is not None:
        fields["box"] = distinct_rows(starts.box)[:, 0]
    size = len(starts.params)
    return {
        name: spread(x, (size, *x.shape[1:])).reshape(shape + x.shape[1:])
        for name, x in fields.items()
    }


def _result(problem: FitProblem, loop: Multistart, fields: Fields) -> Fit:
    batch = problem.data
    curve = problem.curve
    if batch.clock != curve.clock:
        curve = dataclasses.replace(curve, time_unit=batch.time_unit, measured_by=batch.clock[1:])
    absolute = spread(np.asarray(bool(problem.options.absolute_sigma)), batch.shape)
    fields |= {"origin": batch.origin, "absolute_sigma": absolute}
    fields = curve.completed(fields | _bounds(problem.starts, batch.shape), batch)
    source = Source(
        batch=batch,
        rows=np.arange(batch.size).reshape(batch.shape),
        starts=problem.starts,
        loop=loop,
        search_everywhere=problem.search_everywhere,
        curve=curve,
        report=problem.report,
        fields=fields,
        terms=problem.terms,
        check_model=None if problem.terms is None else problem.claim(fields).witness(batch),
    )
    result = problem.kind(fields, curve, batch.labels, source)
    few = problem.options.coloured and np.sum(~result.coloured & np.isfinite(result.sse))
    if few:
        warn(
            f"{few:,} of {batch.size:,} series have too few points to tell the colour of "
            f"their noise, which takes {LEAST_DOF} more than parameters. Their errors assume "
            "white."
        )
    return result
