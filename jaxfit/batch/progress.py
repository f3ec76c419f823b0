"""Tell a person who is waiting what a call is doing."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator

from jaxfit.batch.cache import programs

# A call that ends within this many seconds shows nothing, unless its bar was asked for.
_QUIET_SECONDS = 1.0
# How often to look whether the call is compiling, after that.
_LOOK_SECONDS = 0.1
_COMPILING = "jaxfit is compiling the fit for this model. Later calls will reuse that work."

_is_telling = contextvars.ContextVar("is_telling", default=False)


def _is_wanted(progress: bool | None) -> bool:
    """Whether to show progress. By default, that is only in a terminal or a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def telling_of_compiling(progress: bool | None) -> Iterator[None]:
    """Say once that the call is compiling, if it still is when a bar would appear."""
    if _is_telling.get() or not _is_wanted(progress):
        yield
        return
    from tqdm import tqdm

    has_ended = threading.Event()

    def watch() -> None:
        wait = _QUIET_SECONDS
        while not has_ended.wait(wait):
            if programs.is_compiling():
                tqdm.write(_COMPILING, file=sys.stderr)  # Any bar is drawn again below it.
                return
            wait = _LOOK_SECONDS

    threading.Thread(target=watch, name="jaxfit", daemon=True).start()
    token = _is_telling.set(True)
    try:
        yield
    finally:
        has_ended.set()
        _is_telling.reset(token)


@contextlib.contextmanager
def progress_bar(
    total: int, progress: bool | None, unit: str = "series"
) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts finished series."""
    if not _is_wanted(progress):
        yield lambda count: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {n:.0f}/{total} " + unit + " [{elapsed}<{remaining}]"
    delay = 0 if progress else _QUIET_SECONDS
    lock = threading.Lock()
    with (
        tqdm(total=total, bar_format=layout, delay=delay, leave=bool(progress)) as bar,
        telling_of_compiling(progress),
    ):

        def advance(series: float) -> None:
            with lock:
                bar.update(min(series, total - bar.n))  # Rounding must not pass the total.

        yield advance
