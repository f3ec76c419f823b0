"""Find where a function of time switches from one formula to another, by reading its program.

A switch is an operation such as `t > lag`, `t % 24` or a lookup in a table, whose operands depend
on the time and the parameters alone. Its *mode* is the number of the interval that its operand lies
in. With every mode held, the function is smooth in time.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import Float

from jaxfit.solver.jaxprs import CALLS, Atom, aval_of, opened
from jaxfit.tracing.linearity import is_linear_in


class Kind(enum.IntEnum):
    """How a value changes while the modes are held."""

    STEADY = 0
    LINEAR_IN_TIME = 1
    CURVED_IN_TIME = 2
    OF_THE_STATE = 3


class Held(NamedTuple):
    """What a program gives while its modes are held."""

    results: list[Array]
    modes: Float[Array, "s"]
    margins: Float[Array, "s 2"]
    """How far each operand is above its interval's lower end, and below the upper one."""


class Switching:
    """One run of a program with its `modes` held. If they are None, each is found as it comes."""

    def __init__(self, modes: Float[Array, "s"] | None, dtype: Any) -> None:
        self._given = modes
        self._modes = [jnp.zeros(0, dtype)]
        self._margins = [jnp.zeros((0, 2), dtype)]
        self.is_forced = False
        """Whether the results also change with time between the switches."""
        self.has_curved_switches = False

    def run(self, jaxpr: core.Jaxpr, consts: Sequence, arguments: list[tuple[Any, Kind]]) -> Held:
        """Evaluate the program, given each argument with its kind."""
        results = self._call(jaxpr, consts, arguments)
        self.is_forced |= any(_is_of_time(kind) for _, kind in results)
        modes, margins = jnp.concatenate(self._modes), jnp.concatenate(self._margins)
        return Held(results=[value for value, _ in results], modes=modes, margins=margins)

    def _call(
        self, jaxpr: core.Jaxpr, consts: Sequence, arguments: list[tuple[Any, Kind]]
    ) -> list[tuple[Any, Kind]]:
        inputs = [(x, Kind.STEADY) for x in consts] + arguments
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Atom) -> tuple[Any, Kind]:
            return (atom.val, Kind.STEADY) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, list(map(read, equation.invars)), jaxpr)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(
        self, equation: core.JaxprEqn, operands: list[tuple[Any, Kind]], within: core.Jaxpr
    ) -> list[tuple[Any, Kind]]:
        values, kinds = [x for x, _ in operands], [kind for _, kind in operands]
        kind = max(kinds, default=Kind.STEADY)
        moving = list(map(_is_of_time, kinds))
        if _is_of_time(kind) and (held := self._switched(equation, values, moving)) is not None:
            self.has_curved_switches |= kind == Kind.CURVED_IN_TIME
            value, still_moves = held
            like = aval_of(equation.outvars[0])
            value = jnp.broadcast_to(value, like.shape).astype(like.dtype)
            return [(value, kind if still_moves else Kind.STEADY)]
        if any(moving) and equation.primitive.name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return self._call(opened(inner), getattr(inner, "consts", ()), operands)
        if kind == Kind.LINEAR_IN_TIME and not is_linear_in(equation, moving):
            kind = Kind.CURVED_IN_TIME
        self.is_forced |= kind == Kind.OF_THE_STATE and any(moving)
        return [(x, kind) for x in _evaluated(equation, values, within)]

    def _switched(
        self, equation: core.JaxprEqn, xs: list[Any], moving: list[bool]
    ) -> tuple[Any, bool] | None:
        """Return a switch's result and whether that still changes with time, or else None."""
        name = equation.primitive.name
        if not all(jnp.issubdtype(aval_of(x).dtype, jnp.floating) for x in equation.invars):
            return None
        if name in ("ge", "gt", "le", "lt"):
            return self._is_positive(xs[0] - xs[1]) == (name[0] == "g"), False
        if name in ("eq", "ne"):  # Only an instant passes a test of equality, and adds nothing.
            return (equation.invars[0] is equation.invars[1]) == (name == "eq"), False
        if name in ("max", "min"):
            return jnp.where(self._is_positive(xs[0] - xs[1]) == (name == "max"), *xs), True
        if name in ("sign", "abs"):
            sign = jnp.where(self._is_positive(xs[0]), 1, -1)
            return (sign, False) if name == "sign" else (sign * xs[0], True)
        if name in ("floor", "ceil", "round"):
            return self._floor(xs[0] + 0.5 * (name == "round")) + (name == "ceil"), False
        if name == "rem" and not moving[1]:
            return xs[0] - xs[1] * self._truncated(xs[0] / xs[1]), True
        if name == "convert_element_type" and equation.params["new_dtype"].kind in "iu":
            return self._truncated(xs[0]), False
        if equation.params.get("name") in ("searchsorted", "_searchsorted") and not moving[0]:
            return self._place_in(jnp.asarray(xs[0]), xs[1]), False
        return None

    def _is_positive(self, x: Array) -> Array:
        def ends(mode: Array) -> tuple[Array, Array]:
            return jnp.where(mode > 0, 0, -jnp.inf), jnp.where(mode > 0, jnp.inf, 0)

        return self._mode(x, lambda: x > 0, ends) > 0

    def _floor(self, x: Array) -> Array:
        return self._mode(x, lambda: jnp.floor(x), lambda mode: (mode, mode + 1))

    def _truncated(self, x: Array) -> Array:
        floor = self._floor(x)
        return floor + (floor < 0)

    def _place_in(self, table: Float[Array, "knots"], x: Array) -> Array:
        knots = jnp.pad(table, 1, constant_values=(-jnp.inf, jnp.inf))

        def ends(mode: Array) -> tuple[Array, Array]:
            return knots[mode.astype(int)], knots[mode.astype(int) + 1]

        return self._mode(x, lambda: jnp.searchsorted(table, x), ends)

    def _mode(
        self, x: Array, find: Callable[[], Array], ends: Callable[[Array], tuple[Array, Array]]
    ) -> Array:
        """Return the modes of the next switch, and note its margins within their intervals."""
        first, dtype = sum(map(len, self._modes)), self._modes[0].dtype
        if self._given is None:
            mode = jnp.nan_to_num(find().astype(dtype), posinf=0, neginf=0)
        else:
            mode = self._given[first : first + x.size].reshape(x.shape)
        lower, upper = ends(mode)
        self._modes.append(mode.ravel())
        self._margins.append(jnp.stack([x - lower, upper - x], -1).reshape(-1, 2).astype(dtype))
        return mode


def _is_of_time(kind: Kind) -> bool:
    return kind in (Kind.LINEAR_IN_TIME, Kind.CURVED_IN_TIME)


def _evaluated(equation: core.JaxprEqn, values: list[Any], within: core.Jaxpr) -> list[Any]:
    """Run one equation, as a program of its own."""
    pairs = zip(equation.invars, values, strict=True)
    given = {atom: x for atom, x in pairs if isinstance(atom, core.Var)}
    alone = core.Jaxpr(
        [], list(given), equation.outvars, [equation], equation.effects, within.debug_info
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())
