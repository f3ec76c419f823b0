"""Find the parameters in which a function is jointly linear, by reading its program.

Sampling the function could not be sound: `abs(a)` is linear wherever one happens to look. Each
value is instead described by the parameters that it depends on, and the pairs of them that must
not both be treated as linear. An operation that is not known to be linear rules out all it sees.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Bool

from jaxfit.batch.cache.staging import NO_MESH, Keyed, Staged
from jaxfit.solver.jaxprs import CALLS, Atom, aval_of, inner_programs, scan_counts
from jaxfit.tracing.linear_sets import Linearity
from jaxfit.tracing.side_by_side import operands_of_each

_MOVES = "broadcast_in_dim concatenate copy reshape rev slice split squeeze stack transpose unstack"
MOVES = frozenset(_MOVES.split())
_SUMS = "add add_any complex conj cumsum fft imag neg pad real reduce_sum sub"
_LINEAR = frozenset(f"{_MOVES} {_SUMS}".split())
_MAX_TRACKED_ENTRIES = 256
_BILINEAR = frozenset(("mul", "dot_general", "conv_general_dilated"))
# These are linear in the operands that the slice picks, while the others are held.
_LINEAR_IN = {
    "div": slice(1),
    "select_n": slice(1, None),
    "polynomial": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
}


class _Use(NamedTuple):
    """How a value depends on the parameters. A pair `(i, i)` says that it is nonlinear in i."""

    parameters: frozenset[int] = frozenset()
    conflicts: frozenset[tuple[int, int]] = frozenset()


_Uses: TypeAlias = _Use | list[_Use]
"""One description for a whole array, or one for each entry."""


def conflicts_of(model: Staged, count: int) -> Linearity:
    """Read how a function depends on its last `count` arguments."""
    return Linearity(_merge(_results(model.program, count)).conflicts)


def linear_parameters(model: Staged, count: int, allowed: Iterable[int]) -> tuple[int, ...]:
    """Return a largest jointly linear set among the `allowed` of the last `count` arguments."""
    return conflicts_of(model, count).largest(allowed)


def vanishes_with(model: Staged, count: int, linear: tuple[int, ...]) -> bool:
    """Whether a function is surely zero when these of its last `count` arguments are."""
    held = [False] * (len(model.jaxpr.invars) - count)
    return all(_zeros(model.jaxpr, held + [j in linear for j in range(count)]))


def _zeros(jaxpr: core.Jaxpr, arguments: list[bool]) -> list[bool]:
    known: dict[Atom, bool] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Atom]) -> list[bool]:
        return [
            not np.any(a.val) if isinstance(a, core.Literal) else known.get(a, False) for a in atoms
        ]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        zero = read(equation.invars)
        if name in CALLS:
            results = _zeros(inner_programs(equation)[0], zero)
        else:
            linear = name in _LINEAR or name == "convert_element_type"
            some = zero if linear else zero[_linear_operands(equation)]
            vanishes = any(zero) if name in _BILINEAR else bool(some) and all(some)
            results = [vanishes and name not in ("gather", "polynomial")] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def dependence(model: Staged, count: int, held: tuple[int, ...] = ()) -> Bool[np.ndarray, "m+1 p"]:
    """Say which of the last `count` arguments move each column, and then the offset."""
    is_free = np.array([j not in held for j in range(count)], bool)
    return _dependence(model.program, count) & is_free


@functools.lru_cache(maxsize=256)
def _dependence(program: Keyed, count: int) -> Bool[np.ndarray, "m+1 p"]:
    terms = program.value[1]
    uses = [_merge([result]).parameters for result in _results(program, count)]
    offset = frozenset[int]() if terms.offset is None else uses.pop()
    columns = uses if isinstance(terms.columns, list) else uses * len(terms.columns)
    return np.array([[j in used for j in range(count)] for used in (*columns, offset)], bool)


@functools.lru_cache(maxsize=256)
def _results(program: Keyed, count: int) -> list[_Uses]:
    jaxpr = program.value[0]
    held = [_Use()] * (len(jaxpr.invars) - count)
    return _interpret(jaxpr, held + [_Use(frozenset([i])) for i in range(count)])


def _interpret(jaxpr: core.Jaxpr, arguments: Sequence[_Uses]) -> list[_Uses]:
    known: dict[Atom, _Uses] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Atom]) -> list[_Uses]:
        return [_Use() if isinstance(a, core.Literal) else known.get(a, _Use()) for a in atoms]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = read(equation.invars)
        atoms = (*equation.invars, *equation.outvars)
        results: Sequence[_Uses]
        if references := [a for a in atoms if isinstance(a.aval, jax.ref.AbstractRef)]:
            # What goes into a reference comes out of it by some other equation.
            seen = _merge(operands).parameters
            unknown = _Use(seen, frozenset((i, i) for i in seen))
            results = [unknown] * len(equation.outvars)
            known.update(dict.fromkeys(references, unknown))
        elif name in CALLS and (each := operands_of_each(equation, operands)):
            results = [_apply(equation, [_merge(own)]) for own in each]
        elif name in CALLS:
            results = _interpret(inner_programs(equation)[0], operands)
        elif name == "scan":
            results = _scan(equation, operands)
        elif name in MOVES and _are_all_alike(operands):  # That spares compiling the move.
            results = [_merge(operands)] * len(equation.outvars)
        elif name in MOVES and is_tracked(equation):
            results = moved_entries(equation, operands)
        elif name == "convert_element_type" and equation.params["new_dtype"].kind in "fc":
            results = operands
        else:
            results = [_apply(equation, [_merge([x]) for x in operands])] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _are_all_alike(operands: list[_Uses]) -> bool:
    return len({use for x in operands for use in (x if isinstance(x, list) else [x])}) <= 1


def is_tracked(equation: core.JaxprEqn) -> bool:
    """Whether the arrays of an operation are small enough to follow entry by entry."""
    atoms = *equation.invars, *equation.outvars
    return all(aval_of(atom).size <= _MAX_TRACKED_ENTRIES for atom in atoms)


def moved_entries(equation: core.JaxprEqn, operands: list) -> list:
    """Follow each entry, as in `jnp.array(params)[0]`, by running the operation on their places."""
    entries: list = []
    places = []
    for aval, uses in zip(map(aval_of, equation.invars), operands, strict=True):
        places.append(len(entries) + np.arange(aval.size, dtype=np.int32).reshape(aval.shape))
        entries += uses if isinstance(uses, list) else [uses] * aval.size
    settings = {key: None if key == "sharding" else x for key, x in equation.params.items()}
    with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(NO_MESH):
        moved = equation.primitive.bind(*places, **settings)
    return [[entries[place] for place in np.ravel(each)] for each in jax.tree.leaves(moved)]


def _scan(equation: core.JaxprEqn, operands: list[_Uses]) -> list[_Uses]:
    """Run a loop's body until what it carries shows nothing new."""
    body = inner_programs(equation)[0]
    first, count = scan_counts(equation)
    arguments = [_merge([uses]) for uses in operands]
    while True:
        before = arguments[first : first + count]
        results = _interpret(body, arguments)
        after = [_merge(pair) for pair in zip(before, results, strict=False)]
        if after == before:
            return [*after, *(_merge([uses]) for uses in results[count:])]
        arguments[first : first + count] = after


def _apply(equation: core.JaxprEqn, operands: list[_Use]) -> _Use:
    name = equation.primitive.name
    merged = _merge(operands)
    if name in _LINEAR or (name == "integer_pow" and equation.params["y"] == 1):
        return merged
    pairs: Iterable[tuple[int, int]]
    if name in _BILINEAR:
        pairs = itertools.product(operands[0].parameters, operands[1].parameters)
    else:
        held = list(operands)
        del held[_linear_operands(equation)]
        pairs = ((i, i) for i in _merge(held).parameters)
    return merged._replace(conflicts=merged.conflicts | {(min(p), max(p)) for p in pairs})


def is_linear_in(equation: core.JaxprEqn, moving: Sequence[bool]) -> bool:
    """Whether one operation is linear in the operands that are marked, while the rest are held."""
    if equation.primitive.name == "convert_element_type":
        return equation.params["new_dtype"].kind in "fc"
    return not _apply(equation, [_Use(frozenset([0] * x)) for x in moving]).conflicts


def _linear_operands(equation: core.JaxprEqn) -> slice:
    name = equation.primitive.name
    applies_a_function = name == "scatter" and equation.params.get("update_jaxpr") is not None
    return slice(0) if applies_a_function else _LINEAR_IN.get(name, slice(0))


def _merge(values: Sequence[_Uses]) -> _Use:
    uses = [use for value in values for use in (value if isinstance(value, list) else [value])]
    parameters = frozenset().union(*(use.parameters for use in uses))
    return _Use(parameters, frozenset().union(*(use.conflicts for use in uses)))
