"""Any sum of components, as a family."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfit.engine.contract import Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.starts import Starts
from jaxfit.fitting.family import Family
from jaxfit.inference.fields import Fields, fields_of
from jaxfit.inference.fit import Result
from jaxfit.inference.sums import SumCurve, component_fields
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk
from jaxfit.inputs.times import after_origin
from jaxfit.model.sum import Sum
from jaxfit.starts.guessing import guess_starts
from jaxfit.starts.periods.sampling import Limits

GUESSING_EFFORT = 16
"""The work of finding one component's starts, counted in plain fits."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sums(Family[Result]):
    """A trend and the components that have `p` nonlinear parameters in all."""

    model: Sum
    p: int
    limits: Limits
    """Of any frequencies."""
    kind: type[Result]
    curve: SumCurve

    def starts(self, chunk: Chunk, given: Starts | None, driver: Driver) -> Iterator[Starts]:
        """Starts that are given as NaN only bring their bounds."""
        if given is None or np.isnan(given.params).all():
            given = guess_starts(self.model, self.p, driver, chunk, self.limits, given)
        yield given

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        fit = _with_plain_trend(estimates, self.model.powers)
        if starts.box is not None and fit.active_coefficients is not None:  # Undo the rounding.
            lower, upper = np.moveaxis(starts.box, -2, 0)
            held = np.where(fit.active_coefficients < 0, lower, upper)
            inside = np.clip(fit.coefficients, lower, upper)
            fit = fit._replace(
                coefficients=np.where(fit.active_coefficients, held + 0 * inside, inside)
            )
        params = np.broadcast_to(fit.params, (*fit.coefficients.shape[:2], self.p))
        both = np.concatenate([params, fit.coefficients], axis=-1)
        fields = fields_of(fit, **component_fields(self.model, both, fit.covariance, self.p))
        return fields | {"first_time": fit.frame.origin, "level": fit.frame.level}

    def result(self, fields: Fields, batch: Batch) -> Result:
        epoch = after_origin(batch.origin, fields["first_time"], batch.time_unit)
        return self.kind(fields | {"epoch": epoch}, self.curve)


def _with_plain_trend(fit: Estimates, powers: int) -> Estimates:
    """Undo the scaling and levelling of the trend."""
    p = fit.params.shape[-1]
    scale = np.ones(fit.covariance.shape[:-1])
    scale[..., p : p + powers] = fit.frame.reach[..., None] ** -np.arange(powers)
    coefficients = fit.coefficients * scale[..., p:]
    coefficients[..., : min(powers, 1)] += fit.frame.level[..., None]
    covariance = fit.covariance * scale[..., None] * scale[..., None, :]
    return fit._replace(coefficients=coefficients, covariance=covariance)
