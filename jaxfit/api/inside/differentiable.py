"""Fit one series inside JAX: the batch program finds the minimum, and then it gets a derivative."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxfit.api.inside.pooling import fit_inside, varying_axes
from jaxfit.batch.cache.staging import stage
from jaxfit.batch.options import Options
from jaxfit.batch.rules import as_data, default_as_data
from jaxfit.functions.staged import StagedModel
from jaxfit.search.in_program import Given
from jaxfit.solver.active_set import Box
from jaxfit.solver.columns import weigh
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import Scales
from jaxfit.solver.fit import Settings
from jaxfit.solver.implicit import Misfit, with_implicit_derivative
from jaxfit.solver.loss import loss_of
from jaxfit.solver.model import Traits
from jaxfit.solver.scaling import Start
from jaxfit.solver.series import clean, usable
from jaxfit.solver.status import was_fitted
from jaxfit.solver.stopping import Limits
from jaxfit.solver.terms import Terms
from jaxfit.solver.tiles import Points
from jaxfit.solver.types import Predictors, Scalar, holds_tracers, shapes_of
from jaxfit.tracing import derivatives


class DifferentiableFit(NamedTuple):
    """A model, and how it is to be fitted."""

    terms: Callable[[PyTree, Predictors, list[Scalar]], Terms]
    data: PyTree
    """The first argument of the `terms`: arrays of any shapes."""
    options: Options
    """Only those that need no host apply."""
    limits: Limits
    min_dof: int
    f_scale: Scalar | float = 1.0
    """Like the `limits`, it may be a tracer."""
    held: tuple[int, ...] = ()
    """The places of the parameters that stay at their start."""
    bounded: bool = False

    def fit(
        self, points: Points, start: Start, linear_start: Float[Array, "m"] | None = None
    ) -> Any:
        """Return `Estimates`, whose `params`, `coefficients` and `sse` are differentiable.

        If the coefficients have starts, the mirror image on the side of the starts is returned.
        """
        options = self.options
        dtype = options.precision
        p = len(start.params)
        data, *examples = shapes_of((self.data, points.t, list(start.params)))
        staged = stage(self.terms, data, *examples)
        if varying_axes(staged.numbers):
            raise ValueError(
                "the model closes over an array that differs between the devices of a shard_map; "
                "expected it among the predictors, or check_vma=False"
            )
        staged = dataclasses.replace(staged, numbers=staged.numbers + jax.tree.leaves(self.data))
        mode = derivatives.mode_of(staged, *examples)
        traits = Traits(min_dof=self.min_dof, pointwise=False, inexact=mode is None)
        rule = default_as_data(dtype, self.bounded)
        if options.step is not None:  # Its path matters to the caller.
            rule, linear_start = as_data(options.step, p, dtype), None
        settings = Settings(
            model=StagedModel.of(staged, mode, traits, self.held),
            rule=rule,
            limits=self.limits,
            f_scale=jnp.asarray(self.f_scale, dtype),
            absolute_sigma=jnp.asarray(options.absolute_sigma, bool),
            corrects_errors=jnp.asarray(True) if options.corrects_errors else None,
            loss=options.loss,
        )
        found = fit_inside(Given(settings, start, points, linear_start))
        if not holds_tracers((settings, start, points)):
            return _in(dtype, found)
        return self._with_derivative(_in(dtype, found), points, start, settings.f_scale, mode)

    def _with_derivative(
        self,
        found: Any,
        points: Points,
        start: Start,
        f_scale: Scalar,
        mode: derivatives.Mode,
    ) -> Estimates:
        p = len(start.params)
        fitted = was_fitted(found.status)
        # Even at no weight, a NaN would poison the derivative by what other series share.
        latest = jax.tree.map(lambda t: lax.stop_gradient(t[jnp.argmax(usable(points))]), points.t)
        t, y, weight = clean(points, jax.tree.map(jnp.nan_to_num, latest))
        weight = jnp.where(fitted, weight, 0)
        is_held = np.isin(np.arange(p), self.held)
        free = jnp.full(len(found.coefficients), jnp.inf, y.dtype)
        box = start.box or Box(lower=-free, upper=free)
        one: Any = jnp.ones((), y.dtype)
        mean = lax.stop_gradient(jnp.sum(y) / jnp.maximum(found.points, 1))
        loss = loss_of(
            self.options.loss, f_scale, Scales(one, one, one), jnp.where(mean > 0, mean, 1)
        )

        def misfit(estimates: Float[Array, "p+m"]) -> Misfit:
            terms = derivatives.in_both_modes(self.terms, mode, self.data, t, list(estimates[:p]))
            (residual,) = weigh([y - terms.value(estimates[p:])], weight)
            each = residual**2 if loss is None else loss.of_points(residual, y * weight)
            return Misfit(
                residual=residual,
                objective=jnp.sum(each),
                lower=jnp.concatenate([jnp.where(is_held, start.params, start.lower), box.lower]),
                upper=jnp.concatenate([jnp.where(is_held, start.params, start.upper), box.upper]),
            )

        estimates = jnp.where(fitted, jnp.concatenate([found.params, found.coefficients]), 1)
        estimates, sse = with_implicit_derivative(misfit, estimates, found.sse)
        estimates = jnp.where(fitted, estimates, jnp.nan)
        return found._replace(params=estimates[:p], coefficients=estimates[p:], sse=sse)


def _in(dtype: str, found: Estimates) -> Estimates:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, found)
