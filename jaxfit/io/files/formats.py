"""Open a file of any supported format, which is told by its contents and not its name."""

import dataclasses
import datetime
import gzip
import io
import sys
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxfit.extras import require
from jaxfit.io.containers import as_labels
from jaxfit.io.files.cells import narrowed
from jaxfit.io.files.decoding import decode
from jaxfit.io.files.delimited import Row, split_rows
from jaxfit.io.files.sheet import Column, Dialect, Sheet
from jaxfit.io.files.table import find_table

MAX_TEXT_BYTES = 2**30
MAX_BYTES = 2**33


def read_sheet(path: str, dialect: Dialect) -> Sheet:
    """Read a file, or standard input for "-"."""
    data = _read_bytes(path)
    if not data.strip():
        raise ValueError("the file is empty")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    for magic, read in _BINARY:
        if data.startswith(magic):
            try:
                return read(data, dialect)
            except (ImportError, MemoryError):
                raise
            except Exception as error:  # Each library has its own errors for a damaged file.
                raise ValueError(f"cannot read the file: {error}") from error
    return _text(data, dialect)


def _read_bytes(path: str) -> bytes:
    with sys.stdin.buffer if path == "-" else open(path, "rb") as file:
        head = file.read(8)
        binary = head.startswith(tuple(magic for magic, _ in _BINARY))
        limit = MAX_BYTES if binary else MAX_TEXT_BYTES
        _check_size(0 if path == "-" else Path(path).stat().st_size, limit)
        parts = [head]
        while part := file.read(2**24):
            parts.append(part)
            _check_size(sum(map(len, parts)), limit)
    return b"".join(parts)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"the file holds more than {limit >> 30} GiB; split it, or pass a memory-mapped array "
            "to jaxfit.fit_sinusoids"
        )


def _text(data: bytes, dialect: Dialect) -> Sheet:
    text, notes = decode(data, dialect.encoding)
    sheet = find_table(*split_rows(text, dialect.delimiter), dialect)
    if (dialect.decimal or sheet.decimal) == ",":
        notes.append("decimal commas")
    return dataclasses.replace(sheet, notes=notes + sheet.notes)


def _gzip(data: bytes, dialect: Dialect) -> Sheet:
    inner = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TEXT_BYTES + 1)
    _check_size(len(inner), MAX_TEXT_BYTES)
    return _text(inner, dialect)


def _zip(data: bytes, dialect: Dialect) -> Sheet:
    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    _check_size(sum(member.file_size for member in members), MAX_BYTES)
    if all(member.filename.endswith(".npy") for member in members):
        return _npz(dict(np.load(io.BytesIO(data), allow_pickle=False)))
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("it is a zip archive; expected .xlsx or .npz, so unpack it first")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # These concern styles.
        book = require("openpyxl", "excel").load_workbook(
            io.BytesIO(data), read_only=True, data_only=True
        )
        if dialect.sheet is not None and dialect.sheet not in book.sheetnames:
            raise ValueError(f"--sheet is {dialect.sheet!r}; expected one of {book.sheetnames}")
        for page in book.worksheets if dialect.sheet is None else [book[dialect.sheet]]:
            page.reset_dimensions()  # Some programs record a wrong size.
            cells = [list(map(_as_text, row)) for row in page.iter_rows(values_only=True)]
            if sum(map(any, cells)) > 1:
                break
    width = max(map(len, cells), default=0)
    rows = [Row(i, row + [""] * (width - len(row))) for i, row in enumerate(cells, 1)]
    sheet = find_table(rows, None, dialect)
    notes = [f"sheet {page.title!r}"] * (len(book.worksheets) > 1)
    return dataclasses.replace(sheet, notes=notes + sheet.notes)


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "" if cell is None else narrowed(str(cell).strip())


def _parquet(content: bytes, _: Dialect) -> Sheet:
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns, MAX_BYTES)
    table = file.read()
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    named = [
        ("" if name.startswith("__index_level") else name, as_labels(column))
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    # pandas stores a range as its ends alone. One that only counts the rows says nothing.
    for index_range in (x for x in index if isinstance(x, dict)):
        if index_range["name"] is not None or (index_range["start"], index_range["step"]) != (0, 1):
            values = index_range["start"] + index_range["step"] * np.arange(table.num_rows)
            named.append(("" if index_range["name"] is None else str(index_range["name"]), values))
    sheet = _typed(named)
    # As in a CSV, the index comes first. Its position stays that in the file.
    data = [name not in index for name in table.column_names] + [False]
    return dataclasses.replace(
        sheet, columns=sorted(sheet.columns, key=lambda c: data[c.position - 1])
    )


def _npy(data: bytes, _: Dialect) -> Sheet:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.names:
        return _typed((name, array[name]) for name in array.dtype.names)
    if array.ndim not in (1, 2):
        raise ValueError(f"the array has shape {array.shape}; expected one or two axes")
    return _typed(("", column) for column in np.atleast_2d(array.T))


def _npz(arrays: dict[str, np.ndarray]) -> Sheet:
    """Take 1-D arrays as columns, and the rows of 2-D ones as series."""
    arrays = {name: x for name, x in arrays.items() if x.ndim}
    shape = max((x.shape for x in arrays.values()), key=len, default=())
    if len(shape) != 2:
        return _typed(arrays.items())
    if len(arrays) == 1:
        return _typed(("", column) for column in next(iter(arrays.values())).T)
    if all(x.shape != shape[1:] for x in arrays.values()) and any(
        x.ndim == 1 for x in arrays.values()
    ):
        arrays = {name: x.T for name, x in arrays.items()}
        shape = shape[::-1]
    long = {"series": np.arange(shape[0]).repeat(shape[1])}
    for name, x in arrays.items():
        each_series = x.shape == shape[:1] != shape[1:]
        long[name] = np.broadcast_to(x[:, None] if each_series else x, shape).ravel()
    return _typed(long.items())


def _typed(named: Iterable[tuple[str, np.ndarray]]) -> Sheet:
    columns = []
    for position, (name, cells) in enumerate(named, 1):
        if cells.ndim != 1 or cells.dtype.kind == "c":
            raise ValueError(
                f"column {position} is {cells.dtype} {cells.shape}; expected real and 1-D"
            )
        if cells.dtype.kind not in "iufmM":
            words = cells.astype(str) if cells.dtype.kind == "S" else cells
            cells = np.array(list(map(_as_text, words)), object)
        columns.append(Column(position=position, name=name, cells=cells))
    lengths = {len(column.cells) for column in columns}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"its columns have lengths {sorted(lengths)}; expected one, above zero")
    return Sheet(columns=columns, lines=np.arange(1, lengths.pop() + 1), notes=[])


_BINARY = ((b"PAR1", _parquet), (b"\x93NUMPY", _npy), (b"PK\x03\x04", _zip), (b"\x1f\x8b", _gzip))
