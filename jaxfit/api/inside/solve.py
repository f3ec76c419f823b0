"""Pure JAX functions of one series, which compose with `jit`, `vmap`, `grad` and `hessian`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxfit.api.common import with_common_arguments
from jaxfit.api.inside.pytrees import ParameterTree, as_array
from jaxfit.api.inside.reports import SolutionReport
from jaxfit.api.inside.series import SeriesArrays, fit_arrays, weights_of
from jaxfit.api.inside.single_precision import refuse_lost_digits
from jaxfit.batch.cache.staging import stage
from jaxfit.batch.options import MAX_STEPS, Options
from jaxfit.components.shapes.waves import Sinusoid
from jaxfit.functions.staged import StagedModel
from jaxfit.public import public
from jaxfit.solver.columns import as_matrix, combine, weigh
from jaxfit.solver.lstsq import lstsq
from jaxfit.solver.model import Traits
from jaxfit.solver.scaling import Start
from jaxfit.solver.series import clean, find_extent
from jaxfit.solver.status import RUNNING, Status
from jaxfit.solver.terms import Terms, evaluate_terms
from jaxfit.solver.tiles import Points, Tiles
from jaxfit.solver.types import (
    Basis,
    Coefficients,
    Count,
    Offset,
    Params,
    Predictors,
    Scalar,
    float_dtype,
)
from jaxfit.steps.choose import Step
from jaxfit.tracing.derivatives import mode_of


@public
class Solution(NamedTuple):
    """The result of `solve`. `status` is the number of a `Status`.

    Attributes:
        params: The nonlinear parameters, in the form of the start.
        coefficients: The linear parameters.
        sse: The weighted sum of squared residuals.
        status: How the fit ended.
        steps: The number of steps that the fit took.

    >>> print(jaxfit.Solution._fields)
    ('params', 'coefficients', 'sse', 'status', 'steps')
    """

    params: Params | PyTree
    coefficients: Coefficients
    sse: Scalar
    status: Count
    steps: Count


@public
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
    waves = [wave for each in omega for wave in Sinusoid(_by_rate=True).columns(jnp, t, each)]
    return jnp.stack([jnp.ones_like(t), t, *waves], axis=1)


@public
@with_common_arguments
def sse(
    basis: Basis | None,
    c: Float[ArrayLike, "p"] | PyTree,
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
        y: The series' values.
        offset: A function of `(t, c)` that gives a term with no coefficient.
        c: The nonlinear parameters: an array, or any pytree of them, such as a dict.

    >>> t = np.linspace(0, 1, 8)
    >>> basis = lambda t, c: [(1 + t) ** c[0]]
    >>> print(jaxfit.sse(basis, np.array([2.0]), t, 3 * (1 + t) ** 2) < 1e-6)
    True
    """
    t, y, sigma, dtype = _read(t, y, sigma)
    if dtype == np.float32:
        refuse_lost_digits(t)
    narrow = functools.partial(jnp.asarray, dtype=dtype)
    t, y, sigma = jax.tree.map(narrow, (t, y, sigma))
    points = Points(t=t, y=y, weight=jnp.broadcast_to(weights_of(sigma), y.shape))
    tree = ParameterTree(c)
    params = tree.filled(narrow(tree.vector()))
    extent = find_extent(Tiles.of(points), 0)
    t, y, weight = clean(points, extent.latest)
    columns, fixed = evaluate_terms(basis, offset, t, params)
    (residual,) = weigh([y if fixed is None else y - fixed], weight)
    if len(columns):
        matrix = jnp.asarray(weigh(as_matrix(columns, y), weight))
        residual -= combine(matrix, lstsq(matrix.T, residual))
    total = jnp.sum(residual**2)
    return jnp.where((extent.status == RUNNING) | (extent.status == Status.EMPTY), total, jnp.nan)


@public
@with_common_arguments
def solve(
    basis: Basis | None,
    t: Predictors,
    y: Float[ArrayLike, "n"],
    start: Float[ArrayLike, "p"] | PyTree,
    *,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    sigma: Float[ArrayLike, "#n"] | None = None,
    offset: Offset | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> Solution:
    """Minimise `sse` over `c`, from `start`.

    The solution is differentiable, in both modes, by the data, the bounds and whatever the model
    closes over. The derivative is that of the minimum and not of the path to it, so it is NaN
    if the fit has failed.

    Args:
        basis: A JAX function of `(t, c)` that returns the columns, or None.
        t: One series' times, or a dict of predictors.
        y: The series' values.
        offset: A function of `(t, c)` that gives a term with no coefficient.
        start: The first `c`: an array, or any pytree, such as a dict or an Equinox module. Leaves
            that are not floats are held.
        bounds: `(lower, upper)` on `c`. Each is a scalar, or has the form of `start`.

    >>> t = np.linspace(0, 1, 8)
    >>> import jax
    >>> basis = lambda t, c: [(1 + t) ** c[0]]
    >>> solution = jax.jit(lambda y: jaxfit.solve(basis, t, y, [1.0]))(3 * (1 + t) ** 2)
    >>> np.asarray(solution.params).round(3).tolist()
    [2.0]
    """
    t, y, sigma, dtype = _read(t, y, sigma)
    tree = ParameterTree(start)
    first = tree.vector()
    lower, upper = map(tree.bound, (-np.inf, np.inf) if bounds is None else bounds)

    def terms(t: Predictors, params: list[Scalar]) -> Terms:
        return evaluate_terms(basis, offset, t, tree.filled(jnp.asarray(params, dtype)))

    like = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, dtype), (t, list(np.zeros(len(first))))
    )
    staged = stage(terms, *like)
    mode = mode_of(staged, *like)
    fields = fit_arrays(
        StagedModel.of(staged, mode, Traits(pointwise=False, inexact=mode is None), ()),
        SeriesArrays(t=t, y=y, sigma=sigma, start=Start(first, lower, upper)),
        Options(step=step, tol=tol, max_steps=max_steps, dtype=dtype.name),
        lambda _: SolutionReport(),
        function=terms,
        tries=(),
        bounded=False,
    )
    fields["params"] = tree.filled(fields["params"])
    return Solution._make(fields[name] for name in Solution._fields)


def _read(t: Predictors, y: ArrayLike, sigma: ArrayLike | None) -> tuple[Predictors, Any, Any, Any]:
    """Check one series, and choose its precision. Known times are not yet narrowed to that."""
    t = {key: as_array(x) for key, x in t.items()} if isinstance(t, dict) else as_array(t)
    values, spread = jnp.asarray(y), as_array(1.0 if sigma is None else sigma)
    shapes = [leaf.shape for leaf in jax.tree.leaves(t)]
    if values.ndim != 1 or any(shape != values.shape for shape in shapes):
        raise ValueError(
            f"t and y have shapes {shapes[0]} and {values.shape}; expected (N,) and (N,). Use "
            "jax.vmap for a batch."
        )
    if spread.shape not in ((), values.shape):
        raise ValueError(f"sigma has shape {spread.shape}; expected () or {values.shape}")
    dtype = jax.dtypes.canonicalize_dtype(float_dtype(values, *jax.tree.leaves(t)))
    return t, values, spread.reshape(-1), dtype
