"""Write a file so that it is either whole or untouched."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file beside `path`, which replaces it if all goes well.

    A `private` file is for its owner alone, and replaces even a link. It is a cache's, with a
    checksum, so the call does not wait for the disk.
    """
    if not private and _is_a_stream(Path(path)):
        with open(path, "ab") as stream:
            yield stream
        return
    target = Path(path) if private else Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    temporary = target.with_name(f".jaxfit-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if private else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if not private:
                file.flush()
                os.fsync(file.fileno())
        if target.exists() and not private:
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def is_open_as(path: Path, descriptor: int) -> bool:
    """Whether this is the file that the process has open under that number."""
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except OSError:
        return False


def _is_a_stream(path: Path) -> bool:
    """A pipe or a device cannot be replaced, and a file behind `/dev/stdout` must not be."""
    is_descriptor = path.parent.resolve() == Path("/dev/fd").resolve()
    is_standard = path.is_symlink() and (is_open_as(path, 1) or is_open_as(path, 2))
    return path.exists() and (not path.is_file() or is_descriptor or is_standard)
