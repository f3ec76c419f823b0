"""Keep compiled programs on disk. After any failure here, the program is simply compiled."""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import jaxlib
import llvmlite
import numpy as np

from jaxfit.atomic import atomic_write

Loaded = TypeVar("Loaded")

# This holds some thousands of kernels, or a few hundred of XLA's programs.
MAX_BYTES = 256 * 2**20

_SUFFIX = ".program"
# No process takes an hour to write an entry, so an older temporary file was left by a crash.
_ABANDONED_SECONDS = 3600
# JAX's settings with these words in their names cannot change a program. A change of any other
# setting makes a new entry.
_IRRELEVANT = (
    "compilation_cache",
    "persistent_cache",
    "log_",
    "logging",
    "default_device",
    "traceback",
)


class Key(NamedTuple):
    """What tells one entry from another, besides the software and the processor."""

    digest: str
    device: jax.Device


def load(key: Key | None, read: Callable[[bytes], Loaded]) -> Loaded | None:
    """Return what `read` makes of the program that was saved under this key, if there is one."""
    with contextlib.suppress(Exception):  # A damaged entry can fail in any way.
        if key is None or (path := _entry(*key, create=False)) is None:
            return None
        with open(path, "rb") as file:
            # Loading runs the entry's code, so the file must be this user's alone, and undamaged.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(32)
            packed = file.read()
        if checksum != _checksum(path, packed):
            return None
        program = read(zlib.decompress(packed))
        with contextlib.suppress(OSError):
            os.utime(path)
        return program
    return None


def save(key: Key | None, serialised: Callable[[], bytes | None]) -> None:
    """Store a program. If the folder is then too large, drop the least recently used."""
    with contextlib.suppress(Exception):  # The disk may be full, or JAX unable to serialise.
        if key is None or (path := _entry(*key, create=True)) is None:
            return
        # Modules load as they are needed, so after an edit or an upgrade the code is a mixture.
        if _source_digest() != _SOURCE or (data := serialised()) is None:
            return
        packed = zlib.compress(data, 1)
        with atomic_write(path, private=True) as file:
            file.write(_checksum(path, packed) + packed)
        _trim(path.parent)


def folder() -> Path | None:
    """Return the folder that `JAXFIT_CACHE` chooses, or None if it is off."""
    chosen = os.environ.get("JAXFIT_CACHE", "")
    if chosen.lower() == "off":
        return None
    import platformdirs

    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxfit")


def settings() -> str:
    """Describe JAX's settings, some of which change how a program is lowered."""
    values = jax.config.values
    return repr([values[name] for name in _relevant(tuple(values))])


@functools.cache
def _relevant(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not any(word in name for word in _IRRELEVANT))


def _entry(digest: str, device: jax.Device, *, create: bool) -> Path | None:
    if (place := folder()) is None:
        return None
    if create:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(place.stat()):
        return None
    hardware = device.id, device.device_kind, device.client.platform_version
    key = digest, _software(), _processor(), hardware, settings(), os.environ.get("XLA_FLAGS")
    return place / (hashlib.sha256(repr(key).encode()).hexdigest() + _SUFFIX)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such modes; a user's folders are their own.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _trim(place: Path) -> None:
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            if path.suffix == _SUFFIX and len(path.stem) == 64:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.match(".jaxfit-*.tmp") and status.st_mtime < time.time() - _ABANDONED_SECONDS:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _source_digest() -> str | None:
    """Describe jaxfit's files as they are now."""
    with contextlib.suppress(OSError):
        files = tuple(_sources(Path(__file__).parents[2]))
        return _digest_of(files) if files else None
    return None


def _sources(place: str | Path) -> Iterator[tuple[str, int, int]]:
    """List the source files by hand, since every process does so and `rglob` is twice as slow."""
    for entry in sorted(os.scandir(place), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry.path)


@functools.lru_cache(maxsize=1)
def _digest_of(files: tuple[tuple[str, int, int], ...]) -> str:
    """Hash the files. The cache reads them again only if a size or a time of change is new."""
    digest = hashlib.sha256()
    for path, *_ in files:
        with open(path, "rb", buffering=0) as file:
            digest.update(file.read() + b"\0")
    return digest.hexdigest()


_SOURCE = _source_digest()


def _software() -> tuple[str, ...]:
    if _SOURCE is None:
        raise OSError("jaxfit's source is not at hand, so entries could not be told apart")
    libraries = jax, jaxlib, llvmlite, np
    return _SOURCE, *(x.__version__ for x in libraries), sys.version


@functools.cache
def _processor() -> list[str]:
    """Name the instruction set: a home folder is often shared by unlike machines."""
    names = [platform.system(), platform.machine()]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [*names, platform.node(), platform.processor()]
    constant_fields = ("model", "vendor", "cpu family", "flags", "Features", "CPU", "isa")
    return names + [line for line in first.splitlines() if line.startswith(constant_fields)]
