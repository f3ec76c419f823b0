"""Parse a column of times: numbers, dates or times of day."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxfit.io.files.cells import CLOCK, DATE, is_missing, kind_of, parse_numbers
from jaxfit.io.files.sheet import Column, Dialect, Sheet

_YEAR_LAST = r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d),?(.*)$"
_ZONE = r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_FORMATS = ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "mixed")
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def parse_times(sheet: Sheet, column: Column, dialect: Dialect) -> tuple[np.ndarray, str]:
    """Return the times, and a few words on how they were read."""
    if column.cells.dtype.kind in "mM":
        return column.cells, "dates"
    if kind_of(column, dialect) != "date":
        numbers = parse_numbers(sheet, column, dialect)
        return (dialect.date_order != "none" and _packed(numbers)) or (numbers, "numbers")
    text = pd.Series([None if is_missing(c, dialect.missing) else c for c in column.cells]).dropna()

    def refuse(wrong: pd.Series | list[bool], reason: str) -> None:
        for row in text.index[wrong][:1]:
            raise ValueError(
                f"line {sheet.lines[row]}: {column.cells[row][:40]!r} in column {column.label!r} "
                f"{reason}"
            )

    refuse([not DATE.fullmatch(c) for c in text], "is not a date; correct it, or use --missing")
    clocks = text.str.fullmatch(CLOCK, case=False)
    if clocks.all():
        times, how = _clock_times(text), "times of day"
    else:
        refuse(clocks, "has no date, unlike other rows")
        zoned = text.str.contains(_ZONE)
        refuse(~zoned & zoned.any(), "has no time zone, unlike other rows")
        text, how = _year_first(text, column, dialect)
        times = _instants(text)
        how += ", in UTC" if zoned.any() else ""
    refuse(times.isna(), f"is not valid ({how}); write it as ISO 8601, or check --date-order")
    return times.reindex(range(len(column.cells))).to_numpy(), how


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
                joined = Column(day.position, f"{day.label} {clock.label}", np.array(cells, object))
                return joined, clock if column is day else day
    return column, None


def _packed(numbers: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Read integers such as YYYYMMDD as dates, if every one of them is one."""
    present = numbers[~np.isnan(numbers)]
    if not len(present) or not np.all(np.isfinite(present) & (present == np.round(present))):
        return None
    digits = len(str(int(present.min())))
    years = present // 10 ** max(digits - 4, 0)
    if digits not in _PACKED or years.min() < 1700 or years.max() > 2200 or len(present) < 4:
        return None
    text = pd.Series(numbers).dropna().astype("int64").astype(str)
    dates = pd.to_datetime(text, format=_PACKED[digits], errors="coerce")
    if dates.isna().mean() > 0.02:
        return None
    for wrong in text[dates.isna()][:1]:
        raise ValueError(
            f"the time {wrong} is no date, as the others are; or set --date-order none"
        )
    return dates.reindex(range(len(numbers))).to_numpy(), "dates as " + "YYYYMMDDhhmmss"[:digits]


def _year_first(text: pd.Series, column: Column, dialect: Dialect) -> tuple[pd.Series, str]:
    parts = text.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return text, "dates"
    first, second, year = (parts[k].astype(int) for k in (0, 2, 3))
    order = dialect.date_order
    if order not in ("day-first", "month-first"):
        if first.max() > 12 or (second.max() <= 12 and (parts[1] == ".").all()):
            order = "day-first"
        elif second.max() > 12 or (first == second).all():
            order = "month-first"
        else:
            raise ValueError(
                f"dates such as {text[parts.index[0]]!r} in column {column.label!r} can be read "
                "in two ways; set --date-order day-first or --date-order month-first"
            )
    day, month = (first, second) if order == "day-first" else (second, first)
    year = year + np.select([year >= 100, year >= 69], [0, 1900], 2000)
    iso = year.astype(str) + "-" + month.map("{:02}".format) + "-" + day.map("{:02}".format)
    return (iso + parts[4]).reindex(text.index).fillna(text), f"dates, {order.replace('-', ' ')}"


def _instants(text: pd.Series) -> pd.Series:
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    text = text.str.replace(r" ?(UTC|GMT)(?=[-+])", "", regex=True)
    # The lenient parser would swap a month above 12 with the day.
    possible = text.where(~text.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)"))
    for form in _FORMATS:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            times = pd.to_datetime(possible, format=form, utc=True, errors="coerce")
        if doubts:
            raise ValueError(f"cannot read dates such as {text.iloc[0]!r}; write them as ISO 8601")
        if not times.isna().any():
            break
    return times.dt.tz_localize(None)


def _clock_times(text: pd.Series) -> pd.Series:
    if text.str.contains("m", case=False).any():
        instants = _instants("2000-01-01 " + text)
        times = instants - instants.dt.normalize()
    else:
        full = text.where(text.str.count(":") == 2, text + ":00").str.replace(",", ".")
        times = pd.to_timedelta(full, errors="coerce")
    midnights = (times.diff() < pd.Timedelta(hours=-12)) & (times.max() < pd.Timedelta(days=1))
    return times + pd.to_timedelta(midnights.cumsum(), unit="D")
