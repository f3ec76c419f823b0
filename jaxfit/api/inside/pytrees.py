"""Take the parameters of `solve` and `sse` from any pytree, and put them back into it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxfit.io.arrays import namespace
from jaxfit.solver.types import Params


class ParameterTree:
    """The leaves of a pytree that are fitted. A number, or a list of them, stands for a vector.

    Arrays of floats are fitted, and so are the Python floats of a dict, list or tuple. All other
    leaves are held as they are, unless all are plain numbers, as in `{"center": 45}`.
    """

    def __init__(self, given: PyTree) -> None:
        self.is_vector = _is_listed(given) or jax.tree_util.all_leaves([given])
        if self.is_vector:
            vector = as_array(given)
            if vector.ndim > 1:
                raise ValueError(
                    f"the parameters have shape {vector.shape}; expected (p,). Use jax.vmap for a "
                    "batch."
                )
            given = vector.reshape(-1)
        self.given = given
        self.leaves, self.structure = jax.tree.flatten(given)
        is_fitted = [True] * len(self.leaves)
        if not (self.is_vector or all(map(_is_number, self.leaves))):
            parts = jax.tree.leaves(given, is_leaf=lambda x: not isinstance(x, dict | list | tuple))
            is_fitted = [
                _is_float_array(leaf) or (leaf is part and isinstance(leaf, float))
                for part in parts
                for leaf in jax.tree.leaves(part)
            ]
        self.shapes = {j: np.shape(x) for j, x in enumerate(self.leaves) if is_fitted[j]}

    def vector(self, leaves: list | None = None) -> Float[Any, "p"]:
        """Lay the fitted leaves end to end, or those of other `leaves`, in their own precision."""
        leaves = self.leaves if leaves is None else leaves
        xp = namespace([leaves[j] for j in self.shapes])
        parts = [xp.broadcast_to(leaves[j], shape).ravel() for j, shape in self.shapes.items()]
        return xp.concatenate([np.zeros(0, np.float32), *parts])

    def filled(self, vector: Params) -> PyTree:
        """Return the tree with these parameters in it."""
        leaves = list(self.leaves)
        sizes = [int(np.prod(shape)) for shape in self.shapes.values()]
        parts = jnp.split(vector, np.cumsum(sizes)[:-1])
        for (j, shape), part in zip(self.shapes.items(), parts, strict=False):
            leaves[j] = part.reshape(shape)
        return jax.tree.unflatten(self.structure, leaves)

    def bound(self, side: PyTree) -> Float[Any, "p"]:
        """Give each parameter its bound. A scalar serves all the leaves below it in the tree."""
        try:
            each = jax.tree.broadcast(as_array(side) if self.is_vector else side, self.given)
            return self.vector(jax.tree.leaves(each))
        except ValueError as error:
            raise ValueError(
                f"a side of bounds is {side!r}; expected a scalar, or the form of start"
            ) from error


def as_array(given: ArrayLike) -> Any:
    """Return an array of JAX's as it is, and numbers that are known as NumPy's."""
    return given if isinstance(given, Array) else namespace(given).asarray(given)


def _is_listed(given: PyTree) -> bool:
    numbers = type(given) in (list, tuple) and jax.tree_util.all_leaves(given)
    return numbers and not any(callable(x) or jnp.ndim(x) for x in given)


def _is_number(leaf: Any) -> bool:
    """An argument of `jit` that was one of Python's numbers has a weak type."""
    return type(leaf) in (int, float) or (getattr(leaf, "weak_type", False) and not leaf.ndim)


def _is_float_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
