"""Run the batch program inside a user's own, under any of JAX's transformations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.search.in_program import fit_with_second_tries
from jaxfit.search.passes import Given
from jaxfit.search.second_try import Pins
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.types import Tree, shapes_of, varying_axes


def fit_in_one_pool(given: Given) -> tuple[Estimates, Pins | None]:
    """Fit some rows, with no derivative. Under `vmap`, the mapped rows join the same pool."""
    return _on_each_device(_fit, lax.stop_gradient(given))


@jax.jit
@jax.custom_batching.custom_vmap
def _fit(given: Given) -> tuple[Estimates, Pins | None]:
    return fit_with_second_tries(given)


@_fit.__wrapped__.def_vmap  # type: ignore[attr-defined]
def _with_more_rows(size: int, mapped: list[Given], given: Given) -> tuple[Any, Any]:
    given = jax.tree.map(lambda x, is_mapped: x if is_mapped else x[None], given, mapped[0])
    rows = max(x.shape[1] for x in jax.tree.leaves(given))

    def merged(x: Array) -> Array:
        if x.shape[:2] == (1, 1):
            return x[0]
        return jnp.broadcast_to(x, (size, rows, *x.shape[2:])).reshape(size * rows, *x.shape[2:])

    found = _fit(jax.tree.map(merged, given))
    found = jax.tree.map(lambda x: x.reshape(size, rows, *x.shape[1:]), found)
    return found, jax.tree.map(lambda _: True, found)


def where_sharded(function: Callable[[Any], Any], arguments: Any, is_own: Any, y: Array) -> Any:
    """Call a function of series. On a mesh with explicit axes, each device takes those it holds.

    The arguments that are each series' own are laid out as `y` is, and the rest go to every device.
    """
    meshes = (jax.typeof(x).sharding.mesh for x in (y, *jax.tree.leaves(arguments)))
    mesh = next((x for x in meshes if x.explicit_axes), jax.sharding.get_abstract_mesh())
    if not mesh.explicit_axes:
        return function(arguments)
    by_series = jax.P(*jax.typeof(y).sharding.spec[: y.ndim - 1])
    specs = jax.tree.map(lambda own: by_series if own else jax.P(), is_own)
    with jax.sharding.use_abstract_mesh(mesh):
        if not any(by_series):  # A `vmap` may hide the sharded axis, so XLA is left to choose.
            axes = mesh.explicit_axes
            return jax.sharding.auto_axes(function, axes=axes, out_sharding=by_series)(arguments)
        on_each = jax.shard_map(function, in_specs=(specs,), out_specs=by_series, check_vma=False)
        return on_each(jax.sharding.reshard(arguments, specs))


def varying_like(tree: Tree, axes: frozenset) -> Tree:
    """Under `shard_map`, mark each array as differing between the devices along these axes."""

    def marked(x: Array) -> Array:
        missing = tuple(axes - varying_axes(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(marked, tree)


def _on_each_device(function: Callable[[Given], Any], given: Given) -> Any:
    """Under `shard_map`, call a jitted function as one device would by itself.

    JAX wants each loop to say which of its values differ between devices, and Optax's loops do not.
    The function talks to no other device, so its results differ wherever any argument does.
    """
    arrays = jax.tree.leaves(given)
    if not (varying := varying_axes(arrays)):
        return function(given)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(shapes_of(given))
    results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)
    return varying_like(jax.tree.unflatten(jax.tree.structure(shapes), results), varying)
