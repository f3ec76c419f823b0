"""Tell whether a traced model treats each point on its own.

Only then may series be padded to a common length: `t - t.mean()` would see the padding.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from jax.extend import core

from jaxfit.batch.cache.staging import Staged
from jaxfit.solver.jaxprs import CALLS, ELEMENTWISE, Atom, equations

# These act along some axis. It is not that of the points if they all are there before and after.
_ALONG_AN_AXIS = """
    broadcast_in_dim concatenate dot_general reduce_max reduce_min reduce_prod reduce_sum reshape
    slice split squeeze stack transpose unstack
"""
_SAFE = ELEMENTWISE | frozenset(_ALONG_AN_AXIS.split())
# These do only what their inner programs do. Any operation that is not named looks across points.
_ONLY_CALL = CALLS | {"cond", "while", "custom_jvp_call", "custom_vjp_call"}


def is_pointwise(model: Staged, length: int) -> bool:
    """Check a model that was traced with `length` points, a size that no other axis has."""

    def axes(atoms: Sequence[Atom]) -> list[int]:
        return [getattr(atom.aval, "shape", ()).count(length) for atom in atoms]

    for equation in equations(model.jaxpr):
        before = axes(equation.invars)
        after = axes(equation.outvars)
        name = equation.primitive.name
        if not any(before + after) or name in _ONLY_CALL:
            continue
        if name not in _SAFE or set(after) != {1}:
            return False
    return True


def signature(model: Staged) -> bytes:
    """Digest the model's operations and constants, which can show that it uses `len(t)`."""
    digest = hashlib.sha256()
    for equation in equations(model.jaxpr):
        if equation.primitive.name in ELEMENTWISE:
            digest.update(f"{equation.primitive.name} {equation.params.get('y')}".encode())
        for atom in equation.invars:
            if isinstance(atom, core.Literal):
                digest.update(np.asarray(atom.val).tobytes())
    for values in model.numbers:
        digest.update(np.asarray(values).tobytes())
    return digest.digest()
