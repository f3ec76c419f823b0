"""Replace the operations of a traced model that XLA does slowly, or not for each row apart."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxfit.core.logarithm import log
from jaxfit.engine.cache.staging import Atom, aval_of, calling, inner_programs, primitives
from jaxfit.model.tracing.derivatives import with_inner

# With this many points on both sides, a convolution is quicker by FFT.
_LONG = 48
_CONVOLUTION = "conv_general_dilated"
_CONVOLVING_CALLS = ("convolve", "correlate", "_conv")
_KEEP_SCALE = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy dynamic_slice neg pad
    reshape rev slice squeeze sub
    """.split()  # noqa: SIM905
)


def quickened(jaxpr: core.Jaxpr, varying: Sequence[bool], by_fft: bool | None = None) -> core.Jaxpr:
    """Return a program that gives the same values, to within rounding.

    The arguments that are `varying` differ from one series to the next.
    """
    by_fft = _bears_fft(jaxpr) if by_fft is None else by_fft
    marked = {x for x, varies in zip(jaxpr.invars, varying, strict=True) if varies}

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        name = equation.primitive.name
        operands = [isinstance(x, core.Var) and x in marked for x in equation.invars]
        marked.update(equation.outvars if any(operands) else ())
        if name == "log" and aval_of(equation.invars[0]).size > 1:
            return calling(log, equation)
        if name == _CONVOLUTION and _is_plain(equation):
            (padding,) = equation.params["padding"]
            if by_fft and _is_long(equation):
                return calling(functools.partial(_by_fft, padding=padding), equation)
            if all(operands):  # For a batch, XLA would mix one row's NaN into all the others.
                return calling(functools.partial(_by_shifts, padding=padding), equation)
        if name == "jit":
            inner = functools.partial(quickened, varying=operands, by_fft=by_fft)
            return with_inner(equation, inner)
        return equation

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _bears_fft(jaxpr: core.Jaxpr) -> bool:
    """Whether the model only scales and adds what it has convolved.

    An FFT's errors are those of rounding its largest value. They would swamp a tail that went on
    into a logarithm or a ratio, or that was weighted point by point.
    """
    convolved: set[Atom] = set()
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        marked = [isinstance(x, core.Var) and x in convolved for x in equation.invars]
        scalars = [aval_of(x).shape == () for x in equation.invars]
        scales = (name == "mul" and any(scalars)) or (name == "div" and scalars[1])
        if name == _CONVOLUTION or equation.params.get("name") in _CONVOLVING_CALLS:
            convolved.update(equation.outvars)
        elif any(map(_convolves, inner_programs(equation))):
            return False
        elif any(marked) and (scales or name in _KEEP_SCALE):
            convolved.update(equation.outvars)
        elif any(marked) and name not in ("reduce_max", "reduce_sum"):
            return False
    return True


def _convolves(jaxpr: core.Jaxpr) -> bool:
    return _CONVOLUTION in primitives(jaxpr)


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


def _is_long(equation: core.JaxprEqn) -> bool:
    return all(x.size >= _LONG and x.dtype.kind == "f" for x in map(aval_of, equation.invars))


def _by_shifts(values: Array, window: Array, padding: tuple[int, int]) -> Array:
    """Slide the window along the padded values, one of its entries at a time."""
    padded = jnp.pad(values[0, 0], padding)
    size = len(padded) - window.size + 1

    def add(place: Array, total: Array) -> Array:
        return total + window[0, 0, place] * lax.dynamic_slice_in_dim(padded, place, size)

    return lax.fori_loop(0, window.size, add, jnp.zeros(size, values.dtype))[None, None]


def _by_fft(values: Array, window: Array, padding: tuple[int, int]) -> Array:
    """Slide the window along the padded values, as XLA's convolution does."""
    full = values.size + window.size - 1
    size = _smooth_size(full)
    spectrum = jnp.fft.rfft(values, size) * jnp.fft.rfft(window[..., ::-1], size)
    before, after = (window.size - 1 - side for side in padding)
    return jnp.fft.irfft(spectrum, size)[..., before : full - after]


def _smooth_size(least: int) -> int:
    """Round up to a power of two times a small factor, for which an FFT is quick."""
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (1, 3, 5, 9, 15, 45))
