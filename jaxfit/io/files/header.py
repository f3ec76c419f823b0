"""Find the names of the columns, in the rows above the data."""

import itertools
import re

from jaxfit.io.files.cells import is_missing
from jaxfit.io.files.delimited import COMMENT_MARKS, SPACES, Row
from jaxfit.io.files.shape import Shape, length

_UNIT = re.compile(
    r"[(\[].*[)\]]|[mnu\xb5\u03bc]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|yr|years?"
    r"|utc|ts|rn|avg|max|tot|smp|[ymdh]{2,4}[-/.:].*|[mk]?v|volts?|[mck]?m|\xb0.*|deg.*|%|ppm|mag|",
    re.IGNORECASE,
)


def find_headers(above: list[Row], shape: Shape, line: int | None) -> list[list[str]]:
    """Return the names, followed by any other full rows next to them, such as units."""
    if line is not None:
        chosen = [_names(row, shape) for row in above if row.line == line]
        if line and not chosen:
            raise ValueError(f"--header is {line}, but that line is empty")
        return chosen
    plain = [row for row in above if not shape.is_comment(row)]
    # Going up from the data; a comment serves only if no plain row does.
    block = list(itertools.takewhile(lambda row: could_be_header(row, shape), reversed(plain)))
    block = block or [row for row in above[-1:] if could_be_header(row, shape)]
    too_few = plain and 2 <= length(plain[-1].cells) < shape.width
    if too_few and not block and shape.delimiter == ",":
        raise ValueError(
            f"line {plain[-1].line} has {length(plain[-1].cells)} names, but the data have "
            f"{shape.width} columns. Numbers with a decimal comma need quotes or semicolons. "
            "Otherwise set --header to the line of names, or to 0 for none."
        )
    rows = [_names(row, shape) for row in block]
    units = list(itertools.takewhile(is_units, rows[:-1]))
    names_and_next = rows[len(units) : len(units) + 2]
    return names_and_next[:1] + units + names_and_next[1:]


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


def is_units(names: list[str]) -> bool:
    """Whether a row above the data gives units, and not names."""
    known = [bool(_UNIT.fullmatch(name)) or is_missing(name) for name in names]
    return (known[0] and names[0] != "") or sum(known) > len(known) / 2
