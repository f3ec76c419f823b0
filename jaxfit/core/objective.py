"""The SSE as a function of the nonlinear parameters alone, with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.columns import Columns, as_matrix, weigh
from jaxfit.core.elimination import project, regress
from jaxfit.core.loss import Loss, robust_coefficients
from jaxfit.core.series import Series
from jaxfit.core.terms import Terms, TermsFunction
from jaxfit.core.types import (
    Coefficients,
    Flag,
    LooseParams,
    ParamMatrix,
    Params,
    Samples,
    Scalar,
    epsilon,
)

_MAX_LOOSE = 5


class Units(NamedTuple):
    """Powers of two that bring the problem near 1, so that nothing overflows or underflows."""

    params: Params
    y: Scalar
    weight: Scalar

    @property
    def sse(self) -> Scalar:
        """The caller's SSE that is 1 in these units."""
        return (self.y * self.weight) ** 2


class LinearPart(NamedTuple):
    """The best coefficients of a series, with what their errors depend on."""

    coefficients: Float[Array, "*members m"]
    gram_inverse: Float[Array, "*members m m"]
    compensation: Float[Array, "*members m p"]
    """How far the coefficients fall back as each nonlinear parameter rises."""
    sse: Float[Array, "*members"]
    full_rank: Bool[Array, "*members"]


class Evaluation(NamedTuple):
    """The objective at one point, in `Units`."""

    value: Scalar
    gradient: Params
    curvature: ParamMatrix
    """The Gauss-Newton part of the Hessian."""
    sensitivity: Params
    """The diagonal of that curvature before the coefficients compensate."""
    rounding: Scalar
    """The squared length of the rounding error in the residuals."""
    inflation: Scalar
    """The largest factor by which collinear columns raise a coefficient's variance."""
    linear: LinearPart

    @classmethod
    def blank(cls, m: int, p: int, members: tuple[int, ...], dtype: DTypeLike) -> "Evaluation":
        """Return zeros of the right shapes."""

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, dtype)

        sizes = ((m,), (m, m), (m, p), ())
        linear = LinearPart._make(
            [*(zeros(*members, *size) for size in sizes), jnp.zeros(members, bool)]
        )
        return cls(zeros(), zeros(p), zeros(p, p), zeros(p), zeros(), zeros(), linear)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A model and one series, or a stack of series that share their nonlinear parameters."""

    terms: TermsFunction
    series: Series
    units: Units
    data_rounding: Scalar
    loss: Loss | None = None
    stable: bool = False
    comparable_columns: bool = False

    @property
    def grouped(self) -> bool:
        """Whether `series` has a leading axis of members."""
        return self.series.y.ndim == 2

    def evaluate(self, params: Params) -> Evaluation:
        """Eliminate the coefficients, and differentiate what is left."""
        if self.grouped:
            each = jax.vmap(self._evaluate, (0, None))(self.series, params)
            totals = (jnp.sum(field, axis=0) for field in each[:5])
            found = Evaluation._make([*totals, jnp.max(each.inflation), each.linear])
        else:
            found = self._evaluate(self.series, params)
        return found._replace(rounding=found.rounding + self.data_rounding)

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        """Return the exact Hessian, allowing for the way the best coefficients move."""
        if not self.grouped:
            return self._hessian(self.series, params, linear.coefficients)
        each = jax.vmap(self._hessian, (0, None, 0))(self.series, params, linear.coefficients)
        return jnp.sum(each, axis=0)

    def _weighted(self, series: Series, params: LooseParams) -> tuple[Columns, Samples]:
        """Return the weighted columns, and the weighted data that they are to explain."""
        units = self.units.params
        if isinstance(params, list):
            params = [value * unit for value, unit in zip(params, units, strict=True)]
        else:
            params = params * units
        columns, offset = self.terms(series.t, params)
        target = series.y if offset is None else series.y - offset
        weighed = functools.partial(weigh, weight=series.weight, finite=self.comparable_columns)
        return weighed(columns), weighed([target * (1 / self.units.y)])[0]

    def _residual(self, series: Series, params: LooseParams, coefficients: Coefficients) -> Samples:
        columns, target = self._weighted(series, params)
        return Terms(columns, target).value(-coefficients)

    def _evaluate(self, series: Series, params: Params) -> Evaluation:
        eps = epsilon(params)
        fit = functools.partial(regress, stable=self.stable, comparable=self.comparable_columns)
        loose = list(params) if 0 < len(params) <= _MAX_LOOSE else params
        columns, target = self._weighted(series, loose)
        if self.loss is None:
            regression = fit(columns, target)
            coefficients = regression.coefficients
        else:
            coefficients = robust_coefficients(self.loss, columns, target, fit)

        # At the best coefficients the SSE is flat in them, so they can be held while it is
        # differentiated. Projecting out the columns then accounts for their movement.
        residual, slopes = _with_slopes(lambda c: self._residual(series, c, coefficients), loose)
        working = residual
        if self.loss is not None:
            weight, working = self.loss.as_squares(residual, eps**0.5)
            columns, slopes = weigh(columns, weight), weigh(slopes, weight)
            regression = fit(columns, working)
        vectors: Columns = [*slopes, working]
        if self.stable or not isinstance(columns, list):
            vectors = jnp.concatenate([as_matrix(slopes, working), working[None]])
        split = project(regression, columns, vectors)

        gram = split.remainder_gram
        if self.loss is None:
            value = sse = jnp.maximum(gram[-1, -1], 0)
            # What is left of the columns in the residual is one step of iterative refinement.
            coefficients = coefficients + split.coefficients[:, -1]
        else:
            value, sse = self.loss.total(residual), jnp.sum(residual**2)
        sensitivity = split.squared_norms[:-1]
        # Each term, and each parameter through its slope, brings a rounding error of its size.
        magnitude = jnp.sum(coefficients**2 * regression.squared_norms)
        magnitude += jnp.sum(params**2 * sensitivity)
        absent: Flag = series.points == 0
        inflations = small.diagonal(regression.gram_inverse) * regression.squared_norms
        linear = LinearPart(
            coefficients,
            regression.gram_inverse,
            -split.coefficients[:, :-1],
            sse,
            regression.full_rank,
        )
        return Evaluation(
            value,
            2 * gram[:-1, -1],
            2 * gram[:-1, :-1],
            2 * sensitivity,
            eps**2 * magnitude,
            jnp.where(regression.full_rank | absent, jnp.max(inflations, initial=1), jnp.inf),
            linear,
        )

    def _hessian(self, series: Series, params: Params, coefficients: Coefficients) -> ParamMatrix:
        p = len(params)

        def unreduced(both: Array) -> Scalar:
            residual = self._residual(series, both[:p], both[p:])
            return jnp.sum(residual**2) if self.loss is None else self.loss.total(residual)

        joint = jax.hessian(unreduced)(jnp.concatenate([params, coefficients]))
        movement = small.times(small.invert(joint[p:, p:]).matrix, joint[p:, :p])
        return joint[:p, :p] - small.times(joint[:p, p:], movement)


def _with_slopes(
    function: Callable[[LooseParams], Samples], params: LooseParams
) -> tuple[Samples, Columns]:
    """Return a function's values and their derivative by each parameter."""
    if not isinstance(params, list):
        directions = jnp.eye(len(params), dtype=params.dtype)
        push = jax.vmap(lambda way: jax.jvp(function, (params,), (way,)), out_axes=(None, 0))
        return push(directions)

    # Taken one scalar at a time, a derivative skips the terms that do not depend on it.
    def along(j: int) -> tuple[Samples, Samples]:
        def varied(value: Scalar) -> Samples:
            return function([*params[:j], value, *params[j + 1 :]])

        return jax.jvp(varied, (params[j],), (jnp.ones_like(params[j]),))

    values, slopes = zip(*map(along, range(len(params))), strict=True)
    return values[0], list(slopes)
