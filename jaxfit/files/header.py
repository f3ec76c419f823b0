"""Find the table among rows of cells: its header, its data, and what surrounds them."""

import collections
import itertools
import re

import numpy as np

from jaxfit.files.cells import decimal_mark, is_missing, is_value, spread_sample
from jaxfit.files.delimited import COMMENT_MARKS, SPACES, Row
from jaxfit.files.sheet import Column, Dialect, Sheet

_UNIT = re.compile(
    r"[(\[].*[)\]]|[mnu\xb5\u03bc]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|yr|years?"
    r"|utc|ts|rn|avg|max|tot|smp|[ymdh]{2,4}[-/.:].*|[mk]?v|volts?|[mck]?m|\xb0.*|deg.*|%|ppm|mag|",
    re.IGNORECASE,
)
_FOOTER = re.compile(r"(total|sum|mean|average|median|min|max|std|count|end)\b", re.IGNORECASE)


def find_table(rows: list[Row], delimiter: str | None, dialect: Dialect) -> Sheet:
    """Make columns of the rows that hold data. `delimiter` is None for a spreadsheet."""
    rows = [row for row in rows if any(row.cells)]
    shape = _Shape(rows, delimiter, dialect)
    skipped = dialect.header or 0
    data = (i for i, row in enumerate(rows) if row.line > skipped and shape.begins(row, i))
    first = next(data, None)
    if first is None:
        raise ValueError("found no rows of numbers; check --delimiter and --header")
    first = _with_named_rows(rows, first, shape) if dialect.header is None else first
    last = next(i for i in range(len(rows) - 1, first - 1, -1) if shape.has_values(rows[i]))
    headers = _headers(rows[:first], shape, dialect)
    repeated = [row.cells for row in rows[max(first - 4, 0) : first]]
    body = [
        r for r in rows[first : last + 1] if not shape.is_comment(r) and r.cells not in repeated
    ]
    width = max(shape.width, len(headers[0])) if headers and delimiter != SPACES else shape.width
    width = max(_length(row.cells) for row in body) if shape.series_in_rows else width
    table = np.array([_fitted(row, width, delimiter) for row in body], object)
    names = [(header + [""] * width)[:width] for header in headers] or [[""] * width]
    columns = [
        Column(j + 1, names[0][j], table[:, j], tuple(other[j] for other in names[1:]))
        for j in range(width)
    ]
    decimal = decimal_mark(cell for row in spread_sample(body) for cell in row.cells[:50])
    notes = [] if headers else ["no header"]
    if unused := len(rows) - len(body) - bool(headers):
        notes.append(f"{unused:,} other line{'s' * (unused > 1)} skipped")
    lines = np.array([row.line for row in body])
    return Sheet(
        columns, lines, notes, decimal or ("," if delimiter == ";" and _has_comma(body) else None)
    )


class _Shape:
    """What a typical row of data looks like."""

    def __init__(self, rows: list[Row], delimiter: str | None, dialect: Dialect) -> None:
        self.delimiter, self._missing, self._rows = delimiter, dialect.missing, rows
        valued = [row for row in spread_sample(rows, 400) if any(map(is_value, row.cells))]
        plain = [row for row in valued if not row.cells[0].startswith(COMMENT_MARKS)] or valued
        if not plain:
            raise ValueError("found no numbers or dates in the file; check --delimiter")
        sample = [row.cells for row in plain[len(plain) // 3 :]]
        self._cells = collections.Counter(map(len, sample)).most_common(1)[0][0]
        self.width = max(_length(cells) for cells in sample if len(cells) == self._cells)
        if any(self.width < len(r.cells) == self._cells and is_value(r.cells[-1]) for r in rows):
            self.width = self._cells  # The last column is mostly empty.
        columns = list(itertools.zip_longest(*sample, fillvalue=""))[: self.width]
        present = [[c for c in column if not self._absent(c)] for column in columns]
        self.values = [j for j, x in enumerate(present) if sum(map(is_value, x)) > len(x) / 2]
        if not self.values:
            raise ValueError("found no column of numbers or dates; check --delimiter")
        self.series_in_rows = self.width > max(len(rows), 8) and delimiter != SPACES

    def begins(self, row: Row, index: int) -> bool:
        """Whether the data can begin here."""
        if self.is_comment(row) or len(row.cells) < min(self.width, 2):
            return False
        cells = self._value_cells(row)
        if self.delimiter == SPACES and len(row.cells) != self.width:
            return False
        if index == 0 and row.cells[0] == "" and self.values[0] == 0 and self.width > 2:
            return False  # A dataframe's index has no name.
        if 2 * len(row.cells) <= self.width and not self.series_in_rows:
            return False
        count = sum(map(is_value, cells))
        if self.values[0] > 0:  # After a name, one number could as well be a setting.
            clean = all(is_value(cell) or self._absent(cell) for cell in cells)
            return count > len(cells) / 2 or (count > 0 and clean and len(row.cells) >= self.width)
        return is_value(cells[0]) or (count > 0 and self._absent(cells[0]))

    def has_values(self, row: Row) -> bool:
        """Whether this is data, and not a footer such as a total."""
        cells = self._value_cells(row)
        if _FOOTER.match(row.cells[0]) and not self.series_in_rows and self._once(row.cells[0]):
            return False
        if self.is_named(row):
            return True
        usable = any(map(is_value, cells)) or (self.values[0] > 0 and len(row.cells) >= self.width)
        return (
            usable and (is_value(cells[0]) or self._absent(cells[0])) and not self.is_comment(row)
        )

    def is_damaged(self, row: Row) -> bool:
        """Whether the row has the width of the data, and some of their values."""
        fits = self.width <= len(row.cells) <= self._cells and not self.is_comment(row)
        return fits and any(map(is_value, self._value_cells(row)))

    def is_named(self, row: Row) -> bool:
        """Whether this is data but for its first cell, as a text id among numeric ones is."""
        first, *others = self._value_cells(row)
        complete = len(others) > 1 and all(is_value(c) or self._absent(c) for c in others)
        named = not (is_value(first) or self._absent(first) or self.is_comment(row))
        return named and complete and is_value(others[0])

    def is_comment(self, row: Row) -> bool:
        """Whether the row is a remark. An id may begin with the same mark."""
        if not row.cells[0].startswith(COMMENT_MARKS) or self._absent(row.cells[0]):
            return False
        fits = self.values[0] > 0 and len(row.cells) == self._cells
        return not (fits and is_value(self._value_cells(row)[0]))

    def _value_cells(self, row: Row) -> list[str]:
        return [row.cells[j] if j < len(row.cells) else "" for j in self.values]

    def _once(self, name: str) -> bool:
        return sum(row.cells[0] == name for row in self._rows) == 1

    def _absent(self, cell: str) -> bool:
        return is_missing(cell, self._missing)


def _with_named_rows(rows: list[Row], first: int, shape: _Shape) -> int:
    """Move the first row of data up past rows with text ids or a bad cell, but not a header."""
    top = first
    while top and shape.is_damaged(rows[top - 1]):
        top -= 1
    if top and _fills(_names(rows[top - 1], shape), shape):
        return top
    while first > top + 1 and shape.is_named(rows[first - 1]):
        first -= 1
    return first


def _headers(above: list[Row], shape: _Shape, dialect: Dialect) -> list[list[str]]:
    """Return the names, followed by any other full rows next to them, such as units."""
    if dialect.header is not None:
        chosen = [_names(row, shape) for row in above if row.line == dialect.header]
        if dialect.header and not chosen:
            raise ValueError(f"--header is {dialect.header}, but that line is empty")
        return chosen
    plain = [row for row in above if not shape.is_comment(row)]
    candidates = plain or above[-1:]
    block = list(
        itertools.takewhile(
            lambda x: _fills(x, shape), (_names(r, shape) for r in candidates[::-1])
        )
    )
    if not block and plain and above[-1] is not plain[-1]:
        block = [names for names in [_names(above[-1], shape)] if _fills(names, shape)]
    if (
        not block
        and plain
        and shape.delimiter == ","
        and 2 <= _length(plain[-1].cells) < shape.width
    ):
        raise ValueError(
            f"line {plain[-1].line} has {_length(plain[-1].cells)} names, but the data have "
            f"{shape.width} columns. Numbers with a decimal comma need quotes or semicolons. "
            "Otherwise set --header to the line of names, or to 0 for none."
        )
    place = 0
    while place + 1 < len(block) and _is_units(block[place]):
        place += 1
    return block[place : place + 1] + block[:place] + block[place + 1 : place + 2]


def _names(row: Row, shape: _Shape) -> list[str]:
    names = list(row.cells)
    if shape.is_comment(row):
        names[0] = names[0].lstrip("".join(COMMENT_MARKS)).strip()
        if shape.delimiter not in (SPACES, None) and len(names) == 1:
            names = names[0].split()
    if shape.delimiter == SPACES:
        joined = re.sub(r"\0([(\[])", r" \1", "\0".join(filter(None, names)))
        names = (
            joined.split("\0")
            if len(list(filter(None, names))) > shape.width
            else list(filter(None, names))
        )
        if len(names) == shape.width + 1 and [name.lower() for name in names[:2]] == [
            "date",
            "time",
        ]:
            names[:2] = [" ".join(names[:2])]
    if shape.delimiter in (SPACES, "\t") and len(names) == shape.width - 1 > 1:
        names.insert(0, "")  # R does not name its column of row names.
    return names[: max(_length(names), min(len(names), shape.width))]


def _fills(names: list[str], shape: _Shape) -> bool:
    if shape.delimiter == SPACES:
        return len(names) == shape.width
    filled = sum(map(bool, names))
    enough = filled > shape.width / 2 or (not names[0] and filled > 0)
    return enough and len(names) >= shape.width


def _is_units(names: list[str]) -> bool:
    known = [bool(_UNIT.fullmatch(name)) or is_missing(name) for name in names]
    return (known[0] and names[0] != "") or sum(known) > len(known) / 2


def _fitted(row: Row, width: int, delimiter: str | None) -> list[str]:
    cells = row.cells
    if len(cells) == width:
        return cells
    cells = list(itertools.takewhile(lambda cell: not cell.startswith("# ") and cell != "#", cells))
    if _length(cells) > width or (delimiter == SPACES and 1 < len(cells) < width):
        raise ValueError(
            f"line {row.line} has {_length(cells)} cells; expected {width}, like the other rows. "
            "Correct it, or check --delimiter."
        )
    return (cells + [""] * width)[:width]


def _length(cells: list[str]) -> int:
    """Count the cells, leaving out those that trailing separators make."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def _has_comma(rows: list[Row]) -> bool:
    return any("," in cell and is_value(cell) for row in spread_sample(rows) for cell in row.cells)
