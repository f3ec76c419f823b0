"""What each kind of fit reports inside JAX: functions of the estimates, with errors by autodiff.

The host's reports use closed forms and differences in NumPy, which JAX cannot differentiate.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.batch.cache.staging import Staged
from jaxfit.results.sinusoids.resolution import is_hidden
from jaxfit.search.periods.model import Periodic
from jaxfit.solver import small
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.implicit import Unknowns
from jaxfit.solver.phase import phase_of
from jaxfit.solver.status import Status, is_any_of, was_fitted
from jaxfit.solver.types import Params, power_of_two

Quantities = dict[str, Array]


class TracedReport(abc.ABC):
    """A pytree that names the results of one series."""

    jointly: ClassVar[tuple[str, ...]] = "params", "coefficients"
    """The quantities whose joint covariance is a field, or none if no errors are reported."""
    covariance_name: ClassVar[str] = "covariance"

    @abc.abstractmethod
    def quantities(self, estimates: Unknowns, found: Estimates, shift: Array | None) -> Quantities:
        """Return vectors by name, given the solver's parameters followed by its coefficients."""

    def diagnosed(self, found: Estimates, start: Params) -> Estimates:
        """Return the fit with any status that only this kind of model has."""
        return found

    def fields(
        self,
        estimates: Unknowns,
        covariance: Callable[[], Float[Array, "k k"]],
        found: Any,
        shift: Array | None,
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the quantities with their errors, and mark the entries that are undetermined."""
        values = self.quantities(estimates, found, shift)
        # Each column is the change that one unit of the solver's makes, so nothing underflows.
        slopes = jax.jacfwd(lambda x: self.quantities(estimates + x * found.units, found, shift))(
            jnp.zeros_like(estimates)
        )
        of_estimates = found.covariance
        if self.jointly:
            of_estimates = jnp.where(jnp.isnan(of_estimates), jnp.nan, covariance())
        fields, is_undetermined = {}, {}
        for name, value in values.items():
            errors = _Propagation(slopes[name], of_estimates).errors()
            fields[name], errors = (
                jnp.where(was_fitted(found.status), x, jnp.nan) for x in (value, errors)
            )
            is_undetermined[name] = ~jnp.isfinite(errors)
            if self.jointly:
                fields[f"stderr_{name}"] = errors
                is_undetermined[f"stderr_{name}"] = is_undetermined[name]
        if self.jointly:
            joint = jnp.concatenate([slopes[name] for name in self.jointly])
            fields[self.covariance_name] = matrix = _Propagation(joint, of_estimates).covariance()
            is_undetermined[self.covariance_name] = ~jnp.isfinite(matrix)
        return fields, is_undetermined


class _Propagation:
    """`J C J'`, in which an error that is infinite or NaN spoils only what depends on it."""

    def __init__(self, jacobian: Float[Array, "q k"], of_estimates: Float[Array, "k k"]) -> None:
        variances = lax.stop_gradient(small.diagonal(of_estimates))
        # A NaN in the Jacobian belongs to a series that has no estimates.
        depends = (jacobian != 0) & ~jnp.isfinite(variances)
        self.unknown = jnp.where(depends, variances, 0).sum(axis=1)
        self.size = power_of_two(abs(jacobian).max(axis=1, initial=0))
        self.rows = jacobian / self.size[:, None]
        self.product = small.times(
            self.rows, jnp.where(jnp.isfinite(of_estimates), of_estimates, 0)
        )

    def errors(self) -> Float[Array, "q"]:
        variances = jnp.sum(self.product * self.rows, axis=1)
        # A fixed parameter has a variance of zero, at which the square root has no derivative.
        is_zero = variances <= 0
        errors = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, variances)) * self.size)
        return jnp.where(self.unknown == 0, errors, self.unknown)

    def covariance(self) -> Float[Array, "q q"]:
        scaled = small.times(self.product, self.rows.T)
        # A variance that underflows would pass for an exact estimate, so it counts as unknown.
        errors = lax.stop_gradient(self.errors())
        underflows: Bool[Array, "q"] = (errors > 0) & (errors < np.finfo(errors.dtype).tiny ** 0.5)
        unknown = jnp.where(underflows, jnp.inf, self.unknown)
        unknown = unknown[:, None] + unknown
        return jnp.where(unknown == 0, scaled * self.size[:, None] * self.size, unknown)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BasisReport(TracedReport):
    """The results of `fit`."""

    def quantities(self, estimates: Unknowns, found: Estimates, shift: Array | None) -> Quantities:
        params, coefficients = jnp.split(estimates, [len(found.params)])
        return {"params": params, "coefficients": coefficients}


@jax.tree_util.register_static
class SolutionReport(BasisReport):
    """The results of `solve`, which has no errors."""

    jointly = ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CurveReport(TracedReport):
    """The results of `curve_fit`."""

    staged: Staged
    """The traced function that gives `popt` and what is `derived`. It holds the user's ties."""

    jointly = ("popt",)
    covariance_name = "pcov"

    def quantities(self, estimates: Unknowns, found: Estimates, shift: Array | None) -> Quantities:
        return self.staged(estimates)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SinusoidReport(TracedReport):
    """The results of `fit_sinusoids`."""

    model: Periodic

    def quantities(self, estimates: Unknowns, found: Any, shift: Array | None) -> Quantities:
        assert shift is not None
        model, (origin, reach, level) = self.model, found.frame
        p, centre = len(found.params), origin + shift[0]
        free, trend, pairs = jnp.split(estimates, [p, p + model.powers])
        omega = jnp.concatenate([free, jnp.asarray(model.fixed, estimates.dtype)])
        # A negative frequency is a positive one with the other sign of its sine.
        sines = pairs[::2] * jnp.where(omega < 0, -1, 1).repeat(model.harmonics)
        cosines, omega = pairs[1::2], abs(omega)
        turn = (
            omega[:, None] * jnp.arange(1, model.harmonics + 1, dtype=omega.dtype)
        ).ravel() * centre
        C = sines * jnp.cos(turn) + cosines * jnp.sin(turn)
        D = cosines * jnp.cos(turn) - sines * jnp.sin(turn)
        trend = _in_powers_of_time(trend, centre, reach).at[:1].add(level)
        # The derivatives of an amplitude and a phase square C and D, so those are brought near 1.
        size = power_of_two(abs(sines) + abs(cosines))
        return {
            "params": omega[:p],
            "coefficients": jnp.concatenate([trend, jnp.stack([C, D], axis=1).ravel()]),
            "omega": omega,
            "period": math.tau / omega,
            "frequency": omega / math.tau,
            "amplitude": size * jnp.hypot(sines / size, cosines / size),
            "phase": phase_of(jnp, C / size, D / size),
        }

    def diagnosed(self, found: Any, start: Params) -> Estimates:
        model, p = self.model, len(start)
        every = jnp.concatenate([abs(start), jnp.asarray(model.fixed, start.dtype)])
        # Only rounding can part equal starts, so where they end is a matter of chance.
        has_equal = (every[:, None] == every).sum() > len(every)
        status = jnp.where(
            has_equal & was_fitted(found.status), Status.DEGENERATE.value, found.status
        )
        if p:
            waves = slice(p + model.powers, p + model.powers + 2 * p * model.harmonics)
            pairs = (jnp.concatenate([found.params, found.coefficients]) / found.units)[waves]
            hidden = is_hidden(
                amplitude=jnp.hypot(pairs[::2], pairs[1::2]),
                total_variance=small.diagonal(found.covariance)[waves].reshape(-1, 2).sum(axis=1),
                variance_of_mean=found.variance_of_mean,
            )
            is_unresolved = hidden.reshape(p, -1).all(axis=1).any()
            is_unresolved &= is_any_of(status, Status.CONVERGED, Status.STALLED)
            status = jnp.where(is_unresolved, Status.UNRESOLVED.value, status)
        covariance = jnp.where(status == Status.DEGENERATE.value, jnp.nan, found.covariance)
        return found._replace(status=status, covariance=covariance)


def _in_powers_of_time(trend: Float[Array, "powers"], centre: Array, reach: Array) -> Array:
    """Expand a polynomial in `(t - centre) / reach`, by Horner's rule."""
    expanded = jnp.zeros_like(trend)
    for coefficient in trend[::-1]:
        expanded = ((jnp.roll(expanded, 1) - centre * expanded) / reach).at[0].add(coefficient)
    return expanded
