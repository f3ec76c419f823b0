"""One series at the end of its fit: its estimates and their covariance, with true derivatives.

The values are the solver's. The formulas here are evaluated only to be differentiated, and `jit`
drops any that nobody asks for.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.api.inside.single_precision import Baseline
from jaxfit.functions.staged import StagedModel
from jaxfit.search.passes import weighted_with
from jaxfit.search.second_try import Pins
from jaxfit.solver import implicit
from jaxfit.solver.active_set import Box
from jaxfit.solver.columns import combine, matmul, weigh
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import Scales
from jaxfit.solver.fit import Settings
from jaxfit.solver.implicit import Unknowns
from jaxfit.solver.loss import REWEIGHTED, Loss, Poisson, Robust, loss_of
from jaxfit.solver.scaling import Start
from jaxfit.solver.scatter import scatter_of
from jaxfit.solver.series import clean, usable
from jaxfit.solver.status import Status, is_any_of
from jaxfit.solver.terms import Terms
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import Flag, Samples, Scalar


class FittedSeries(NamedTuple):
    """Everything that the results of one series depend on."""

    settings: Settings
    start: Start
    points: Points
    baseline: Baseline | None
    """The level that has been subtracted from the `points`, and so from the coefficients."""
    found: Estimates

    @property
    def has_failed(self) -> Flag:
        """Whether the fit has ended anywhere but at a minimum, and so has no derivative."""
        status: Any = self.found.status
        return ~is_any_of(status, Status.CONVERGED, Status.DEGENERATE)

    def cleaned(self, pins: Pins | None) -> "FittedSeries":
        """Weight the points as they were fitted, and replace any NaN, which poisons gradients."""
        points = weighted_with(self.points, pins)
        any_used = jnp.argmax(usable(points))
        filler = jax.tree.map(lambda t: jnp.nan_to_num(t[any_used], nan=1), points.t)
        points = points._replace(weight=jnp.where(self.has_failed, 0, points.weight))
        return self._replace(points=clean(points, lax.stop_gradient(filler)))

    def minimum(self) -> tuple[Unknowns, Scalar]:
        """Return the parameters followed by the coefficients, and the SSE."""
        found: Any = self.found
        estimates = jnp.concatenate([found.params, found.coefficients])
        return implicit.as_minimum(self, (estimates, found.sse), self.has_failed)

    def covariance(self, estimates: Unknowns) -> Float[Array, "k k"]:
        """Return the covariance of the `minimum`, in the `units` of the solver."""
        known: Any = self.found.covariance
        data = self, estimates
        return implicit.with_derivative_of(
            lambda x: x[0]._covariance(x[1]), data, known, self.has_failed
        )

    @property
    def _is_held(self) -> np.ndarray:
        held = getattr(self.settings.model, "held", ())
        return np.isin(np.arange(self.found.covariance.shape[0]), held)

    @property
    def _loss(self) -> Loss | None:
        if self.settings.loss == "linear":
            return None
        y = self.points.y
        one: Any = jnp.ones((), y.dtype)
        mean = lax.stop_gradient(jnp.sum(y) / jnp.maximum(self.found.points, 1))
        typical = jnp.where(mean > 0, mean, 1)
        loss = loss_of(self.settings.loss, self.settings.f_scale, Scales(one, one, one), typical)
        if isinstance(loss, Poisson):
            return loss._replace(resolution=self.found.least_variance)  # type: ignore[arg-type]
        return loss

    @jax.jit  # Under `jit` the model is traced once, however many derivatives are taken.
    def residual(self, estimates: Unknowns) -> Samples:
        """Return the weighted residual of each point."""
        model, frame, p = self.settings.model, self.found.frame, len(self.start.params)
        t, y, weight = self.points
        estimates = jnp.where(self.has_failed & ~jnp.isfinite(estimates), 1, estimates)
        params = list(estimates[:p])
        terms: Terms
        if isinstance(model, StagedModel):
            terms = model.terms_in_both_modes(t, params)
        else:  # The frame can be held still, since no result depends on it.
            terms, y = model.terms((t - frame.origin, 1 / frame.reach), params), y - frame.level
        # A constant column may yet depend on what the model closes over.
        if self.baseline is not None:
            is_fixed = ~model.dependence(p)[:-1].any(axis=1)
            level = combine(terms.columns, jnp.where(is_fixed, self.baseline.coefficients, 0))
            y -= level - lax.stop_gradient(level)
        return weigh([y - terms.value(estimates[p:])], weight)[0]

    def objective(self, residual: Samples) -> Scalar:
        """Return the SSE, or the loss in its place."""
        _, y, weight = self.points
        loss = self._loss
        each = residual**2 if loss is None else loss.of_points(residual, y * weight)
        return jnp.sum(jnp.where(weight > 0, each, 0))

    def bounds(self) -> tuple[Unknowns, Unknowns]:
        """Return the lower and upper bounds. A parameter that is held has its value for both."""
        start = self.start
        free = jnp.full(len(self.found.coefficients), jnp.inf, start.params.dtype)
        box = start.box or Box(lower=-free, upper=free)
        is_held = self._is_held[: len(start.params)]
        return (
            jnp.concatenate([jnp.where(is_held, start.params, start.lower), box.lower]),
            jnp.concatenate([jnp.where(is_held, start.params, start.upper), box.upper]),
        )

    def _covariance(self, estimates: Unknowns) -> Float[Array, "k k"]:
        """Return `variance inv(J' W^2 J)`. As in SciPy, it takes no notice of bounds."""
        units = jnp.where(self._is_held, 0, self.found.units)  # type: ignore[arg-type]

        def moved(change: Unknowns) -> tuple[Samples, Samples]:
            residual = self.residual(estimates + change * units)
            return residual, residual

        jacobian, residual = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(estimates))
        weights, variance = self._weights_and_variance(residual)
        jacobian *= weights[:, None]
        axes = implicit.whitening(jacobian)
        along = matmul(jacobian, axes)
        inverse = implicit.inverse_along(axes, matmul(along.T, along))
        return variance * matmul(matmul(axes, inverse), axes.T)

    def _weights_and_variance(self, residual: Samples) -> tuple[Samples, Scalar]:
        """Follow `solver/likelihood.py`: SciPy's errors, Fisher's, or else Huber's."""
        settings, loss = self.settings, self._loss
        _, y, weight = self.points
        found: Any = self.found
        dof = jnp.maximum(found.dof, 1).astype(y.dtype)
        if not (isinstance(loss, Robust) and settings.corrects_errors is not None):
            weights = jnp.ones_like(y) if loss is None else loss.as_squares(residual, y * weight)[0]
            return weights, jnp.where(settings.absolute_sigma, 1, self.objective(residual) / dof)

        def total(terms: Any) -> list[Scalar]:
            return [jnp.sum(jnp.where(weight > 0, x, 0)) for x in terms(residual)]

        one = jnp.ones_like(dof)
        scatter, _, _ = scatter_of(loss, total, found.points, one, settings.absolute_sigma)
        variances = scatter.variances(jnp.where(settings.absolute_sigma, scatter.points, dof))
        return loss.as_squares(residual, y * weight, REWEIGHTED)[0], variances.of_inverse
