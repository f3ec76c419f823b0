"""What a fit gives: each member's estimates, with their errors, and any path that was kept."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.solver.evaluation import Evaluation
from jaxfit.solver.model import Frame
from jaxfit.solver.scatter import Scatter


class Path(NamedTuple):
    """Every iterate. NaN follows the end of a row that stopped early."""

    params: Float[np.ndarray, "rows #members iterates p"]
    sse: Float[np.ndarray, "rows 1 iterates"]
    gradient_norm: Float[np.ndarray, "rows 1 iterates"]
    evaluations: Float[np.ndarray, "rows #members iterates"]
    """The evaluations up to each iterate, with those of any earlier fits of the row."""
    coefficients: Float[np.ndarray, "rows members iterates m"] | None


class Estimates(NamedTuple):
    """Each member's fit, in the caller's units and the model's frame. NaN if it was not fitted.

    An array that all the rows share may have just one.
    """

    params: Float[np.ndarray, "rows members p"]
    coefficients: Float[np.ndarray, "rows members m"]
    covariance: Float[np.ndarray, "rows members p+m p+m"]
    sse: Float[np.ndarray, "rows members"]
    objective: Float[np.ndarray, "rows members"]
    """The SSE or robust loss of the whole group."""
    rounding: Float[np.ndarray, "rows members"]
    """The objective that rounding errors alone would give."""
    deviance: Float[np.ndarray, "rows members"]
    """Minus twice the log likelihood of the member's own points, up to a constant."""
    r_squared: Float[np.ndarray, "rows members"]
    variance_of_mean: Float[np.ndarray, "rows members"]
    status: Int[np.ndarray, "rows members"]
    points: Int[np.ndarray, "rows members"]
    dof: Int[np.ndarray, "rows members"]
    steps: Int[np.ndarray, "rows members"]
    evaluations: Int[np.ndarray, "rows members"]
    active_bounds: Int[np.ndarray, "rows members p"]
    frame: Frame[Float[np.ndarray, "rows members"]]
    active_coefficients: Int[np.ndarray, "rows members m"] | None = None
    """Like `active_bounds`, if the coefficients have bounds."""
    correlation: Float[np.ndarray, "rows members"] | None = None
    """The correlation of neighbouring residuals, or NaN where the solver has not measured it."""
    is_level: Bool[np.ndarray, "rows members"] | None = None
    """Whether the objective is flat at the end, which it is not on a kink. None stands for true."""
    path: Path | None = None
    variance: Float[np.ndarray, "#rows members"] | None = None
    """If given, `covariance` and `variance_of_mean` have yet to be multiplied by this."""
    evaluation: Evaluation | None = None
    """The last evaluation of a global fit's member, which the group's solver needs."""
    scatter: Scatter | None = None
    """The scatter of such a member's residuals, under a robust loss."""
    robust_dispersion: Float[np.ndarray, "rows members"] | None = None
    units: Float[np.ndarray, "rows members p+m"] | None = None
    """If given, `covariance` is of the estimates in these units, and `variance_of_mean` in that of
    the coefficients. In float32, the square of an error of 1e-20 would be zero.
    """
    least_variance: Float[np.ndarray, "rows members"] | None = None
    """The `Likelihood.least_variance` of a fit of counts, given only with `units`."""

    def errors_of_coefficients(self, xp: ModuleType = np) -> Float[Any, "rows members m"]:
        """Return the standard errors of the coefficients."""
        first = self.covariance.shape[-1] - self.coefficients.shape[-1]
        errors = xp.sqrt(self.covariance.diagonal(0, -2, -1)[..., first:])
        return errors if self.units is None else errors * self.units[..., first:]

    def dispersion(self, *, absolute_sigma: bool) -> Float[np.ndarray, "rows members"]:
        """Return how far the objective rises when an estimate moves by its standard error."""
        if self.robust_dispersion is not None:
            return self.robust_dispersion
        return np.ones_like(self.objective) if absolute_sigma else self.objective / self.dof

    @property
    def joined(self) -> Float[np.ndarray, "rows members p+m"]:
        """Each member's parameters, followed by its coefficients."""
        shape = *self.coefficients.shape[:2], self.params.shape[-1]
        return np.concatenate([np.broadcast_to(self.params, shape), self.coefficients], axis=-1)

    def scaled(self) -> "Estimates":
        """Multiply the covariances by the `variance`, if that has yet to be done."""
        if self.variance is None:
            return self
        return self._replace(
            covariance=self.covariance * self.variance[..., None, None],
            variance_of_mean=self.variance_of_mean * self.variance,
            variance=None,
        )

    def after(self, earlier: Int[np.ndarray, "rows members"]) -> "Estimates":
        """Count the evaluations of earlier fits of the same rows as well."""
        path = self.path
        if path is not None:
            path = path._replace(evaluations=path.evaluations + earlier[:, :1, None])
        return self._replace(evaluations=self.evaluations + earlier, path=path)

    def only(
        self, coefficients: Bool[np.ndarray, "m"], params: Bool[np.ndarray, "p"]
    ) -> "Estimates":
        """Keep some of the coefficients and parameters."""
        both = np.flatnonzero(np.concatenate([params, coefficients]))
        return self._replace(
            params=self.params[..., params],
            coefficients=self.coefficients[..., coefficients],
            covariance=self.covariance[..., both[:, None], both],
            active_bounds=self.active_bounds[..., params],
            path=self.path and self.path._replace(params=self.path.params[..., params]),
        )
