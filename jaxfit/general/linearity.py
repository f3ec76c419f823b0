"""Find the parameters in which a function is jointly linear, by reading its program.

Sampling the function could not be sound: `abs(a)` is linear wherever one happens to look. Each
value is instead described by the parameters that it depends on, and the pairs of them that must
not both be treated as linear. An operation that is not known to be linear rules out all it sees.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend import core

from jaxfit.batch.staging import Staged, inner_programs

_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate copy cumsum neg pad reduce_sum reshape rev slice
    split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_BILINEAR = frozenset(("mul", "dot_general", "conv_general_dilated"))
# These are linear in the operands that the slice picks, while the others are held.
_LINEAR_IN = {
    "div": slice(1),
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
}
_CALLS = frozenset(("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"))


class _Use(NamedTuple):
    """How a value depends on the parameters. A pair `(i, i)` says that it is nonlinear in i."""

    parameters: frozenset[int] = frozenset()
    conflicts: frozenset[tuple[int, int]] = frozenset()


def linear_parameters(model: Staged, count: int, allowed: Iterable[int]) -> tuple[int, ...]:
    """Return a largest jointly linear set among the `allowed` of the last `count` arguments."""
    jaxpr = model.program.value[0]
    uses = [_Use()] * (len(jaxpr.invars) - count) + [_Use(frozenset([i])) for i in range(count)]
    conflicts = _merge(_interpret(jaxpr, uses)).conflicts

    @functools.cache
    def largest(left: tuple[int, ...]) -> tuple[int, ...]:
        if not left:
            return ()
        first, rest = left[0], left[1:]
        compatible = tuple(j for j in rest if (first, j) not in conflicts)
        chosen = (first, *largest(compatible))
        return chosen if compatible == rest else max(chosen, largest(rest), key=len)

    return largest(tuple(i for i in sorted(allowed) if (i, i) not in conflicts))


def _interpret(jaxpr: core.Jaxpr, arguments: Sequence[_Use]) -> list[_Use]:
    known: dict[Any, _Use] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Use]:
        return [_Use() if isinstance(a, core.Literal) else known.get(a, _Use()) for a in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name in _CALLS:
            results = _interpret(inner_programs(equation)[0], operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: core.JaxprEqn, operands: list[_Use]) -> _Use:
    name, merged = equation.primitive.name, _merge(operands)
    if name == "convert_element_type":
        linear = equation.params["new_dtype"].kind == "f"
    else:
        linear = name in _LINEAR or (name == "integer_pow" and equation.params["y"] == 1)
    if linear:
        return merged
    pairs: Iterable[tuple[int, int]]
    if name in _BILINEAR:
        pairs = itertools.product(operands[0].parameters, operands[1].parameters)
    else:
        held = list(operands)
        del held[_LINEAR_IN.get(name, slice(0))]
        pairs = ((i, i) for i in _merge(held).parameters)
    return merged._replace(conflicts=merged.conflicts | {(min(p), max(p)) for p in pairs})


def _merge(uses: Sequence[_Use]) -> _Use:
    parameters = frozenset().union(*(use.parameters for use in uses))
    return _Use(parameters, frozenset().union(*(use.conflicts for use in uses)))
