"""Find the table among rows of cells, and make columns of it."""

import itertools

import numpy as np

from jaxfit.io.files.cells import decimal_mark, is_missing, is_value, spread_sample
from jaxfit.io.files.delimited import SPACES, Row
from jaxfit.io.files.header import could_be_header, find_headers
from jaxfit.io.files.shape import Shape, length
from jaxfit.io.files.sheet import Column, Dialect, Sheet

_MOST_SETTINGS = 60


def find_table(rows: list[Row], delimiter: str | None, dialect: Dialect) -> Sheet:
    """Make columns of the rows that hold data. `delimiter` is None for a spreadsheet."""
    rows = [row for row in rows if any(row.cells)]
    if settings := _settings_beside(rows):
        rows = [Row(row.line, row.cells[settings:]) for row in rows if any(row.cells[settings:])]
    shape = Shape(rows, delimiter, dialect.missing)
    first = _first_row(rows, shape, dialect.header)
    end = next(i for i in range(len(rows), first, -1) if shape.has_values(rows[i - 1]))
    headers = find_headers(rows[:first], shape, dialect.header)
    repeated = [row.cells for row in rows[max(first - 4, 0) : first]]
    body = [r for r in rows[first:end] if not shape.is_comment(r) and r.cells not in repeated]

    width = max(shape.width, len(headers[0])) if headers and delimiter != SPACES else shape.width
    width = max(length(row.cells) for row in body) if shape.series_in_rows else width
    table = np.array([_fitted(row, width, delimiter) for row in body], object)
    names = zip(*((header + [""] * width)[:width] for header in headers or [[]]), strict=True)
    units = [*headers[1:2], []][0] + [""] * width
    columns = [
        Column(
            position=settings + j + 1,
            name=name_parts[0],
            cells=table[:, j],
            aliases=name_parts[1:],
            unit="" if is_missing(units[j]) else units[j],
        )
        for j, name_parts in enumerate(names)
    ]
    notes = [] if headers else ["no header"]
    notes += [f"settings in the first {settings} columns skipped"] * bool(settings)
    if unused := len(rows) - len(body) - bool(headers):
        notes.append(f"{unused:,} other line{'s' * (unused > 1)} skipped")
    return Sheet(
        columns=columns,
        lines=np.array([row.line for row in body]),
        notes=notes,
        decimal=_decimal(body, delimiter),
    )


def _settings_beside(rows: list[Row]) -> int:
    """Count the leading columns in which an oscilloscope lists its settings beside the data."""
    last = rows[-1].cells if rows else []
    count = next((j for j, cell in enumerate(last) if cell), 0)
    if count < 2 or not all(map(is_value, last[count : count + 2])):
        return 0
    listed = [i for i, row in enumerate(rows) if any(row.cells[:count])]
    names = [rows[i].cells[0] for i in listed if rows[i].cells[0]]
    at_the_top = len(names) > 1 and listed[-1] < min(2 * len(listed), _MOST_SETTINGS)
    return (
        count
        if at_the_top and len(set(names)) == len(names) and not any(map(is_value, names))
        else 0
    )


def _first_row(rows: list[Row], shape: Shape, header: int | None) -> int:
    """Find the first row that is plainly data, then take in damaged ones just above it."""
    data = (i for i, row in enumerate(rows) if row.line > (header or 0) and shape.begins(row, i))
    if (first := next(data, None)) is None:
        raise ValueError("found no rows of numbers; check --delimiter and --header")
    if header is not None:
        return first
    top = first
    while top and shape.is_damaged(rows[top - 1]):
        top -= 1
    if top and could_be_header(rows[top - 1], shape):
        return top
    while first > top + 1 and shape.is_named(rows[first - 1]):  # The row at `top` is the header.
        first -= 1
    return first


def _fitted(row: Row, width: int, delimiter: str | None) -> list[str]:
    cells = row.cells
    if len(cells) == width:
        return cells
    cells = list(itertools.takewhile(lambda cell: not cell.startswith("# ") and cell != "#", cells))
    if length(cells) > width or (delimiter == SPACES and 1 < len(cells) < width):
        raise ValueError(
            f"line {row.line} has {length(cells)} cells; expected {width}, like the other rows. "
            "Correct it, or check --delimiter."
        )
    return (cells + [""] * width)[:width]


def _decimal(body: list[Row], delimiter: str | None) -> str | None:
    sample = [row.cells for row in spread_sample(body)]
    # Semicolons are used where commas are taken.
    commas = delimiter == ";" and any("," in c and is_value(c) for cells in sample for c in cells)
    return decimal_mark(c for cells in sample for c in cells[:50]) or ("," if commas else None)
