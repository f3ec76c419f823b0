"""Models that users write, as families."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxfit.engine.contract import Estimates, infinite_where_open
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import Options
from jaxfit.engine.starts import MemberStarts, Starts
from jaxfit.fitting.attempt import Attempt
from jaxfit.fitting.checking import Claim
from jaxfit.fitting.family import Family
from jaxfit.fitting.mirrors import toward_the_starts
from jaxfit.fitting.second_try import try_again, try_apart
from jaxfit.inference import propagation
from jaxfit.inference.basis import BasisCurve
from jaxfit.inference.curve import Curve
from jaxfit.inference.fields import Fields, Measured, NoiseKind, fields_of, measured
from jaxfit.inference.fit import Fit
from jaxfit.inference.function import CurveFit, FunctionCurve, derived_fields
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk
from jaxfit.model import arranging, untraced
from jaxfit.model.arranging import spread_about_mean
from jaxfit.model.derivation import Derivation
from jaxfit.model.function import Function
from jaxfit.model.parameters import ParameterMap
from jaxfit.model.ties import Ties
from jaxfit.model.traced import TracedModel
from jaxfit.model.untraced import UntracedModel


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

    def improved(self, attempt: Attempt, given: Starts | None) -> Estimates:
        if not attempt.is_watched:
            toward_the_starts(attempt)
        return attempt.estimates

    def result(self, fields: Fields, batch: Batch) -> Fit:
        return self.kind(fields, self.curve)

    def claim(self, fields: Fields, precision: str) -> Claim:
        return Claim.of(
            fields,
            np.concatenate([fields["params"], fields["coefficients"]], axis=-1),
            terms=self.curve.known_terms,
            covariance=None,
            precision=precision,
            p=fields["params"].shape[-1],
        )

    def as_if_untraced(self, fields: Fields) -> Fields:
        """Return the fields as a fit by the function itself would hold them."""
        return fields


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
    derivation: Derivation | None

    def claim(self, fields: Fields, precision: str) -> Claim:
        return Claim.of(
            fields,
            fields["popt"],
            terms=self.terms,
            covariance=self.model.covariance,
            precision=precision,
            p=len(self.parameters.names),
        )

    def as_if_untraced(self, fields: Fields) -> Fields:
        popt = fields["popt"]
        active = np.zeros(popt.shape, np.int8)
        active[..., list(self.curve.parameters.stepped)] = fields["active_bounds"]
        return fields | {
            "params": popt,
            "stderr_params": fields["stderr_popt"],
            "coefficients": popt[..., :0],
            "stderr_coefficients": popt[..., :0],
            "covariance": fields["pcov"],
            "active_bounds": active,
        }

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

    def improved(self, attempt: Attempt, given: Starts | None) -> Estimates:
        assert given is not None
        if attempt.is_watched or isinstance(given, MemberStarts):
            return attempt.estimates
        if self.guide is not None:
            stepped = list(self.parameters.stepped)
            try_again(attempt, given, stepped, self.guide, patient=self.patient)
            try_apart(attempt)
        linear_starts = given.params[:, self.parameters.eliminated]
        toward_the_starts(attempt, linear_starts, self.parameters.held)
        return attempt.estimates

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        if self.ties.formulas:
            estimates = self._with_ties(estimates)
        if estimates.active_coefficients is not None:
            estimates = self._as_results_hold_them(estimates)
        order = self.curve.parameters.order
        params, every = measured(estimates)
        if self.curve.parameters.stepped:
            every = Measured(*(np.concatenate(x, -1) for x in zip(params, every, strict=True)))
        fields = fields_of(estimates, popt=every.at(order))
        if held := len(self.parameters.held):
            fields["aic"] -= 2 * held
            fields["bic"] = fields["bic"] - held * np.log(estimates.points)
        if (covariance := self.model.covariance) is not None:
            fields["r_squared"] = 1 - estimates.sse / spread_about_mean(chunk, covariance)
        if covariance is not None or self.curve.form == "given":
            fields["noise"] = np.full((1, 1), NoiseKind.STATED, np.int8)
        fields["pcov"] = fields["covariance"][..., order[:, None], order]
        if self.derivation and self.derivation.names:
            fields |= derived_fields(self.derivation, fields["popt"], fields["pcov"])
        return fields

    def _with_ties(self, estimates: Estimates) -> Estimates:
        """Fill in the places that the solver has only kept for the tied parameters."""
        order = self.parameters.order
        p = estimates.params.shape[-1]
        both = np.concatenate([estimates.params, estimates.coefficients], axis=-1)
        applied = self.ties.for_batch(both[..., order])

        def tied(values: np.ndarray) -> np.ndarray:
            return applied(values[..., order])[..., np.argsort(order)]

        # Only the rows of the tied parameters change in the square root of the covariance.
        is_open = np.isinf(estimates.covariance.diagonal(0, -2, -1))
        root = propagation.square_root(
            np.where(np.isinf(estimates.covariance), 0, estimates.covariance)
        )
        effects = np.stack(list(propagation.effects(lambda x: tied(both + x), root, both)), axis=-1)
        is_tied = np.isin(np.argsort(order), self.ties.places)
        root = np.where(is_tied[:, None], effects, root)
        covariance = np.where(is_tied | is_tied[:, None], root @ root.mT, estimates.covariance)
        for place in self.ties.places:  # What follows from an open parameter is open too.
            sources = self.ties.sources(self.ties.names[place])
            of_sources = order[[self.ties.names.index(name) for name in sources]]
            is_open[..., order[place]] = is_open[..., of_sources].any(axis=-1)
        path = estimates.path
        if path is not None and path.coefficients is not None:
            params = np.broadcast_to(path.params, (*path.coefficients.shape[:-1], p))
            iterates = np.concatenate([params, path.coefficients], axis=-1)[..., order]
            along = self.ties.for_batch(iterates)(iterates)
            path = path._replace(params=along[..., self.parameters.stepped])
        return estimates._replace(
            params=tied(both)[..., :p],
            covariance=infinite_where_open(covariance, is_open),
            path=path,
        )

    def _as_results_hold_them(self, estimates: Estimates) -> Estimates:
        """Move the coefficients that have bounds to the `params`."""
        layout = self.curve.parameters
        p = len(layout.stepped)
        places = self.parameters.order[list(layout.stepped + layout.eliminated)]

        def moved(of_params: np.ndarray, of_coefficients: np.ndarray | None) -> list[np.ndarray]:
            assert of_coefficients is not None
            shape = *of_coefficients.shape[:-1], of_params.shape[-1]
            both = np.concatenate([np.broadcast_to(of_params, shape), of_coefficients], axis=-1)
            return np.split(both[..., places], [p], axis=-1)

        path = estimates.path
        if path is not None:
            params, coefficients = moved(path.params, path.coefficients)
            path = path._replace(params=params, coefficients=coefficients)
        params, coefficients = moved(estimates.params, estimates.coefficients)
        return estimates._replace(
            params=params,
            coefficients=coefficients,
            covariance=estimates.covariance[..., places[:, None], places],
            active_bounds=moved(estimates.active_bounds, estimates.active_coefficients)[0],
            path=path,
        )
