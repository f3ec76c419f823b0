"""A program as a graph of scalar operations, in nested loops and branches.

The graph describes the work on one row, and `emit.py` later gives each value a lane for each of
several rows. As an operation is added, it is folded if its operands are constants, merged with any
equal operation, and moved out of every loop that it does not depend on.
"""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

Result = TypeVar("Result")

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

_FOLDS: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "rounded_mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "copysign": np.copysign,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
}
_FOLDS_OF_FLOATS = _FOLDS | {"div": np.divide}
# NumPy does not order zeros by their sign, so a maximum is folded only for integers.
_FOLDS_OF_INTEGERS = _FOLDS | {"max": np.maximum, "min": np.minimum}
_COMMUTATIVE = frozenset(("add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"))
_COMPARISONS = frozenset(("eq", "ne", "lt", "le"))


class NotFusableError(Exception):
    """The program holds something that this compiler does not know, or is too large for it."""


class Scope:
    """The statements of a function, of a loop, or of a branch, in the order that they run."""

    def __init__(self, kind: Literal["function", "loop", "branch"], parent: "Scope | None") -> None:
        self.kind = kind
        self.parent = parent
        self.depth: int = parent.depth + 1 if parent else 0
        self.is_open = True
        self.statements: list[Value | Scope] = []
        self.known: dict[Hashable, Any] = {}
        """The operations in this scope, keyed by what they compute."""
        self.condition: Value | None = None
        self.tested_after = 0
        """How many of a loop's statements come before its condition is tested."""
        self.outputs: list[Value] = []
        """What a loop carries from turn to turn, or what a branch returns."""


class Value:
    """One number of a row. Python's operators add operations to its graph."""

    __slots__ = "detail", "dtype", "graph", "number", "op", "operands", "scope"

    def __init__(
        self,
        graph: "Graph",
        op: str,
        operands: tuple["Value", ...],
        dtype: np.dtype,
        scope: Scope,
        detail: Any = None,
    ) -> None:
        self.graph = graph
        self.op = op
        self.operands = operands
        self.dtype = dtype
        self.scope = scope
        self.detail = detail
        """A constant's value, a parameter's name, or whatever else the operation needs."""
        self.number = graph.size = graph.size + 1

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def like(self, other: "Operand") -> "Value":
        """Return a number as a constant of this value's type."""
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def apply(self, op: str, *others: "Operand") -> "Value":
        """Return an operation on this value and on any others."""
        return self.graph.apply(op, self, *map(self.like, others))

    def astype(self, dtype: np.dtype) -> "Value":
        return self.graph.convert(self, dtype)

    def view(self, dtype: np.dtype) -> "Value":
        """Return the same bits as another type."""
        if self.is_constant:
            return self.graph.constant(self.detail.view(dtype), dtype)
        return self if dtype == self.dtype else self.graph.pure("bitcast", (self,), dtype)

    def __add__(self, other: "Operand") -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Value":
        return self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __and__(self, other: "Operand") -> "Value":
        return self.apply("and", other)

    def __or__(self, other: "Operand") -> "Value":
        return self.apply("or", other)

    def __xor__(self, other: "Operand") -> "Value":
        return self.apply("xor", other)

    def __lshift__(self, bits: "Operand") -> "Value":
        return self.apply("shift_left", bits)

    def __rshift__(self, bits: "Operand") -> "Value":
        return self.apply("shift_right_logical", bits)

    def __lt__(self, other: "Operand") -> "Value":
        return self.apply("lt", other)

    def __le__(self, other: "Operand") -> "Value":
        return self.apply("le", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self.like(other) < self

    def __ge__(self, other: "Operand") -> "Value":
        return self.like(other) <= self

    def __neg__(self) -> "Value":
        return self.apply("neg")

    def __abs__(self) -> "Value":
        return self.apply("abs")

    def __invert__(self) -> "Value":
        return self ^ ~self.dtype.type(0)

    def __bool__(self) -> bool:
        raise TypeError("a value of the kernel is not known until it runs; expected `where`")

    __radd__ = __add__
    __rmul__ = __mul__

    def equals(self, other: "Operand") -> "Value":
        """Compare two numbers. Python's `==` keeps its meaning, and compares the operations."""
        return self.apply("eq", other)

    def differs(self, other: "Operand") -> "Value":
        return self.apply("ne", other)


Operand: TypeAlias = Value | float | np.generic


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    """Choose between two values. Two plain numbers are taken as doubles."""
    graph = condition.graph
    typed = yes if isinstance(yes, Value) else no
    like = typed if isinstance(typed, Value) else graph.constant(0, DOUBLE)
    yes, no = like.like(yes), like.like(no)
    if condition.is_constant:
        return yes if condition.detail else no
    if yes is no:
        return yes
    if yes.dtype == BOOL:
        return (condition & yes) | (~condition & no)
    return graph.pure("select", (condition, yes, no), yes.dtype)


class Graph:
    """Builds one function, of at most `most_values` operations."""

    def __init__(self, most_values: float = math.inf) -> None:
        self.body = self.scope = Scope("function", None)
        self.size = 0
        self.effects: list[Value] = []
        """The operations with side effects. Any operation that none of these needs is dropped."""
        self.scratch_cells = 0
        self._most_values = most_values
        self._constants: dict[Hashable, Value] = {}

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        typed = dtype.type(number)
        key = dtype.char, typed.tobytes()
        if (value := self._constants.get(key)) is None:
            value = self._constants[key] = Value(self, "constant", (), dtype, self.body, typed)
        return value

    def index(self, number: "Value | int") -> Value:
        """Return a place or a count as a value."""
        return number if isinstance(number, Value) else self.constant(number, INDEX)

    def parameter(self, name: str) -> Value:
        """Return an integer or an address that the function is given."""
        return Value(self, "parameter", (), INDEX, self.body, name)

    def apply(self, op: str, *operands: Value) -> Value:
        """Return an arithmetic operation on operands of one type."""
        first, last = operands[0], operands[-1]
        dtype = BOOL if op in _COMPARISONS else first.dtype
        if first.is_constant and last.is_constant:
            folds = _FOLDS_OF_FLOATS if first.dtype.kind == "f" else _FOLDS_OF_INTEGERS
            if op in folds:
                return self.constant(folds[op](*[x.detail for x in operands]), dtype)
        # Operands that commute are put in order of age, with any constant last.
        is_reversed = first.is_constant or (first.number > last.number and not last.is_constant)
        if is_reversed and op in _COMMUTATIVE:
            operands = first, last = last, first
        has_constant = last.is_constant and len(operands) == 2
        simpler = _with_a_constant(op, first, last.detail) if has_constant else None
        return self.pure(op, operands, dtype) if simpler is None else simpler

    def convert(self, x: Value, dtype: np.dtype) -> Value:
        """Convert as XLA does: a float saturates an integer, and NaN becomes zero."""
        if x.dtype == dtype:
            return x
        if dtype == BOOL:
            return x.differs(0)
        if x.is_constant and not (x.dtype.kind == "f" and dtype.kind != "f"):
            return self.constant(x.detail.astype(dtype), dtype)
        return self.pure("convert", (x,), dtype)

    def pure(self, op: str, operands: tuple[Value, ...], dtype: np.dtype) -> Value:
        """Return an operation that has no effect and is safe on any operands."""
        key = op, dtype.char, operands
        scope, value = self._find(key, operands)
        if value is None:
            if self.size > self._most_values:
                raise NotFusableError("it has too many operations")
            value = scope.known[key] = Value(self, op, operands, dtype, scope)
            scope.statements.append(value)
        return value

    def once(self, formula: Callable[..., Result], *operands: Value) -> Result:
        """Merge and move a whole formula as `pure` does one operation, with any loops in it."""
        key = formula, operands
        scope, result = self._find(key, operands)
        if result is None:
            here, self.scope = self.scope, scope
            result = scope.known[key] = formula(*operands)
            self.scope = here
        return result

    def in_order(
        self, op: str, operands: Sequence[Value], dtype: np.dtype = INDEX, detail: Any = None
    ) -> Value:
        """Return an operation that is never merged or moved, such as a write to memory."""
        value = Value(self, op, tuple(operands), dtype, self.scope, detail)
        self.scope.statements.append(value)
        return value

    def loop(
        self,
        goes_on: Callable[[list[Value]], Value],
        advance: Callable[[list[Value]], Sequence[Value]],
        initial: Sequence[Value],
    ) -> list[Value]:
        """Replace some values by `advance(values)` for as long as `goes_on(values)`."""
        with self._inside("loop") as scope:
            carried = [Value(self, "carried", (), x.dtype, scope) for x in initial]
            condition = scope.condition = goes_on(carried)
            scope.tested_after = len(scope.statements)
            following = advance(carried)
        scope.outputs = carried
        finals = []
        sums: dict[tuple[Value, Value], Value] = {}
        for first, now, then in zip(initial, carried, following, strict=True):
            now.operands = first, then, condition
            final = first if then is now else Value(self, "final", (now,), now.dtype, self.scope)
            if then.op == "add" and now in then.operands:
                # Equal running sums, as in the two halves of a symmetric matrix, are kept once.
                final = sums.setdefault((first, then.operands[then.operands[0] is now]), final)
            finals.append(final)
        return finals

    def repeat(
        self,
        count: Value | int,
        advance: Callable[[Value, list[Value]], Sequence[Value]],
        initial: Sequence[Value] = (),
    ) -> list[Value]:
        """Replace some values by `advance(i, values)` for each i in `range(count)`."""
        return self.loop(
            lambda x: x[0] < count,
            lambda x: [x[0] + 1, *advance(x[0], x[1:])],
            [self.index(0), *initial],
        )[1:]

    def when(self, condition: Value, work: Callable[[], Sequence[Value] | None]) -> list[Value]:
        """Run `work` only if some lane meets the condition.

        In other lanes its results mean nothing.
        """
        with self._inside("branch") as scope:
            scope.condition = condition
            results = list(work() or ())
        for k, result in enumerate(results):
            if result.scope is scope:
                results[k] = Value(self, "returned", (result,), result.dtype, self.scope)
                scope.outputs.append(results[k])
        return results

    @contextlib.contextmanager
    def _inside(self, kind: Literal["loop", "branch"]) -> Iterator[Scope]:
        outer = self.scope
        scope = self.scope = Scope(kind, outer)
        yield scope
        scope.is_open = False
        self.scope = outer
        # The scope comes after any operations that were moved out of it.
        outer.statements.append(scope)

    def _find(self, key: Hashable, operands: tuple[Value, ...]) -> tuple[Scope, Any]:
        """Return where an operation on these operands belongs, and its result if that is known."""
        deepest = max([x.scope.depth for x in operands])
        home: Any = self.scope
        while home.kind == "loop" and home.depth > deepest:
            home = home.parent
        scope = home
        while (known := scope.known.get(key)) is None and scope.depth > deepest:
            scope = scope.parent
        return home, known


def _with_a_constant(op: str, x: Value, constant: Any) -> Value | None:
    """Simplify `op(x, constant)`, where that is exact even for NaN and zeros of either sign."""
    if x.dtype == BOOL:
        if op in ("and", "or"):
            return x if constant == (op == "and") else x.like(constant)
        return x if op == "xor" and not constant else None
    if constant == 1 and op in ("mul", "div"):
        return x
    if x.dtype.kind != "f":
        if constant == 0 and op in ("add", "sub", "or", "xor", "mul", "and"):
            return x.like(0) if op in ("mul", "and") else x
        return None
    if constant == 0:
        return x if op == ("add" if np.signbit(constant) else "sub") else None
    if op == "div" and abs(math.frexp(constant)[0]) == 0.5 and np.isfinite(1 / constant):
        return x * (1 / constant)
    if op in ("max", "min") and constant == constant:  # One instruction, which passes NaN on.
        return where(x < constant if op == "max" else x > constant, constant, x)
    return None
