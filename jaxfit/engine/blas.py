"""Keep NumPy's matrix products to one thread while our own threads fill the cores.

BLAS's threads spin between products, which takes a third of the time of a search from the others.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last call to end is the one that lifts it."""
    global _users
    with _lock:
        if not _users:
            with contextlib.suppress(ImportError):  # Only speed depends on it.
                _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
