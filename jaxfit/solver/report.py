"""From the state of the solver to each member's results, in the caller's units."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.solver import small
from jaxfit.solver.covariance import Errors, final_status, is_meaningful
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import ROUNDING_MARGIN, Evaluation, LinearPart, Scales
from jaxfit.solver.likelihood import Likelihood
from jaxfit.solver.model import Traits
from jaxfit.solver.runaway import with_followers
from jaxfit.solver.scaling import Scaling, Series
from jaxfit.solver.scatter import Scatter, Variances
from jaxfit.solver.state import State
from jaxfit.solver.status import Status, was_fitted
from jaxfit.solver.tiles import Tiles
from jaxfit.solver.types import Count, Flag, choose, select

# A fit is level if Gauss-Newton's step would gain less than this share of the objective. A fit to
# the usual tolerance leaves about the square of that.
_LEVEL = 1e-8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Finisher:
    """Turns the last state of the loop into estimates and their errors."""

    tiles: Tiles
    traits: Traits
    scaling: Scaling
    state: State
    likelihood: Likelihood
    sharp: Flag | bool
    absolute_sigma: Flag
    for_sharing: bool
    """Whether the series is a member of a global fit, whose group judges it and scales its errors.
    """
    keeps_units: bool
    correlation: Float[Array, "*members"]

    def estimates(self) -> Estimates:
        """Return the estimates of each member."""
        evaluation = self.likelihood.evaluation
        errors = Errors.of(self.state.point.params, evaluation, self.sharp)
        determined = errors.determines(evaluation.linear)
        if self.for_sharing:
            determined = jnp.ones_like(determined)
        if self.scaling.stiffness is not None:  # A masked parameter has no error.
            free = self.scaling.stiffness == 0
            covariance = jnp.where(jnp.outer(free, free), errors.covariance, 0)
            errors = errors._replace(covariance=covariance)
        any_determined = self.tiles.largest(determined)

        def of_member(place: Count, series: Series, linear: LinearPart, own: Flag) -> Estimates:
            covariance = self._covariance(errors, place, linear, own)
            return self._member(series, linear, covariance, own, any_determined)

        estimates = self.tiles.each(of_member, self.scaling.series, evaluation.linear, determined)
        is_level = jnp.full(determined.shape, self._is_level(errors))
        estimates = self._with_likelihood(estimates)._replace(is_level=cast("Any", is_level))
        if self.tiles.members == 1:
            estimates = jax.tree.map(lambda x: lax.expand_dims(x, [0]), estimates)
        if self.for_sharing:
            estimates = estimates._replace(evaluation=self._last_evaluation())
        return estimates

    def _is_level(self, errors: Errors) -> Flag:
        """Whether a step of Gauss-Newton's, within the bounds, would gain next to nothing."""
        evaluation, params, start = (
            self.state.evaluation,
            self.state.point.params,
            self.scaling.start,
        )
        slope = jnp.where((params > start.lower) & (params < start.upper), evaluation.gradient, 0)
        gain = small.quadratic(errors.covariance, slope) / 4
        return gain <= _LEVEL * evaluation.value + ROUNDING_MARGIN * evaluation.rounding

    def _with_likelihood(self, estimates: Any) -> Estimates:
        """Add the correlation of the residuals, and the deviance and dispersion under a loss."""
        estimates = estimates._replace(correlation=self.correlation)
        _, deviance, scatter, _, least_variance = self.likelihood
        if self.keeps_units and least_variance is not None:
            estimates = estimates._replace(least_variance=least_variance * self._scales.y)
        if deviance is None:
            return estimates
        of_sse = self._scales.sse
        dispersion = jnp.zeros_like(estimates.sse) + self._variances.dispersion * of_sse
        if scatter is not None:
            scatter = scatter._replace(squared_pulls=double(scatter.squared_pulls) * of_sse)
        return estimates._replace(
            deviance=jnp.where(was_fitted(estimates.status), double(deviance), jnp.nan),
            robust_dispersion=None if scatter is None else dispersion,
            scatter=jax.tree.map(double, scatter) if self.for_sharing else None,
        )

    @property
    def _scales(self) -> Scales:
        return jax.tree.map(double, self.scaling.scales)

    @property
    def _variances(self) -> Variances:
        """The variances by which the errors are multiplied, in the solver's units."""
        unit = 1 / self._scales.sse
        if self.for_sharing:
            return Variances(unit, unit, unit)
        dof = double(self.scaling.dof)
        variance = choose(self.absolute_sigma, unit, double(self.state.evaluation.value) / dof)
        plain = Variances(variance, variance, variance)
        if self.likelihood.scatter is None:
            return plain
        scatter = Scatter._make(double(self.tiles.total(x)) for x in self.likelihood.scatter)
        robust = scatter.variances(choose(self.absolute_sigma, scatter.points, dof))
        robust = robust._replace(of_point=choose(self.absolute_sigma, unit, robust.of_point))
        return select(scatter.points > 0, robust, plain)

    def _covariance(
        self, errors: Errors, place: Count, linear: LinearPart, determined: Flag
    ) -> Float[Array, "p+m p+m"]:
        scales = self._scales
        unit = errors.joint(linear)
        covariance = double(unit) * self._variances.of_inverse
        if not self.keeps_units:
            covariance *= small.outer(lax.mul, *[self._units(linear)] * 2)
        if self.traits.diagnosed_later:
            return covariance
        variances = small.diagonal(unit)[len(scales.params) :]
        evaluation = self.likelihood.evaluation
        unidentifiable = errors.unidentifiable(evaluation, linear, variances) & ~determined
        unidentifiable |= with_followers(self._running(place), unit)
        return jnp.where(unidentifiable[:, None] | unidentifiable[None], jnp.inf, covariance)

    def _units(self, linear: LinearPart) -> Float[Array, "p+m"]:
        scales = self._scales
        return jnp.concatenate([scales.params, jnp.full(len(linear.coefficients), scales.y)])

    def _member(
        self,
        series: Series,
        linear: LinearPart,
        covariance: Float[Array, "p+m p+m"],
        determined: Flag,
        any_determined: Flag,
    ) -> Estimates:
        extent, moments, frame = series
        state = self.state
        params = state.point.params
        scales = self._scales
        of_sse = scales.sse
        status = final_status(state.status, extent, determined)
        sse = double(linear.sse) * of_sse
        objective = double(state.evaluation.value) * of_sse
        points = double(extent.points)
        deviance = choose(self.absolute_sigma, sse, points * lax.log(sse / points))
        fitted = was_fitted(status)
        has_params = fitted
        known = fitted
        if self.traits.diagnosed_later:
            known &= determined | (status == Status.DEGENERATE.value)
        if self.tiles.members > 1:
            # A member with too few points for coefficients of its own has the group's parameters.
            short = status == Status.TOO_SHORT.value
            short |= (status == Status.EMPTY.value) & self.traits.shares_shape
            short &= was_fitted(state.status)
            common = jnp.arange(len(covariance)) < len(params)
            has_params |= short
            known |= short & any_determined & jnp.outer(common, common)

        def if_fitted(values: Array) -> Array:
            return choose(fitted, values, jnp.nan)

        weight = (extent.max_weight / scales.weight) ** 2
        about_mean = moments.spread * weight * (moments.scale / scales.y) ** 2
        of_point = self._variances.of_point * (1 if self.keeps_units else scales.y**2)
        of_mean = of_point / (moments.total_weight * weight)
        start = self.scaling.start
        side = (params >= start.upper).astype(jnp.int8) - (params <= start.lower)
        # Between equal bounds, a parameter is held by the bound that it presses on.
        pressed = -jnp.sign(state.evaluation.gradient).astype(jnp.int8)
        return cast("Any", Estimates)(
            coefficients=if_fitted(double(linear.coefficients) * scales.y),
            sse=if_fitted(sse),
            objective=if_fitted(objective),
            rounding=if_fitted(double(state.evaluation.rounding) * of_sse),
            deviance=if_fitted(deviance),
            r_squared=if_fitted(1 - double(linear.sse) / about_mean),
            variance_of_mean=if_fitted(of_mean),
            status=status,
            points=extent.points,
            dof=jnp.maximum(self.scaling.dof, 0),
            steps=state.history.steps,
            evaluations=state.evaluations,
            active_bounds=jnp.where(start.lower == start.upper, pressed, side),
            params=choose(has_params, double(params) * scales.params, jnp.nan),
            covariance=choose(known, covariance, jnp.nan),
            active_coefficients=None if linear.sides is None else linear.sides.astype(jnp.int8),
            frame=frame,
            units=self._units(linear) if self.keeps_units else None,
        )

    def _running(self, member: Count) -> Bool[Array, "p+m"]:
        """Mark the estimates of a member that have run away."""
        state = self.state
        assert state.watch is not None
        running = state.watch.running & (state.status == Status.RUNAWAY.value)
        p = len(state.point.params)
        m = state.evaluation.linear.coefficients.shape[-1]
        return jnp.concatenate([running[:p], lax.dynamic_slice_in_dim(running, p + member * m, m)])

    def _last_evaluation(self) -> Evaluation:
        evaluation = self.likelihood.evaluation.times(self._scales)
        undetermined = evaluation.linear.undetermined | ~is_meaningful(self.state.evaluation)
        return evaluation._replace(linear=evaluation.linear._replace(undetermined=undetermined))


def double(x: Array) -> Array:
    """Widen to float64, in which the caller's units cannot overflow, if JAX has that enabled."""
    return lax.convert_element_type(x, jnp.result_type(float))
