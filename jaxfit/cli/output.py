"""Write columns as a table, CSV or JSON, and a result as a picture."""

import json
import math
import mimetypes
import re
import shutil
import sys
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxfit.atomic import atomic_write
from jaxfit.cli.table import table
from jaxfit.extras import require
from jaxfit.io.arrays import Table
from jaxfit.results.result import Fit
from jaxfit.study.results import Comparison

MAX_PANELS = 6

# Those that Python's own table of types may lack.
_OTHER_SUFFIXES = ".xlsx .ods .parquet .feather .arrow .npy .npz .pkl .mat .fits .zst .7z .md"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n\x0b\x0c\x85\u2028\u2029]')
_NUMBER = re.compile(r"-\d+(\.\d+)?")


def write(
    columns: Table, form: str | None, path: Path | None, essential: Collection[str] = ()
) -> None:
    """Write to a file, in the format of its suffix by default, or to standard output.

    A table shows the `essential` columns however narrow the terminal is.
    """
    form = form_of(form, path)
    rows = list(zip(*map(_plain, columns.values()), strict=True))
    if form == "table":
        width = shutil.get_terminal_size().columns if path is None else None
        text = table(list(columns), rows, width, essential)
    else:
        text = {"csv": _csv, "json": _json}[form](list(columns), rows)
    if path is not None:
        with atomic_write(path) as file:
            file.write(text.encode())
    else:
        encoding = sys.stdout.encoding if form == "table" else "utf-8"
        sys.stdout.buffer.write(text.encode(encoding, "backslashreplace"))
        sys.stdout.buffer.flush()


def form_of(form: str | None, path: Path | None) -> str:
    """Return the format that was asked for, or else that of the suffix."""
    suffix = path.suffix.lower() if path else ".txt"
    return form or {".json": "json", ".txt": "table"}.get(suffix, "csv")


def promises_another_format(path: Path) -> bool:
    """Whether the suffix is that of a format which is not written here."""
    kind, compression = mimetypes.MimeTypes().guess_type(path.name.lower())
    is_ours = kind in (None, "text/csv", "text/plain", "application/json")
    return bool(compression) or not is_ours or path.suffix.lower() in _OTHER_SUFFIXES.split()


def check_picture(path: Path) -> None:
    """Refuse a picture that could not be saved, before any work is done."""
    known = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in known:
        raise ValueError(
            f"--plot is {str(path)!r}; expected a name that ends in .png, .svg or .pdf"
        )


def save_picture(result: Fit | Comparison, path: Path) -> None:
    """Draw the first few series of a fit, or a comparison."""
    panels: list[Fit | Comparison] = (
        [result] if isinstance(result, Comparison) else list(result[:MAX_PANELS])
    )
    make = require("matplotlib.figure", "plot").Figure
    figure = make(figsize=(9, 4 * len(panels)), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False).flat, strict=True):
        panel.plot(ax)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _plain(values: np.ndarray) -> list[object]:
    """Return Python values, with None for those that are missing."""
    if values.dtype.kind == "M":
        return [None if x == "NaT" else x for x in np.datetime_as_string(values, "auto").tolist()]
    return [None if isinstance(x, float) and math.isnan(x) else x for x in values.tolist()]


def _csv(names: list[str], rows: list[tuple[object, ...]]) -> str:
    # The csv module leaves a carriage return unquoted, and the other spreadsheets' delimiters.
    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value)
        text = f"'{value}" if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    return "".join(",".join(map(cell, row)) + "\n" for row in [names, *rows])


def _json(names: list[str], rows: list[tuple[object, ...]]) -> str:
    def finite(value: object) -> object:
        return None if isinstance(value, float) and math.isinf(value) else value

    records = (dict(zip(names, map(finite, row), strict=True)) for row in rows)
    return "[\n" + ",\n".join(json.dumps(x, ensure_ascii=False) for x in records) + "\n]\n"
