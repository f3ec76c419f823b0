"""Differentiate a minimum by the implicit function theorem."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.lstsq import lstsq
from jaxfit.core.types import Params, Scalar

Extra = TypeVar("Extra")


def with_implicit_derivative(
    minimise: Callable[[], tuple[Params, Extra]],
    objective: Callable[[Params], Scalar],
    lower: Params,
    upper: Params,
) -> tuple[Params, Extra]:
    """Run `minimise`, and give its result the derivative of a minimum of `objective`.

    The gradient stays zero as anything that `objective` closes over changes, and a parameter on
    a bound stays on it. That fixes how the minimum moves, so the loop is never differentiated.
    """
    minimum, extra = _without_derivative(minimise)
    if not len(minimum):
        return minimum, extra
    pinned = (minimum <= lower) | (minimum >= upper)
    bound = jnp.where(minimum <= lower, lower, jnp.where(pinned, upper, 0))

    def condition(params: Params) -> Params:
        return jnp.where(pinned, params - bound, jax.grad(objective)(params))

    def solve_linear(apply: Callable[[Params], Params], load: Params) -> Params:
        matrix = jax.jacfwd(apply)(jnp.zeros_like(minimum))
        # Equilibrating keeps the parameters' units from deciding the rank.
        diagonal = lax.stop_gradient(jnp.abs(jnp.diagonal(matrix)))
        scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        inverse = lstsq(matrix * jnp.outer(scale, scale), jnp.diag(scale))
        return scale * jnp.sum(inverse * load[None], axis=1)

    return lax.custom_root(condition, minimum, lambda _, root: root, solve_linear), extra


def _without_derivative(function: Callable[[], Extra]) -> Extra:
    """Call a function with all that it closes over held constant."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants: list[Array] = [lax.stop_gradient(value) for value in closed.consts]
    results = jax.core.eval_jaxpr(closed.jaxpr, constants)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
