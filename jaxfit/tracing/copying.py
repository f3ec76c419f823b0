"""Copy a user's function, with substitutes for what it refers to. The original never changes.

Whatever the copy stores, in its globals, its closure or its objects, is thrown away with it.
"""

import builtins
import functools
import sys
import types
from typing import Any

from jaxfit.tracing.as_fitted import UNBOUND, AsFitted, contents_of, rebuilt
from jaxfit.tracing.substitutes import substitute

# The code of these is run as it is.
_LIBRARIES = sys.stdlib_module_names | set(
    "astropy dask jax jaxlib numba numpy pandas pint scipy torch xarray".split()  # noqa: SIM905
)
# Objects and containers are copied down to this depth, and up to this length.
_DEEPEST = 6
_LONGEST = 256


def is_library(module: str | None) -> bool:
    """Whether a module of this name is not one that a model would be written in."""
    return str(module).partition(".")[0] in _LIBRARIES


class Copier:
    """Makes one copy of each thing, as it comes to be needed."""

    def __init__(self, *, fills_arrays: bool) -> None:
        self._fills_arrays = fills_arrays
        self._copies: dict[int, tuple[Any, Any]] = {}

    def copy(self, value: Any, depth: int = 0) -> Any:
        """Return what the copy of a function is to find in place of this value."""
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if (other := substitute(value, fills_arrays=self._fills_arrays)) is not None:
            return other
        kind = type(value)
        if isinstance(value, types.ModuleType):
            return self._kept(value, _Module(value, self))
        if kind is AsFitted:
            return self.copy(value.current(), depth)
        if kind is types.FunctionType:
            return value if is_library(value.__globals__.get("__name__")) else self._function(value)
        if kind is types.MethodType:
            return self._method(value, depth)
        if kind is functools.partial:
            args, options = self.copy((value.args, value.keywords), depth)
            return functools.partial(self.copy(value.func, depth), *args, **options)
        if depth > _DEEPEST:
            return value
        if kind in (tuple, list, dict, set) and len(value) <= _LONGEST:
            return self._container(value, depth + 1)
        return self._instance(value, depth + 1) if _is_plain(kind) else value

    def _kept(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy  # While it is kept, its identity is its own.
        return copy

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        copy = self._kept(function, rebuilt(function, self._globals(function.__globals__)))
        for old, new in zip(function.__closure__ or (), copy.__closure__ or (), strict=True):
            if (value := contents_of(old)) is not UNBOUND:
                new.cell_contents = self.copy(value)
        copy.__defaults__ = self.copy(function.__defaults__)
        copy.__kwdefaults__ = self.copy(function.__kwdefaults__)
        return copy

    def _globals(self, real: dict[str, Any]) -> dict[str, Any]:
        if id(real) not in self._copies:
            self._kept(real, _Globals(real, self))
        return self._copies[id(real)][1]

    def _method(self, method: types.MethodType, depth: int) -> Any:
        owner = self.copy(method.__self__, depth)
        if type(owner) is not type(method.__self__):  # A substitute has methods of its own.
            return getattr(owner, method.__name__)
        return types.MethodType(self.copy(method.__func__), owner)

    def _container(self, value: Any, depth: int) -> Any:
        if isinstance(value, dict):
            return self._kept(value, {key: self.copy(x, depth) for key, x in value.items()})
        return self._kept(value, type(value)(self.copy(x, depth) for x in value))

    def _instance(self, value: Any, depth: int) -> Any:
        copy = self._kept(value, object.__new__(type(value)))
        for kind in reversed(type(value).__mro__):
            for name, attribute in vars(kind).items():
                is_method = isinstance(attribute, types.FunctionType) and name[:2] != "__"
                if is_method and getattr(type(value), name) is attribute:
                    vars(copy)[name] = types.MethodType(self.copy(attribute), copy)
        vars(copy).update({name: self.copy(x, depth) for name, x in vars(value).items()})
        return copy

    def callable(self, function: Any) -> Any:
        """Return a copy to call. Python looks for `__call__` in the class, which is not copied."""
        copy = self.copy(function)
        if _is_plain(type(copy)) and isinstance(call := type(copy).__call__, types.FunctionType):
            return types.MethodType(self.copy(call), copy)
        return copy


def _is_plain(kind: type) -> bool:
    """Whether an object is no more than its attributes, and may be dropped without harm."""
    return (
        not is_library(kind.__module__)
        and not kind.__module__.startswith("jaxfit.tracing")
        and kind.__new__ is object.__new__
        and kind.__dictoffset__ != 0
        and not any(hasattr(kind, name) for name in ("__del__", "__slots__"))
    )


class _Globals(dict):
    """Copies each global, or builtin, when the function first asks for it."""

    def __init__(self, real: dict[str, Any], copier: Copier) -> None:
        def importing(*args: Any, **options: Any) -> Any:
            return copier.copy(builtins.__import__(*args, **options))

        super().__init__({name: real.get(name) for name in ("__name__", "__package__", "__spec__")})
        self["__builtins__"] = vars(builtins) | {"__import__": importing}
        self._real = real
        self._copier = copier

    def __missing__(self, name: str) -> Any:
        names = self._real if name in self._real else vars(builtins)
        self[name] = self._copier.copy(names[name])
        return self[name]


class _Module:
    """Gives copies of what a module holds."""

    def __init__(self, real: types.ModuleType, copier: Copier) -> None:
        self.__real = real
        self.__copier = copier

    def __getattr__(self, name: str) -> Any:
        return self.__copier.copy(getattr(self.__real, name))
