"""Trace a function that is written with NumPy and `scipy.special`, without patching either.

Its arguments are stand-ins, to which NumPy hands its calls by its own dispatch protocols. This
can differ from NumPy in rare ways, such as views, so the result is checked before it is trusted.
"""

import functools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

_TAKE_SEQUENCES = frozenset(
    "block column_stack concat concatenate dstack hstack multi_dot select stack vstack".split()  # noqa: SIM905
)
_POINTWISE = frozenset("clip imag nan_to_num ones_like polyval real sinc where zeros_like".split())  # noqa: SIM905
_SPECIAL_NAMES = {"psi": "digamma"}


class UntraceableError(TypeError):
    """The function needs real numbers here."""


def through_numpy(function: Callable) -> Callable:
    """Return the function as one of JAX arrays. Any other argument is passed on as it is."""

    def traced(*arguments: Any) -> Any:
        given = [jax.tree.map(_wrap, x) if isinstance(x, dict) else _wrap(x) for x in arguments]
        try:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return _unwrap(function(*given), sequence=True)
        finally:
            for stand_in in given:
                if isinstance(stand_in, Traced):
                    stand_in.spent = True

    return traced


@jax.tree_util.register_pytree_node_class
class Traced:
    """Stands in for a NumPy array or scalar.

    `x[mask]` has no fixed shape, so it keeps all its entries and is marked as `selected`. It can
    then only be computed with point by point, and assigned through a mask.
    """

    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, value: jax.Array, selected: bool = False) -> None:
        self.value = value
        self.selected = selected
        self.spent = False

    def tree_flatten(self) -> tuple[tuple[jax.Array], bool]:
        """Let a function that mixes in `jax.numpy` pass the stand-in to it."""
        return (self.value,), self.selected

    @classmethod
    def tree_unflatten(cls, selected: bool, values: tuple[jax.Array]) -> "Traced":
        """Undo `tree_flatten`."""
        return cls(*values, selected)

    def __jax_array__(self) -> jax.Array:
        return _unwrap(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # NumPy does not dispatch `asarray`, but it applies operations to the objects in an array.
        if dtype not in (None, object):
            self._refuse()
        return np.fromiter([self], object).reshape(())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out, *_ = options.pop("out", [None])
        where = options.pop("where", True)
        function = _counterpart(ufunc)
        if method != "__call__":
            function = getattr(function, method)
        result = _apply(
            function, inputs, options, pointwise=method == "__call__" and not ufunc.signature
        )
        if where is not True:
            result = _apply(
                jnp.where, (where, result, 0 if out is None else out), {}, pointwise=True
            )
        if isinstance(out, Traced):
            out[...] = result
            return out
        return result  # A plain array cannot take it, but `+=` binds its name to this.

    def __array_function__(self, function: Callable, _: Any, args: tuple, options: dict) -> Any:
        name = function.__name__
        place = function.__module__.split(".")
        if function is np.piecewise:
            return _piecewise(*args, **options)
        if name in ("ndim", "shape", "size"):
            return function(np.broadcast_to(0, _unwrap(args[0]).shape), *args[1:], **options)
        if name in _TAKE_SEQUENCES:
            args = tuple(_Sequence(x) if isinstance(x, list | tuple) else x for x in args)
        counterpart: Any = jnp
        for part in (*place[1:], name):
            counterpart = getattr(counterpart, part, None)
        if not callable(counterpart):
            raise UntraceableError(f"JAX has no {function.__module__}.{name}")
        return _apply(counterpart, args, options, pointwise=name in _POINTWISE)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("value", "selected", "sort", "fill"):
            raise AttributeError(name)
        if isinstance(ufunc := getattr(np, name, None), np.ufunc):
            return functools.partial(ufunc, self)  # An array of objects calls this for `np.exp`.
        attribute = getattr(_unwrap(self), name)
        if callable(attribute):
            return lambda *args, **options: _apply(attribute, args, options)
        return _wrap(attribute)

    def __getitem__(self, index: Any) -> "Traced":
        if _is_mask(index):
            return Traced(_unwrap(self), selected=True)
        return Traced(_unwrap(self)[_index(index)])

    def __setitem__(self, index: Any, new: Any) -> None:
        dtype = self.value.dtype
        if _is_mask(index):
            given = new.value if isinstance(new, Traced) else _unwrap(new)
            self.value = jnp.where(index.value, given, self.value).astype(dtype)
        else:
            self.value = self.value.at[_index(index)].set(jnp.asarray(_unwrap(new), dtype))

    def __len__(self) -> int:
        return len(_unwrap(self))

    def __iter__(self) -> Iterator["Traced"]:
        if len(self) > 256:
            raise UntraceableError("it loops over the points in Python")
        return (self[i] for i in range(len(self)))

    def __eq__(self, other: object) -> Any:
        # A function may remember its last arguments, and compare the next ones with them.
        return False if self.spent else np.equal(self, other)  # type: ignore[call-overload]

    def _refuse(self, *_: object) -> NoReturn:
        raise UntraceableError("it needs a plain number, as `math`, SciPy's routines and `if` do")

    __bool__ = __float__ = __int__ = __index__ = __complex__ = __hash__ = _refuse


def _add_operators() -> None:
    def forward(ufunc: np.ufunc) -> Callable:
        return lambda self, *other: self.__array_ufunc__(ufunc, "__call__", self, *other)

    def reflected(ufunc: np.ufunc) -> Callable:
        return lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self)

    def in_place(ufunc: np.ufunc) -> Callable:
        def update(self: Traced, other: Any) -> Traced:
            result = forward(ufunc)(self, other)
            if not self.value.ndim or self.selected:  # NumPy's scalars cannot be changed.
                return result
            self[...] = result
            return self

        return update

    binary = (
        "add sub:subtract mul:multiply truediv:divide floordiv:floor_divide mod pow:power matmul"
    )
    binary += " and:bitwise_and or:bitwise_or xor:bitwise_xor"
    others = (
        "lt:less le:less_equal gt:greater ge:greater_equal ne:not_equal neg:negative pos:positive"
    )
    for words, makers in (
        (binary, {"": forward, "r": reflected, "i": in_place}),
        (f"{others} abs invert", {"": forward}),
    ):
        for word in words.split():
            for prefix, make in makers.items():
                name = word.split(":")[0]
                ufunc = getattr(np, word.split(":")[-1])
                setattr(Traced, f"__{prefix}{name}__", make(ufunc))


_add_operators()


class _Sequence(list):
    """Arrays that a function takes one by one."""


def _counterpart(ufunc: np.ufunc) -> Any:
    name = ufunc.__name__
    if getattr(np, name, None) is ufunc and hasattr(jnp, name):
        return getattr(jnp, name)
    if getattr(sys.modules.get("scipy.special"), name, None) is ufunc:
        from jax.scipy import special

        name = _SPECIAL_NAMES.get(name, name)
        if counterpart := getattr(special, name, None) or (
            name in ("expm1", "log1p") and getattr(jnp, name)
        ):
            return counterpart
    raise UntraceableError(f"JAX has no {name}")


def _apply(function: Callable, args: tuple, options: dict, *, pointwise: bool = False) -> Any:
    selected = pointwise and any(isinstance(x, Traced) and x.selected for x in args)
    plain = (x.value if selected and isinstance(x, Traced) else _unwrap(x) for x in args)
    result = function(*plain, **{name: _unwrap(x) for name, x in options.items()})
    return jax.tree.map(lambda x: _wrap(x, selected), result)


def _wrap(value: Any, selected: bool = False) -> Any:
    return Traced(value, selected) if isinstance(value, jax.Array) else value


def _unwrap(value: Any, *, sequence: bool = False) -> Any:
    """Return what JAX takes for this argument. A `sequence` is left as one."""
    if isinstance(value, Traced):
        if value.selected:
            raise UntraceableError("the number of points that a mask selects depends on the data")
        return value.value
    if isinstance(value, list | tuple):
        parts = list(map(_unwrap, value))
        if sequence or isinstance(value, _Sequence):
            return parts
        axes = isinstance(value, tuple) and all(isinstance(x, int | np.integer) for x in value)
        return value if axes else jnp.array(parts)
    if isinstance(value, np.generic | jax.Array | type) or not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype == object:
        return _unwrap(array.tolist())
    # As a scalar, the likes of `np.zeros(len(x))` do not tie the model to one length.
    uniform = array.size > 1 and array.dtype.kind == "f" and np.all(array == array.flat[0])
    return jnp.full(array.shape, array.flat[0]) if uniform else array


def _is_mask(index: Any) -> bool:
    return isinstance(index, Traced) and index.value.dtype == bool


def _index(index: Any) -> Any:
    def plain(part: Any) -> Any:
        return np.asarray(part) if isinstance(part, list) else _unwrap(part)

    return tuple(map(plain, index)) if isinstance(index, tuple) else plain(index)


def _piecewise(x: Any, conditions: Any, pieces: list, *args: Any, **options: Any) -> Traced:
    x = x if isinstance(x, Traced) else Traced(jnp.asarray(x))
    masks = conditions if isinstance(conditions, list | tuple) else [conditions]
    masks = [Traced(jnp.asarray(_unwrap(mask), bool)) for mask in masks]
    result = Traced(jnp.zeros_like(x.value))
    rest = ~functools.reduce(operator.or_, masks)
    for mask, piece in zip([*masks, rest], pieces, strict=False):
        result[mask] = piece(x[mask], *args, **options) if callable(piece) else piece
    return result
