"""The path that every fit takes."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfit.engine.contract import Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import Options
from jaxfit.engine.plan import is_one_row
from jaxfit.engine.run import map_chunks
from jaxfit.engine.starts import Starts
from jaxfit.fitting.attempt import Attempt
from jaxfit.fitting.family import Family
from jaxfit.fitting.refit import Refitter
from jaxfit.inference import warning
from jaxfit.inference.fields import COVARIANCES, Fields, NoiseKind, with_variance
from jaxfit.inference.fit import Result
from jaxfit.inference.residuals import Source
from jaxfit.inference.warning import warn_of_failures
from jaxfit.inputs.arrays import spread
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk
from jaxfit.noise.colour import LEAST_DOF, colour

# The work of a fit with nothing to iterate, beside a plain one.
_LINEAR_EFFORT = 1 / 16


class Kept(NamedTuple):
    """The fields of an earlier fit, and the series for which they stand."""

    series: Bool[np.ndarray, "series"]
    fields: Fields

    def left_of(self, starts: Starts) -> Starts:
        """Take their starts away, so that they cost nothing."""
        params = np.where(self.series[:, None], np.nan, starts.params)
        return dataclasses.replace(starts, params=params)

    def put_into(self, fields: Fields) -> Fields:
        """Return the fields of all the series."""
        kept = self.series.reshape(fields["status"].shape).T
        return {name: np.where(kept, self.fields[name].T, x.T).T for name, x in fields.items()}


def fit_family(
    family: Family[Result],
    batch: Batch,
    options: Options,
    given: Starts | None = None,
    *,
    effort: float = 1,
    warn: bool = True,
    kept: Kept | None = None,
) -> Result:
    """Fit every series, from the `given` starts or from those that the family finds.

    `effort` is the work of that, counted in plain fits.
    """
    if options.coloured and len(batch.predictor_names or "t") > 1:
        raise ValueError(
            "noise is 'coloured', which needs the points in order, and several predictors have "
            "none; expected one predictor"
        )
    if options.groups is not None:
        options = dataclasses.replace(options, groups=batch.grouped(options.groups))
    job = _Job(family, Driver(options, is_one_row(options.groups, batch.shape)))
    if given and not given.params.size and batch.shares_times and not options.coloured:
        effort = _LINEAR_EFFORT
    starts = given if kept is None or given is None else kept.left_of(given)
    fields = map_chunks(job.fit, batch, options, starts, model=family.model, effort=effort)
    fields = with_variance(fields)
    if kept is not None:
        fields = kept.put_into(fields)
    claim = family.claim(fields, options.precision)
    absolute = spread(np.asarray(bool(options.absolute_sigma)), batch.shape)
    result = family.result(fields | {"origin": batch.origin, "absolute_sigma": absolute}, batch)
    if batch.clock != result._curve.clock:
        curve = dataclasses.replace(
            result._curve, time_unit=batch.time_unit, measured_by=batch.clock[1:]
        )
        result = dataclasses.replace(result, _curve=curve)
    refitter = Refitter(
        family=family,
        curve=result._curve,
        fields=result._table,
        batch=batch,
        driver=job.driver,
        given=given,
        witness=None if claim is None else claim.witness(batch),
    )
    rows = np.arange(batch.size).reshape(batch.shape)
    result._attach(batch.labels, Source(batch=batch, refitter=refitter, rows=rows))
    if options.coloured and (few := np.count_nonzero(~result.coloured & np.isfinite(result.sse))):
        warning.warn(
            f"{few:,} of {batch.size:,} series have too few points to tell the colour of their "
            f"noise, which takes {LEAST_DOF} more than parameters. Their errors assume white."
        )
    return warn_of_failures(result) if warn else result


@dataclasses.dataclass(frozen=True)
class _Job:
    """The work on each chunk."""

    family: Family
    driver: Driver

    def fit(self, chunk: Chunk, given: Starts | None) -> Iterator[tuple[Chunk, Fields]]:
        family = self.family
        driver = self.driver
        model = self.family.model
        with np.errstate(all="ignore"):  # A series that cannot be fitted is NaN throughout.
            for starts in family.starts(chunk, given, driver):
                for rows, estimates in driver.fit_in_parts(model, chunk.pick(starts.rows), starts):
                    of_part = starts if len(rows) == len(starts.rows) else starts.pick(rows)
                    part = chunk.pick(of_part.rows)
                    attempt = Attempt(
                        model=model, driver=driver, chunk=part, starts=of_part, estimates=estimates
                    )
                    yield part, self._state(family.improved(attempt, given), of_part, part)

    def _state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        fields = self.family.state(estimates, starts, chunk)
        if not self.driver.options.coloured:
            return fields
        # Only the errors change. Whether a fit is sound is judged as for white noise.
        noise = colour(self.driver, self.family.model, chunk, starts, estimates)
        coloured = self.family.state(estimates._replace(covariance=noise.covariance), starts, chunk)
        errors = {
            name: x
            for name, x in coloured.items()
            if name.startswith("stderr_") or name in COVARIANCES
        }
        kind = np.where(noise.known, NoiseKind.COLOURED, NoiseKind.UNKNOWN).astype(np.int8)
        return fields | errors | {"noise": kind}
