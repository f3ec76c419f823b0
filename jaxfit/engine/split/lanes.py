"""Run a function of one series on many at once, with the series across the vector lanes.

This is `vmap` with the batch as the last axis of every value, where `vmap` itself would move it to
the front. Each operation on a small matrix then becomes a plain loop that a CPU vectorises, and
that a GPU reads in order.

No operation mixes the lanes, and each product and sum is rounded as it is written. So a series gets
the same result whatever its neighbours, and however many lanes there are.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxfit.core.fusion import Flat, bind, stored
from jaxfit.engine.cache.fingerprint import opened
from jaxfit.engine.cache.staging import ELEMENTWISE, aval_of

# These name their axes by number, and so take no notice of one more at the end.
_BY_AXIS_NUMBER = frozenset(
    """
    argmax argmin concatenate reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rev split squeeze stack unstack
    """.split()  # noqa: SIM905
)


class _Value(NamedTuple):
    array: Any
    varies: bool
    """Whether it has a last axis of lanes. If not, it is the same in all."""


def across_lanes(
    function: Callable[..., Array],
    common: Array,
    each: Sequence[Array],
    minus_zero: Array,
    *,
    on_cpu: bool,
) -> Array:
    """Return `function(common, *each)` for every place along the last axis of `each`.

    `minus_zero` is -0.0, and must be data, so that the compiler cannot see through it.
    """
    one = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in each]
    program = jax.make_jaxpr(function)(common, *one)
    given = [_Value(common, varies=False), *(_Value(x, varies=True) for x in each)]
    lanes = each[0].shape[-1]
    interpreter = _Interpreter(lanes=lanes, minus_zero=minus_zero, on_cpu=on_cpu)
    (result,) = interpreter.run(program, given)
    return interpreter.spread(result)


class _Interpreter:
    """Replays a program, operation by operation."""

    def __init__(self, lanes: int, minus_zero: Array, on_cpu: bool) -> None:
        self.lanes = lanes
        self.minus_zero = minus_zero
        self.on_cpu = on_cpu

    def run(self, program: Any, arguments: Sequence[_Value]) -> list[_Value]:
        flat = Flat(program, arguments)
        values = [x if isinstance(x, _Value) else _Value(x, varies=False) for x in flat.values]
        chosen = flat.worth_storing(least_size=1) if self.on_cpu else set()
        for equation, operands, places in flat.operations:
            results = self._apply(equation, [values[x] for x in operands])
            for place, result in zip(places, results, strict=True):
                if result.varies and place in chosen:
                    result = _Value(stored(result.array, self.minus_zero > 0), varies=True)
                values[place] = result
        return [values[x] for x in flat.results]

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """Return the value with an axis of lanes, and if it is a scalar, with this shape too."""
        array = value.array
        rank = np.ndim(array) - value.varies
        if value.varies and (shape is None or array.shape[:-1] == shape):
            return array
        shape = np.shape(array) if shape is None else shape
        axes = (*range(rank), *[len(shape)] * value.varies)
        return lax.broadcast_in_dim(array, (*shape, self.lanes), axes)

    def _apply(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        if not any(operand.varies for operand in operands):
            results = bind(equation, [operand.array for operand in operands])
            return [_Value(x, varies=False) for x in results]
        if name == "while":
            return self._while(equation, operands)
        if name == "cond":
            arrays = self._cond(equation, operands)
        else:
            arrays = self._plainly(equation, operands) or self._by_vmap(equation, operands)
        return [_Value(x, varies=True) for x in arrays]

    def _plainly(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[Array] | None:
        """Apply an operation whose settings only need extending. Return None for any other."""
        name = equation.primitive.name
        settings = equation.params
        shape = aval_of(equation.outvars[0]).shape
        first = operands[0].array
        is_float = jnp.issubdtype(aval_of(equation.outvars[0]).dtype, jnp.floating)
        if name in ELEMENTWISE:
            takes_scalars = name not in ("select_n", "clamp")
            arrays = [
                x.array
                if takes_scalars and not x.varies and not np.ndim(x.array)
                else self.spread(x, shape)
                for x in operands
            ]
            (result,) = bind(equation, arrays)
            if is_float and name in ("mul", "square", "integer_pow"):
                # This changes no number. It keeps the product from being fused with a later sum,
                # which would round once where another program rounds twice.
                result = lax.add(result, lax.convert_element_type(self.minus_zero, result.dtype))
            return [result]
        if name == "reduce_sum" and is_float and first.size:
            return [_sum_in_order(first, settings["axes"])]
        if name in _BY_AXIS_NUMBER:
            return bind(equation, list(map(self.spread, operands)))
        if name == "broadcast_in_dim":
            axes = (*settings["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(first, (*shape, self.lanes), axes)]
        if name == "reshape" and settings["dimensions"] is None:
            return [lax.reshape(first, (*shape, self.lanes))]
        if name == "transpose":
            return [lax.transpose(first, (*settings["permutation"], len(shape)))]
        if name == "slice":
            begin = (*settings["start_indices"], 0)
            end = (*settings["limit_indices"], self.lanes)
            return [lax.slice(first, begin, end, settings["strides"] and (*settings["strides"], 1))]
        if name == "pad" and not operands[1].varies:
            return [lax.pad(first, operands[1].array, (*settings["padding_config"], (0, 0, 0)))]
        if name == "dynamic_slice" and not any(x.varies for x in operands[1:]):
            corner = [x.array for x in operands[1:]]
            corner.append(np.zeros((), aval_of(equation.invars[1]).dtype))
            return bind(equation, [first, *corner], slice_sizes=(*shape, self.lanes))
        return None

    def _by_vmap(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[Array]:
        axes = [-1 if operand.varies else None for operand in operands]
        mapped = jax.vmap(lambda *arrays: bind(equation, arrays), axes, -1)
        return mapped(*(operand.array for operand in operands))

    def _cond(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[Array]:
        """Take only the branches that some lane needs. A GPU takes all, sooner than it can ask."""
        index = self.spread(operands[0])

        def branch(place: int) -> list[Array]:
            results = self.run(equation.params["branches"][place], operands[1:])
            return list(map(self.spread, results))

        def with_branch(place: int, others: list[Array]) -> list[Array]:
            return list(map(functools.partial(_where, index == place), branch(place), others))

        results = branch(0)
        for place in range(1, len(equation.params["branches"])):
            taken = functools.partial(with_branch, place)
            if self.on_cpu:
                results = lax.cond(jnp.any(index == place), taken, lambda others: others, results)
            else:
                results = taken(results)
        return results

    def _while(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        """Go on until no lane does. One that has ended keeps its values."""
        settings = equation.params
        of_test = operands[: settings["cond_nconsts"]]
        of_body = operands[len(of_test) :][: settings["body_nconsts"]]
        first = operands[len(of_test) + len(of_body) :]
        varying = [x.varies for x in first]
        while True:  # A counter stays the same in all lanes, if they all take as many turns.
            (apart,) = _varying(settings["cond_jaxpr"], [x.varies for x in of_test] + varying)
            after = _varying(settings["body_jaxpr"], [x.varies for x in of_body] + varying)
            after = [apart or old or new for old, new in zip(varying, after, strict=True)]
            if after == varying:
                break
            varying = after

        def carried(values: list[_Value]) -> list[Array]:
            pairs = zip(values, varying, strict=True)
            return [self.spread(value) if varies else value.array for value, varies in pairs]

        def test(arrays: list[Array]) -> Array:
            (going,) = self.run(settings["cond_jaxpr"], [*of_test, *map(_Value, arrays, varying)])
            return self.spread(going) if apart else going.array

        def body(old: list[Array]) -> list[Array]:
            new = carried(self.run(settings["body_jaxpr"], [*of_body, *map(_Value, old, varying)]))
            return list(map(functools.partial(_where, test(old)), new, old)) if apart else new

        last = lax.while_loop(
            lambda x: jnp.any(test(x)) if apart else test(x), body, carried(first)
        )
        return list(map(_Value, last, varying))


def _where(lanes: Array, yes: Array, no: Array) -> Array:
    return lax.select(lax.broadcast(lanes, yes.shape[:-1]), yes, no)


def _varying(program: Any, arguments: list[bool]) -> list[bool]:
    """Find the results that may depend on the marked arguments."""
    jaxpr = opened(program)
    marked = {x for x, varies in zip(jaxpr.invars, arguments, strict=True) if varies}
    for equation in jaxpr.eqns:
        if any(isinstance(x, core.Var) and x in marked for x in equation.invars):
            marked.update(equation.outvars)
    return [isinstance(x, core.Var) and x in marked for x in jaxpr.outvars]


def _sum_in_order(array: Array, axes: Sequence[int]) -> Array:
    """XLA would add the terms in whichever order suits the loop that it makes."""
    for axis in reversed(axes):
        terms = lax.split(array, [1] * array.shape[axis], axis)
        array = functools.reduce(lax.add, terms)
    return lax.squeeze(array, axes)
