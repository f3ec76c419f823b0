"""Translate a jaxpr into a graph: equation by equation, with its calls, loops and branches."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from jaxfit.compilers.fused import arrays, elementwise, indexing, reductions
from jaxfit.compilers.fused.arrays import Array, Looped, scalar
from jaxfit.compilers.fused.graph import Graph, NotFusableError, Value, where
from jaxfit.compilers.fused.memory import Cells
from jaxfit.solver.jaxprs import CALLS, Atom, aval_of, opened, scan_counts

# A scan is unrolled, which makes its counter a constant, if it has at most this many turns and
# operations. The loops over a narrow model's matrices are within these.
_MOST_UNROLLED_TURNS = 16
_MOST_UNROLLED_VALUES = 4000
# A chain of this many deferred operations is computed, before it nears Python's recursion limit.
_MOST_DEFERRED = 64
_DTYPES = frozenset(map(np.dtype, "?fd" + np.typecodes["AllInteger"]))

_CALLS = CALLS | {"custom_jvp_call", "custom_vjp_call"}
_IDENTITIES = frozenset(("copy", "optimization_barrier", "stop_gradient"))
_ARRAY_RULES: dict[str, Callable[..., Any]] = indexing.RULES | reductions.RULES
_OF_PROGRAMS = frozenset(
    ("cond", "custom_linear_solve", "platform_index", "reduce", "scan", "while")
)

PRIMITIVES = frozenset((*elementwise.RULES, *_ARRAY_RULES, *_CALLS, *_IDENTITIES, *_OF_PROGRAMS))
"""Every primitive that this compiler knows."""

# The parameters of primitives that the rules follow, or that cannot change a result.
_PARAMETERS = """
    accuracy axes axis broadcast_dimensions dimension dimension_numbers dimensions dtype fill_value
    index_dtype indices_are_sorted limit_indices mode new_dtype new_sizes out_sharding
    padding_config permutation precision preferred_element_type reps rounding_method shape sharding
    sizes slice_sizes start_indices strides unique_indices unroll update_consts update_jaxpr
    weak_type y
"""
_KNOWN_PARAMETERS = frozenset(_PARAMETERS.split())


class Translator:
    """Adds programs to a graph, for a `platform` as JAX names it."""

    def __init__(self, graph: Graph, platform: str) -> None:
        self._graph = graph
        self._platform = platform

    def run(self, program: core.Jaxpr | core.ClosedJaxpr, arguments: Sequence[Any]) -> list[Array]:
        """Return the program's results."""
        jaxpr = opened(program)
        consts = map(self._constant, getattr(program, "consts", ()), jaxpr.constvars)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

        def read(atom: Atom) -> Array:
            return self._constant(atom.val, atom) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, numbers: Any, atom: Atom) -> Array:
        dtype = checked(aval_of(atom)).dtype
        return arrays.of_constants(self._graph, np.asarray(numbers, dtype))

    def _equation(self, equation: core.JaxprEqn, xs: list[Any]) -> Sequence[Array]:
        name, settings = equation.primitive.name, equation.params
        if name not in PRIMITIVES:
            raise NotFusableError(f"it holds the primitive {name}")
        outs = [checked(aval_of(x)) for x in equation.outvars]
        if not any(out.size for out in outs):
            return [np.empty(out.shape, object) for out in outs]
        if name in elementwise.RULES or name in _ARRAY_RULES:
            settings = _understood(name, settings)
            if name in elementwise.RULES:
                results = [self._elementwise(name, settings, outs[0], xs)]
            elif equation.primitive.multiple_results:
                results = _ARRAY_RULES[name](self._graph, outs, *xs, **settings)
            else:
                results = [_ARRAY_RULES[name](self._graph, outs[0], *xs, **settings)]
            return [self._not_too_deep(x, xs) for x in results]
        if name in _CALLS:
            return self.run(settings.get("jaxpr") or settings["call_jaxpr"], xs)
        if name in _IDENTITIES:
            return xs
        return getattr(self, f"_{name}")(equation, outs, xs)

    def _elementwise(self, name: str, settings: dict, out: ShapedArray, xs: list[Any]) -> Array:
        rule = functools.partial(elementwise.RULES[name], **settings)
        if all(isinstance(x, np.ndarray) for x in xs):
            return np.asarray(np.frompyfunc(rule, len(xs), 1)(*xs), object)
        graph = self._graph
        # An operand may be a scalar, or have axes of length 1.
        whole = [
            indexing.RULES["broadcast_in_dim"](
                graph, out, arrays.for_loops(graph, x), range(x.ndim)
            )
            if x.shape != out.shape
            else arrays.for_loops(graph, x)
            for x in xs
        ]
        result = arrays.of_entries(out.shape, lambda k: rule(*(x[k] for x in whole)), looped=True)
        is_costly = name in elementwise.FORMULAS and isinstance(result, Looped)
        return arrays.in_memory(graph, result) if is_costly else result

    def _not_too_deep(self, result: Array, operands: list[Array]) -> Array:
        """Compute a `Looped` array now, if its entries would need too deep a recursion."""
        if not isinstance(result, Looped) or result.is_in_memory:
            return result
        result.depth = 1 + max([x.depth for x in operands if isinstance(x, Looped)], default=0)
        return arrays.in_memory(self._graph, result) if result.depth > _MOST_DEFERRED else result

    def _platform_index(self, equation: core.JaxprEqn, outs: list, xs: list[Array]) -> list[Array]:
        names = equation.params["platforms"]
        place = next(k for k, x in enumerate(names) if x is None or self._platform in x)
        return [arrays.of_constants(self._graph, np.array(place, outs[0].dtype))]

    def _custom_linear_solve(self, equation: core.JaxprEqn, outs: list, xs: list) -> list[Array]:
        counts = equation.params["const_lengths"]
        consts = xs[counts.matvec + counts.vecmat :][: counts.solve]
        return self.run(equation.params["jaxprs"].solve, [*consts, *xs[sum(counts) :]])

    def _reduce(self, equation: core.JaxprEqn, outs: list, xs: list[Array]) -> list[Array]:
        def combine(totals: Sequence[Value], terms: Sequence[Value]) -> list[Value]:
            given = [arrays.of_values([x], ()) for x in (*totals, *terms)]
            return [scalar(x) for x in self.run(equation.params["jaxpr"], given)]

        operands, identity = xs[: len(outs)], [scalar(x) for x in xs[len(outs) :]]
        axes = equation.params["dimensions"]
        return reductions.reduce(self._graph, operands, axes, combine, identity)

    def _cond(self, equation: core.JaxprEqn, outs: list[ShapedArray], xs: list) -> list[Array]:
        graph, branches = self._graph, equation.params["branches"]
        which, operands = scalar(xs[0]), xs[1:]
        which = which.apply("max", 0).apply("min", len(branches) - 1)
        if which.is_constant:
            return self.run(branches[which.detail], operands)
        slots = _Slots(graph, outs, [arrays.is_long(out.shape) for out in outs])
        chosen: list[Value] = []
        for place, branch in enumerate(branches):
            is_taken = which.equals(place)
            found = graph.when(is_taken, lambda: slots.put(self.run(branch, operands)))  # noqa: B023
            chosen = [where(is_taken, *x) for x in zip(found, chosen or found, strict=True)]
        return slots.get(chosen)

    def _while(self, equation: core.JaxprEqn, outs: list[ShapedArray], xs: list) -> list[Array]:
        settings = equation.params
        tested = settings["cond_nconsts"]
        used = tested + settings["body_nconsts"]
        consts = self._computed(xs[:used])

        def goes_on(carry: list[Array]) -> Value:
            (flags,) = self.run(settings["cond_jaxpr"], [*consts[:tested], *carry])
            if flags.shape:
                raise NotFusableError("it has a loop under a `vmap` of its own")
            return scalar(flags)

        slots = _Slots(self._graph, outs, [isinstance(x, Looped) for x in xs[used:]])
        finals = self._graph.loop(
            lambda values: goes_on(slots.get(values)),
            lambda x: slots.put(
                self.run(settings["body_jaxpr"], [*consts[tested:], *slots.get(x)])
            ),
            slots.put(xs[used:]),
        )
        return slots.get(finals)

    def _scan(self, equation: core.JaxprEqn, outs: list[ShapedArray], xs: list) -> list[Array]:
        graph, settings = self._graph, equation.params
        length = settings["length"]
        fixed, carried = scan_counts(equation)
        consts, carry = self._computed(xs[:fixed]), xs[fixed : fixed + carried]
        scanned = xs[fixed + carried :]

        def turn(count: Any, carry: list[Array]) -> tuple[Any, list[Array], list[Array]]:
            place = length - 1 - count if settings["reverse"] else count
            rows = [indexing.row_of(graph, x, place) for x in scanned]
            results = self.run(settings["jaxpr"], [*consts, *carry, *rows])
            return place, results[:carried], results[carried:]

        # The first turn shows how much code each takes. If that is too much, the rest are a loop.
        outputs: dict[int, list[Array]] = {}
        size = graph.size
        while len(outputs) < length <= _MOST_UNROLLED_TURNS:
            place, carry, rows = turn(len(outputs), carry)
            outputs[place] = rows
            if len(outputs) == 1 and (graph.size - size) * length > _MOST_UNROLLED_VALUES:
                break
        if len(outputs) == length:
            stacked = [
                indexing.stack(graph, out, *(outputs[j][k] for j in range(length)), axis=0)
                if out.size
                else np.empty(out.shape, object)
                for k, out in enumerate(outs[carried:])
            ]
            return [*carry, *stacked]

        scanned = [arrays.for_loops(graph, x) if x.size else x for x in scanned]
        tables = [Cells.in_scratch(graph, out.size) for out in outs[carried:]]
        slots = _Slots(graph, outs[:carried], [isinstance(x, Looped) for x in carry])

        def keep(place: Any, rows: list[Array]) -> None:
            for cells, row in zip(tables, rows, strict=True):
                if row.size:
                    arrays.store(graph, row, _shifted(cells.write, place * row.size))

        def advance(count: Value, values: list[Value]) -> list[Value]:
            place, following, rows = turn(count + len(outputs), slots.get(values))
            keep(place, rows)
            return slots.put(following)

        for place, rows in outputs.items():
            keep(place, rows)
        finals = graph.repeat(length - len(outputs), advance, slots.put(carry))
        pairs = zip(tables, outs[carried:], strict=True)
        stacked = [
            arrays.held_in(cells, out.shape, out.dtype) if out.size else np.empty(out.shape, object)
            for cells, out in pairs
        ]
        return [*slots.get(finals), *stacked]

    def _computed(self, xs: list[Any]) -> list[Any]:
        """Compute the constants of a loop now, and not in every turn."""
        return [arrays.in_memory(self._graph, x) if isinstance(x, Looped) else x for x in xs]


class _Slots:
    """Passes arrays out of a branch or around a loop: as values if small, or else in cells."""

    def __init__(self, graph: Graph, avals: Sequence[ShapedArray], looped: Sequence[bool]) -> None:
        self._graph = graph
        self._avals = avals
        self._cells = [
            Cells.in_scratch(graph, aval.size) if is_looped else None
            for aval, is_looped in zip(avals, looped, strict=True)
        ]

    def put(self, xs: Sequence[Array]) -> list[Value]:
        """Fill the cells, and return the values."""
        pairs = list(zip(xs, self._cells, strict=True))
        values = [value for x, cells in pairs if cells is None for value in arrays.unrolled(x).flat]
        # A new array may be computed from the cells of any old one, so all are first set aside.
        copies = [(arrays.copied(self._graph, x), cells) for x, cells in pairs if cells]
        for copy, cells in copies:
            arrays.store(self._graph, copy, cells.update)
        return values

    def get(self, values: Sequence[Value]) -> list[Array]:
        """Return the arrays that these values and the cells make up."""
        left = iter(values)
        return [
            arrays.held_in(cells, aval.shape, aval.dtype)
            if cells
            else arrays.of_values([next(left) for _ in range(aval.size)], aval.shape)
            for aval, cells in zip(self._avals, self._cells, strict=True)
        ]


def _understood(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Refuse a parameter that is new to this compiler, as from a later JAX, unless it is unset."""
    for key in settings.keys() - _KNOWN_PARAMETERS:
        if settings[key] is not None:
            raise NotFusableError(f"it holds the primitive {name} with the parameter {key}")
    return {key: value for key, value in settings.items() if key in _KNOWN_PARAMETERS}


def _shifted(write: Callable[..., object], first: Any) -> Callable[..., object]:
    return lambda places, values: write([first + place for place in places], values)


def checked(aval: ShapedArray) -> ShapedArray:
    """Refuse the types that this compiler lacks, such as complex numbers and random keys."""
    if getattr(aval, "dtype", None) not in _DTYPES:
        raise NotFusableError(f"it holds values of the type {getattr(aval, 'dtype', aval)}")
    return aval
