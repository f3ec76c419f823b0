"""Find the parameters that are positions along the predictor, by reading a model's program.

A peak depends on x and on its centre only through `x - centre`. Subtracting one number from both
then changes no value, and far from zero it saves the digits that float32 lacks.

Each value is described by the sums of arguments that its entries may be. Any operation other than
adding or moving sees such a sum itself, which must therefore stay as it is.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax.extend import core

from jaxfit.batch.cache.staging import Keyed, Staged
from jaxfit.solver.jaxprs import CALLS, Atom, inner_programs
from jaxfit.solver.types import Places
from jaxfit.tracing.linearity import MOVES, is_tracked, moved_entries

_Sum: TypeAlias = tuple[int, ...]
"""The factor on the predictor, and then on each parameter."""
_Value: TypeAlias = frozenset[_Sum] | list[frozenset[_Sum]]
"""One description for a whole array, or one for each entry."""

_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_COMPARISONS = frozenset(("lt", "le", "gt", "ge", "eq", "ne"))


def positions_of(model: Staged, p: int) -> Places | None:
    """Return the parameters that move with the one predictor, or None if the model sees its origin.

    The model's last arguments are that predictor and its `p` parameters.
    """
    return _positions(model.program, p)


@functools.lru_cache(maxsize=256)
def _positions(program: Keyed, p: int) -> Places | None:
    jaxpr = program.value[0]
    reader = _SumsSeen(still=frozenset([(0,) * (1 + p)]))
    own = [frozenset([tuple(row)]) for row in np.eye(1 + p, dtype=int).tolist()]
    results = reader.read(jaxpr, [reader.still] * (len(jaxpr.invars) - len(own)) + own)
    seen = np.array(list(reader.seen | _merged(results) | reader.still))
    is_position = seen[seen[:, 0] != 0, 1:].any(axis=0)
    is_unchanged = not (seen @ np.append(1, is_position)).any()
    return tuple(np.flatnonzero(is_position).tolist()) if is_unchanged else None


class _SumsSeen:
    """Collects the sums that are `seen`. A value that no shift changes is `still`."""

    def __init__(self, still: frozenset[_Sum]) -> None:
        self.still = still
        self.seen: set[_Sum] = set()

    def read(self, jaxpr: core.Jaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        known: dict[Atom, _Value] = dict(zip(jaxpr.invars, arguments, strict=True))

        def values(atoms: Sequence[Atom]) -> list[_Value]:
            return [
                self.still if isinstance(a, core.Literal) else known.get(a, self.still)
                for a in atoms
            ]

        for equation in jaxpr.eqns:
            results = self._apply(equation, values(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return values(jaxpr.outvars)

    def _apply(self, equation: core.JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        name, count = equation.primitive.name, len(equation.outvars)
        if name in CALLS:
            return self.read(inner_programs(equation)[0], operands)
        if name in MOVES:
            return (
                moved_entries(equation, operands)
                if is_tracked(equation)
                else [_merged(operands)] * count
            )
        if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
            return operands
        if name in _SIGNS:
            return [_added(operands, _SIGNS[name])]
        self.seen |= _added(operands, _SIGNS["sub"]) if name in _COMPARISONS else _merged(operands)
        return [self.still] * count


def _added(operands: Sequence[_Value], signs: tuple[int, ...]) -> frozenset[_Sum]:
    choices = itertools.product(*(_merged([x]) for x in operands))
    return frozenset(tuple(np.dot(signs, terms).tolist()) for terms in choices)


def _merged(values: Sequence[_Value]) -> frozenset[_Sum]:
    each = (entry for value in values for entry in (value if isinstance(value, list) else [value]))
    return frozenset().union(*each)
