"""Evaluate many like terms as one array, so that a program does not grow with their number."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxfit.solver.jaxprs import equations
from jaxfit.solver.types import Numbers

# Up to this many parameters, the solver takes each one's derivative through its own term alone.
_MOST_APART = 8
# Up to this many operations in all, separate terms compile as soon, and run up to a fifth faster.
_MOST_OPERATIONS_APART = 120


def side_by_side(
    column: Callable[..., Numbers], xp: ModuleType, x: Numbers, params: Sequence[Sequence[Numbers]]
) -> list[Numbers]:
    """Return `column(xp, x, *one)` for each of the `params`. The function must be hashable."""
    if xp is jnp and sum(map(len, params)) > _MOST_APART:
        program = jax.make_jaxpr(functools.partial(column, jnp))(x, *params[0])
        if len(params) * sum(1 for _ in equations(program.jaxpr)) > _MOST_OPERATIONS_APART:
            return _jaxfit_side_by_side(column, x, params)
    return [column(xp, x, *one) for one in params]


def operands_of_each(equation: core.JaxprEqn, operands: list) -> list[list] | None:
    """If the equation is a call of `side_by_side`, say which operands each result depends on."""
    if equation.params.get("name") != "_jaxfit_side_by_side":
        return None
    x, *params = operands
    count = len(params) // len(equation.outvars)
    return [[x, *params[first : first + count]] for first in range(0, len(params), count)]


@functools.partial(jax.jit, static_argnums=0)
def _jaxfit_side_by_side(column: Callable, x: jax.Array, params: Sequence[Sequence]) -> list:
    stacked = [jnp.stack(jnp.broadcast_arrays(*each)) for each in zip(*params, strict=True)]
    return list(jnp.unstack(jax.vmap(lambda *one: column(jnp, x, *one))(*stacked)))
