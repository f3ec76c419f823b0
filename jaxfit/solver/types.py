"""Shapes and floating types. A series has n points, m coefficients and p nonlinear parameters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

Tree = TypeVar("Tree")

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Samples: TypeAlias = Float[Array, "n"]
Params: TypeAlias = Float[Array, "p"]
LooseParams: TypeAlias = Params | list[Scalar]
ParamMatrix: TypeAlias = Float[Array, "p p"]
Coefficients: TypeAlias = Float[Array, "m"]

Numbers: TypeAlias = Any
"""A NumPy or JAX array. Predictors and parameters broadcast against one another."""

Predictors: TypeAlias = PyTree
"""An array of n times, or a pytree of such arrays."""

Places: TypeAlias = tuple[int, ...]
"""Indices into the full parameter vector."""

Basis: TypeAlias = Callable[[Predictors, Params], Float[Array, "n m"] | Sequence[ArrayLike]]
Offset: TypeAlias = Callable[[Predictors, Params], ArrayLike]

STATIC = {"static": True}
"""The metadata of a dataclass's field that selects a program, and is not one of its arguments."""

with jax.core.eval_context():
    _OUTSIDE_JAX = get_opaque_trace_state()


def epsilon(x: Array) -> float:
    """Return the machine epsilon of an array, as a Python float, which never widens its type."""
    return float(jnp.finfo(x.dtype).eps)


def choose(condition: ArrayLike, yes: ArrayLike, no: ArrayLike) -> Array:
    """A `jnp.where` that traces faster, for a condition that is a scalar or of the full shape."""
    dtype = jnp.result_type(yes, no)
    shape = jnp.shape(condition) or jnp.shape(yes) or jnp.shape(no)

    def full(x: ArrayLike) -> Array:
        x = x if isinstance(x, Array) else np.asarray(x, dtype)
        x = x if x.dtype == dtype else x.astype(dtype)
        return x if x.shape == shape else lax.broadcast(x, shape)  # type: ignore[return-value]

    return lax.select(condition, full(yes), full(no))


def select(condition: ArrayLike, yes: Tree, no: Tree) -> Tree:
    """Choose one of two records, in the dtypes of the second."""
    return jax.tree.map(functools.partial(choose, condition), cast_like(yes, no), no)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """Restore the dtypes of `like`.

    Loops and branches refuse a change, which Optax's searches make.
    """

    def cast(leaf: Array, old: Array) -> Array:
        return leaf if jnp.result_type(leaf) == old.dtype else jnp.asarray(leaf, old.dtype)

    return jax.tree.map(cast, tree, like)


def is_inside_jax() -> bool:
    """Whether a transformation is tracing the caller. Even a model may then close over a tracer."""
    return get_opaque_trace_state() != _OUTSIDE_JAX


def holds_tracers(tree: object) -> bool:
    """Whether any array of the tree has no value yet, as under `jit`."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def varying_axes(tree: object) -> frozenset:
    """Return the axes of a `shard_map` along which any array of the tree varies."""
    tracers = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers))


def shapes_of(tree: Any) -> Any:
    """Describe each array by its shape and dtype alone."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def power_of_two(x: Array) -> Array:
    """Return a power of two near `|x|`, or 1 for zero. Scaling by it rounds nothing."""
    x = jnp.abs(lax.stop_gradient(x))
    bits = jnp.dtype(f"int{8 * x.dtype.itemsize}")
    exponent_mask = np.array(np.inf, x.dtype).view(bits)
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(x, bits) & exponent_mask, x.dtype)
    return choose((power > 0) & (power < jnp.inf), power, 1)


def float_dtype(*arrays: Array | np.ndarray) -> jnp.dtype:
    """Return the widest floating type among the arrays, or the default one if they have none."""
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    widest = max(floats, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
    return widest if widest.itemsize >= 4 else jnp.dtype("float32")
