"""Turn a model's checks at run time into NaN, so that one failed trial does not end the batch.

Diffrax raises from a callback if an integration fails. Under `vmap` it does so for all the series.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxfit.solver.jaxprs import aval_of, calling, inner_programs, primitives, with_inner
from jaxfit.solver.types import Tree


def without_raising(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Return the program with every such check replaced, in its calls and its scans too."""
    if "unvmap_any" not in primitives(jaxpr):
        return jaxpr

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name in ("jit", "scan"):
            return with_inner(equation, without_raising)
        return _as_nan(equation, jaxpr) or equation

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def call_without_raising(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """Call a function of arrays in that form."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    results = jax.core.eval_jaxpr(without_raising(closed.jaxpr), closed.consts, *arrays)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _as_nan(equation: core.JaxprEqn, within: core.Jaxpr) -> core.JaxprEqn | None:
    """Replace a call that hands its arguments back, unless a flag among them makes it raise."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    # The flag has been pooled over any batch. Each series is to go by its own.
    own = {x.outvars[0]: x.invars[0] for x in within.eqns if x.primitive.name == "unvmap_any"}
    flags = [own[x] for x in equation.invars if isinstance(x, core.Var) and x in own]
    handed = equation.invars[: len(equation.outvars)]
    if (
        len(flags) != 1
        or [aval_of(x).shape for x in handed] != [aval_of(x).shape for x in equation.outvars]
        or "pure_callback" not in primitives(inner_programs(equation)[0])
    ):
        return None

    def checked(has_failed: Array, *values: Array) -> list[Array]:
        return [
            jnp.where(has_failed.any(), jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.floating) else x
            for x in values
        ]

    return calling(checked, equation.replace(invars=[*flags, *handed]))
