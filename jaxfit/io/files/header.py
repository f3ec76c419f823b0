"""Find the names of the columns, in the rows above the data."""

import itertools
import re

from jaxfit.io.files.cells import TIME_NAME, is_value
from jaxfit.io.files.delimited import COMMENT_MARKS, SPACES, Row
from jaxfit.io.files.shape import Shape, length

# A name has a word in it. A unit is a symbol such as `mV` or `a.u.`, or stands in brackets.
_WORD = re.compile(r"[^(\[]*?[^\W\d_]{4}(?![/^])")
# A lone letter names a time only at the head of a row, as `t/ha` and `T` are units too.
_LETTER = re.compile(r"[tx]\b")
# Loggers give the units, and under them how each value was reduced.
_MOST_HEADER_ROWS = 3


def find_headers(above: list[Row], shape: Shape, line: int | None) -> list[list[str]]:
    """Return the names, followed by any full rows under them. The first of those gives units."""
    plain = [row for row in above if not shape.is_comment(row)]
    if line is not None:
        chosen = [row for row in above if row.line == line]
        if line and not chosen:
            raise ValueError(f"--header is {line}, but that line is empty")
        under = (row for row in plain if 0 < line < row.line and could_be_header(row, shape))
        return [_names(row, shape) for row in (*chosen, *under)]
    # Going up from the data; a comment serves only if no plain row does.
    block = list(itertools.takewhile(lambda row: _is_full(row, shape), reversed(plain)))
    while block and not could_be_header(block[-1], shape):
        block.pop()
    block = block or [row for row in above[-1:] if could_be_header(row, shape)]
    too_few = plain and 2 <= length(plain[-1].cells) < shape.width
    if too_few and not block and shape.delimiter == ",":
        raise ValueError(
            f"line {plain[-1].line} has {length(plain[-1].cells)} names, but the data have "
            f"{shape.width} columns. Numbers with a decimal comma need quotes or semicolons. "
            "Otherwise set --header to the line of names, or to 0 for none."
        )
    rows = [Row(row.line, _names(row, shape)) for row in block]
    return [row.cells for row in rows[_place_of_names(rows) :: -1]] if rows else []


def _place_of_names(rows: list[Row]) -> int:
    """Find the names among the full rows above the data, which are given from the lowest up."""
    near = rows[:_MOST_HEADER_ROWS]
    timed = [i for i, row in enumerate(near) if _names_a_time(row.cells)]
    if timed:  # The unit of a `Date` may be `date`.
        is_repeated = timed[0] + 1 in timed and not _has_words(near[timed[0]].cells)
        return timed[0] + is_repeated
    if len(rows) == 1 or not _could_name(rows[1], rows[0]):
        return 0
    if not _has_words(rows[0].cells):
        return 1
    if len(rows) > 2 and rows[2].line == rows[1].line - 1:
        return 0  # It follows a list of settings.
    raise ValueError(
        f"line {rows[1].line} could hold the names, with their units under them, or line "
        f"{rows[0].line} could; set --header to one of those"
    )


def _names_a_time(cells: list[str]) -> bool:
    words = (cell for cell in cells if not _LETTER.match(cell.lower()))
    return bool(cells and _LETTER.match(cells[0])) or any(map(TIME_NAME.fullmatch, words))


def _could_name(row: Row, under: Row) -> bool:
    """Whether a row is more than a setting, or a heading over several columns."""
    cells = row.cells
    is_setting = cells[0].endswith((":", "=")) or (len(cells) == 2 and is_value(cells[1]))
    names = list(filter(None, cells))
    is_heading = len(set(names)) < len(cells) - 1 and len(set(under.cells)) == len(under.cells)
    is_apart = under.line - row.line > 1 and _has_words(under.cells)
    return not (is_setting or is_heading or is_apart)


def _has_words(cells: list[str]) -> bool:
    """Whether most cells do, and no two are the same, as units often are."""
    names = list(filter(None, cells))
    words = sum(bool(_WORD.match(name)) for name in names)
    return len(set(names)) == len(names) and 2 * words > len(names)


def _is_full(row: Row, shape: Shape) -> bool:
    """A row of units has a cell for each column, though many may be empty."""
    return could_be_header(row, shape) or (
        shape.delimiter != SPACES
        and len(row.cells) >= shape.width
        and not any(map(is_value, row.cells))
    )


def could_be_header(row: Row, shape: Shape) -> bool:
    """Whether the row has enough names for the data."""
    names = _names(row, shape)
    if shape.delimiter == SPACES:
        return len(names) == shape.width
    filled = sum(map(bool, names))
    return len(names) >= shape.width and (filled > shape.width / 2 or (not names[0] and filled > 0))


def _names(row: Row, shape: Shape) -> list[str]:
    names = list(row.cells)
    if shape.is_comment(row):
        names[0] = names[0].lstrip("".join(COMMENT_MARKS)).strip()
        if shape.delimiter not in (SPACES, None) and len(names) == 1:
            names = names[0].split()
    if shape.delimiter == SPACES:
        names = _rejoined(list(filter(None, names)), shape.width)
    if shape.delimiter in (SPACES, "\t") and len(names) == shape.width - 1 > 1:
        names.insert(0, "")  # R does not name its column of row names.
    return names[: max(length(names), min(len(names), shape.width))]


def _rejoined(words: list[str], width: int) -> list[str]:
    """Mend names that spaces have split, as in `height (m)` and `Date Time`."""
    if len(words) > width:
        words = re.sub(r"\0([(\[])", r" \1", "\0".join(words)).split("\0")
    dated = len(words) == width + 1 and [word.lower() for word in words[:2]] == ["date", "time"]
    return [" ".join(words[:2]), *words[2:]] if dated else words
