"""Describe what a program computes, so that only programs which compute alike are equal."""

import dataclasses
import enum
import functools
import hashlib
import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend import core

from jaxfit.solver.jaxprs import opened

# These primitives hold their derivatives as Python functions, which `stage` traces and describes.
CUSTOM_RULES = ("custom_jvp", "custom_vjp", "custom_lin")


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A digest, and the objects that could not be described and are compared as they are."""

    digest: str
    opaque: tuple[Hashable, ...]

    @property
    def is_portable(self) -> bool:
        """Whether the digest means the same in another process."""
        return not self.opaque


def fingerprint(value: object) -> Fingerprint:
    """Describe nested plain data, arrays, traced programs and jaxfit's own records."""
    describer = _Describer()
    text = describer.describe(value)
    return Fingerprint(
        digest=hashlib.sha256(text.encode()).hexdigest(),
        opaque=tuple(describer.opaque),
    )


class _Identity:
    """Wraps an object that cannot be hashed.

    It keeps the object alive, and compares by identity.
    """

    def __init__(self, value: object) -> None:
        self.value = value


class _Describer:
    def __init__(self) -> None:
        self.opaque: list[Hashable] = []
        self._digests: dict[int, tuple[core.Jaxpr, str]] = {}

    def describe(self, value: object) -> str:
        """Return text that gives each value's type as well, since 1, 1.0 and True are equal."""
        kind = type(value)
        if kind in (str, int, float, bool, complex, bytes, type(None)):
            return repr(value)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return f"{self._digest(opened(value))}{self._each(getattr(value, 'consts', ()))}"
        if isinstance(value, Fingerprint):
            self.opaque += value.opaque
            return value.digest
        if isinstance(value, jax.core.Tracer):
            self.opaque.append(_Identity(value))
            return "?"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if isinstance(value, tuple | list):
            return f"{kind.__name__}{self._each(value)}"
        if isinstance(value, Mapping):
            return f"dict{self._each(list(value.items()))}"
        if isinstance(value, jax.tree_util.PyTreeDef):
            return f"tree{self._each([value.node_data(), *value.children()])}"
        if dataclasses.is_dataclass(kind) and _is_ours(kind):
            compared = [getattr(value, f.name) for f in dataclasses.fields(kind) if f.compare]
            return f"{kind.__qualname__}{self._each(compared)}"
        if (inspect.isfunction(value) or inspect.isclass(value)) and _is_ours(value):
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, _PLAIN) or _is_a_constant_of_jax(value):
            return f"{kind.__name__} {value!r}"
        self.opaque.append(value if isinstance(value, Hashable) else _Identity(value))
        return "?"

    def _each(self, values: Sequence[object]) -> str:
        return f"({','.join(map(self.describe, values))})"

    def _array(self, value: np.ndarray | np.generic | jax.Array) -> str:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return f"{value.dtype}{self._array(jax.random.key_data(cast('jax.Array', value)))}"
        array = np.asarray(value)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"

    def _digest(self, jaxpr: core.Jaxpr) -> str:
        """Describe a program only once, since all calls of a jitted function share it."""
        if id(jaxpr) not in self._digests:
            digest = hashlib.sha256(self._program(jaxpr).encode()).hexdigest()
            # Holding the jaxpr keeps its `id` from being reused.
            self._digests[id(jaxpr)] = jaxpr, digest
        return self._digests[id(jaxpr)][1]

    def _program(self, jaxpr: core.Jaxpr) -> str:
        numbers: dict[core.Var, int] = {}

        def atom(x: core.Var | core.Literal) -> str:
            if isinstance(x, core.Literal):
                return f"{self._array(np.asarray(x.val))}:{x.aval!r}"
            return f"{numbers.setdefault(x, len(numbers))}:{x.aval!r}"

        lines = [" ".join(map(atom, [*jaxpr.constvars, *jaxpr.invars]))]
        for equation in jaxpr.eqns:
            primitive = equation.primitive
            settings = equation.params
            # A foreign primitive's name says nothing of what it does.
            if primitive not in _jax_primitives():
                self.opaque.append(primitive)
            if primitive.name.startswith(CUSTOM_RULES):
                settings = {"call_jaxpr": settings.get("call_jaxpr")}
            atoms = " ".join(map(atom, [*equation.invars, *equation.outvars]))
            lines.append(f"{primitive.name} {self.describe(settings)} {atoms}")
        return "{" + ";".join([*lines, " ".join(map(atom, jaxpr.outvars))]) + "}"


_PLAIN = (np.dtype, jax.core.ShapedArray, jax.sharding.AbstractMesh, jax.sharding.PartitionSpec)


def _is_ours(named: object) -> bool:
    """Whether the name fixes the code, as the cache's key holds a digest of jaxfit's source."""
    module = getattr(named, "__module__", "")
    name = getattr(named, "__qualname__", "<")
    built_in = named in (tuple, list, dict, type(None))
    return built_in or (module.partition(".")[0] == "jaxfit" and "<" not in name)


def _is_a_constant_of_jax(value: object) -> bool:
    """Whether a value is an enum of JAX's, or says that a nested `jit` may run on any device."""
    kind = type(value)
    return kind.__module__.partition(".")[0] in ("jax", "jaxlib") and (
        isinstance(value, enum.Enum)
        or kind.__name__ == "UnspecifiedValue"
        or (isinstance(value, jax.sharding.Mesh) and value.empty)
    )


@functools.cache
def _jax_primitives() -> frozenset[core.Primitive]:
    from jax.extend.core import primitives

    named = (x for module in (primitives, jax.lax, jax.lax.linalg) for x in vars(module).values())
    return frozenset(x for x in named if isinstance(x, core.Primitive))
