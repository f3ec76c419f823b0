"""Trace a user's function into a pytree: its numbers are leaves, its structure is the rest.

A compiled program can then be looked up by what the function computes today. An equal function
made again finds its program, and one whose closure or globals have changed is never stale.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias, cast

import jax
import numpy as np
from jax.extend import core

Atom: TypeAlias = core.Var | core.Literal


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Keyed:
    """A value that JAX treats as static, and compares by `key` alone."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function, to call on arguments of the shapes that it was traced with."""

    program: Keyed
    numbers: list[np.ndarray]

    def __call__(self, *arguments: Any) -> Any:
        """Replay the function."""
        results = jax.core.eval_jaxpr(self.jaxpr, [], *self.numbers, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    jaxpr = property(lambda self: self.program.value[0], doc="The function's program.")
    result = property(lambda self: self.program.value[1], doc="The shapes that it returns.")

    @property
    def identity(self) -> Hashable:
        """A key that also tells the numbers apart."""
        return self.program.key, tuple(map(_describe, self.numbers))


def stage(function: Callable[..., Any], *examples: Any, scalars_as_data: bool) -> Staged:
    """Trace the function. Arrays that it closes over become data; float scalars too if asked.

    Scalars that stay constants can be folded by the compiler, as in `x ** 2.0`.
    """
    # The fresh lambda defeats JAX's own cache of traces, which goes by function identity.
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    inputs, numbers = list(closed.jaxpr.constvars), [np.asarray(c) for c in closed.consts]

    def lifted(atom: Atom) -> Atom:
        if not isinstance(atom, core.Literal):
            return atom
        aval = aval_of(atom)
        if not (aval.shape or (scalars_as_data and aval.dtype.kind == "f")):
            return atom
        inputs.append(core.Var(aval))
        numbers.append(np.asarray(atom.val, aval.dtype))
        return inputs[-1]

    equations = [e.replace(invars=list(map(lifted, e.invars))) for e in closed.jaxpr.eqns]
    outputs = list(map(lifted, closed.jaxpr.outvars))
    debug_info = closed.jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr(
        [], inputs + list(closed.jaxpr.invars), outputs, equations, closed.effects, debug_info
    )
    return Staged(Keyed((_describe(jaxpr), jax.tree.structure(result)), (jaxpr, result)), numbers)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every equation, those of nested programs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def inner_programs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Return the programs that an equation calls."""
    values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple) else [p])]
    return [_open(v) for v in values if isinstance(v, core.Jaxpr | core.ClosedJaxpr)]


def aval_of(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and dtype of a value in a program."""
    return cast("jax.core.ShapedArray", atom.aval)


def _open(program: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    return program.jaxpr if isinstance(program, core.ClosedJaxpr) else program


def _describe(value: object) -> Hashable:
    """Return a key that is equal for values that compute the same."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = _describe(tuple(getattr(value, "consts", ())))
        return _describe_program(_open(value)), constants
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    return value if isinstance(value, Hashable) else repr(value)


def _describe_program(jaxpr: core.Jaxpr) -> Hashable:
    numbering: dict[Atom, int] = {}

    def atoms(some: Sequence[Atom]) -> Hashable:
        return tuple(
            (_describe(np.asarray(atom.val)), atom.aval)
            if isinstance(atom, core.Literal)
            else (numbering.setdefault(atom, len(numbering)), atom.aval)
            for atom in some
        )

    def settings(equation: core.JaxprEqn) -> Hashable:
        # A custom derivative is held as a thunk that is new on every trace.
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            return _describe(equation.params["call_jaxpr"])
        return tuple((name, _describe(value)) for name, value in equation.params.items())

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    body = [(e.primitive, atoms(e.invars), settings(e), atoms(e.outvars)) for e in jaxpr.eqns]
    return inputs, tuple(body), atoms(jaxpr.outvars)
