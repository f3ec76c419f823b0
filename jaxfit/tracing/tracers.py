"""Tracers for arrays, to which NumPy hands its calls by its own dispatch protocols.

They can differ from NumPy in rare ways, so what is traced with them is checked on real numbers.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.tracing.branches import UntraceableError, current_run
from jaxfit.tracing.special import counterpart_of

_TAKE_SEQUENCES = frozenset(
    "block column_stack concat concatenate dstack hstack multi_dot select stack vstack".split()  # noqa: SIM905
)
_POINTWISE = frozenset("clip imag nan_to_num ones_like polyval real sinc where zeros_like".split())  # noqa: SIM905
# NumPy gives a view of the first argument for these, so writing to either changes both.
_VIEWS = frozenset(
    """
    expand_dims flip fliplr flipud moveaxis ravel reshape squeeze swapaxes transpose
    """.split()  # noqa: SIM905
)
_MOST_ITERATED = 256


class View(NamedTuple):
    """How a tracer shows the entries of another."""

    base: "NumpyTracer"
    rearrange: Callable[[jax.Array], jax.Array]

    def write(self, new: jax.Array) -> None:
        """Put values back where they came from."""
        old = self.base.value
        places = self.rearrange(jnp.arange(old.size).reshape(old.shape))
        self.base.value = old.ravel().at[places].set(new).reshape(old.shape)


@jax.tree_util.register_pytree_node_class
class NumpyTracer:
    """Stands in for a NumPy array or scalar.

    `x[mask]` has no fixed shape, so it keeps all its entries and is marked as `selected`. It can
    then only be computed with point by point, and assigned through a mask.

    One that a function has kept from an earlier run is `spent`, and acts as NaN. A function that
    remembers its last arguments then sees that the next ones differ.
    """

    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, value: jax.Array, selected: bool = False) -> None:
        self.selected = selected
        self._value = value
        self._run = current_run.get()
        self._view: View | None = None
        self._seen: jax.Array | None = None

    @property
    def value(self) -> jax.Array:
        """The entries as they are now."""
        if self._view is not None and self._view.base.value is not self._seen:
            self._seen = self._view.base.value
            self._value = self._view.rearrange(self._seen)
        return self._value

    @value.setter
    def value(self, new: jax.Array) -> None:
        if self._view is None:
            self._value = new
        else:
            self._view.write(new)

    @property
    def spent(self) -> bool:
        """Whether the run that made it has ended."""
        return self._run is not None and self._run.has_ended

    def viewed(self, rearrange: Callable[[jax.Array], jax.Array]) -> "NumpyTracer":
        """Return a view. As in NumPy, a scalar neither has nor is one."""
        view = NumpyTracer(rearrange(unwrap(self)))
        if self.value.ndim and view.value.ndim:
            view._view = View(base=self, rearrange=rearrange)
            view._seen = self.value
        return view

    def tree_flatten(self) -> tuple[tuple[jax.Array], bool]:
        """Let a function that mixes in `jax.numpy` pass the tracer to it."""
        return (self.value,), self.selected

    @classmethod
    def tree_unflatten(cls, selected: bool, values: tuple[jax.Array]) -> "NumpyTracer":
        """Undo `tree_flatten`."""
        return cls(*values, selected)

    def __jax_array__(self) -> jax.Array:
        return unwrap(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.spent:
            return np.full(self._value.shape, np.nan, dtype)
        # NumPy does not dispatch `asarray`, but it applies operations to the objects in an array.
        if dtype not in (None, object):
            self._refuse()
        return np.fromiter([self], object).reshape(())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(map(_is_spent, inputs)):
            return getattr(ufunc, method)(*map(_unless_spent, inputs), **options)
        out, *_ = options.pop("out", [None])
        where = options.pop("where", True)
        function = counterpart_of(ufunc)
        if method != "__call__":
            function = getattr(function, method)
        result = apply(
            function, inputs, options, pointwise=method == "__call__" and not ufunc.signature
        )
        if where is not True:
            result = apply(jnp.where, (where, result, 0 if out is None else out), pointwise=True)
        return _into(out, result)

    def __array_function__(self, function: Callable, _: Any, args: tuple, options: dict) -> Any:
        name = function.__name__
        if any(map(_is_spent, args)):
            return function(*map(_unless_spent, args), **options)
        if function is np.piecewise:
            return _piecewise(*args, **options)
        if name in ("where", "nonzero") and len(args) == 1:
            return (_Places(unwrap(args[0]).astype(bool)),)
        if name in ("ndim", "shape", "size"):
            return function(np.broadcast_to(0, unwrap(args[0]).shape), *args[1:], **options)
        if name in _TAKE_SEQUENCES:
            args = tuple(_Sequence(x) if isinstance(x, list | tuple) else x for x in args)
        counterpart: Any = jnp
        for part in (*function.__module__.split(".")[1:], name):
            counterpart = getattr(counterpart, part, None)
        if not callable(counterpart):
            raise UntraceableError(f"JAX has no {function.__module__}.{name}")
        if name in _VIEWS and [x is self for x in args] == [True] + [False] * (len(args) - 1):
            return self.viewed(lambda x: counterpart(x, *args[1:], **options))
        out = options.pop("out", None)
        if name == "nan_to_num" and not (args[1] if args[1:] else options.get("copy", True)):
            out = self if self.value.ndim else None
        return _into(out, apply(counterpart, args, options, pointwise=name in _POINTWISE))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("value", "selected"):
            raise AttributeError(name)
        if isinstance(ufunc := getattr(np, name, None), np.ufunc):
            return functools.partial(ufunc, self)  # An array of objects calls this for `np.exp`.
        if name == "T":
            return self.viewed(jnp.transpose)
        if name in _VIEWS:
            return lambda *a, **k: self.viewed(operator.methodcaller(name, *a, **k))
        attribute = getattr(unwrap(self), name)
        if callable(attribute):
            return lambda *args, **options: apply(attribute, args, options)
        return wrap(attribute)

    def fill(self, value: Any) -> None:
        """As NumPy's, in place."""
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        """As NumPy's, in place."""
        self.value = jnp.sort(unwrap(self), axis)

    def __getitem__(self, index: Any) -> "NumpyTracer":
        if _mask(index) is not None:
            return NumpyTracer(unwrap(self), selected=True)
        if _is_basic(index):
            return self.viewed(operator.itemgetter(index))
        return NumpyTracer(unwrap(self)[_index(index)])

    def __setitem__(self, index: Any, new: Any) -> None:
        old = self.value
        if (mask := _mask(index)) is not None:
            given = new.value if isinstance(new, NumpyTracer) else unwrap(new)
            self.value = jnp.where(mask, given, old).astype(old.dtype)
        elif index is ... or (isinstance(index, slice) and index == slice(None)):
            self.value = jnp.broadcast_to(jnp.asarray(unwrap(new), old.dtype), old.shape)
        else:
            self.value = old.at[_index(index)].set(jnp.asarray(unwrap(new), old.dtype))

    def __len__(self) -> int:
        return len(unwrap(self))

    def __iter__(self) -> Iterator["NumpyTracer"]:
        if len(self) > _MOST_ITERATED:
            raise UntraceableError("it loops over the points in Python")
        return (self[i] for i in range(len(self)))

    def __eq__(self, other: object) -> Any:
        if other is None or isinstance(other, str):
            return False
        return np.equal(self, other)  # type: ignore[call-overload]

    def __bool__(self) -> bool:
        run = current_run.get()
        if self.spent:
            return True
        if run is None or unwrap(self).size != 1:
            self._refuse()
        return run.decide(self.value)

    def _refuse(self, *_: object) -> NoReturn:
        raise UntraceableError("it needs a plain number")

    __float__ = __int__ = __index__ = __complex__ = __hash__ = __round__ = _refuse


class _Places:
    """What `np.where(mask)` gives. Its length depends on the data, so it can only index."""

    def __init__(self, mask: jax.Array) -> None:
        self.mask = mask

    def _refuse(self, *_: object) -> NoReturn:
        raise UntraceableError("the number of points that a mask selects depends on the data")

    __getitem__ = __len__ = __iter__ = _refuse


def _add_operators() -> None:
    def forward(ufunc: np.ufunc) -> Callable:
        return lambda self, *other: self.__array_ufunc__(ufunc, "__call__", self, *other)

    def reflected(ufunc: np.ufunc) -> Callable:
        return lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self)

    def in_place(ufunc: np.ufunc) -> Callable:
        def update(self: NumpyTracer, other: Any) -> NumpyTracer:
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
                setattr(NumpyTracer, f"__{prefix}{name}__", make(ufunc))


_add_operators()


class _Sequence(list):
    """Arrays that a function takes one by one."""


def apply(
    function: Callable, args: tuple, options: dict | None = None, *, pointwise: bool = False
) -> Any:
    """Call a function of JAX's arrays on tracers."""
    selected = pointwise and any(isinstance(x, NumpyTracer) and x.selected for x in args)
    plain = (x.value if selected and isinstance(x, NumpyTracer) else unwrap(x) for x in args)
    result = function(*plain, **{name: unwrap(x) for name, x in (options or {}).items()})
    return jax.tree.map(lambda x: wrap(x, selected), result)


def wrap(value: Any, selected: bool = False) -> Any:
    """Return a tracer for an array of JAX's, and anything else as it is."""
    return NumpyTracer(value, selected) if isinstance(value, jax.Array) else value


def unwrap(value: Any, *, sequence: bool = False) -> Any:
    """Return what JAX takes for this argument. A `sequence` is left as one."""
    if isinstance(value, NumpyTracer) and not value.spent:
        if value.selected:
            raise UntraceableError("the number of points that a mask selects depends on the data")
        return value.value
    if isinstance(value, list | tuple):
        parts = list(map(unwrap, value))
        if sequence or isinstance(value, _Sequence):
            return parts
        axes = isinstance(value, tuple) and all(isinstance(x, int | np.integer) for x in value)
        return value if axes else jnp.array(parts)
    if isinstance(value, type):
        return getattr(value, "stands_for", value)
    if isinstance(value, np.generic | jax.Array) or not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype == object:
        return unwrap(array.tolist())
    # As a scalar, the likes of `np.zeros(len(x))` do not tie the model to one length.
    uniform = array.size > 1 and array.dtype.kind == "f" and np.all(array == array.flat[0])
    return jnp.full(array.shape, array.flat[0]) if uniform else array


def holds_numpy_tracers(value: Any) -> bool:
    """Whether this is a tracer, or has one among its entries."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return any(map(holds_numpy_tracers, value))
    return isinstance(value, NumpyTracer) and not value.spent


def _is_spent(value: Any) -> bool:
    return isinstance(value, NumpyTracer) and value.spent


def _unless_spent(value: Any) -> Any:
    return np.asarray(value)[()] if _is_spent(value) else value


def _into(out: Any, result: Any) -> Any:
    if not isinstance(out, NumpyTracer):
        return result  # A plain array cannot take it, but `+=` binds its name to this.
    out[...] = result
    return out


def _mask(index: Any) -> jax.Array | None:
    """Return the mask that an index is, if that depends on the data."""
    if isinstance(index, tuple) and len(index) == 1:
        (index,) = index
    if isinstance(index, _Places):
        return index.mask
    return index.value if isinstance(index, NumpyTracer) and index.value.dtype == bool else None


def _is_basic(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(x is None or x is ... or isinstance(x, slice | int | np.integer) for x in parts)


def _index(index: Any) -> Any:
    def plain(part: Any) -> Any:
        return np.asarray(part) if isinstance(part, list) else unwrap(part)

    return tuple(map(plain, index)) if isinstance(index, tuple) else plain(index)


def _piecewise(x: Any, conditions: Any, pieces: list, *args: Any, **options: Any) -> NumpyTracer:
    x = x if isinstance(x, NumpyTracer) else NumpyTracer(jnp.asarray(x))
    masks = conditions if isinstance(conditions, list | tuple) else [conditions]
    masks = [NumpyTracer(jnp.asarray(unwrap(mask), bool)) for mask in masks]
    result = NumpyTracer(jnp.zeros_like(x.value))
    rest = ~functools.reduce(operator.or_, masks)
    for mask, piece in zip([*masks, rest], pieces, strict=False):
        result[mask] = piece(x[mask], *args, **options) if callable(piece) else piece
    return result
