"""Write a graph as a function in LLVM's text, with a lane of each vector for each of a few rows.

A value that follows from a row's own cells differs between the lanes, and is a vector. Any other,
such as the counter of a loop, stays a scalar. A loop goes on until every lane has ended, and a
branch is skipped if no lane takes it. A lane's numbers never depend on those of another.
"""

import collections
import hashlib
import itertools
import struct
from collections.abc import Iterable, Sequence

import numpy as np

from jaxfit.compilers.fused.graph import BOOL, INDEX, Graph, Scope, Value
from jaxfit.compilers.fused.memory import CELL_BYTES


def _intrinsic(name: str, count: int = 1) -> str:
    operands = ", ".join(f"{{t}} {{{k}}}" for k in range(count))
    return f"call {{t}} @llvm.{name}({operands})"


# `contract` lets a product and a sum round once, as XLA does. Nothing is ever reordered.
_OF_FLOATS = {
    "add": "fadd contract {t} {0}, {1}",
    "sub": "fsub contract {t} {0}, {1}",
    "mul": "fmul contract {t} {0}, {1}",
    "rounded_mul": "fmul {t} {0}, {1}",
    "div": "fdiv {t} {0}, {1}",
    "neg": "fneg {t} {0}",
    "eq": "fcmp oeq {t} {0}, {1}",
    "ne": "fcmp une {t} {0}, {1}",
    "lt": "fcmp olt {t} {0}, {1}",
    "le": "fcmp ole {t} {0}, {1}",
    "abs": _intrinsic("fabs"),
    "sqrt": _intrinsic("sqrt"),
    "floor": _intrinsic("floor"),
    "ceil": _intrinsic("ceil"),
    "rint": _intrinsic("roundeven"),
    "max": _intrinsic("maximum", 2),
    "min": _intrinsic("minimum", 2),
    "copysign": _intrinsic("copysign", 2),
    "fma": _intrinsic("fma", 3),
}
# `{s}` is "s" for signed integers, and "u" for unsigned ones and for flags.
_OF_INTEGERS = {
    **{op: f"{op} {{t}} {{0}}, {{1}}" for op in ("add", "sub", "mul", "and", "or", "xor")},
    "div": "{s}div {t} {0}, {1}",
    "rem": "{s}rem {t} {0}, {1}",
    "neg": "sub {t} zeroinitializer, {0}",
    "shift_left": "shl {t} {0}, {1}",
    "shift_right_logical": "lshr {t} {0}, {1}",
    "shift_right_arithmetic": "ashr {t} {0}, {1}",
    "eq": "icmp eq {t} {0}, {1}",
    "ne": "icmp ne {t} {0}, {1}",
    "lt": "icmp {s}lt {t} {0}, {1}",
    "le": "icmp {s}le {t} {0}, {1}",
    "abs": "call {t} @llvm.abs({t} {0}, i1 0)",
    "max": _intrinsic("{s}max", 2),
    "min": _intrinsic("{s}min", 2),
}
# The latency of each operation that takes more than one cycle, roughly.
_CYCLES = {"add": 3, "sub": 3, "mul": 3, "fma": 4, "div": 13, "sqrt": 20}
_FLOAT_TYPES = {"d": "double", "f": "float"}


def function_text(
    header: str, parameters: Sequence[str], graph: Graph, lanes: int, tables: dict[str, bytes]
) -> str:
    """Return `define HEADER(parameters)`. Any constant arrays that it reads join the `tables`."""
    writer = _Writer(graph, lanes, tables)
    writer.statements(graph.body.statements)
    listed = ", ".join(f"i64 %{name}" for name in parameters)
    opening = f"define {header}({listed}) nounwind {{", "entry:"
    return "\n".join([*opening, *writer.lines, "ret void", "}"])


def table_text(name: str, data: bytes) -> str:
    """Define a constant array."""
    escaped = "\\" + data.hex("\\")
    return f'@{name} = private constant [{len(data)} x i8] c"{escaped}", align {CELL_BYTES}'


def _needed(effects: Iterable[Value]) -> tuple[set[Value | Scope], dict[Value, list[Value]]]:
    """Find what the effects depend on, and the users of each of those values."""
    needed: set[Value | Scope] = set()
    users = collections.defaultdict(list)
    waiting = list(effects)
    while waiting:
        if (value := waiting.pop()) in needed:
            continue
        needed.add(value)
        for operand in value.operands:
            users[operand].append(value)
        waiting += value.detail if value.op == "contents" else value.operands
        scope = value.scope
        while scope.parent and scope.condition is not None and scope not in needed:
            needed.add(scope)
            waiting.append(scope.condition)
            scope = scope.parent
    return needed, users


def _varying(users: dict[Value, list[Value]]) -> set[Value]:
    """Find the values that may differ between the lanes."""
    varying = set()
    waiting = [value for value in users if value.op == "contents"]
    while waiting:
        if (value := waiting.pop()) not in varying:
            varying.add(value)
            waiting += users.get(value, ())
    return varying


class _Writer:
    def __init__(self, graph: Graph, lanes: int, tables: dict[str, bytes]) -> None:
        self.lines: list[str] = []
        self._lanes = lanes
        self._tables = tables
        self._needed, self._users = _needed(graph.effects)
        self._varying = _varying(self._users) if lanes > 1 else set()
        self._counter = itertools.count()
        self._block = "entry"
        self._mask: str | None = None
        """The lanes that the enclosing loops and branches apply to, or None for all lanes."""
        self._at_hand: dict[str, str] = {}
        """The result of each helper instruction that the current block can reuse."""
        self._names: dict[Value, str] = {}

    def statements(self, statements: Iterable[Value | Scope]) -> None:
        for statement in statements:
            if statement not in self._needed:
                continue
            if isinstance(statement, Scope):
                (self._loop if statement.kind == "loop" else self._branch)(statement)
            elif statement.op in ("write", "update"):
                self._write(statement)
            elif not _is_read_where_used(statement):
                self._names[statement] = self._operation(statement)
                # Extract an address from its vector once, here, and not in each turn of some loop.
                if statement in self._varying and any(
                    x.op == "load" for x in self._users[statement]
                ):
                    for lane in range(self._lanes):
                        self._in_lane(statement, lane)

    def _line(self, instruction: str) -> str:
        name = f"%v{next(self._counter)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _helper(self, instruction: str) -> str:
        if (name := self._at_hand.get(instruction)) is None:
            name = self._at_hand[instruction] = self._line(instruction)
        return name

    def _type(self, dtype: np.dtype, is_vector: bool = False) -> str:
        one = _FLOAT_TYPES.get(dtype.char) or ("i1" if dtype == BOOL else f"i{8 * dtype.itemsize}")
        return f"<{self._lanes} x {one}>" if is_vector else one

    def _name(self, value: Value) -> str:
        if (name := self._names.get(value)) is not None:
            return name
        match value.op:
            case "constant" if value.dtype.kind == "f":
                return f"0x{struct.pack('>d', value.detail).hex()}"
            case "constant":
                return str(int(value.detail))
            case "parameter":
                return f"%{value.detail}"
            case "table":
                name = f"table{hashlib.sha256(value.detail).hexdigest()[:16]}"
                self._tables[name] = value.detail
                return f"ptrtoint (ptr @{name} to i64)"
            case "final":
                return self._name(value.operands[0])
        return self._operation(value)

    def _as(self, value: Value, is_vector: bool) -> str:
        """Name a value, repeated in every lane if a vector is wanted of a scalar."""
        name = self._name(value)
        if not is_vector or value in self._varying:
            return name
        one, vector = self._type(value.dtype), self._type(value.dtype, True)
        if value.op == "constant":
            return f"splat ({one} {name})"
        first = self._helper(f"insertelement {vector} poison, {one} {name}, i32 0")
        zeros = f"<{self._lanes} x i32> zeroinitializer"
        return self._helper(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def _in_lane(self, value: Value, lane: int) -> str:
        if value not in self._varying:
            return self._name(value)
        vector = self._type(value.dtype, True)
        return self._helper(f"extractelement {vector} {self._name(value)}, i32 {lane}")

    def _operation(self, value: Value) -> str:
        op, operands = value.op, value.operands
        is_vector = value in self._varying
        if op == "load":
            return self._load(value)
        if op == "read":
            return self._read(value)
        names = [self._as(x, is_vector) for x in operands]
        result = self._type(value.dtype, is_vector)
        if op == "text":  # The driver's few instructions on memory, threads and other functions.
            instruction = value.detail.format(*names)
            if instruction.startswith(("store", "call void")):
                self.lines.append(instruction)
                return ""
            return self._line(instruction)
        source = operands[0].dtype
        given = self._type(source, is_vector)
        if op == "select":
            return self._line(
                f"select {given} {names[0]}, {result} {names[1]}, {result} {names[2]}"
            )
        if op == "convert" and source.kind == "f" and value.dtype.kind != "f":
            sign = "s" if value.dtype.kind == "i" else "u"
            return self._line(f"call {result} @llvm.fpto{sign}i.sat({given} {names[0]})")
        if op in ("convert", "bitcast"):
            how = op if op == "bitcast" else _conversion(source, value.dtype)
            return self._line(f"{how} {given} {names[0]} to {result}")
        template = (_OF_FLOATS if source.kind == "f" else _OF_INTEGERS)[op]
        return self._line(template.format(*names, t=given, s="s" if source.kind == "i" else "u"))

    def _pointer(self, address: str, element: str, offset: str) -> str:
        pointer = self._helper(f"inttoptr i64 {address} to ptr")
        return self._helper(f"getelementptr {element}, ptr {pointer}, i64 {offset}")

    def _gathered(self, pointers: list[str], dtype: np.dtype) -> str:
        one, vector = self._type(dtype), self._type(dtype, True)
        name = "poison"
        for lane, pointer in enumerate(pointers):
            entry = self._line(f"load {one}, ptr {pointer}, align {dtype.itemsize}")
            name = self._line(f"insertelement {vector} {name}, {one} {entry}, i32 {lane}")
        return name

    def _load(self, value: Value) -> str:
        address, offset = value.operands
        pointers = [
            self._pointer(self._in_lane(address, lane), "i8", self._in_lane(offset, lane))
            for lane in range(self._lanes if value in self._varying else 1)
        ]
        if value in self._varying:
            return self._gathered(pointers, value.dtype)
        one = self._type(value.dtype)
        return self._helper(f"load {one}, ptr {pointers[0]}, align {value.dtype.itemsize}")

    def _cell(self, base: Value, place: str) -> str:
        return self._pointer(self._name(base), f"[{self._lanes} x i64]", place)

    def _read(self, value: Value) -> str:
        base, place, _ = value.operands
        if place in self._varying:
            cells = [self._cell(base, self._in_lane(place, k)) for k in range(self._lanes)]
            own = [self._line(f"getelementptr i64, ptr {x}, i64 {k}") for k, x in enumerate(cells)]
            return self._gathered(own, value.dtype)
        vector = self._type(value.dtype, self._lanes > 1)
        instruction = (
            f"load {vector}, ptr {self._cell(base, self._name(place))}, align {CELL_BYTES}"
        )
        return (self._helper if _is_read_where_used(value) else self._line)(instruction)

    def _write(self, write: Value) -> None:
        base, *pairs = write.operands
        is_vector = self._lanes > 1
        names = [self._as(value, is_vector) for value in pairs[1::2]]
        for place, value, name in zip(pairs[::2], pairs[1::2], names, strict=True):
            vector = self._type(value.dtype, is_vector)
            cell = f"ptr {self._cell(base, self._name(place))}, align {CELL_BYTES}"
            if write.op == "update" and self._mask:
                name = self._masked(vector, name, self._line(f"load {vector}, {cell}"))
            self.lines.append(f"store {vector} {name}, {cell}")

    def _masked(self, vector: str, new: str, old: str) -> str:
        flags = self._type(BOOL, True)
        return self._line(f"select {flags} {self._mask}, {vector} {new}, {vector} {old}")

    def _enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    def _enter_if(self, condition: Value | None, block: str, otherwise: str) -> None:
        """Go into a block if any lane meets the condition, and narrow the mask to those lanes."""
        assert condition is not None
        test = self._name(condition)
        if condition in self._varying:
            flags = self._type(BOOL, True)
            self._mask = self._line(f"and {flags} {test}, {self._mask}") if self._mask else test
            test = self._line(f"call i1 @llvm.vector.reduce.or({flags} {self._mask})")
        self.lines.append(f"br i1 {test}, label %{block}, label %{otherwise}")
        self._enter(block)

    def _loop(self, loop: Scope) -> None:
        head, body, end = (f"{part}{next(self._counter)}" for part in ("head", "body", "end"))
        carried = [x for x in loop.outputs if x in self._needed]
        firsts = [self._as(x.operands[0], x in self._varying) for x in carried]
        self._names.update({x: f"%v{next(self._counter)}" for x in carried})
        before, mask, at_hand = self._block, self._mask, dict(self._at_hand)
        self.lines.append(f"br label %{head}")
        self._enter(head)
        top = len(self.lines)
        self.statements(loop.statements[: loop.tested_after])
        self._enter_if(loop.condition, body, end)
        self.statements(_interleaved(loop.statements[loop.tested_after :]))
        phis = []
        for value, first in zip(carried, firsts, strict=True):
            is_vector = value in self._varying
            own, kind = self._names[value], self._type(value.dtype, is_vector)
            following = self._as(value.operands[1], is_vector)
            if loop.condition in self._varying:
                following = self._masked(kind, following, own)
            phis.append(f"{own} = phi {kind} [{first}, %{before}], [{following}, %{self._block}]")
        self.lines[top - 1] += "".join(f"\n{phi}" for phi in phis)
        self.lines.append(f"br label %{head}")
        self._mask, self._at_hand = mask, at_hand
        self._enter(end)

    def _branch(self, branch: Scope) -> None:
        taken, end = (f"{part}{next(self._counter)}" for part in ("taken", "end"))
        before, mask, at_hand = self._block, self._mask, dict(self._at_hand)
        self._enter_if(branch.condition, taken, end)
        self.statements(branch.statements)
        returned = {x: self._name(x.operands[0]) for x in branch.outputs if x in self._needed}
        last = self._block
        self.lines.append(f"br label %{end}")
        self._mask, self._at_hand = mask, at_hand
        self._enter(end)
        for value, name in returned.items():
            kind = self._type(value.dtype, value in self._varying)
            sources = f"[{name}, %{last}], [zeroinitializer, %{before}]"
            self._names[value] = self._line(f"phi {kind} {sources}")


def _interleaved(statements: list[Value | Scope]) -> list[Value | Scope]:
    """Put each run of operations in the order in which their operands are ready.

    A processor looks only a hundred instructions ahead, and would wait on one long formula at a
    time. Interleaved, independent ones run side by side.
    """
    ordered: list[Value | Scope] = []
    ready: dict[Value, int] = {}
    for statement in statements:
        if isinstance(statement, Scope) or statement.op in ("write", "update", "text"):
            ordered += *sorted(ready, key=ready.__getitem__), statement
            ready = {}
        else:
            last = max([ready.get(x, 0) for x in statement.operands])
            ready[statement] = last + _CYCLES.get(statement.op, 1)
    return [*ordered, *sorted(ready, key=ready.__getitem__)]


def _is_read_where_used(value: Value) -> bool:
    """Whether a value is an input, which is read at each use so as not to hold up a register."""
    if value.op == "read":
        return value.operands[0].detail == "block" and value.operands[1].is_constant
    return value.op == "load" and value.operands[0].op == "parameter" and value.dtype != INDEX


def _conversion(source: np.dtype, target: np.dtype) -> str:
    if source.kind == "f":
        return "fpext" if target.itemsize > source.itemsize else "fptrunc"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if source == BOOL or target.itemsize > source.itemsize:
        return "sext" if source.kind == "i" else "zext"
    return "trunc" if target.itemsize < source.itemsize else "bitcast"
