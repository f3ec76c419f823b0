"""Serve the calls that a rule makes of `sse`, in their order, so that they can be counted.

A rule is pure, and may call `sse` inside its own loops, branches and derivatives, where no counter
could follow. So it is traced with `SSE`, whose calls stay open in its program, as calls of foreign
functions do. `serve` then runs that program, and carries a record from each call to the next.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxfit.solver import small
from jaxfit.solver.jaxprs import Atom, aval_of, equations, inner_programs, opened, scan_counts
from jaxfit.solver.rule import Sse
from jaxfit.solver.types import ParamMatrix, Params, Scalar, Tree

PREFIX = "jaxfit_sse_"
"""The name of an open call is this prefix, and then a method of `Server`."""


class Server(Protocol):
    """A pytree that answers a call, and returns itself as it is afterwards."""

    def evaluate(self, params: Params) -> tuple[Self, Scalar, Params]:
        """Give the SSE and its gradient."""

    def hessian(self, params: Params) -> tuple[Self, ParamMatrix]:
        """Give the exact Hessian of the SSE."""

    def bend(self, direction: Params) -> tuple[Self, Params]:
        """See `Sse.bend`."""


AnyServer = TypeVar("AnyServer", bound=Server)


def _open_call(method: str, argument: Params, *ranks: int) -> Any:
    shapes = [jax.ShapeDtypeStruct(argument.shape * rank, argument.dtype) for rank in ranks]
    return jax.ffi.ffi_call(PREFIX + method, shapes, vmap_method="sequential")(argument)


# An evaluation brings its gradient, so `jax.grad(sse)` is one call, as `sse` is.
@jax.custom_jvp
def _value(params: Params) -> Scalar:
    return _value_and_gradient(params)[0]


@_value.defjvp
def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[Scalar, Scalar]:
    value, gradient = _value_and_gradient(*primals)
    return value, jnp.sum(gradient * tangents[0])


@jax.custom_jvp
def _value_and_gradient(params: Params) -> tuple[Scalar, Params]:
    return tuple(_open_call("evaluate", params, 0, 1))


@_value_and_gradient.defjvp
def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[tuple, tuple]:
    value, gradient = _value_and_gradient(*primals)
    (hessian,) = _open_call("hessian", *primals, 2)
    return (value, gradient), (jnp.sum(gradient * tangents[0]), small.times(hessian, tangents[0]))


SSE = Sse(
    value_at=lambda params: _value(jnp.asarray(params)),
    bend=lambda direction: _open_call("bend", direction, 1)[0],
)
"""The `sse` with which every rule is traced."""


def methods_called(jaxpr: core.Jaxpr) -> set[str]:
    """Name the methods of `Server` that a program needs."""
    return set(filter(None, map(_method_of, equations(jaxpr))))


def serve(function: Callable[[], Tree], server: AnyServer) -> tuple[Tree, AnyServer]:
    """Call a function that calls `SSE`. Return its result, and the server's state afterwards."""
    # The fresh lambda defeats JAX's own cache of traces, which goes by function identity.
    closed, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    server, results = _run(closed, server)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), server


def _method_of(equation: core.JaxprEqn) -> str | None:
    name = equation.params.get("target_name", "")
    return name.removeprefix(PREFIX) if name.startswith(PREFIX) else None


def _calls_sse(equation: core.JaxprEqn) -> bool:
    return bool(_method_of(equation)) or any(map(methods_called, inner_programs(equation)))


def _run(program: Any, server: AnyServer, *arguments: Any) -> tuple[AnyServer, list[Array]]:
    """Evaluate a program, equation by equation."""
    jaxpr = opened(program)
    inputs = *getattr(program, "consts", ()), *arguments
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Atom]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        if _calls_sse(equation):
            server, results = _served(equation, server, read(equation.invars))
        else:
            used = list(dict.fromkeys(x for x in equation.invars if isinstance(x, core.Var)))
            debug_info = jaxpr.debug_info.with_unknown_names()
            alone = core.Jaxpr([], used, equation.outvars, [equation], equation.effects, debug_info)
            results = jax.core.eval_jaxpr(alone, [], *read(used))
        known.update(zip(equation.outvars, results, strict=True))
    return server, [jnp.asarray(x) for x in read(jaxpr.outvars)]


def _served(equation: core.JaxprEqn, server: Any, inputs: list[Any]) -> tuple[Any, list[Array]]:
    """Evaluate an equation that calls `SSE`, or whose own programs do."""
    settings = equation.params
    name = equation.primitive.name
    if method := _method_of(equation):
        server, *results = getattr(server, method)(*inputs)
        dtypes = (aval_of(x).dtype for x in equation.outvars)
        return server, [x.astype(dtype) for x, dtype in zip(results, dtypes, strict=True)]
    if name == "cond":
        branches = [functools.partial(_run, branch) for branch in settings["branches"]]
        return lax.switch(inputs[0], branches, server, *inputs[1:])
    if name == "while":
        return _while(settings, server, inputs)
    if name == "scan":
        return _scan(equation, server, inputs)
    if name == "custom_linear_solve":  # As in conjugate gradients on products with the Hessian.
        counts = settings["const_lengths"]
        consts = inputs[counts.matvec + counts.vecmat :][: counts.solve]
        return _run(settings["jaxprs"].solve, server, *consts, *inputs[sum(counts) :])
    if program := settings.get("jaxpr", settings.get("call_jaxpr")):  # A plain call, as of `jit`.
        return _run(program, server, *inputs)
    raise TypeError(f"the step rule calls sse inside {name}; expected a loop, a branch or a call")


def _while(settings: dict[str, Any], server: Any, inputs: list[Any]) -> tuple[Any, list[Array]]:
    """Evaluate a `while`. Its condition may call `SSE` too, and so moves to the end of the body."""
    of_condition, rest = _split(inputs, settings["cond_nconsts"])
    of_body, first = _split(rest, settings["body_nconsts"])

    def tested(server: Any, carry: list[Array]) -> tuple[Any, list[Array], Array]:
        server, (goes_on,) = _run(settings["cond_jaxpr"], server, *of_condition, *carry)
        return server, carry, goes_on

    def body(last: tuple[Any, list[Array], Array]) -> tuple[Any, list[Array], Array]:
        server, before, is_open = last
        server, after = _run(settings["body_jaxpr"], server, *of_body, *before)
        # Under the rule's own `vmap` there is a condition for each entry of the first axes.
        opens = (lax.expand_dims(is_open, range(is_open.ndim, x.ndim)) for x in after)
        return tested(server, list(map(jnp.where, opens, after, before)))

    return lax.while_loop(lambda last: last[2].any(), body, tested(server, first))[:2]


def _scan(equation: core.JaxprEqn, server: Any, inputs: list[Any]) -> tuple[Any, list[Array]]:
    settings = equation.params
    constants, carried = scan_counts(equation)
    consts, rest = _split(inputs, constants)
    first, stacked = _split(rest, carried)

    def body(last: tuple[Any, list[Array]], entries: list[Array]) -> tuple[tuple, list[Array]]:
        server, results = _run(settings["jaxpr"], last[0], *consts, *last[1], *entries)
        carry, outputs = _split(results, len(first))
        return (server, carry), outputs

    (server, carry), outputs = lax.scan(
        body, (server, first), stacked, settings["length"], settings["reverse"]
    )
    return server, carry + outputs


def _split(values: list[Any], count: int) -> tuple[list[Any], list[Any]]:
    return values[:count], values[count:]
