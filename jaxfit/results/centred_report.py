"""State at x = 0 the estimates of a model that was fitted in a centred x."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfit.batch.contract import infinite_where
from jaxfit.batch.starts import Starts
from jaxfit.components.centred import Centred
from jaxfit.io.chunk import Chunk
from jaxfit.results import propagation
from jaxfit.results.fields import Fields, Measured
from jaxfit.results.function_report import FunctionReport, derived_fields
from jaxfit.solver.estimates import Estimates

# The imaginary part of `f(x + i h) / h` is f's derivative, with no difference to cancel.
_COMPLEX_STEP = 1e-20


@dataclasses.dataclass(frozen=True)
class CentredReport:
    """A `Report` that also keeps the centred estimates, from which the curve is evaluated."""

    model: Centred
    of_centred: FunctionReport
    """It knows nothing of the frame, which comes last among the solver's parameters."""

    def __call__(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        p, m = estimates.params.shape[-1], estimates.coefficients.shape[-1]
        added = len(self.model.frame)
        origin = estimates.params[..., -added]
        rival = None if starts.alternative is None else starts.alternative[..., :-added]
        starts = dataclasses.replace(starts.of_params(slice(-added)), alternative=rival)
        fields = self.of_centred(
            estimates.only(np.ones(m, bool), np.arange(p) < p - added), starts, chunk
        )
        if added > 1:
            fields["x_span"] = estimates.params[..., -1]
        centred, covariance = fields["popt"], fields["pcov"]
        fields |= {"centred_popt": centred, "centred_pcov": covariance, "x_origin": origin}
        popt = self.model.restated(centred, origin)
        errors, pcov = self._errors(centred, covariance, origin)
        errors = np.where(np.isinf(popt), np.inf, errors)
        layout = self.of_centred.reported
        for name, places in (("params", layout.stepped), ("coefficients", layout.eliminated)):
            fields[name], fields[f"stderr_{name}"] = Measured(popt, errors).at(
                np.array(places, int)
            )
        order = np.argsort(layout.order)
        fields |= {"popt": popt, "stderr_popt": errors, "pcov": pcov}
        fields["covariance"] = pcov[..., order[:, None], order]
        if "derived" in fields and (derivation := self.of_centred.derivation):
            fields |= derived_fields(derivation, Measured(popt, errors), pcov)
        if "alternative" in fields:
            fields["alternative"] = self.model.restated(fields["alternative"], origin)
        return fields | self._path(fields, origin)

    def _errors(
        self,
        centred: Float[np.ndarray, "rows members k"],
        covariance: Float[np.ndarray, "rows members k k"],
        origin: Float[np.ndarray, "rows members"],
    ) -> tuple[Float[np.ndarray, "rows members k"], Float[np.ndarray, "rows members k k"]]:
        """Return the standard errors at x = 0 and their covariance, which overflows sooner."""
        steps = _COMPLEX_STEP * np.where(centred == 0, 1, np.abs(centred))
        moves = 1j * steps[..., None] * np.eye(steps.shape[-1])
        moved = self.model.restated(centred[..., None, :] + moves, origin[..., None])
        jacobian = (moved.imag / steps[..., None]).mT
        size = np.abs(jacobian).max(axis=-1)
        unknown = np.isinf(covariance.diagonal(0, -2, -1))
        is_infinite = ((jacobian != 0) & unknown[..., None, :]).any(axis=-1)
        is_infinite |= ~(np.isfinite(size) & (size > 0)) & ~np.isnan(centred)  # Out of range.
        scaled = propagation.covariance(
            np.nan_to_num(jacobian / size[..., None]), np.where(np.isinf(covariance), 0, covariance)
        )
        errors = np.where(is_infinite, np.inf, size * np.sqrt(scaled.diagonal(0, -2, -1)))
        return errors, infinite_where(scaled * size[..., None] * size[..., None, :], is_infinite)

    def _path(self, fields: Fields, origin: Float[np.ndarray, "rows members"]) -> Fields:
        if "trace_coefficients" not in fields:
            return {}
        layout = self.of_centred.reported
        coefficients = fields["trace_coefficients"]
        params = np.broadcast_to(
            fields["trace_params"], (*coefficients.shape[:-1], len(layout.stepped))
        )
        path = np.concatenate([params, coefficients], axis=-1)[..., layout.order]
        path = self.model.restated(path, origin[..., None])
        return {
            "trace_params": path[..., layout.stepped],
            "trace_coefficients": path[..., layout.eliminated],
        }
