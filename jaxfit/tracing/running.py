"""Run a function that is written with NumPy, SciPy and `math` on JAX's arrays.

Nothing is patched. A copy of the function is called on tracers, once for each way that it can go.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfit.tracing.branches import on_every_path
from jaxfit.tracing.copying import Copier
from jaxfit.tracing.obstacles import keep_traceback
from jaxfit.tracing.tracers import unwrap, wrap


def through_numpy(function: Callable, *, fills_arrays: bool = True) -> Callable:
    """Return the function as one of JAX's arrays. Any other argument is passed on as it is.

    Unless it `fills_arrays`, the likes of `np.zeros` give real ones, which any routine can take.
    """

    def traced(*arguments: Any) -> Any:
        def call() -> Any:
            copy = Copier(fills_arrays=fills_arrays).callable(function)
            given = jax.tree.map(_fresh, arguments)
            try:
                return unwrap(copy(*given), sequence=True)
            except Exception as error:
                keep_traceback(error)
                raise

        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return on_every_path(call)

    return traced


def on_jax_arrays(function: Callable, *arguments: Any) -> Any:
    """Call a function that may be written with JAX or with NumPy."""
    with contextlib.suppress(TypeError):  # That is how NumPy and `math` refuse JAX's tracers.
        return function(*arguments)
    return through_numpy(function)(*arguments)


def _fresh(argument: Any) -> Any:
    """The function may write into its arguments."""
    return argument.copy() if isinstance(argument, np.ndarray) else wrap(argument)
