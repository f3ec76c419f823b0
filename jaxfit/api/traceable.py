"""Pure JAX functions of one series, which compose with `jit`, `vmap`, `grad` and `hessian`."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.api.common import with_common_arguments
from jaxfit.components.sinusoid import Sinusoid
from jaxfit.core.columns import as_matrix, weigh
from jaxfit.core.covariance import Errors, final_status
from jaxfit.core.evaluation import Evaluation
from jaxfit.core.implicit import with_implicit_derivative
from jaxfit.core.lstsq import lstsq
from jaxfit.core.model import Model, Outline, Traits
from jaxfit.core.objective import Objective
from jaxfit.core.series import clean, find_extent
from jaxfit.core.solver import Solver
from jaxfit.core.state import State
from jaxfit.core.status import RUNNING, Status, was_fitted
from jaxfit.core.stopping import Limits
from jaxfit.core.survey import Start, survey_of
from jaxfit.core.terms import Terms, evaluate_terms
from jaxfit.core.tiles import Points, Tiles
from jaxfit.core.types import (
    Basis,
    Coefficients,
    Count,
    LooseParams,
    Offset,
    Params,
    Predictors,
    Scalar,
    float_dtype,
)
from jaxfit.engine.options import DEFAULT_TOL, MAX_STEPS, MOST
from jaxfit.model.polynomial import Polynomial
from jaxfit.model.tracing.derivatives import guarded
from jaxfit.steps.choose import Step, as_rule


class Solution(NamedTuple):
    """The result of `solve`. `status` is the number of a `Status`.

    Attributes:
        params: The nonlinear parameters.
        coefficients: The linear ones.
        sse: The weighted sum of squared residuals.
        status: How the fit ended.
        steps: How many it took.

    >>> print(jaxfit.Solution._fields)
    ('params', 'coefficients', 'sse', 'status', 'steps')
    """

    params: Params
    coefficients: Coefficients
    sse: Scalar
    status: Count
    steps: Count


@dataclasses.dataclass(frozen=True)
class _Basis(Model):
    basis: Basis | None
    offset: Offset | None
    t: Predictors
    bounded: bool

    @property
    def traits(self) -> Traits:
        return Traits(pointwise=False, steep=self.bounded)

    def width(self, p: int) -> int:
        return len(self.terms(self.t, jnp.zeros(p)).columns)

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        function = functools.partial(evaluate_terms, self.basis, self.offset, t)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(params)
        results = jax.core.eval_jaxpr(
            guarded(closed.jaxpr), closed.consts, *jax.tree.leaves(params)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def sinusoid_basis(t: Float[ArrayLike, "n"], omega: Float[ArrayLike, "p"]) -> Float[Array, "n m"]:
    """Return the columns `1, t, sin(omega_1 t), cos(omega_1 t), sin(omega_2 t), ...`.

    The times are used as they come, so subtract a large origin first.

    Args:
        t: One series' times.
        omega: Angular frequencies.

    >>> jaxfit.sinusoid_basis(np.arange(5.0), np.array([1.0, 2.0])).shape
    (5, 6)
    """
    t = jnp.asarray(t)
    omega = jnp.atleast_1d(jnp.asarray(omega))
    if t.ndim != 1 or omega.ndim != 1:
        raise ValueError(
            f"t and omega have shapes {t.shape} and {omega.shape}; expected (N,), (p,)"
        )
    t, omega = (x.astype(float_dtype(t, omega)) for x in (t, omega))
    waves = [wave for each in omega for wave in Sinusoid().columns(jnp, t, each)]
    return jnp.stack([*Polynomial(2).columns(jnp, t), *waves], axis=1)


@with_common_arguments
def sse(
    basis: Basis | None,
    c: Float[ArrayLike, "p"],
    t: Predictors,
    y: Float[ArrayLike, "n"],
    *,
    sigma: Float[ArrayLike, "#n"] | None = None,
    offset: Offset | None = None,
) -> Scalar:
    """Return the weighted sum of squared errors at `c`, with the best linear coefficients.

    Points that are NaN are left out. An infinite value or a sigma that is not positive gives NaN.

    Args:
        basis: A JAX function of `(t, c)` that returns the columns, or None.
        t: One series' times, or a dict of predictors.
        y: Its values.
        offset: A function of `(t, c)` that gives a term with no coefficient.
        c: The nonlinear parameters.

    >>> t = np.linspace(0, 1, 8)
    >>> basis = lambda t, c: [(1 + t) ** c[0]]
    >>> print(jaxfit.sse(basis, np.array([2.0]), t, 3 * (1 + t) ** 2) < 1e-6)
    True
    """
    points, params = _as_points(t, y, sigma, c)
    extent = find_extent(Tiles.of(points), 0)
    total = _eliminate(basis, offset, clean(points, extent.latest, pointwise=False), params)[1]
    return jnp.where((extent.status == RUNNING) | (extent.status == Status.EMPTY), total, jnp.nan)


@with_common_arguments
def solve(
    basis: Basis | None,
    t: Predictors,
    y: Float[ArrayLike, "n"],
    start: Float[ArrayLike, "p"],
    *,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    sigma: Float[ArrayLike, "#n"] | None = None,
    offset: Offset | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
) -> Solution:
    """Minimise `sse` over `c`, from `start`.

    The solution is differentiable, in both modes, by the data, the bounds and whatever the model
    closes over. The derivative is that of the minimum and not of the path to it.

    Args:
        basis: A JAX function of `(t, c)` that returns the columns, or None.
        t: One series' times, or a dict of predictors.
        y: Its values.
        offset: A function of `(t, c)` that gives a term with no coefficient.
        start: The first `c`.
        bounds: `(lower, upper)` on `c`.

    >>> t = np.linspace(0, 1, 8)
    >>> import jax
    >>> basis = lambda t, c: [(1 + t) ** c[0]]
    >>> solution = jax.jit(lambda y: jaxfit.solve(basis, t, y, [1.0]))(3 * (1 + t) ** 2)
    >>> np.asarray(solution.params).round(3).tolist()
    [2.0]
    """
    rule = as_rule(step)
    points, first = _as_points(t, y, sigma, start)
    dtype = first.dtype
    p = len(first)
    sides = (-jnp.inf, jnp.inf) if bounds is None else bounds
    lower, upper = (jnp.broadcast_to(jnp.asarray(side, dtype), (p,)) for side in sides)
    tolerance = jnp.asarray(DEFAULT_TOL[dtype.name] if tol is None else tol, dtype)
    limits = Limits(
        tol=tolerance,
        max_steps=jnp.asarray(max_steps, jnp.int32),
        gradient_tol=jnp.zeros((), dtype),
        max_evaluations=jnp.int32(MOST),
    )
    model = _Basis(basis=basis, offset=offset, t=points.t, bounded=bounds is not None)
    tiles = Tiles.of(points)

    def minimise() -> tuple[Params, tuple[Count, Count]]:
        # The stable route alone: under vmap a choice of route would run both.
        survey = survey_of(Outline.of(model, p), tiles, Start(first, lower, upper))
        objective = Objective.of(model, tiles, survey, stable=True)
        unit = survey.units.params
        solver = Solver.of(objective, survey, rule, limits)
        blank = State.blank(rule, Evaluation.blank(model.width(p), p, (), dtype), model.traits)
        state, _ = solver.run(blank, survey.status, lambda _, running: running)
        errors = Errors.of(state.point.params, state.evaluation, sharp=True)
        determined = errors.determines(state.evaluation.linear)
        status = final_status(state.status, objective.series.extent, determined)
        minimum = jnp.where(was_fitted(status), state.point.params * unit, first)
        return minimum, (status, state.history.steps)

    series = clean(points, find_extent(tiles, 0).latest, pointwise=False)
    reduced = functools.partial(_eliminate, basis, offset, series)
    params, (status, steps) = with_implicit_derivative(
        minimise, lambda params: reduced(params)[1], lower, upper
    )
    coefficients, total = reduced(params)
    fitted = was_fitted(status)
    return Solution(
        params=jnp.where(fitted, params, jnp.nan),
        coefficients=jnp.where(fitted, coefficients, jnp.nan),
        sse=jnp.where(fitted, total, jnp.nan),
        status=status,
        steps=steps,
    )


def _as_points(
    t: Predictors, y: ArrayLike, sigma: ArrayLike | None, c: ArrayLike
) -> tuple[Points, Params]:
    t = {key: jnp.asarray(x) for key, x in t.items()} if isinstance(t, dict) else jnp.asarray(t)
    y = jnp.asarray(y)
    c = jnp.atleast_1d(jnp.asarray(c))
    shapes = [leaf.shape for leaf in jax.tree.leaves(t)]
    if y.ndim != 1 or c.ndim != 1 or any(shape != y.shape for shape in shapes):
        raise ValueError(
            f"t, y and the parameters have shapes {shapes[0]}, {y.shape} and {c.shape}; expected "
            "(N,), (N,) and (p,). Use jax.vmap for a batch."
        )
    if sigma is not None and jnp.shape(jnp.asarray(sigma)) not in ((), y.shape):
        raise ValueError(f"sigma has shape {jnp.asarray(sigma).shape}; expected () or {y.shape}")
    dtype = float_dtype(y, *jax.tree.leaves(t))
    narrow = functools.partial(jnp.asarray, dtype=dtype)
    spread = jnp.broadcast_to(narrow(1 if sigma is None else sigma), y.shape)
    # Dividing by a sigma that is not used would still poison a gradient.
    sound = (spread > 0) & (spread < jnp.inf)
    weight = jnp.where(sound, 1 / jnp.where(sound, spread, 1), jnp.where(spread <= 0, -1, 0))
    return Points(t=jax.tree.map(narrow, t), y=narrow(y), weight=weight), narrow(c)


def _eliminate(
    basis: Basis | None, offset: Offset | None, series: Points, params: Params
) -> tuple[Coefficients, Scalar]:
    columns, fixed = evaluate_terms(basis, offset, series.t, params)
    target = weigh([series.y if fixed is None else series.y - fixed], series.weight)[0]
    columns = weigh(as_matrix(columns, target), series.weight)
    if not len(columns):
        return jnp.zeros(0, target.dtype), jnp.sum(target**2)
    coefficients = lstsq(jnp.transpose(jnp.asarray(columns)), target)
    return coefficients, jnp.sum(Terms(columns, target).value(-coefficients) ** 2)
