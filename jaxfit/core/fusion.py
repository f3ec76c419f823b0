"""Have a CPU compute each array only once.

XLA makes one loop for each result, and computes in it whatever that result depends on. What several
results share, as a model's derivatives share its exponentials, is then computed again for each.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxfit.core.types import Flag

Result = TypeVar("Result")

CALLS = frozenset(("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"))
# A view only says where to read. A flag is slower to widen from a byte than to compare again.
_CHEAP = frozenset(
    """
    broadcast_in_dim copy dynamic_slice eq ge gt iota is_finite le lt ne reshape slice split squeeze
    unstack
    """.split()  # noqa: SIM905
)
# Over the points, one plain operation more costs less than a loop to store it.
_REPEATED_OVER_POINTS = _CHEAP | {"add", "and", "floor", "mul", "neg", "sub"}
# These are never computed inside another's loop.
_OWN_LOOP = ("concatenate", "cond", "dot_general", "reduce", "scan", "stack", "while")


class Operation(NamedTuple):
    """An equation, whose operands and results are numbers in a `Flat` program."""

    equation: core.JaxprEqn
    operands: tuple[int, ...]
    results: tuple[int, ...]


class Flat:
    """A program for a CPU, with its calls written out, and nothing done twice or in vain."""

    def __init__(self, program: Any, arguments: Sequence[Any]) -> None:
        self.values: list[Any] = list(arguments)
        """Each result of an operation is None until it has been computed."""
        self._operations: list[Operation] = []
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self.results = self._add(program, range(len(arguments)))
        self.operations = self._needed()

    def worth_storing(self, least_size: int, cheap: frozenset[str] = _CHEAP) -> set[int]:
        """Find the arrays of this size or more that several loops would each compute."""
        loops = {result: {result} for result in self.results}
        chosen = set()
        for equation, operands, results in reversed(self.operations):
            name = equation.primitive.name
            size = _size(equation.outvars[0])
            users: set[int] = set()
            for result in results:
                of_result = loops.get(result, set())
                if len(of_result) > 1 and size >= least_size and name not in cheap:
                    chosen.add(result)
                    of_result = {result}
                users |= {result} if name.startswith(_OWN_LOOP) else of_result
            for operand, atom in zip(operands, equation.invars, strict=True):
                # What is broadcast would be computed again for each copy.
                is_broadcast = _size(atom) < size and not name.startswith(_OWN_LOOP)
                loops.setdefault(operand, set()).update(users, [-1] * is_broadcast)
        return chosen

    def _add(self, program: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
        constants = [self._constant(x, id(x)) for x in getattr(program, "consts", ())]
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def place(atom: Any) -> int:
            if not isinstance(atom, core.Literal):
                return places[atom]
            key = id(atom.val) if _size(atom) > 1 else (atom.aval, np.asarray(atom.val).tobytes())
            return self._constant(atom.val, key)

        for equation in jaxpr.eqns:
            results = self._add_equation(equation, tuple(map(place, equation.invars)))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place, jaxpr.outvars))

    def _add_equation(self, equation: core.JaxprEqn, operands: tuple[int, ...]) -> Sequence[int]:
        name = equation.primitive.name
        settings = equation.params
        if name in CALLS or name == "custom_jvp_call":
            return self._add(settings.get("jaxpr") or settings["call_jaxpr"], operands)
        if name == "cond" and (platforms := settings.get("branches_platforms")):
            place = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
            return self._add(settings["branches"][place], operands[1:])
        key = object() if equation.effects else (equation.primitive, operands, *settings.items())
        if key not in self._known:
            self._known[key] = tuple(self._new(None) for _ in equation.outvars)
            self._operations.append(Operation(equation, operands, self._known[key]))
        return self._known[key]

    def _constant(self, value: Any, key: Hashable) -> int:
        if key not in self._known:
            self._known[key] = (self._new(value),)
        return self._known[key][0]

    def _new(self, value: Any) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _needed(self) -> list[Operation]:
        used = set(self.results)
        kept = []
        for operation in reversed(self._operations):
            if operation.equation.effects or not used.isdisjoint(operation.results):
                used.update(operation.operands)
                kept.append(operation)
        return kept[::-1]


def each_once(function: Callable[[], Result], never: Flag) -> Result:
    """Call a function whose results will not be differentiated. See `stored` for `never`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    flat = Flat(program, [])
    values = flat.values
    chosen = flat.worth_storing(least_size=2, cheap=_REPEATED_OVER_POINTS)
    for equation, operands, results in flat.operations:
        arrays = bind(equation, [values[x] for x in operands])
        for result, array in zip(results, arrays, strict=True):
            values[result] = stored(array, never) if result in chosen else array
    return jax.tree.unflatten(jax.tree.structure(shapes), [values[x] for x in flat.results])


@jax.jit
def stored(array: Array, never: Flag) -> Array:
    """Have XLA write an array to memory, by carrying it through a loop that `never` runs.

    That flag must be false, and be data, so that the compiler cannot see through it.
    """
    return lax.while_loop(lambda _: never, lambda x: ~x if x.dtype == bool else -x, array)


def bind(equation: core.JaxprEqn, arrays: Sequence[Any], **changes: Any) -> list[Array]:
    """Apply an equation's operation to these arrays."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


def _size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)
