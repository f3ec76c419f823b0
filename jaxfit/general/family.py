"""Models that users write, as model families."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates, Starts, of_group
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import MOST, Options
from jaxfit.fitting.family import Family
from jaxfit.general import arranging, hosted
from jaxfit.general.arranging import spread_about_mean
from jaxfit.general.curve import BasisCurve
from jaxfit.general.function import CurveFit, FunctionCurve, FunctionTerms
from jaxfit.general.hosted import HostedModel
from jaxfit.general.model import UserModel
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields, Measured, NoiseKind, fields_of, measured
from jaxfit.results.fit import Fit

_WORTH_RETRYING = (Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE, Status.BAD_START)


@dataclasses.dataclass(frozen=True)
class Bases(Family[Fit]):
    """A model given as columns."""

    kind = Fit
    model: UserModel | HostedModel
    curve: BasisCurve

    @property
    def threads(self) -> bool:
        # Python runs one call at a time anyway, and an ODE solver may not bear two at once.
        return not isinstance(self.model, HostedModel)

    def suited(self, options: Options) -> Options:
        """Give a model that is differentiated by differences a tolerance that they can reach."""
        differenced = isinstance(self.model, HostedModel) and self.model.slopes.jacobian is None
        if differenced and options.tol is None and options.precision == "float64":
            return dataclasses.replace(options, tol=hosted.TOL)
        return options

    def result(self, fields: Fields, batch: Batch) -> Fit:
        return self.kind(fields, self.curve)


@dataclasses.dataclass(frozen=True)
class Functions(Bases):
    """A function with its linear parameters eliminated. Its given starts are of them all."""

    kind = CurveFit
    curve: FunctionCurve
    guide: UserModel | HostedModel | None
    """The problem in all the parameters, if it is one to fall back on."""
    patient: bool
    """Whether to do so when the steps have run out, as a limit on evaluations forbids."""

    terms: FunctionTerms
    """The function as it takes the batch's own predictors."""

    def solution(self, fields: Fields) -> np.ndarray:
        return fields["popt"]

    def values(self, curve: Curve, fields: Fields, chunk: Chunk) -> np.ndarray:
        t = jax.tree.map(lambda x: x[:, 0], chunk.predictors)
        form = "plain" if self.curve.form == "given" else self.curve.form
        own = dataclasses.replace(self.curve, terms=self.terms, form=form)
        if not self.terms.complex:
            return own.evaluate(fields, t)
        there = arranging.present(t)
        place = np.cumsum(there, axis=1)
        real = there & (2 * place <= place[:, -1:])
        both = own.evaluate(fields, jax.tree.map(lambda x: np.where(real, x, np.nan), t))
        values = both.real.copy()
        values[there & ~real] = (both.imag + 0 * values)[real]
        return values

    @property
    def nonlinear(self) -> list[int]:
        """The places of the parameters that are not eliminated."""
        return [j for j in range(len(self.curve.names)) if j not in self.curve.linear]

    def take_starts(self, given: Starts) -> Iterator[Starts]:
        yield given.of_params(self.nonlinear)

    def second_starts(
        self, chunk: Chunk, given: Starts | None, estimates: Estimates, driver: Driver
    ) -> Starts | None:
        """Guide the rows that failed to a basin, by their linear starts or away from the bounds."""
        assert given is not None
        failed = np.isin(estimates.status, _WORTH_RETRYING[not self.patient :]).any(axis=1)
        if self.guide is None or not failed.any():
            return None
        on_a_bound = np.count_nonzero(estimates.active_bounds, axis=(1, 2)) > 0
        if not len(rows := np.flatnonzero(failed & (on_a_bound | bool(self.curve.linear)))):
            return None
        options, starts = driver.options, given.pick(rows)
        # A step that is cut at a bound may land where a parameter, such as a width, has no effect.
        inner = (
            np.where(
                on_a_bound[rows, None] & np.isfinite(side), side + (starts.params - side) / 10, side
            )
            for side in (starts.lower, starts.upper)
        )
        patient = driver.on_the_side(max_steps=min(10 * options.max_steps, MOST), tol=options.tol)
        guide = patient.fit(
            self.guide, chunk.pick(rows), Starts(starts.rows, starts.params, *inner)
        )
        estimates.evaluations[rows] += guide.evaluations
        guided = dataclasses.replace(starts, params=of_group(guide.params))
        return guided.of_params(self.nonlinear)

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        order = self.curve.order
        params, every = measured(estimates)
        if self.nonlinear:
            every = Measured(*(np.concatenate(x, -1) for x in zip(params, every, strict=True)))
        fields = fields_of(estimates, popt=every.at(order))
        if held := len(self.curve.fixed):
            fields["aic"] -= 2 * held
            fields["bic"] = fields["bic"] - held * np.log(estimates.points)
        if (covariance := self.model.covariance) is not None:
            fields["r_squared"] = 1 - estimates.sse / spread_about_mean(chunk, covariance)
        if covariance is not None or self.curve.form == "given":
            fields["noise"] = np.full((1, 1), NoiseKind.STATED, np.int8)
        return fields | {"pcov": fields["covariance"][..., order[:, None], order]}
