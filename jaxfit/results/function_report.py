"""The fields of a result of `curve_fit`, from the solver's estimates."""

import collections
import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfit.batch.contract import infinite_where
from jaxfit.batch.starts import Starts
from jaxfit.components.derivation import Derivation
from jaxfit.components.parameters import ParameterMap
from jaxfit.components.ties import Ties
from jaxfit.functions.arranging import spread_about_mean
from jaxfit.io.chunk import Chunk
from jaxfit.results import propagation
from jaxfit.results.fields import Fields, Measured, NoiseKind, plain_report
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.types import Places


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionReport:
    """A `Report` that puts the parameters in the function's order, with the tied and derived."""

    parameters: ParameterMap
    """As the solver holds them."""
    reported: ParameterMap
    """As results do, with any coefficient that has bounds among the `params`."""
    ties: Ties
    derivation: Derivation | None
    covariance: Float[np.ndarray, "n n"] | None
    """Of the points, if they are not independent."""
    has_order: bool
    """Whether each point has predictors of its own, by which to find its neighbours."""
    optional: Places = ()
    """The parameters that a series may lack."""

    def __call__(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        # A refit, as for a profile, has only the solver's own starts, and needs no errors.
        may_lack = self.optional and starts.params.shape[1] == len(self.parameters.names)
        if may_lack:
            absent = np.isin(np.arange(starts.params.shape[1]), self.optional) & np.isposinf(
                starts.lower
            )
            left_out = absent[:, None, np.argsort(self.parameters.order)]
            unused = left_out[..., None] | left_out[..., None, :]
            estimates = estimates._replace(covariance=np.where(unused, 0, estimates.covariance))
        if self.ties.formulas:
            estimates = self._with_ties(estimates)
        if estimates.active_coefficients is not None:
            estimates = self._as_results_hold_them(estimates)
        order = self.reported.order
        fields = plain_report(estimates, starts, chunk)
        for prefix in ("", "stderr_"):
            parts = [fields[prefix + "params"], fields[prefix + "coefficients"]]
            joined = np.concatenate(parts, -1) if self.reported.stepped else parts[1]
            fields[prefix + "popt"] = joined[..., order]
        if may_lack:
            fields["absent"] = absent[:, None]
        if self.covariance is not None:
            fields["r_squared"] = 1 - estimates.sse / spread_about_mean(chunk, self.covariance)
        if self.covariance is not None or not self.has_order:
            fields["noise"] = np.full((1, 1), NoiseKind.GIVEN, np.int8)
        if (alternative := starts.alternative) is not None and self.ties.formulas:
            fields["alternative"] = self.ties.for_batch(alternative)(alternative)
        fields["pcov"] = fields["covariance"][..., order[:, None], order]
        if self.derivation and self.derivation.names:
            fields |= derived_fields(
                self.derivation, Measured(fields["popt"], fields["stderr_popt"]), fields["pcov"]
            )
        return fields

    def _with_ties(self, estimates: Estimates) -> Estimates:
        """Fill in the places that the solver has only kept for the tied parameters."""
        order = self.parameters.order
        p = estimates.params.shape[-1]
        both = estimates.joined
        applied = self.ties.for_batch(both[..., order])

        def tied(values: np.ndarray) -> np.ndarray:
            return applied(values[..., order])[..., np.argsort(order)]

        # Only the rows of the tied parameters change in the square root of the covariance.
        unidentifiable = np.isinf(estimates.covariance.diagonal(0, -2, -1))
        root = propagation.square_root(
            np.where(np.isinf(estimates.covariance), 0, estimates.covariance)
        )
        effects = np.stack(list(propagation.effects(lambda x: tied(both + x), root, both)), axis=-1)
        is_tied = np.isin(np.argsort(order), self.ties.places)
        root = np.where(is_tied[:, None], effects, root)
        covariance = np.where(is_tied | is_tied[:, None], root @ root.mT, estimates.covariance)
        for place in self.ties.places:  # What follows from an unidentifiable parameter is so too.
            sources = self.ties.sources(self.ties.names[place])
            of_sources = order[[self.ties.names.index(name) for name in sources]]
            unidentifiable[..., order[place]] = unidentifiable[..., of_sources].any(axis=-1)
        path = estimates.path
        if path is not None and path.coefficients is not None:
            params = np.broadcast_to(path.params, (*path.coefficients.shape[:-1], p))
            iterates = np.concatenate([params, path.coefficients], axis=-1)[..., order]
            along = self.ties.for_batch(iterates)(iterates)
            path = path._replace(params=along[..., self.parameters.stepped])
        return estimates._replace(
            params=tied(both)[..., :p],
            covariance=infinite_where(covariance, unidentifiable),
            path=path,
        )

    def _as_results_hold_them(self, estimates: Estimates) -> Estimates:
        """Move the coefficients that have bounds to the `params`."""
        layout = self.reported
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
            active_coefficients=None,
            path=path,
        )


def derived_fields(derivation: Derivation, popt: Measured, pcov: np.ndarray) -> Fields:
    """Return the derived quantities, with their errors and their Jacobian by the parameters."""
    # With the batch as the last axes, every operation runs down a long vector.
    values, errors = (list(np.moveaxis(x, -1, 0)) for x in popt)
    shape = len(derivation.names), *values[0].shape
    slopes = np.zeros((shape[0], len(values), *shape[1:]))
    variances = np.zeros(shape)
    unidentifiable = np.zeros(shape, bool)
    sources = collections.defaultdict(list)
    for i, j, slope in propagation.partials(derivation.at, values, errors):
        slopes[i, j] = slope
        unidentifiable[i] |= (slope != 0) & np.isinf(errors[j])
        sources[i].append(j)
        for k in sources[i]:
            weight = slope * slopes[i, k]
            # An error that is not known spoils only what depends on it.
            variances[i] += np.where(weight == 0, 0, weight * pcov[..., j, k]) * (1 + (k != j))
    unknown = np.where(np.isnan(popt.value).all(axis=-1), np.nan, 0)
    fields = {
        "derived": np.stack([x + unknown for x in derivation.at(values)]),
        "stderr_derived": np.where(unidentifiable, np.inf, np.sqrt(np.abs(variances))) + unknown,
    }
    fields = {name: np.moveaxis(x, 0, -1) for name, x in fields.items()}
    return fields | {"slopes": np.moveaxis(slopes, (0, 1), (-2, -1))}
