"""Pure JAX functions of one series, which compose with `jit`, `vmap`, `grad` and `hessian`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxfit.api.common import with_common_arguments
from jaxfit.api.inside.differentiable import DifferentiableFit
from jaxfit.batch.options import MAX_STEPS, Options
from jaxfit.components.shapes.waves import Sinusoid
from jaxfit.public import public
from jaxfit.solver.columns import as_matrix, combine, weigh
from jaxfit.solver.lstsq import lstsq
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
    Samples,
    Scalar,
    float_dtype,
)
from jaxfit.steps.choose import Step


@public
class Solution(NamedTuple):
    """The result of `solve`. `status` is the number of a `Status`.

    Attributes:
        params: The nonlinear parameters, in the form of the start.
        coefficients: The linear ones.
        sse: The weighted sum of squared residuals.
        status: How the fit ended.
        steps: How many it took.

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
        y: Its values.
        offset: A function of `(t, c)` that gives a term with no coefficient.
        c: The nonlinear parameters: an array, or any pytree of them, such as a dict.

    >>> t = np.linspace(0, 1, 8)
    >>> basis = lambda t, c: [(1 + t) ** c[0]]
    >>> print(jaxfit.sse(basis, np.array([2.0]), t, 3 * (1 + t) ** 2) < 1e-6)
    True
    """
    points = _as_points(t, y, sigma)
    params = _as_tree(c, points.y.dtype)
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
    closes over. The derivative is that of the minimum and not of the path to it.

    Args:
        basis: A JAX function of `(t, c)` that returns the columns, or None.
        t: One series' times, or a dict of predictors.
        y: Its values.
        offset: A function of `(t, c)` that gives a term with no coefficient.
        start: The first `c`: an array, or any pytree of them, such as a dict.
        bounds: `(lower, upper)` on `c`. Each is a scalar, or has the form of `start`.

    >>> t = np.linspace(0, 1, 8)
    >>> import jax
    >>> basis = lambda t, c: [(1 + t) ** c[0]]
    >>> solution = jax.jit(lambda y: jaxfit.solve(basis, t, y, [1.0]))(3 * (1 + t) ** 2)
    >>> np.asarray(solution.params).round(3).tolist()
    [2.0]
    """
    points = _as_points(t, y, sigma)
    dtype = points.y.dtype
    tree = _as_tree(start, dtype)
    first, unravel = ravel_pytree(tree)
    sides = (-jnp.inf, jnp.inf) if bounds is None else bounds
    lower, upper = (_as_bound(side, tree, dtype) for side in sides)

    def terms(_: None, t: Predictors, params: list[Scalar]) -> Terms:
        return evaluate_terms(basis, offset, t, unravel(jnp.asarray(params, dtype)))

    options = Options(step=step, dtype=dtype.name)
    limits = options.limits._replace(max_steps=jnp.asarray(max_steps, jnp.int32))
    if tol is not None:
        limits = limits._replace(tol=jnp.asarray(tol, dtype))
    traced = DifferentiableFit(terms=terms, data=None, options=options, limits=limits, min_dof=1)
    found = traced.fit(points, Start(first.astype(dtype), lower, upper))
    return Solution(
        params=unravel(found.params),
        coefficients=found.coefficients,
        sse=found.sse,
        status=found.status,
        steps=found.steps,
    )


def weights_of(sigma: Samples) -> Samples:
    """Return one over each sigma: zero for a missing point, and negative for a faulty one."""
    # Dividing by a sigma that is not used would still poison a gradient.
    sound = (sigma > 0) & (sigma < jnp.inf)
    unsound = jnp.where(sigma <= 0, -1, 0).astype(sigma.dtype)
    return jnp.where(sound, 1 / jnp.where(sound, sigma, 1), unsound)


def _as_points(t: Predictors, y: ArrayLike, sigma: ArrayLike | None) -> Points:
    t = {key: jnp.asarray(x) for key, x in t.items()} if isinstance(t, dict) else jnp.asarray(t)
    y = jnp.asarray(y)
    shapes = [leaf.shape for leaf in jax.tree.leaves(t)]
    if y.ndim != 1 or any(shape != y.shape for shape in shapes):
        raise ValueError(
            f"t and y have shapes {shapes[0]} and {y.shape}; expected (N,) and (N,). Use jax.vmap "
            "for a batch."
        )
    if sigma is not None and jnp.shape(jnp.asarray(sigma)) not in ((), y.shape):
        raise ValueError(f"sigma has shape {jnp.asarray(sigma).shape}; expected () or {y.shape}")
    narrow = functools.partial(jnp.asarray, dtype=float_dtype(y, *jax.tree.leaves(t)))
    spread = jnp.broadcast_to(narrow(1 if sigma is None else sigma), y.shape)
    return Points(t=jax.tree.map(narrow, t), y=narrow(y), weight=weights_of(spread))


def _is_listed(given: PyTree) -> bool:
    """Whether it is a plain list or tuple of numbers, which stands for an array."""
    numbers = type(given) in (list, tuple) and jax.tree_util.all_leaves(given)
    return numbers and not any(map(jnp.ndim, given))


def _as_tree(c: PyTree, dtype: np.dtype) -> PyTree:
    """Return the parameters as floats. A number, or a list of them, becomes a vector."""
    if not (_is_listed(c) or jax.tree_util.all_leaves([c])):
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), c)
    vector = jnp.atleast_1d(jnp.asarray(c, dtype))
    if vector.ndim != 1:
        raise ValueError(
            f"the parameters have shape {vector.shape}; expected (p,). Use jax.vmap for a batch."
        )
    return vector


def _as_bound(side: PyTree, like: PyTree, dtype: np.dtype) -> Params:
    """Give each parameter its bound. A scalar serves all the parameters below it in the tree."""
    if jax.tree_util.all_leaves([like]):
        side = jnp.asarray(side)
    try:
        each = jax.tree.broadcast(side, like)
        full = jax.tree.map(lambda x, one: jnp.broadcast_to(x, one.shape), each, like)
    except ValueError as error:
        raise ValueError(
            f"a side of bounds is {side!r}; expected a scalar, or the form of start"
        ) from error
    return ravel_pytree(full)[0].astype(dtype)
