"""Differentiate a minimum by the implicit function theorem, and never the loop that found it.

The gradient g stays zero as the data d change, so the estimates x move by `-inv(dg/dx) dg/dd`.
An estimate that is on a bound moves with that bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxfit.solver import small
from jaxfit.solver.columns import matmul
from jaxfit.solver.lstsq import orthogonalise
from jaxfit.solver.types import Samples, Scalar

Unknowns: TypeAlias = Float[Array, "k"]


class Misfit(NamedTuple):
    """The problem at some estimates. All of it may depend on the data."""

    residual: Samples
    objective: Scalar
    lower: Unknowns
    upper: Unknowns
    """An estimate that is held has its value for both bounds."""


def with_implicit_derivative(
    misfit: Callable[[Unknowns], Misfit], estimates: Unknowns, sse: Scalar
) -> tuple[Unknowns, Scalar]:
    """Give a minimum, and its SSE, their derivatives by whatever `misfit` closes over.

    Forward mode is all that `misfit` needs for the estimates. Nothing is computed until a
    derivative is asked for.
    """
    closed, shapes = jax.make_jaxpr(misfit, return_shape=True)(estimates)

    def at(x: Unknowns, data: list[Array]) -> Misfit:
        results = jax.core.eval_jaxpr(closed.jaxpr, data, x)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @jax.custom_jvp
    def minimum(found: tuple[Unknowns, Scalar], data: list[Array]) -> tuple[Unknowns, Scalar]:
        return found

    def rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        found = minimum(*primals)
        return found, _movement(at, found[0], primals[1], tangents[1])

    minimum.defjvp(rule, symbolic_zeros=True)
    return minimum((estimates, sse), list(closed.consts))


def _movement(
    at: Callable[[Unknowns, list[Array]], Misfit], x: Unknowns, data: list[Array], changes: list
) -> tuple[Unknowns, Scalar]:
    """Return how the estimates and the SSE move with these changes of the data."""
    k = len(x)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    still, still_data = lax.stop_gradient((x, data))
    there = at(still, still_data)
    on_lower = still <= there.lower
    on_upper = still >= there.upper
    axes = _whitening(lambda x: at(x, still_data).residual, still, on_lower | on_upper)

    def conditions(z: Unknowns, given: list[Array]) -> Float[Array, "2k+1"]:
        """Return the gradient along the axes, the estimates and the SSE, at `z` from `x`."""
        replaced = dict(zip(moving, given, strict=True))
        now = [replaced.get(i, one) for i, one in enumerate(data)]
        bounds = at(still, now)

        def placed(z: Unknowns) -> Unknowns:
            free = x + matmul(axes, z)
            return jnp.where(on_lower, bounds.lower, jnp.where(on_upper, bounds.upper, free))

        gradient = jax.jacfwd(lambda z: at(placed(z), now).objective)(z)
        sse = jnp.sum(at(placed(z), now).residual ** 2)
        return jnp.concatenate([gradient, placed(z), sse[None]])

    zero = jnp.zeros_like(still)
    given = [data[i] for i in moving]
    by_estimates = jax.jacfwd(conditions)(zero, given)
    tangents: Any = [changes[i] for i in moving]
    _, by_data = jax.jvp(lambda given: conditions(zero, given), (given,), (tangents,))
    step = -matmul(small.invert(by_estimates[:k]).matrix, by_data[:k])
    total = by_data[k:] + matmul(by_estimates[k:], step)
    return total[:-1], total[-1]


def _whitening(
    residual: Callable[[Unknowns], Samples], x: Unknowns, held: Bool[Array, "k"]
) -> Float[Array, "k k"]:
    """Return axes along which the residual changes equally, and independently.

    In the estimates themselves, the Hessian would square the condition number of the Jacobian.
    """
    jacobian = jnp.where(held[None], 0, jax.jacfwd(residual)(x))
    return orthogonalise(jnp.pad(jacobian, ((0, max(len(x) - len(jacobian), 0)), (0, 0)))).back
