"""Exponentials and damped sinusoids, as a model family."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfit.core.phase import phase_of
from jaxfit.engine.contract import Estimates, Starts
from jaxfit.engine.driver import Driver
from jaxfit.fitting.family import Family
from jaxfit.fitting.waves import period_of, spread
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.inputs.times import after_origin
from jaxfit.models.decay import DecayModel
from jaxfit.models.result import DecayCurve, DecayFit
from jaxfit.models.starts import damped_starts, exponential_starts
from jaxfit.results.fields import Fields, Measured, fields_of, measured
from jaxfit.search.sampling import Limits, check_grid, find_band

_EFFORT = 16


@dataclasses.dataclass(frozen=True)
class Decays(Family[DecayFit]):
    """A trend and `n` decaying components."""

    model: DecayModel
    n: int
    limits: Limits

    def effort(self, batch: Batch) -> int:
        if self.model.oscillating:
            check_grid(batch, self.limits, 1)
        return _EFFORT * self.n

    def find_starts(self, chunk: Chunk, driver: Driver) -> Iterator[Starts]:
        find = damped_starts if self.model.oscillating else exponential_starts
        rough = Driver(driver.on_the_side(tol=1e-5, max_steps=60).options, single=False)
        yield find(rough, self.model, chunk, find_band(chunk, self.limits), self.n)

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        powers, fit = self.model.powers, _with_plain_trend(estimates, self.model.powers)
        params, coefficients = measured(fit)
        sizes, frame = coefficients.at(slice(powers, None)), fit.frame
        placed = {"first_time": frame.origin, "level": frame.level}
        if not self.model.oscillating:
            return fields_of(fit, rate=params, amplitude=sizes) | placed
        omega, variance = params.at(slice(1, None, 2)), spread(fit, powers)
        phase = phase_of(np, sizes.value[..., ::2], sizes.value[..., 1::2])
        return placed | fields_of(
            fit,
            rate=params.at(slice(0, None, 2)),
            omega=omega,
            period=period_of(omega),
            amplitude=Measured(variance.amplitude, np.sqrt(variance.radial)),
            phase=Measured(phase, np.sqrt(variance.angular)),
        )

    def result(self, fields: Fields, batch: Batch) -> DecayFit:
        epoch = after_origin(batch.origin, fields["first_time"], batch.time_unit)
        curve = DecayCurve(time_unit=batch.time_unit, **dataclasses.asdict(self.model))
        return DecayFit(fields | {"epoch": epoch}, curve)


def _with_plain_trend(fit: Estimates, powers: int) -> Estimates:
    """Undo the scaling and levelling of the trend."""
    p, scale = fit.params.shape[-1], np.ones(fit.covariance.shape[:-1])
    scale[..., p : p + powers] = fit.frame.reach[..., None] ** -np.arange(powers)
    coefficients = fit.coefficients * scale[..., p:]
    coefficients[..., : min(powers, 1)] += fit.frame.level[..., None]
    covariance = fit.covariance * scale[..., None] * scale[..., None, :]
    return fit._replace(coefficients=coefficients, covariance=covariance)
