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
    """Limit BLAS to one thread for a while.

    The limit applies to the whole process, so only one call at a time sets it. A second call would
    take the limit for the user's own setting, and restore it for good.
    """
    with contextlib.ExitStack() as held:
        if _holder.acquire(blocking=False):
            held.callback(_holder.release)
            # Without threadpoolctl the results are the same, only slower.
            with contextlib.suppress(ImportError):
                held.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
