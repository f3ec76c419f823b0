"""Describe all that a function can read, without calling it.

An integrator takes seconds to trace, and as long to run by itself. A function whose snapshot is
unchanged would give the same trace again.
"""

import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxfit.batch.cache import disk
from jaxfit.tracing.as_fitted import UNBOUND, contents_of, names_in
from jaxfit.tracing.copying import is_library

# The code of these computes from its arguments alone.
_PURE = frozenset(
    """abc builtins collections diffrax equinox functools itertools jax jaxfit jaxlib jaxtyping
    lineax math numpy operator optimistix scipy typing""".split()  # noqa: SIM905
)
# These reach files, a generator's state, or names that the code does not show.
_IMPURE_NAMES = frozenset(
    """__import__ eval exec fromfile genfromtxt getattr globals input load loadmat loadtxt memmap
    open random vars""".split()  # noqa: SIM905
)
_PLAIN = bool, int, float, complex, str, bytes, range, slice, type(None), type(...), np.dtype
# A larger structure would take about as long to describe as to trace.
_MOST_OBJECTS = 10_000


class _UnknownError(Exception):
    """The function can read something that may change unseen."""


def snapshot(function: object) -> object:
    """Return a value that is equal for functions that must compute the same, or else None."""
    try:
        with jax.enable_x64(True):  # As it is for every trace.
            return _Description().describe(function, frozenset()), repr(disk.settings())
    except (_UnknownError, RecursionError):
        return None


class _Description:
    def __init__(self) -> None:
        self._seen: dict[tuple[int, frozenset], tuple[int, object]] = {}

    def describe(self, value: Any, names: frozenset[str]) -> object:
        """Of a user's module, only the attributes that have one of these `names` are described."""
        if isinstance(value, _PLAIN) or value is UNBOUND:
            return type(value), repr(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _of_array(value)
        key = id(value), names if isinstance(value, types.ModuleType) else frozenset()
        if key in self._seen:
            return self._seen[key][0]
        if len(self._seen) > _MOST_OBJECTS:
            raise _UnknownError
        self._seen[key] = len(self._seen), value  # While it is kept, no other has its `id`.
        return type(value), self._contents(value, names)

    def _each(self, values: Iterable[Any], names: frozenset[str]) -> tuple:
        return tuple(self.describe(value, names) for value in values)

    def _contents(self, value: Any, names: frozenset[str]) -> object:
        if isinstance(value, tuple | list | set | frozenset):
            return self._each(value, names)
        if isinstance(value, dict):
            return self._each(value.items(), names)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return self._each([value.__func__, value.__self__], names)
        if isinstance(value, functools.partial):
            return self._each([value.func, value.args, value.keywords], names)
        if isinstance(value, property | staticmethod | classmethod):
            return self.describe(getattr(value, "fget", None) or value.__func__, names)  # type: ignore[union-attr]
        if isinstance(value, types.ModuleType):
            if _is_pure(value.__name__):
                return value
            if is_library(value.__name__):
                raise _UnknownError
            used = sorted(names & vars(value).keys())
            return self._each([(name, vars(value)[name]) for name in used], names)
        if isinstance(value, type):
            return value if _is_pure(value.__module__) else self._class(value)
        if _is_compiled(value):
            return value
        if not hasattr(value, "__dict__"):
            raise _UnknownError
        return self._each([type(value), vars(value)], names)

    def _function(self, function: types.FunctionType) -> object:
        home = function.__globals__
        if _is_pure(home.get("__name__")) and "<locals>" not in function.__code__.co_qualname:
            return function
        names = names_in(function.__code__)
        held = [contents_of(cell) for cell in function.__closure__ or ()]
        held += [function.__defaults__, function.__kwdefaults__]
        if not _is_pure(home.get("__name__")):
            if names & _IMPURE_NAMES or not all(map(_is_pure, _imports(function.__code__))):
                raise _UnknownError
            held += [vars(function), *(home[name] for name in sorted(names & home.keys()))]
        return function.__code__, self._each(held, names)

    def _class(self, kind: type) -> object:
        """Take a user's methods and constants, and leave out the records that Python keeps."""
        if getattr(kind, "__slots__", ()):
            raise _UnknownError
        own = [x for name, x in vars(kind).items() if name[:2] != "__" or name == "__call__"]
        own = [x for x in own if not type(x).__module__.startswith(("_abc", "_collections"))]
        return kind, self._each([*own, *kind.__bases__], frozenset())


def _is_pure(module: str | None) -> bool:
    return str(module).partition(".")[0] in _PURE and "random" not in str(module)


def _is_compiled(value: object) -> bool:
    """Whether it is a routine of a pure library, or a function whose first trace JAX keeps."""
    if isinstance(value, types.BuiltinFunctionType):
        owner = value.__self__
        return isinstance(owner, types.ModuleType) and _is_pure(owner.__name__)
    home = sys.modules.get(str(getattr(value, "__module__", None)))
    if home and _is_pure(home.__name__) and vars(home).get(getattr(value, "__name__", "")) is value:
        return True
    return isinstance(value, np.ufunc | jax.numpy.ufunc | jax.stages.Wrapped)


def _of_array(value: np.ndarray | np.generic | jax.Array) -> object:
    if isinstance(value, jax.core.Tracer) or getattr(value.dtype, "kind", "O") == "O":
        raise _UnknownError
    return type(value), value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()


def _imports(code: types.CodeType) -> list[str]:
    own = [x.argval for x in dis.get_instructions(code) if x.opname == "IMPORT_NAME"]
    return own + [n for x in code.co_consts if isinstance(x, types.CodeType) for n in _imports(x)]
