"""Recognise and parse cells that hold numbers."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jaxfit.io.files.sheet import Column, Dialect, Sheet

MISSING = frozenset(
    """na n/a n.a. n.a nan -nan +nan nat null none nil missing nd n.d. <na> #n/a #na #value! #div/0!
    #num! #ref! #null! - -- --- . ? \u2013 \u2014 \\n""".split()  # noqa: SIM905
) | {""}

NUMBER = re.compile(
    r"[-+\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+\u2212]?\d+)?|inf(?:inity)?"
    r"|\d{1,3}(?:[.,' \xa0\u202f]\d{3})+(?:[.,]\d+)?)",
    re.IGNORECASE,
)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d{1,4}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
DAY = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}[-/]\d\d"
    rf"|\d\d?\.?[- /]?{MONTH},?[- /]?\d{{2,4}}|{MONTH}[- /]\d\d?,?[- /]\d\d(?:\d\d)?"
    rf"|{MONTH}[- ]\d{{4}})"
)
DATE = re.compile(
    rf"{DAY}(?:(?:T|,? +)(?:{CLOCK}|\d\d?(?: ?[ap]m)?) ?(?:[a-z]{{1,4}})?(?:[-+][\d:]{{2,5}})?)?"
    rf"|{CLOCK}|\d{{8}}T\d{{4,6}}Z?",
    re.IGNORECASE,
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in (",.", ".,")
}
_PLAIN = str.maketrans({"\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys("' \xa0\u202f"))
_WIDE = re.compile(
    r"(?<!\w)[-+.:/0-9\uff0b\uff0d-\uff1a][-+.:/0-9eE\uff0b\uff0d-\uff1a\uff25\uff45]*(?!\w)"
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\u00ad"))
_SENTINEL = re.compile(r"-?[679]9{2,}(\.9+|\.0)?|-99(\.9+|\.0)|99\.99+|-?3276[78]\.0|.*e\+3\d")


def named(words: str) -> re.Pattern[str]:
    """Match the names that begin with one of these words, as `Time (s)` does."""
    return re.compile(rf"(?:{words})(?:[\W_].*)?", re.IGNORECASE)


TIME_NAME = named("t(?![_-])|time|times|timestamp|date|datetime|[hbm]?jd|x-axis|zeit|datum")


def narrowed(text: str) -> str:
    """Write numbers and dates that are typed in full-width characters as plain ones."""
    return (
        text if text.isascii() else _WIDE.sub(lambda x: unicodedata.normalize("NFKC", x[0]), text)
    )


def spelling(text: str) -> str:
    """Return what the ways to type a name that look alike have in common."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def is_missing(cell: str, extra: Iterable[str] = ()) -> bool:
    """Whether the cell is a way to write that there is no value."""
    return cell.lower() in MISSING or cell in extra


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number, a date or a time of day."""
    return bool(NUMBER.fullmatch(cell) or DATE.fullmatch(cell))


def spread_sample(items: list | np.ndarray, size: int = 200) -> list:
    """Return items from the whole length of a sequence."""
    return list(items[:: max(len(items) // size, 1)])


def kind_of(column: Column, dialect: Dialect) -> str:
    """Return what most of a column holds: "number", "date", "text" or, for nothing, "empty"."""
    if not column.is_text:
        if column.cells.dtype.kind in "mM":
            return "date"
        return "empty" if np.isnan(column.cells).all() else "number"
    words = _words(dialect)
    present = spread_sample([cell for cell in column.cells if not is_missing(cell, words)])
    for kind, pattern in (("number", NUMBER), ("date", DATE)):
        if sum(bool(pattern.fullmatch(cell)) for cell in present) > len(present) / 2:
            return kind
    return "text" if present else "empty"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that these cells use for decimals, if any can only be read in one way."""
    seen_marks = set()
    for cell in cells:
        if NUMBER.fullmatch(cell) and (marks := re.findall("[.,]", cell)):
            if len(marks) > 1 and marks[0] == marks[-1]:
                seen_marks.add("." if marks[0] == "," else ",")
            elif not _GROUPED[marks[-1]].fullmatch(cell):
                seen_marks.add(marks[-1])
    return seen_marks.pop() if len(seen_marks) == 1 else None


def parse_numbers(sheet: Sheet, column: Column, dialect: Dialect) -> np.ndarray:
    """Return floats with NaN for missing cells, or integers if they would lose digits as floats."""
    if not column.is_text:
        return column.cells
    words = _words(dialect)
    cells = ["nan" if is_missing(cell, words) else cell for cell in column.cells]
    joined = "\0".join(cells)
    decimal = dialect.decimal or _column_mark(sheet, column, cells, joined)
    try:
        if "_" in joined or (decimal == "," and "." in joined):
            raise ValueError
        numbers = np.array(joined.replace(decimal, ".").split("\0"), object).astype(float)
    except ValueError:
        numbers = np.array([_number(cell, decimal) for cell in cells], object)
        for row in np.flatnonzero(np.equal(numbers, None))[:1]:  # type: ignore[call-overload]
            remedy = "check --decimal" if NUMBER.fullmatch(cells[row]) else "skip it with --missing"
            raise ValueError(
                f"line {sheet.lines[row]}: {cells[row][:40]!r} in column {column.label!r} is not "
                f"a number; correct it, or {remedy}"
            ) from None
        numbers = numbers.astype(float)
    if 2**53 < np.abs(numbers).max() < 2**63 and all(map(str.isdecimal, cells)):
        return np.array(list(map(int, cells)))
    return numbers


def without_missing(numbers: np.ndarray, dialect: Dialect) -> np.ndarray:
    """Replace the numbers that the user has declared missing by NaN."""
    declared = [_number(word.replace(",", "."), ".") for word in dialect.missing]
    kind = numbers.dtype if numbers.dtype.kind == "f" else float
    with np.errstate(over="ignore"):
        codes = np.array([code for code in declared if code is not None], kind)
    return np.where(np.isin(numbers, codes), np.nan, numbers.astype(float))


def likely_sentinels(numbers: np.ndarray) -> list[float]:
    """Return extreme values such as -99.99 that lie far from all the rest."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    ends = {*distinct[:1].tolist(), *distinct[-1:].tolist()}
    suspects = [x for x in sorted(ends) if _SENTINEL.fullmatch(repr(float(f"{x:.7g}")))]
    rest = distinct[~np.isin(distinct, suspects)]
    if not len(rest):
        return []
    # A long code that keeps coming back need not lie as far out.
    often = [abs(x) >= 999 and np.count_nonzero(numbers == x) > 2 for x in suspects]
    gaps = (float(rest[-1]) - float(rest[0])) / np.where(often, 1000, 2)
    return [x for x, gap in zip(suspects, gaps, strict=True) if np.abs(rest - x).min() > gap]


def _words(dialect: Dialect) -> set[str]:
    """Return the missing markers that are not numbers. A number could be a valid time."""
    return {word for word in dialect.missing if not NUMBER.fullmatch(word)}


def _column_mark(sheet: Sheet, column: Column, cells: list[str], joined: str) -> str:
    if "," not in joined and sheet.decimal != ",":
        return "."
    marked = [cell for cell in cells if "," in cell or "." in cell]
    mark = decimal_mark(spread_sample(marked)) or decimal_mark(marked)
    if mark or not marked or ("." not in joined and sheet.decimal):
        return mark or sheet.decimal or "."
    if not all(map(NUMBER.fullmatch, marked)):
        return "."  # The cell that is no number is reported next.
    raise ValueError(
        f"{marked[0]!r} in column {column.label!r} could have decimals or thousands; set "
        "--decimal to , or ."
    )


def _number(cell: str, decimal: str) -> float | None:
    if cell != "nan" and not NUMBER.fullmatch(cell):
        return None
    plain = cell.translate(_PLAIN)
    grouping = "," if decimal == "." else "."
    if grouping in plain and not _GROUPED[grouping].fullmatch(plain):
        return None
    try:
        return float(plain.replace(grouping, "").replace(decimal, "."))
    except ValueError:
        return None
