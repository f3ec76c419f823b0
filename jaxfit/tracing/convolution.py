"""Keep the convolutions of a batch apart. Under `vmap`, XLA's own spreads one row's NaN to all."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import Float

from jaxfit.solver.columns import matmul
from jaxfit.solver.jaxprs import aval_of, calling, with_inner

_BLOCK = 32


def row_by_row(jaxpr: core.Jaxpr, fitted: Sequence[bool]) -> core.Jaxpr:
    """Write each plain convolution as a product of matrices. Some arguments are `fitted`."""
    moving = {x for x, is_fitted in zip(jaxpr.invars, fitted, strict=True) if is_fitted}

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        operands = [isinstance(x, core.Var) and x in moving for x in equation.invars]
        moving.update(equation.outvars if any(operands) else ())
        if equation.primitive.name == "jit":
            return with_inner(equation, functools.partial(row_by_row, fitted=operands))
        if equation.primitive.name != "conv_general_dilated" or not _is_plain(equation):
            return equation
        (padding,) = equation.params["padding"]
        return calling(functools.partial(_slide, padding=padding, swap=not operands[0]), equation)

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _is_plain(equation: core.JaxprEqn) -> bool:
    settings = equation.params
    shapes = [aval_of(x) for x in equation.invars]
    steps = settings["window_strides"], settings["lhs_dilation"], settings["rhs_dilation"]
    return (
        all(x.shape[:-1] == (1, 1) for x in shapes)
        and all(tuple(step) == (1,) for step in steps)
        and all(tuple(axes) == (0, 1, 2) for axes in settings["dimension_numbers"])
        and all(0 <= side < shapes[1].size for side in settings["padding"][0])
    )


def _slide(values: Array, window: Array, padding: tuple[int, int], swap: bool) -> Array:
    """Slide the window along the padded values, as XLA's convolution does."""
    pair = values[0, 0], window[0, 0, ::-1]
    full = _convolve(*(pair[::-1] if swap else pair))
    before, after = (window.size - 1 - side for side in padding)
    return full[None, None, before : len(full) - after]


def _convolve(values: Float[Array, "n"], kernel: Float[Array, "k"]) -> Float[Array, "n+k-1"]:
    """Multiply each block of the values by shifted copies of the kernel, and add the overlaps."""
    blocks = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    copies = _staggered(jnp.broadcast_to(kernel, (_BLOCK, len(kernel))), 1)
    total = jnp.sum(_staggered(matmul(blocks, copies), _BLOCK), axis=0)
    return total[: len(values) + len(kernel) - 1]


def _staggered(rows: Float[Array, "rows n"], step: int) -> Float[Array, "rows _"]:
    """Move each row a `step` further to the right than the one above it, among zeros."""
    count, length = rows.shape
    width = length + (count - 1) * step
    padded = jnp.pad(rows, ((0, 0), (0, count * step)))
    return padded.ravel()[: count * width].reshape(count, width)
