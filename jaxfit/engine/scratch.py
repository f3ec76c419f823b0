"""Lend out the arrays that programs read and write, and keep them for the next call.

The system clears the pages of a fresh array when they are first touched, 2 MB at a time for a large
one. That takes longer than a small fit does.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import numpy as np

Lent = TypeVar("Lent")

_ALIGNMENT = 64  # JAX reads an array that is aligned like this in place.
_KINDS_KEPT = 12
# An array with more numbers than this serves a few long series, and is not worth its memory.
_LARGEST_KEPT = 2**21


@contextlib.contextmanager
def borrowed(kind: Hashable, make: Callable[[], Lent]) -> Iterator[Lent]:
    """Lend something of this kind to one thread. After an error it may be in use, so it is lost."""
    spare = _spare(kind)
    try:
        lent = spare.pop()
    except IndexError:
        lent = make()
    yield lent
    spare.append(lent)


def array(*shape: int) -> contextlib.AbstractContextManager[np.ndarray]:
    """Lend an array with any contents. Wait for the programs that read it before giving it back."""
    make = functools.partial(_aligned, shape)
    if math.prod(shape) > _LARGEST_KEPT:
        return contextlib.nullcontext(make())
    return borrowed(shape, make)


@functools.lru_cache(maxsize=_KINDS_KEPT)
def _spare(kind: Hashable) -> collections.deque:
    return collections.deque()


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    spare = np.empty(size + _ALIGNMENT // 8)
    first = -spare.__array_interface__["data"][0] % _ALIGNMENT // 8
    return spare[first : first + size].reshape(shape)
