"""The file that holds a result: a zip of NumPy arrays, one of which is a JSON header."""

import datetime
import json
import os
import re
import zipfile
import zlib
from typing import NamedTuple

import numpy as np

from jaxfit.atomic import atomic_write
from jaxfit.io.arrays import Table
from jaxfit.io.containers import is_missing
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields

FORMAT = "jaxfit-result"
VERSION = 4


class Stored(NamedTuple):
    """The contents of a file."""

    kind: str
    settings: dict
    table: Fields
    labels: Table


def write(path: str | os.PathLike[str], table: Fields, curve: Curve, labels: Table) -> None:
    """Write a result, atomically and to exactly this path."""
    arrays: dict = {f"fields/{name}": values for name, values in table.items()}
    listed = []
    for position, (name, values) in enumerate(labels.items()):
        if values.dtype == object:
            listed.append({"name": name, "values": list(map(_encode, values.flat))})
        else:
            listed.append({"name": name})
            arrays[f"labels/{position}"] = values
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": type(curve).__name__,
        "settings": curve.settings,
        "labels": listed,
    }
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str]) -> Stored:
    """Read a result, and refuse any other file by saying what it is not."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise KeyError(FORMAT)
                if header["version"] <= VERSION:
                    return _unpack(header, archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a jaxfit result, or is damaged: {error}") from error
    raise ValueError(
        f"{path} has format version {header['version']}; expected <= {VERSION}. Upgrade jaxfit."
    )


def _unpack(header: dict, archive: np.lib.npyio.NpzFile) -> Stored:
    fields = [name for name in archive.files if name.startswith("fields/")]
    table = {name.removeprefix("fields/"): archive[name] for name in fields}
    shape = table["status"].shape
    labels = {}
    for position, label in enumerate(header["labels"]):
        if "values" in label:
            values = np.fromiter(map(_decode, label["values"]), object).reshape(shape)
        else:
            values = archive[f"labels/{position}"]
        labels[label["name"]] = values
    settings = {k: _decode(v) for k, v in header["settings"].items()}
    return Stored(kind=header["kind"], settings=settings, table=table, labels=labels)


def _encode(label: object) -> object:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, tuple):
        return list(map(_encode, label))
    if isinstance(label, datetime.date):
        return {"datetime" if hasattr(label, "hour") else "date": label.isoformat()}
    if isinstance(label, np.datetime64):
        return (
            {"datetime": str(label)}
            if np.isnat(label)
            else {"datetime": str(label.astype("M8[ns]"))}
        )
    if is_missing(label) and not isinstance(label, float):
        return None
    return label if isinstance(label, str | int | float | None) else str(label)


def _decode(label: object) -> object:
    if isinstance(label, dict):
        if "datetime" in label and re.search(r"NaT|\.\d{7}", label["datetime"]):
            import pandas  # Only its own times can be these.

            return pandas.Timestamp(label["datetime"])
        kind = datetime.datetime if "datetime" in label else datetime.date
        return kind.fromisoformat(*label.values())
    return tuple(map(_decode, label)) if isinstance(label, list) else label
