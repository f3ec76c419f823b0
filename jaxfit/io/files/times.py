"""Read a column of times. Only dates need pandas, which is slow to import."""

import re

import numpy as np

from jaxfit.io.files.cells import CLOCK, DATE, is_missing, kind_of, parse_numbers
from jaxfit.io.files.sheet import Column, Dialect, Sheet

TIMES_OF_DAY = "times of day"
_DAY = np.timedelta64(24, "h")
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def parse_times(sheet: Sheet, column: Column, dialect: Dialect) -> tuple[np.ndarray, str]:
    """Return the times, and a few words on how they were read."""
    if column.cells.dtype.kind in "mM":
        return column.cells, "dates"
    if kind_of(column, dialect) == "date":
        from jaxfit.io.files.dates import parse_dates

        return parse_dates(sheet, column, dialect)
    numbers = parse_numbers(sheet, column, dialect)
    if dialect.date_order != "none" and (digits := _digits_as_dates(numbers)):
        from jaxfit.io.files.dates import parse_packed

        if (dates := parse_packed(numbers, _PACKED[digits])) is not None:
            return dates, "dates as " + "YYYYMMDDhhmmss"[:digits]
    return numbers, "numbers"


def past_midnight(times: np.ndarray, each: list[np.ndarray]) -> np.ndarray:
    """Add a day wherever a series' times of day fall back by over half of one.

    `each` has the rows of every series.
    """
    if np.any(times >= _DAY):  # They are durations.
        return times
    times = times.copy()
    for rows in (rows[~np.isnat(times[rows])] for rows in each):
        times[rows[1:]] += np.cumsum(np.diff(times[rows]) < -_DAY / 2) * _DAY
    return times


def with_clock(sheet: Sheet, column: Column, dialect: Dialect) -> tuple[Column, Column | None]:
    """Join dates to the times of day in the next column. Return that column too, if it was used."""

    def first(each: Column) -> str:
        cells = each.cells if each.is_text else ()
        return next((cell for cell in cells if not is_missing(cell, dialect.missing)), "")

    for day, clock in zip(sheet.columns, sheet.columns[1:], strict=False):
        if column in (day, clock) and re.fullmatch(CLOCK, first(clock), re.IGNORECASE):
            date = first(day).removesuffix("T00:00:00")  # Excel gives a date a time.
            if DATE.fullmatch(date) and ":" not in date:
                cells = [
                    "" if is_missing(a) or is_missing(b) else f"{a.removesuffix('T00:00:00')} {b}"
                    for a, b in zip(day.cells, clock.cells, strict=True)
                ]
                joined = Column(
                    position=day.position,
                    name=f"{day.label} {clock.label}",
                    cells=np.array(cells, object),
                )
                return joined, clock if column is day else day
    return column, None


def _digits_as_dates(numbers: np.ndarray) -> int | None:
    """Return the length of integers that could be dates such as YYYYMMDD."""
    present = numbers[~np.isnan(numbers)]
    if len(present) < 4 or not np.all(np.isfinite(present) & (present == np.round(present))):
        return None
    digits = len(str(int(present.min())))
    years = present // 10 ** max(digits - 4, 0)
    return digits if digits in _PACKED and years.min() >= 1700 and years.max() <= 2200 else None
