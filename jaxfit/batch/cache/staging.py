"""Trace a user's function into a pytree: its numbers are leaves, its structure is the rest.

A compiled program can then be looked up by what the function computes today. An equal function
made again finds its program, and one whose closure or globals have changed is never stale.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxfit import solver
from jaxfit.batch.cache import disk
from jaxfit.batch.cache.fingerprint import CUSTOM_RULES, Fingerprint, fingerprint
from jaxfit.batch.workers import check_not_forked
from jaxfit.compilers.records import fits_in_floats
from jaxfit.solver.jaxprs import Atom, aval_of, equations, iterates, opened, with_inner
from jaxfit.solver.types import holds_tracers

NO_MESH = jax.sharding.AbstractMesh((), ())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Keyed:
    """A value that JAX treats as static, and compares by `key` alone."""

    key: Fingerprint
    value: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function, to call on arguments of the shapes that it was traced with."""

    program: Keyed
    numbers: list[np.ndarray]
    """The arrays and settings that the function closed over. Inside JAX, some may be tracers."""

    def __call__(self, *arguments: Any, rewrite: Callable | None = None) -> Any:
        """Replay the function, or what `rewrite` makes of its program."""
        jaxpr = rewrite(self.jaxpr) if rewrite else self.jaxpr
        if not jax.sharding.get_abstract_mesh().empty:
            jaxpr = _under_this_mesh(jaxpr)
        inputs = *self.numbers, *jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    jaxpr = property(lambda self: self.program.value[0], doc="The function's program.")
    result = property(lambda self: self.program.value[1], doc="The shapes that it returns.")
    constants = property(lambda self: self.program.value[2], doc="Those that are not `numbers`.")

    @functools.cached_property
    def identity(self) -> Fingerprint:
        """A key that depends on the `numbers` as well as on the program."""
        return fingerprint((self.program.key, self.numbers))


def stage(function: Callable[..., Any], *examples: Any, is_rule: bool = False) -> Staged:
    """Trace the function. Arrays that it closes over become data.

    So do the float scalars of a step rule, which are its settings. Those of a model stay constants,
    which the compiler can fold, as in `x ** 2.0`. Only a model is ever differentiated.
    """
    check_not_forked()
    # The fresh lambda defeats JAX's own cache of traces, which goes by function identity.
    with jax.disable_jit(False), _without_explicit_mesh():
        closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    inputs, numbers, fixed, constants = (list[Any]() for _ in range(4))
    for variable, constant in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        is_traced = holds_tracers(constant)
        is_plain = not (is_traced or jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended))
        data = is_traced or (is_plain and fits_in_floats(np.asarray(constant)))
        (inputs if data else fixed).append(variable)
        (numbers if data else constants).append(
            np.asarray(constant) if data and is_plain else constant
        )

    def lifted(atom: Atom) -> Atom:
        if not isinstance(atom, core.Literal):
            return atom
        aval = aval_of(atom)
        if not (aval.shape or (is_rule and aval.dtype.kind == "f")):
            return atom
        if not fits_in_floats(np.asarray(atom.val)):
            return atom
        inputs.append(core.Var(aval))
        numbers.append(np.asarray(atom.val, aval.dtype))
        return inputs[-1]

    equations = [e.replace(invars=list(map(lifted, e.invars))) for e in closed.jaxpr.eqns]
    outputs = list(map(lifted, closed.jaxpr.outvars))
    debug_info = closed.jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr(
        fixed, inputs + list(closed.jaxpr.invars), outputs, equations, closed.effects, debug_info
    )
    rules = [] if is_rule else _derivatives(closed, jax.tree.leaves(examples))
    # A program that is traced under a mesh names that mesh, and serves under no other.
    setting = disk.settings(), repr(jax.sharding.get_abstract_mesh())
    key = fingerprint((jaxpr, constants, str(jax.tree.structure(result)), rules, setting))
    return Staged(Keyed(key, (jaxpr, result, constants)), numbers)


def _under_this_mesh(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Put the present mesh into a program, whose equations remember the mesh of their trace."""
    (here,) = jax.make_jaxpr(lambda x: -x)(0.0).eqns
    equations = [with_inner(e, _under_this_mesh).replace(ctx=here.ctx) for e in jaxpr.eqns]
    return jaxpr.replace(eqns=equations)


def _without_explicit_mesh() -> contextlib.AbstractContextManager:
    """Set an explicit mesh aside, since each device will replay the program by itself."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(NO_MESH)


def _derivatives(closed: core.ClosedJaxpr, arguments: list) -> list[core.ClosedJaxpr]:
    """Return the programs that custom rules give for the first and second derivatives.

    A rule is Python code, which may close over arrays of its own, so only these programs tell
    one from another.
    """
    if not any(map(_has_a_foreign_rule, equations(closed.jaxpr))):
        return []
    # What a tracer holds is data, and only its shape selects a program.
    consts = [np.zeros(x.shape, x.dtype) if holds_tracers(x) else x for x in closed.consts]
    function = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))
    programs = []

    def with_derivative(function: Callable) -> Callable:
        return lambda *xs: jax.tree.leaves(jax.jvp(function, xs, tuple(map(_tangent, xs))))

    def backward(*xs: jax.Array) -> tuple:
        results, pull = jax.vjp(function, *xs)
        return pull(list(map(_tangent, results)))

    # A function need not have a derivative in every mode and order.
    if any(e.primitive.name.startswith("custom_vjp") for e in equations(closed.jaxpr)):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            programs.append(jax.make_jaxpr(backward)(*arguments))
    with contextlib.suppress(TypeError, RuntimeError):
        # The second derivative of an integrator would take seconds to trace.
        for _ in range(1 if iterates(closed.jaxpr) else 2):
            function = with_derivative(function)
            programs.append(jax.make_jaxpr(function)(*arguments))
    return programs


def _has_a_foreign_rule(equation: core.JaxprEqn) -> bool:
    """Whether an equation has a custom derivative that is not one of the solver's own."""
    if not equation.primitive.name.startswith(CUSTOM_RULES):
        return False
    called = equation.params.get("call_jaxpr")
    source = called and opened(called).debug_info.func_filename
    return not source or Path(source).parent != Path(solver.__file__).parent


def _tangent(x: jax.Array) -> jax.Array | np.ndarray:
    return x if np.issubdtype(x.dtype, np.floating) else np.zeros(x.shape, jax.dtypes.float0)
