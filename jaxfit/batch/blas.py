"""Keep NumPy's matrix products to one thread while our own threads fill the cores.

BLAS's threads spin between products, which takes a third of the time of a search from the others.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_holder = threading.Lock()


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """The limit is the whole process's, and only the thread that has set it can lift it.

    So one call at a time holds it. Any other would take that limit for the one to restore.
    """
    with contextlib.ExitStack() as held:
        if _holder.acquire(blocking=False):
            held.callback(_holder.release)
            with contextlib.suppress(ImportError):  # Only speed depends on it.
                held.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
