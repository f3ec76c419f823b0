"""Keep a function as it was fitted, though the names that it refers to may be bound anew.

In `for T in temperatures: fits.append(curve_fit(lambda x, a: a * exp(-x / T), ...))` every lambda
would otherwise see the last T.
"""

import dataclasses
import functools
import operator
import types
from collections.abc import Callable
from typing import Any

UNBOUND = object()


class AsFitted:
    """Calls a function. Once it is sealed, it calls a copy if any of those names has changed."""

    def __init__(self, function: Callable) -> None:
        self.function = function
        self._copy = function
        self._bindings: list[tuple[Callable[[], Any], Any]] = []

    def seal(self) -> None:
        """Note what the function's names are bound to now."""
        self._copy = self._frozen(self.function, {})

    def current(self) -> Callable:
        """Return the function, or its copy."""
        is_unchanged = all(read() is value for read, value in self._bindings)
        return self.function if is_unchanged else self._copy

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return (self.current() if self._bindings else self.function)(*arguments, **named)

    @property
    def __code__(self) -> types.CodeType:
        return self.function.__code__

    def __reduce__(self) -> tuple[object, ...]:
        return operator.getitem, ((self.current(),), 0)  # A pickle holds the bare function.

    def _frozen(self, value: Any, copies: dict[int, Any], home: dict | None = None) -> Any:
        """Copy a function, and those of its own module that it calls."""
        if isinstance(value, functools.partial):
            function = self._frozen(value.func, copies, home)
            return functools.partial(function, *value.args, **value.keywords)
        if isinstance(value, types.MethodType):
            return types.MethodType(self._frozen(value.__func__, copies, home), value.__self__)
        if dataclasses.is_dataclass(value) and _is_our_model(value):
            model = object.__new__(type(value))
            vars(model).update({k: self._of_model(x, copies) for k, x in vars(value).items()})
            return model
        if not isinstance(value, types.FunctionType):
            return value
        if home is not None and value.__globals__ is not home:
            return value
        if id(value) in copies:
            return copies[id(value)]
        real = value.__globals__
        names: dict = {name: real[name] for name in ("__name__", "__builtins__") if name in real}
        copy = copies[id(value)] = rebuilt(value, names)
        for name in names_in(value.__code__) & real.keys():
            self._bindings.append((functools.partial(real.get, name, UNBOUND), real[name]))
            names[name] = self._frozen(real[name], copies, real)
        for old, new in zip(value.__closure__ or (), copy.__closure__ or (), strict=True):
            if (bound := contents_of(old)) is not UNBOUND:
                self._bindings.append((functools.partial(contents_of, old), bound))
                new.cell_contents = self._frozen(bound, copies)
        return copy

    def _of_model(self, attribute: Any, copies: dict[int, Any]) -> Any:
        """Copy what a ready-made model holds: its parts, and any functions of the user's."""
        if isinstance(attribute, tuple):
            return tuple(self._frozen(part, copies) for part in attribute)
        return self._frozen(attribute, copies)


def _is_our_model(value: Any) -> bool:
    """Whether it is a ready-made model that may hold a function. One that has a recipe does not."""
    return not isinstance(value, type) and getattr(value, "_recipe", None) == ()


def rebuilt(function: types.FunctionType, names: dict[str, Any]) -> types.FunctionType:
    """Return a function with the same code, these globals, and an empty closure of its own."""
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = types.FunctionType(
        function.__code__, names, function.__name__, function.__defaults__, cells
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy).update(vars(function))
    return copy


def contents_of(cell: types.CellType) -> Any:
    """Return what a closure's name is bound to, or `UNBOUND`."""
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


@functools.lru_cache(maxsize=256)
def names_in(code: types.CodeType) -> frozenset[str]:
    """Return the globals and attributes that code, or any function within it, refers to."""
    inner = [names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    return frozenset(code.co_names).union(*inner)
