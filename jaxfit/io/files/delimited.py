"""Split text into rows of cells."""

import collections
import csv
import io
import re
from typing import NamedTuple

from jaxfit.io.files.cells import CLOCK, DAY, is_missing, is_value, narrowed, spread_sample

SPACES = " "
COMMENT_MARKS = ("#", "%", "//", "!", ";")

_DELIMITERS = ("\t", ";", "|", ",", "\uff0c", SPACES)
_SPACED = re.compile(r"\d+ \d+")
_WORD = re.compile(rf'"([^"]*)"|({DAY} {CLOCK}(?!\S)|\S+)', re.IGNORECASE)


class Row(NamedTuple):
    """The cells of one record, and the line that it begins on."""

    line: int
    cells: list[str]


def split_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """Return every record, and the delimiter. A single space stands for any run of blanks."""
    lines = io.StringIO(narrowed(text), newline=None).read().split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own hint.
        delimiter = delimiter or declared[1]
        lines[0] = ""
    if delimiter is None:
        filled = [line for line in lines if line.strip()]
        plain = [line for line in filled if not line.lstrip().startswith(COMMENT_MARKS[:-1])]
        plain = plain if len(plain) > 1 else filled
        sample = spread_sample(plain[len(plain) // 2 :], 50)
        delimiter = max(_DELIMITERS, key=lambda each: _score(sample, each))
    if delimiter == SPACES or '"' not in text:
        return [Row(i, _split(line, delimiter)) for i, line in enumerate(lines, 1)], delimiter
    return _quoted_rows(lines, delimiter), delimiter


def _quoted_rows(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    position = 0
    while position < len(lines):
        cells = _split(lines[position], delimiter)
        used = 1
        if lines[position].count('"') % 2 and not lines[position].startswith(COMMENT_MARKS[:-1]):
            # A quoted cell may hold line breaks, but a stray quote must not swallow rows of data.
            ahead = (line + "\n" for line in lines[position : position + 20])
            reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                cells = [cell.strip() for cell in next(reader)]
                used = reader.line_num
            except csv.Error:
                cells = [cell.strip() for cell in lines[position].split(delimiter)]
        rows.append(Row(position + 1, cells))
        position += used
    return rows


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        if '"' in line or ":" in line:
            return [quoted or bare for quoted, bare in _WORD.findall(line)]
        return line.split()
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    elif '"' in line:
        cells = [cell.strip('"') for cell in line.split(delimiter)]
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _score(lines: list[str], delimiter: str) -> float:
    """Return the share of values among the cells, on the lines that split alike."""
    rows = [cells for line in lines if len(cells := _split(line, delimiter)) > 1]
    if not rows:
        return 0.3 if delimiter == "\t" and all(is_value(x.strip()) for x in lines) else 0
    width, count = collections.Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row[:50] if not is_missing(cell)]
    # Rows may be ragged, so those of another width still count for something.
    alike = (count + len(rows)) / (2 * len(lines))
    # A cell that holds another likely delimiter speaks against this one.
    values = sum(is_value(cell) and not _SPACED.fullmatch(cell) for cell in cells)
    clean = sum(not any(mark in cell for mark in "\t;|") for cell in cells)
    return alike * clean * values / max(len(cells), 1) ** 2 * (0.7 if delimiter == SPACES else 1)
