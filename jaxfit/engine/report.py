"""From the state of the solver to each member's results, in the caller's units."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.covariance import Errors, final_status, is_meaningful
from jaxfit.core.evaluation import Evaluation, LinearPart, Units
from jaxfit.core.model import Frame, Traits
from jaxfit.core.runaway import with_followers
from jaxfit.core.state import Log, State
from jaxfit.core.status import Status, was_fitted
from jaxfit.core.survey import Series, Survey
from jaxfit.core.tiles import Group
from jaxfit.core.types import Count, Flag, Scalar, choose
from jaxfit.engine.contract import Estimates


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """A fit as it stands. With `counts`, its objective is Poisson's deviance."""

    group: Group
    traits: Traits
    survey: Survey
    state: State
    sharp: Flag | bool
    absolute_sigma: Flag
    counts: bool

    def estimates(self, *, for_sharing: bool) -> Estimates:
        """A member that is `for_sharing` brings its evaluation, and its group judges it."""
        evaluation = self.state.evaluation
        errors = Errors.of(self.state.point.params, evaluation, self.sharp)
        determined = errors.determines(evaluation.linear)
        if for_sharing:
            determined = jnp.ones_like(determined)
        if self.survey.stiffness is not None:  # An idle parameter is where it was put, for certain.
            free = self.survey.stiffness == 0
            covariance = jnp.where(jnp.outer(free, free), errors.covariance, 0)
            errors = errors._replace(covariance=covariance)
        any_determined = self.group.largest(determined)

        def of_member(place: Count, series: Series, linear: LinearPart, own: Flag) -> Estimates:
            covariance = self._covariance(errors, place, linear, own)
            return self._member(series, linear, covariance, own, any_determined)

        estimates = self.group.each(of_member, self.survey.series, evaluation.linear, determined)
        return estimates._replace(evaluation=self._last_evaluation()) if for_sharing else estimates

    @property
    def _units(self) -> Units:
        return jax.tree.map(double, self.survey.units)

    @property
    def _variance(self) -> Scalar:
        """That of the noise, in the survey's units."""
        spread = double(self.state.evaluation.value) / double(self.survey.dof)
        return choose(self.absolute_sigma, 1 / self._units.sse, spread)

    def _covariance(
        self, errors: Errors, place: Count, linear: LinearPart, determined: Flag
    ) -> Float[Array, "p+m p+m"]:
        units = self._units
        scale = jnp.concatenate([units.params, jnp.full(len(linear.coefficients), units.y)])
        unit = errors.joint(linear)
        covariance = double(unit) * self._variance * small.outer(lax.mul, scale, scale)
        if self.traits.diagnosed_later:
            return covariance
        variances = small.diagonal(unit)[len(units.params) :]
        is_open = errors.left_open(self.state.evaluation, linear, variances) & ~determined
        is_open |= with_followers(self._running(place), unit)
        return jnp.where(is_open[:, None] | is_open[None], jnp.inf, covariance)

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
        units = self._units
        of_sse = units.sse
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
        if self.group.members > 1:
            # A member with too few points for coefficients of its own has the group's parameters.
            short = status == Status.TOO_SHORT.value
            short |= (status == Status.EMPTY.value) & self.traits.shares_shape
            short &= was_fitted(state.status)
            common = jnp.arange(len(covariance)) < len(params)
            has_params |= short
            known |= short & any_determined & jnp.outer(common, common)

        def if_fitted(values: Array) -> Array:
            return choose(fitted, values, jnp.nan)

        weight = (extent.max_weight / units.weight) ** 2
        about_mean = moments.spread * weight * (moments.scale / units.y) ** 2
        of_mean = self._variance * units.y**2 / (moments.total_weight * weight)
        at_lower = params <= self.survey.start.lower
        at_upper = params >= self.survey.start.upper
        return cast("Any", Estimates)(
            coefficients=if_fitted(double(linear.coefficients) * units.y),
            sse=if_fitted(sse),
            objective=if_fitted(objective),
            rounding=if_fitted(double(state.evaluation.rounding) * of_sse),
            deviance=if_fitted(objective if self.counts else deviance),
            r_squared=if_fitted(1 - double(linear.sse) / about_mean),
            variance_of_mean=if_fitted(of_mean),
            status=status,
            points=extent.points,
            dof=jnp.maximum(self.survey.dof, 0),
            steps=state.history.steps,
            evaluations=state.evaluations,
            active_bounds=at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8),
            params=choose(has_params, double(params) * units.params, jnp.nan),
            covariance=choose(known, covariance, jnp.nan),
            active_coefficients=None if linear.sides is None else linear.sides.astype(jnp.int8),
            frame=frame,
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
        evaluation = self.state.evaluation.times(self._units)
        undetermined = evaluation.linear.undetermined | ~is_meaningful(self.state.evaluation)
        return evaluation._replace(linear=evaluation.linear._replace(undetermined=undetermined))


def blank_estimates(m: int, p: int, members: int, boxed: bool, for_sharing: bool) -> Estimates:
    """Return a record with the shapes of one row's estimates."""

    def each(*shape: int, dtype: type = float) -> np.ndarray:
        return np.broadcast_to(np.zeros((), dtype), (members, *shape))

    count = each(dtype=np.int32)
    evaluation = None
    if for_sharing:
        with jax.enable_x64(True):
            evaluation = jax.eval_shape(lambda: Evaluation.blank(m, p, (), float, boxed=boxed))
    return Estimates(
        params=each(p),
        coefficients=each(m),
        covariance=each(p + m, p + m),
        sse=each(),
        objective=each(),
        rounding=each(),
        deviance=each(),
        r_squared=each(),
        variance_of_mean=each(),
        status=count,
        points=count,
        dof=count,
        steps=count,
        evaluations=count,
        active_bounds=each(p, dtype=np.int8),
        active_coefficients=each(m, dtype=np.int8) if boxed else None,
        frame=Frame(origin=each(), reach=each(), level=each()),
        evaluation=evaluation,
    )


def in_callers_units(log: Log, units: Units) -> Log:
    """Convert the log of a row."""
    units = jax.tree.map(double, units)
    return Log(
        moved=log.moved,
        params=double(log.params) * units.params[None],
        coefficients=double(log.coefficients) * units.y,
        value=double(log.value) * units.sse,
        gradient=double(log.gradient) * (units.sse / units.params)[None],
    )


def double(x: Array) -> Array:
    """Widen to float64, in which the caller's units cannot overflow."""
    return lax.convert_element_type(x, jnp.float64)
