"""Run the batch program inside a user's own, under any of JAX's transformations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxfit.search.in_program import Given, fit_with_retries
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.tiles import entry
from jaxfit.solver.types import Count, shapes_of


def fit_inside(given: Given) -> Any:
    """Return one series' `Estimates`, with no derivative. Under `vmap`, all share one pool."""
    arrays, structure = jax.tree.flatten(lax.stop_gradient(given))
    fit = _batch_fitter(structure, (False,) * len(arrays))
    # Every array begins `(rows, members)`.
    return jax.tree.map(lambda x: x[0, 0], _on_each_device(fit, arrays))


@functools.lru_cache(maxsize=64)
def _batch_fitter(structure: PyTree, of_rows: tuple[bool, ...]) -> Callable[..., Estimates]:
    """Return a function of the arrays that are `Given`, of which some have an axis of rows."""

    def count_rows(arrays: list) -> int:
        return next((len(x) for x, own in zip(arrays, of_rows, strict=True) if own), 1)

    @jax.custom_batching.custom_vmap
    def fit(*arrays: Array) -> Estimates:
        def given(row: Count) -> Given:
            pairs = zip(arrays, of_rows, strict=True)
            return structure.unflatten([entry(x, row) if own else x for x, own in pairs])

        return fit_with_retries(given, count_rows(list(arrays)))

    @fit.def_vmap
    def with_more_rows(size: int, mapped: list[bool], *arrays: Array) -> tuple[Estimates, Any]:
        rows = count_rows([x[0] if outer else x for x, outer in zip(arrays, mapped, strict=True)])

        def merged(x: Array, outer: bool, inner: bool) -> Array:
            if not (outer or inner):
                return x
            x = x if outer else x[None]
            x = x if inner else x[:, None]
            return jnp.broadcast_to(x, (size, rows, *x.shape[2:])).reshape(
                size * rows, *x.shape[2:]
            )

        wider = _batch_fitter(structure, tuple(np.logical_or(mapped, of_rows).tolist()))
        found = wider(*map(merged, arrays, mapped, of_rows))
        found = jax.tree.map(lambda x: x.reshape(size, rows, *x.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return jax.jit(fit)


def varying_axes(arrays: Sequence[Any]) -> frozenset:
    """Return the axes of a `shard_map` along which any of these differs between devices."""
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in arrays))


def _on_each_device(function: Callable[..., Estimates], arrays: list[Array]) -> Estimates:
    """Under `shard_map`, call a jitted function as one device would by itself.

    JAX wants each loop to say which of its values differ between devices, and Optax's loops do not.
    The function talks to no other device, so its results differ wherever any argument does.
    """
    varying = varying_axes(arrays)
    if not varying:
        return function(*arrays)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*shapes_of(arrays))
    results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)
    marked = lax.pcast(results, tuple(varying), to="varying")
    return jax.tree.unflatten(jax.tree.structure(shapes), marked)
