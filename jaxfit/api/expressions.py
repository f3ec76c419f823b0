"""lmfit's expressions as functions of named values, which may be arrays or tracers.

The text is parsed, and never run as Python.
"""

import ast
import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

Evaluator = Callable[[Mapping[str, Any]], Any]

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    # As in Python, `and` and `or` give one of their operands.
    ast.And: lambda a, b: np.where(a != 0, b, a),
    ast.Or: lambda a, b: np.where(a != 0, a, b),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# Python's own `min` and `max` would mix the series of a batch.
_FOLDS: dict[str, Callable] = {"max": np.maximum, "min": np.minimum, "sum": operator.add}


class Expression(NamedTuple):
    """A function of the values of these `names`."""

    names: tuple[str, ...]
    evaluate: Evaluator

    @classmethod
    def of(
        cls, text: str, variables: Collection[str], symbols: Mapping[str, Any], owner: str
    ) -> "Expression":
        """Read the expression of `owner`. Any name that is not a variable is one of the symbols."""
        tree = ast.parse(text.strip(), mode="eval").body
        used = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
        names = tuple(dict.fromkeys(name for name in used if name in variables))
        return cls(names=names, evaluate=_Reader(names, symbols, owner).read(tree))


class _Reader(NamedTuple):
    variables: tuple[str, ...]
    symbols: Mapping[str, Any]
    owner: str

    def read(self, node: ast.expr) -> Evaluator:
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                return lambda _: value
            case ast.Name(id=name) if name in self.variables:
                return operator.itemgetter(name)
            case ast.Name(id=name) if name in self.symbols and not callable(self.symbols[name]):
                constant = self.symbols[name]
                return lambda _: constant
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [left, right])
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [left, right])
            case ast.Compare(left=left, ops=[_, _, *_] as ops, comparators=others):
                links = zip([left, *others], ops, others, strict=False)
                each: list[ast.expr] = [ast.Compare(a, [op], [b]) for a, op, b in links]
                return self._call(_folding(np.logical_and), each)
            case ast.BoolOp(op=op, values=values):
                return self._call(_folding(_OPERATORS[type(op)]), values)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self._call(np.where, [test, body, otherwise])
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in self.symbols:
                if name not in _FOLDS:
                    return self._call(self.symbols[name], args)
                if len(args) == 1 and isinstance(args[0], ast.List | ast.Tuple):
                    return self._call(_folding(_FOLDS[name]), args[0].elts)
                if len(args) > 1 and name != "sum":
                    return self._call(_folding(_FOLDS[name]), args)
        raise ValueError(
            f"the expression of {self.owner} has `{ast.unparse(node)}`, which jaxfit cannot "
            "honour; expected arithmetic, comparisons and functions of numbers"
        )

    def _call(self, function: Callable, arguments: list[ast.expr]) -> Evaluator:
        parts = list(map(self.read, arguments))
        return lambda values: function(*[part(values) for part in parts])


def _folding(function: Callable) -> Callable:
    return lambda *values: functools.reduce(function, values)
