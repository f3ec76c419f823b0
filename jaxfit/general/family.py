"""Models that users write, as model families."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates, Starts, of_group
from jaxfit.engine.driver import Driver
from jaxfit.fitting.path import Family
from jaxfit.general.curve import BasisCurve
from jaxfit.general.function import CurveFit, FunctionCurve
from jaxfit.general.model import UserModel
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.results.fields import Fields, Measured, fields_of, measured
from jaxfit.results.fit import Fit

_WORTH_RETRYING = (Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE, Status.BAD_START)


@dataclasses.dataclass(frozen=True)
class Bases(Family[Fit]):
    """A model given as columns."""

    kind = Fit
    model: UserModel
    curve: BasisCurve

    def result(self, fields: Fields, batch: Batch) -> Fit:
        return self.kind(fields, self.curve)


@dataclasses.dataclass(frozen=True)
class Functions(Bases):
    """A function with its linear parameters eliminated. Its given starts are of them all."""

    kind = CurveFit
    curve: FunctionCurve
    unreduced: UserModel | None
    """The problem to fall back on, if any."""

    @property
    def nonlinear(self) -> list[int]:
        """The places of the parameters that are not eliminated."""
        return [j for j in range(len(self.curve.names)) if j not in self.curve.linear]

    def take_starts(self, given: Starts) -> Iterator[Starts]:
        yield given.of_params(self.nonlinear)

    def second_starts(
        self, chunk: Chunk, given: Starts | None, estimates: Estimates, driver: Driver
    ) -> Starts | None:
        """Let the linear starts guide the rows that failed to a basin."""
        failed = np.flatnonzero(np.isin(estimates.status, _WORTH_RETRYING).any(axis=1))
        if self.unreduced is None or given is None or not len(failed):
            return None
        options, starts = driver.options, given.pick(failed)
        patient = driver.on_the_side(max_steps=10 * options.max_steps, tol=options.tol)
        guide = patient.fit(self.unreduced, chunk.pick(failed), starts)
        estimates.evaluations[failed] += guide.evaluations
        guided = dataclasses.replace(starts, params=of_group(guide.params))
        return guided.of_params(self.nonlinear)

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        order = np.argsort([*self.nonlinear, *self.curve.linear])
        every = Measured(*(np.concatenate(x, -1) for x in zip(*measured(estimates), strict=True)))
        fields = fields_of(estimates, popt=every.at(order))
        return fields | {"pcov": fields["covariance"][..., order[:, None], order]}
