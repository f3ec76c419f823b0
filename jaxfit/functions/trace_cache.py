"""The one cache of traces, which spares a loop of calls from tracing its function each time.

A function may have changed since its last call, by way of its closure or its globals. So an entry
is found by a first trace of the function as it is now, or else comes with values that the function
must still give. Either way, the result is then verified against the function itself. If a fit
may have been held back by a threshold, the function is traced again to see whether that has moved.

A function of JAX's that holds an integrator is too slow to trace or to call for that. Its entry
holds for as long as the function's snapshot is unchanged.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from jaxfit.batch.cache.staging import Staged
from jaxfit.tracing.pointwise import signature
from jaxfit.tracing.snapshot import snapshot

_MOST_KEPT = 64

OTHER_ON_WORKERS = (
    "the model gives other values on the executor's workers than here, as when it reads a global "
    "that was changed after its module was imported; expected such values in a closure, or in "
    "functools.partial"
)


@dataclasses.dataclass
class Traces:
    """All that tracing one function has shown so far."""

    by_length: dict[int, Staged] = dataclasses.field(default_factory=dict)
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    variants: dict[Hashable, "Traces"] = dataclasses.field(default_factory=dict)
    """Those of the functions that are made from it, such as by eliminating some parameters."""
    of_sender: dict[int, bytes] = dataclasses.field(default_factory=dict)
    """In a worker, the signature of each trace that the caller's process had made."""

    def __reduce__(self) -> tuple[object, ...]:
        signatures = {n: signature(x) for n, x in list(self.by_length.items())[:1]}
        return Traces, ({}, self.facts, {}, signatures)  # JAX's programs do not pickle.

    def check_sender(self, length: int, staged: Staged) -> None:
        """Refuse a trace in a worker that is not the caller's."""
        if length in self.of_sender and self.of_sender[length] != signature(staged):
            raise ValueError(OTHER_ON_WORKERS)


class Entry(NamedTuple):
    """A function's traces, with any test of whether another function is the same."""

    traces: Traces
    holds_for: Callable[[Any], bool] | None = None
    length: int = 0
    """The number of points with which that test was made."""
    is_for_jax: bool = False
    """Whether the function is traced as it is, and so its result needs no verifying."""

    @classmethod
    def by_snapshot(cls, function: object, traces: Traces, length: int = 0) -> "Entry":
        """Return an entry that holds while all that the function reads stays as it is now."""
        kept = snapshot(function)
        return cls(traces, None if kept is None else lambda x: snapshot(x) == kept, length, True)


_entries: collections.OrderedDict[Hashable, Entry] = collections.OrderedDict()
_lock = threading.Lock()


def find(key: Hashable) -> Entry | None:
    """Return the entry, if it is still kept."""
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
        return _entries.get(key)


def keep(key: Hashable, entry: Entry) -> None:
    """Add an entry, and drop the one that has been unused the longest."""
    with _lock:
        _entries[key] = entry
        _entries.move_to_end(key)
        if len(_entries) > _MOST_KEPT:
            _entries.popitem(last=False)
