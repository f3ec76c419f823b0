"""Models that users write, as families."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxfit.core.status import Status
from jaxfit.engine.contract import Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import MOST, Options
from jaxfit.engine.starts import Starts
from jaxfit.fitting.family import Family
from jaxfit.inference import propagation
from jaxfit.inference.basis import BasisCurve
from jaxfit.inference.curve import Curve
from jaxfit.inference.fields import Fields, Measured, NoiseKind, fields_of, measured
from jaxfit.inference.fit import Fit
from jaxfit.inference.function import CurveFit, FunctionCurve
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.model import arranging, untraced
from jaxfit.model.arranging import spread_about_mean
from jaxfit.model.function import Function
from jaxfit.model.parameters import ParameterMap
from jaxfit.model.ties import Ties
from jaxfit.model.traced import TracedModel
from jaxfit.model.untraced import UntracedModel

_WORTH_RETRYING = (Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE, Status.BAD_START)
# A second try has this many times the steps.
_PATIENCE = 10
# If a bound was hit, it keeps this share of the start's distance from it.
_CLEARANCE = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bases(Family[Fit]):
    """A model given as columns."""

    kind = Fit
    model: TracedModel | UntracedModel
    curve: BasisCurve

    def suited(self, options: Options) -> Options:
        """Give a model that is differentiated by differences a tolerance that they can reach."""
        differenced = isinstance(self.model, UntracedModel) and self.model.slopes.jacobian is None
        if differenced and options.tol is None and options.precision == "float64":
            return dataclasses.replace(options, tol=untraced.TOL)
        return options

    def result(self, fields: Fields, batch: Batch) -> Fit:
        return self.kind(fields, self.curve)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Functions(Bases):
    """A function with its linear parameters eliminated. Its given starts are of them all."""

    kind = CurveFit
    curve: FunctionCurve
    guide: TracedModel | UntracedModel | None
    """The problem in all the parameters, if it is one to fall back on."""
    patient: bool
    """Whether to do so when the steps have run out, as a limit on evaluations forbids."""
    terms: Function
    """The function as it takes the batch's own predictors."""
    parameters: ParameterMap
    ties: Ties

    def values(self, curve: Curve, fields: Fields, chunk: Chunk) -> np.ndarray:
        t = jax.tree.map(lambda x: x[:, 0], chunk.predictors)
        form = "plain" if self.curve.form == "given" else self.curve.form
        as_fitted = dataclasses.replace(self.curve, terms=self.terms, form=form)
        if not self.terms.complex:
            return as_fitted.evaluate(fields, t)
        there = arranging.present(t)
        place = np.cumsum(there, axis=1)
        real = there & (2 * place <= place[:, -1:])
        both = as_fitted.evaluate(fields, jax.tree.map(lambda x: np.where(real, x, np.nan), t))
        values = both.real.copy()
        values[there & ~real] = (both.imag + 0 * values)[real]
        return values

    def starts(self, chunk: Chunk, given: Starts | None, driver: Driver) -> Iterator[Starts]:
        assert given is not None
        yield given.of_params(list(self.parameters.stepped))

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
        options = driver.options
        starts = given.pick(rows)

        # A step that is cut at a bound may land where a parameter, such as a width, has no effect.
        def clear_of(bound: np.ndarray) -> np.ndarray:
            inner = bound + _CLEARANCE * (starts.params - bound)
            return np.where(on_a_bound[rows, None] & np.isfinite(bound), inner, bound)

        inside = dataclasses.replace(
            starts, lower=clear_of(starts.lower), upper=clear_of(starts.upper)
        )
        steps = min(_PATIENCE * options.max_steps, MOST)
        patient = driver.on_the_side(max_steps=steps, tol=options.tol)
        guide = patient.fit(self.guide, chunk.pick(rows), inside)
        estimates.evaluations[rows] += guide.evaluations
        return starts.moved_to(guide.params).of_params(list(self.parameters.stepped))

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        order = self.parameters.order
        if self.ties.formulas:
            estimates = self._with_ties(estimates)
        params, every = measured(estimates)
        if self.parameters.stepped:
            every = Measured(*(np.concatenate(x, -1) for x in zip(params, every, strict=True)))
        fields = fields_of(estimates, popt=every.at(order))
        if held := len(self.parameters.held):
            fields["aic"] -= 2 * held
            fields["bic"] = fields["bic"] - held * np.log(estimates.points)
        if (covariance := self.model.covariance) is not None:
            fields["r_squared"] = 1 - estimates.sse / spread_about_mean(chunk, covariance)
        if covariance is not None or self.curve.form == "given":
            fields["noise"] = np.full((1, 1), NoiseKind.STATED, np.int8)
        return fields | {"pcov": fields["covariance"][..., order[:, None], order]}

    def _with_ties(self, estimates: Estimates) -> Estimates:
        """Fill in the places that the solver has only kept for the tied parameters."""
        order = self.parameters.order
        p = estimates.params.shape[-1]
        both = np.concatenate([estimates.params, estimates.coefficients], axis=-1)
        applied = self.ties.for_batch(both[..., order])

        def tied(values: np.ndarray) -> np.ndarray:
            return applied(values[..., order])[..., np.argsort(order)]

        # Only the rows of the tied parameters change in the square root of the covariance.
        root = propagation.square_root(estimates.covariance)
        effects = np.stack(list(propagation.effects(lambda x: tied(both + x), root, both)), axis=-1)
        is_tied = np.isin(np.argsort(order), self.ties.places)
        root = np.where(is_tied[:, None], effects, root)
        changed = is_tied | is_tied[:, None]
        path = estimates.path
        if path is not None and path.coefficients is not None:
            params = np.broadcast_to(path.params, (*path.coefficients.shape[:-1], p))
            iterates = np.concatenate([params, path.coefficients], axis=-1)[..., order]
            along = self.ties.for_batch(iterates)(iterates)
            path = path._replace(params=along[..., self.parameters.stepped])
        return estimates._replace(
            params=tied(both)[..., :p],
            covariance=np.where(changed, root @ root.mT, estimates.covariance),
            path=path,
        )
